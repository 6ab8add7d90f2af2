"""What only a CUDA device reaches, be it a real or a pretend one."""

import pytest
import torch

import torchpq
from torchpq import BucketHeap, PriorityQueue, generators, par_dijkstra, sssp
from torchpq._core import backend


def test_calls_during_a_graph_capture_are_refused(gpu):
    heap, queue, one = BucketHeap(device=gpu, validate=False), PriorityQueue(device=gpu), torch.ones(1, device=gpu)
    keys = one.long()
    heap.update(keys + 1, one)
    queue.push(one, keys)
    calls = [lambda: heap.update(keys, one), lambda: heap.delete(keys), lambda: heap.extract_padded(1), heap.clear]
    calls += [lambda: queue.push(one, keys), queue.pop, queue.clear, lambda: BucketHeap(device=gpu)]
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        for call in calls:
            with pytest.raises(RuntimeError, match="CUDA graph is being captured"):
                call()
    assert heap.items()[0].tolist() == [2] and queue.pop(5)[1].tolist() == [1]


@pytest.mark.parametrize("variable", ["PATH", "CC"])
def test_a_missing_c_compiler_is_found_out_first(gpu, variable, monkeypatch, tmp_path):
    heap = BucketHeap()
    heap.update(1, 1.0)
    backend._check_triton.cache_clear()
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, str(tmp_path))
    for call in lambda: BucketHeap(device=gpu), lambda: heap.to(gpu):
        with pytest.raises(RuntimeError, match=r"no C compiler.*apt install gcc"):
            call()
    assert heap.extract_min()[0].tolist() == [1]
    assert sssp(torch.tensor([[0], [1]], device=gpu), 0, backend="cpu").distances.tolist() == [0, 1]


def test_list_edges_follow_their_weights(gpu):
    distances = sssp([[0, 1], [1, 2]], 0, edge_weight=torch.tensor([2, 5], device=gpu)).distances
    assert distances.is_cuda and distances.tolist() == [0, 2, 7]


def test_a_heap_on_another_gpu_than_the_current(gpu):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    heap = BucketHeap(1, device="cuda:1")
    heap.update(range(40), range(40, 0, -1))
    assert heap.extract_min(2)[0].tolist() == [39, 38] and len(heap) == 38


def test_with_cuda_as_the_default_device(gpu, request):
    expected = sssp(torchpq.Graph(*generators.grid(4, 4)), 0).distances.tolist()
    request.addfinalizer(lambda: torch.set_default_device(None))
    torch.set_default_device(gpu)
    graph = torchpq.Graph(*generators.grid(4, 4))
    assert graph.device.type == generators.dense_dag(3, 3)[0].device.type == "cuda"
    for method in sssp, par_dijkstra:
        for there in graph, graph.to("cpu"):
            assert method(there, 0, predecessors=True).distances.tolist() == expected
    for device in None, "cpu":
        queue, other = PriorityQueue(device=device), PriorityQueue(device=device)
        queue.push([2, 1], [20, 10])
        other.load_state_dict(queue.state_dict())
        assert other.pop()[1].tolist() == [10]


def test_a_capture_records_without_running(gpu):
    """This and the next hold the pretend device to what CUDA does."""
    counter = torch.zeros(2, device=gpu)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        counter += 1
        doubled = 2 * counter
        on_host = torch.ones(1) + 1
    assert counter.tolist() == [0, 0] and on_host == 2
    for n in 1, 2:
        graph.replay()
        assert doubled.tolist() == [2 * n, 2 * n]


@pytest.mark.parametrize(
    "call",
    [
        torch.Tensor.item,
        torch.Tensor.tolist,
        torch.Tensor.cpu,
        torch.Tensor.nonzero,
        lambda tensor: tensor[tensor > 0],
        lambda tensor: tensor.copy_(torch.ones(1)),
        lambda tensor: torch.ones(1).to(tensor.device),
        lambda tensor: torch.tensor([1], device=tensor.device),
        lambda tensor: torch.cuda.synchronize(),
    ],
)
def test_a_pretend_capture_refuses_waits_and_copies(gpu, gpusim, call):
    tensor = torch.ones(1, device=gpu)
    with torch.cuda.graph(torch.cuda.CUDAGraph()), pytest.raises(RuntimeError, match="not permitted"):
        call(tensor)


def test_an_operator_runs_the_kernels_of_its_device(gpu, gpusim):
    with gpusim.watch() as counts:
        least = torchpq.ops.select_kth(torch.ones(3, device=gpu), 1)
    assert least.is_cuda and counts.kernel_launches["select_kernel"] == 1
