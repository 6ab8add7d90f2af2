import datetime
import os
import sys

import pytest
import torch
import torch.distributed as dist

from torchpq import BucketHeap, Graph, distributed, generators, sssp


def work(rank, n_ranks, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    timeout = datetime.timedelta(seconds=90)
    backend = "gloo" if n_ranks == 2 or torch.cuda.is_available() else None  # without a name, it is "undefined"
    dist.init_process_group(backend, f"file://{store}", rank=rank, world_size=n_ranks, timeout=timeout)
    torch.manual_seed(0)
    sharded, single = distributed.ShardedBucketHeap(), BucketHeap()
    for step in range(24):
        name, sizes = ["update", "assign", "update", "delete"][step % 4], (torch.randint(3, (n_ranks,)) * 20).tolist()
        batch = [torch.randint(-99, 99, (sum(sizes),)), torch.randint(4, (sum(sizes),))][: 1 if name == "delete" else 2]
        getattr(sharded, name)(*(column.split(sizes)[rank] for column in batch))
        getattr(single, name)(*batch)
        torch.testing.assert_close(sharded.extract_padded(step), single.extract_padded(step), rtol=0, atol=0)
    asked = torch.arange(-99 + 50 * rank, 99)
    torch.testing.assert_close(sharded.get(asked), single.get(asked), rtol=0, atol=0)
    assert (rank in sharded) == (rank in single)
    sharded.update([rank], [1.0])
    single.update(range(n_ranks), [1.0] * n_ranks)

    with pytest.raises(RuntimeError if rank else ValueError, match="failed on rank 0" if rank else "NaN"):
        sharded.update([500], [1.0 if rank else torch.nan])
    with pytest.raises(RuntimeError, match="different calls"):
        sharded.extract_min(rank)
    sharded.load_state_dict(sharded.state_dict())
    torch.testing.assert_close(sharded.items(), single.items(), rtol=0, atol=0)

    sharded, single = distributed.ShardedBucketHeap(largest=True), BucketHeap(largest=True)
    keys = torch.arange(60)
    sharded.update(keys[rank::n_ranks], keys[rank::n_ranks] % 7)
    single.update(keys, keys % 7)
    with pytest.raises(ValueError, match="call extract_max"):
        sharded.extract_min()
    with pytest.raises(RuntimeError, match="different calls"):
        sharded.extract_max(bound=rank)
    for name, k, bound in ("extract_max", 3, 6), ("extract_max", None, 4.5), ("extract_padded", 20, 4), ("peek", 9, 0):
        found, expected = (getattr(heap, name)(k, bound=bound) for heap in (sharded, single))
        torch.testing.assert_close(found, expected, rtol=0, atol=0)

    graph = Graph(*generators.grid(6, 6))
    for sources in [], 4, [0, 9, 9, 35, 2], torch.arange(36) > 30, torch.eye(36)[:3] == 0:
        assert torch.equal(distributed.sssp(graph, sources).distances, sssp(graph, sources).distances)
    with pytest.raises((RuntimeError, ValueError), match=r"out of range|failed on rank 1"):
        distributed.sssp(graph, [0, 99])

    dist.barrier()
    if rank:
        with pytest.raises(RuntimeError):
            sharded.extract_min()
    os._exit(0)  # rank 0 dies without a word


@pytest.mark.parametrize("n_ranks", [2, 3])
@pytest.mark.slow
def test_ranks_answer_as_one_and_fail_together(n_ranks, tmp_path):
    context = torch.multiprocessing.spawn(work, (n_ranks, tmp_path / "store"), n_ranks, join=False)
    while not context.join():
        pass
    assert [process.exitcode for process in context.processes] == [0] * n_ranks


@pytest.mark.parametrize("config", ["cuda:nccl", "cpu:gloo,cuda:nccl", "cpu:gloo,cuda:gloo", "cpu:gloo"])
@pytest.mark.parametrize("home", ["cpu", "cuda"])
def test_collectives_use_a_device_that_the_group_serves(gpu, config, home, lone_rank):
    lone_rank(config)
    heap, graph = distributed.ShardedBucketHeap(device=home), Graph(*generators.grid(3, 3)).to(home)
    heap.update([4, 5], [2.0, 1.0])
    keys, distances = heap.extract_min()[0], distributed.sssp(graph, [0, 1]).distances
    assert (len(heap), keys.tolist(), keys.device.type, distances.device.type) == (1, [5], home, home)
    assert torch.equal(distances, sssp(graph, [0, 1]).distances)
