"""One heap and one query across processes: `torchrun --standalone --nproc-per-node 2 examples/sharded.py`."""

import os

import torch
import torch.distributed as dist

import torchpq


def main() -> None:
    on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    if on_gpus:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    device = "cuda" if on_gpus else "cpu"
    dist.init_process_group("nccl" if on_gpus else "gloo")
    rank = dist.get_rank()

    heap = torchpq.distributed.ShardedBucketHeap(device=device)
    keys = torch.arange(1000 * rank, 1000 * (rank + 1), device=device)
    heap.update(keys, (keys - 1000).abs())
    size = len(heap)
    best, _ = heap.extract_min(3)

    graph = torchpq.Graph(*torchpq.generators.grid(50, 50)).to(device)
    distances = torchpq.distributed.sssp(graph, range(5)).distances
    if rank == 0:
        print(f"{size} entries, the best keys {best.tolist()}; distances of shape {list(distances.shape)}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
