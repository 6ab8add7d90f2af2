"""Keeping the best k of each row over a stream of chunks, against faiss's `ResultHeap` and loops in plain torch."""

import copy
import functools
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch

from torchpq import BatchedQueue

from .harness import Run

Pair = tuple[torch.Tensor, torch.Tensor]
Chunks = Iterable[torch.Tensor]
# Rows, the width of a chunk, and k.
SHAPES = [
    (2, 2**20, 10),
    (2, 2**20, 1000),
    (512, 4096, 10),
    (512, 4096, 100),
    (512, 4096, 1000),
    (20_000, 100, 10),
    (20_000, 100, 100),
]
N_CHUNKS = 64
_FEW_ROWS = 8
_BLOCK = 64  # the scores of which the filtered loop takes a maximum
_MAX_FILTERED_SHARE = 0.3  # of the blocks; beyond it, `topk` on the whole chunk is faster


def _numbered(chunks: Chunks) -> Iterator[tuple[int, torch.Tensor]]:
    """Each chunk, with the id of its first column."""
    first = 0
    for chunk in chunks:
        yield first, chunk
        first += chunk.shape[1]


def with_queues(chunks: Chunks, n_rows: int, k: int, device: torch.device) -> Pair:
    best = BatchedQueue(n_rows, k, device=device, largest=True)
    for first, chunk in _numbered(chunks):
        best.push(chunk, torch.arange(first, first + chunk.shape[1], device=device))
    return best.pop(None)[:2]


def with_offsets(chunks: Chunks, n_rows: int, k: int, device: torch.device) -> Pair:
    """For a few long rows, making ids takes longer than the push. So an id is a column and a chunk's offset."""
    best = BatchedQueue(n_rows, k, device=device, largest=True)
    columns = None
    for first, chunk in _numbered(chunks):
        columns = torch.arange(chunk.shape[1], device=device) if columns is None else columns
        best.push(chunk, (columns, torch.full((1, 1), first, device=device)))
    scores, (kept_columns, offsets), _ = best.pop(None)
    return scores, kept_columns + offsets


def choose_ours(n_rows: int) -> Callable[..., Pair]:
    return with_offsets if n_rows <= _FEW_ROWS else with_queues


def with_faiss(chunks: Chunks, n_rows: int, k: int, device: torch.device) -> Pair:
    """It calls the heaps directly, which spares them an array of ids."""
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    best = faiss.ResultHeap(n_rows, k, keep_max=True)
    for first, chunk in _numbered(chunks):
        best.heaps.addn(chunk.shape[1], faiss.swig_ptr(chunk.numpy(force=True)), first)
    best.finalize()
    return torch.from_numpy(best.D), torch.from_numpy(best.I)


def _new_best(n_rows: int, k: int, device: torch.device) -> Pair:
    scores = torch.full((n_rows, k), -torch.inf, device=device)
    return scores, torch.zeros_like(scores, dtype=torch.int64)


def _merged(best: Pair, scores: torch.Tensor, ids: torch.Tensor) -> Pair:
    kept_scores, kept = torch.cat([best[0], scores], 1).topk(best[0].shape[1], sorted=False)
    return kept_scores, torch.cat([best[1], ids], 1).gather(1, kept)


def merge_top(best: Pair, chunk: torch.Tensor, first: int) -> Pair:
    """Merges the top of a whole chunk."""
    k = best[0].shape[1]
    if chunk.shape[1] <= 2 * k:
        return _merged(best, chunk, torch.arange(first, first + chunk.shape[1], device=chunk.device).expand_as(chunk))
    scores, columns = chunk.topk(k, sorted=False)
    return _merged(best, scores, columns + first)


def _merge_survivors(best: Pair, rows: torch.Tensor, scores: torch.Tensor, ids: torch.Tensor) -> Pair:
    """Packs survivors that are sorted by row into a padded tensor, and merges it into just the rows that have any."""
    touched, inverse, counts = rows.unique_consecutive(return_inverse=True, return_counts=True)
    if len(touched):
        places = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[inverse]
        packed = _new_best(len(touched), int(counts.max()), rows.device)
        packed[0][inverse, places] = scores
        packed[1][inverse, places] = ids
        best[0][touched], best[1][touched] = _merged((best[0][touched], best[1][touched]), *packed)
    return best


def merge_filtered(best: Pair, chunk: torch.Tensor, first: int) -> Pair:
    """Compares the maximum of each block with the threshold, which is far cheaper than `nonzero` on all scores."""
    width = chunk.shape[1]
    blocks = chunk.view(len(chunk), -1, _BLOCK if width % _BLOCK == 0 else width)
    thresholds = best[0].amin(1)
    rows, numbers = (blocks.amax(2) > thresholds[:, None]).nonzero().unbind(1)
    if len(rows) > _MAX_FILTERED_SHARE * blocks[..., 0].numel():
        if thresholds.min() == -torch.inf:
            return merge_top(best, chunk, first)
        rows, columns = (chunk > thresholds[:, None]).nonzero().unbind(1)
    else:
        hits, offsets = (blocks[rows, numbers] > thresholds[rows, None]).nonzero().unbind(1)
        rows, columns = rows[hits], numbers[hits] * blocks.shape[2] + offsets
    return _merge_survivors(best, rows, chunk[rows, columns], columns + first)


def _in_order(best: Pair) -> Pair:
    scores, order = best[0].sort(descending=True)
    return scores, best[1].gather(1, order)


def with_torch(merge: Callable[..., Pair], chunks: Chunks, n_rows: int, k: int, device: torch.device) -> Pair:
    best = _new_best(n_rows, k, device)
    for first, chunk in _numbered(chunks):
        best = merge(best, chunk, first)
    return _in_order(best)


