"""The best k of a stream, twice: exact nearest neighbours in a corpus, and the top activations of each feature.

Run it alone, or with the corpus sharded over ranks: `torchrun --standalone --nproc-per-node 2 examples/top_k.py`.
"""

import argparse
import os

import torch
import torch.distributed as dist

from torchpq import BatchedQueue

WIDTH = 64  # of an embedding
N_ACTIVE = 8  # the features that a sparse autoencoder keeps for each document


def find_neighbours(queries: torch.Tensor, corpus: torch.Tensor, chunks: list[torch.Tensor], k: int) -> BatchedQueue:
    best = BatchedQueue(len(queries), k, device=queries.device, largest=True)
    for ids in chunks:
        best.push(queries @ corpus[ids].T, ids)  # one vector of ids serves all queues
    return best


def find_activations(encoder: torch.Tensor, corpus: torch.Tensor, chunks: list[torch.Tensor], k: int) -> BatchedQueue:
    """Each document goes only to the queues of its active features. Dense ones would be `push(activations.T, ids)`."""
    best = BatchedQueue(len(encoder), k, device=encoder.device, largest=True)
    for ids in chunks:
        values, features = (corpus[ids] @ encoder.T).topk(N_ACTIVE)
        best.push(values.flatten(), ids.repeat_interleave(N_ACTIVE), index=features.flatten())
    return best


def merge_ranks(best: BatchedQueue) -> tuple[torch.Tensor, torch.Tensor]:
    """The best of all ranks. Their shards are pushed in order, so ties go to the lowest id, as in one process."""
    columns = best.pop(None)
    if not dist.is_initialized():
        return columns[:2]
    gathered = [[torch.empty_like(column) for _ in range(dist.get_world_size())] for column in columns]
    for parts, column in zip(gathered, columns, strict=True):
        dist.all_gather(parts, column)
    for scores, ids, valid in zip(*gathered, strict=True):
        best.push(scores, ids, valid)
    return best.pop(None)[:2]


def equals_sorting(found: tuple[torch.Tensor, torch.Tensor], scores: torch.Tensor) -> bool:
    """Compares with a stable sort of all scores, in which -inf marks a pair that is absent."""
    values, ids = (part[:, : found[0].shape[1]] for part in scores.sort(descending=True, stable=True))
    return torch.equal(found[0], values) and torch.equal(found[1], ids * values.isfinite())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=50_000)
    parser.add_argument("--chunk", type=int, default=4096)
    parser.add_argument("-k", type=int, default=10)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    rank = int(os.environ.get("RANK", "0"))
    n_ranks = int(os.environ.get("WORLD_SIZE", "1"))
    if n_ranks > 1:
        if args.device == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        dist.init_process_group("nccl" if args.device == "cuda" else "gloo")

    # Small whole numbers make every product exact, whatever the chunks.
    generator = torch.Generator().manual_seed(0)
    corpus, queries, encoder = (
        torch.randint(-99, 100, (n, WIDTH), generator=generator).float().to(args.device)
        for n in (args.documents, 100, 256)
    )
    chunks = list(torch.arange(len(corpus), device=args.device).tensor_split(n_ranks)[rank].split(args.chunk))
    neighbours = merge_ranks(find_neighbours(queries, corpus, chunks, args.k))
    activations = merge_ranks(find_activations(encoder, corpus, chunks, args.k))

    if rank == 0:
        values, features = (corpus @ encoder.T).topk(N_ACTIVE)
        sparse = values.new_full((len(corpus), len(encoder)), -torch.inf).scatter(1, features, values)
        if not (equals_sorting(neighbours, queries @ corpus.T) and equals_sorting(activations, sparse.T)):
            raise SystemExit("the answers differ from a sort of all scores")
        print(f"The nearest documents to query 0: {neighbours[1][0].tolist()}")
        print(f"The documents that activate feature 0 most: {activations[1][0].tolist()}")
        print(f"On {n_ranks} rank(s), both are equal to a sort of all scores.")
    if n_ranks > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