PEERS: dict[str, Callable[..., Pair]] = {
    "faiss ResultHeap": with_faiss,
    "torch, topk and merge": functools.partial(with_torch, merge_top),
    "torch, filtered": functools.partial(with_torch, merge_filtered),
}


def _without_ties(answer: Pair) -> Pair:
    """The scores, and the ids of those that no other ties with. The last may tie with one that was dropped."""
    scores, ids = (part.cpu() for part in answer)
    is_tied = (scores == scores.roll(1, 1)) | (scores == scores.roll(-1, 1))
    return scores, ids.masked_fill(is_tied, -1)[:, :-1]


def _compare(run: Run, work: str, stream: Callable[[], Chunks], n_rows: int, k: int, n_scores: int) -> None:
    def on(method: Callable[..., Pair]) -> Callable[[], Pair]:
        return lambda: method(stream(), n_rows, k, run.device)

    run.compare(
        work, on(choose_ours(n_rows)), {name: on(peer) for name, peer in PEERS.items()}, n_scores, _without_ties
    )


def _read_all(chunks: Sequence[torch.Tensor]) -> None:
    for chunk in chunks:
        chunk.amax()


def _streams(run: Run, threads: str) -> None:
    for n_rows, width, k in [(3, 128, 5)] if run.trial else SHAPES:
        chunks = [torch.randn(n_rows, width, device=run.device) for _ in range(run.size(N_CHUNKS, 9))]
        work = f"{n_rows:,} rows of {width:,}, k = {k:,}, {threads}"
        _compare(run, work, functools.partial(iter, chunks), n_rows, k, n_rows * width * len(chunks))
        ours = functools.partial(choose_ours(n_rows), chunks, n_rows, k, run.device)
        timed = run.time_in_turn([ours, functools.partial(_read_all, chunks)])
        run.record(work, "one read", "ms", *(1e3 * seconds for seconds, _ in timed))


def _layouts(run: Run) -> None:
    n_rows = run.size(512, 3)
    width = run.size(4096, 128)
    k = run.size(100, 5)
    chunks = [torch.randn(n_rows, width, device=run.device).bfloat16().float() for _ in range(run.size(N_CHUNKS, 3))]
    contiguous = functools.partial(with_queues, chunks, n_rows, k, run.device)
    layouts = {"transposed": lambda chunk: chunk.T.contiguous().T, "bfloat16": torch.Tensor.bfloat16}
    for name, lay_out in layouts.items():
        ours = functools.partial(with_queues, list(map(lay_out, chunks)), n_rows, k, run.device)
        run.compare(f"{name} scores, k = {k}", ours, {"contiguous float32": contiguous})


def _rejected(run: Run) -> None:
    scores = torch.rand(run.size(512, 3), run.size(4096, 128), device=run.device)
    rows = torch.rand(1, scores.shape[1], 64, device=run.device)
    queues = BatchedQueue(len(scores), 10, device=run.device, largest=True)
    queues.push(scores + 1, rows)
    timed = run.time_in_turn([lambda: queues.push(scores, rows), scores.amax])
    run.record("a rejected push with a wide payload", "one read", "ms", *(1e3 * seconds for seconds, _ in timed))
    queues = copy.deepcopy(queues)  # which has no buffers to reuse
    tracemalloc.start()
    queues.push(scores, rows)
    print(f"a rejected push allocates {tracemalloc.get_traced_memory()[1] / 2**20:.2f} MB")
    tracemalloc.stop()


def _sparse(run: Run) -> None:
    """Each token activates 32 features of a sparse autoencoder."""
    n_features = run.size(2**14, 50)
    n_tokens = run.size(2048, 9)
    k = run.size(20, 2)
    shape = run.size(N_CHUNKS, 9), 32 * n_tokens
    activations = torch.rand(shape, device=run.device)
    features = torch.randint(n_features, shape, device=run.device)
    tokens = torch.arange(activations.numel(), device=run.device).view(shape) // 32
    batches = list(zip(activations, tokens, features, strict=True))

    def ours() -> Pair:
        best = BatchedQueue(n_features, k, device=run.device, largest=True)
        for values, ids, index in batches:
            best.push(values, ids, index=index)
        return best.pop(None)[:2]

    def filtered() -> Pair:
        best = _new_best(n_features, k, run.device)
        for values, ids, index in batches:
            survivors = (values > best[0].amin(1)[index]).nonzero()[:, 0]
            rows, order = index[survivors].sort()
            best = _merge_survivors(best, rows, values[survivors[order]], ids[survivors[order]])
        return _in_order(best)

    work = f"sparse activations of {n_features:,} features, k = {k}"
    run.compare(work, ours, {"torch, filtered": filtered}, activations.numel(), _without_ties)


def _whole_job(run: Run, threads: str) -> None:
    queries = torch.randn(run.size(512, 3), 128, device=run.device)
    corpus = torch.randn(run.size(N_CHUNKS * 4096, 512), 128, device=run.device)
    k = run.size(100, 5)

    def stream() -> Chunks:
        return (queries @ documents.T for documents in corpus.split(run.size(4096, 128)))

    work = f"kNN with its matrix product, k = {k}, {threads}"
    _compare(run, work, stream, len(queries), k, len(queries) * len(corpus))


def measure(run: Run) -> None:
    n_threads = torch.get_num_threads()
    for n in sorted({1, n_threads}):
        torch.set_num_threads(n)
        _streams(run, f"{n} thread(s)")
        _whole_job(run, f"{n} thread(s)")
        if n == 1:
            _layouts(run)
            _rejected(run)
            _sparse(run)
    torch.set_num_threads(n_threads)
