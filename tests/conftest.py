"""One suite for the cpu backend, for Triton on CPU tensors, and for CUDA."""

import gc
import importlib
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

collect_ignore = [] if "gpusim" in sys.modules else ["gpusim"]  # importing the simulator turns it on
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

ALLOCATIONS_PER_COLLECTION = 50_000


@dataclass
class Target:
    backend: str
    device: str
    interpreted: bool = False

    def size(self, full, interpreted):
        """Triton's interpreter bears only small inputs."""
        return interpreted if self.interpreted else full

    def skip_if_interpreted(self):
        if self.interpreted:
            pytest.skip("too slow for Triton's interpreter")

    def skip_if_pretend(self):
        if self.device == "cuda" and "gpusim.pretend" in sys.modules:
            pytest.skip("torch.compile needs a real device")


def pytest_addoption(parser):
    parser.addoption("--device", choices=["cpu", "cuda"], help="test on this device only, and fail without it")


def pytest_configure(config):
    if config.getoption("--device") == "cuda" and not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda: PyTorch finds no GPU")


def pytest_collection_finish():
    """The compilers allocate so much that the garbage collector would keep scanning the imported modules."""
    gc.freeze()
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("markexpr") == "not slow":
        terminalreporter.write_line("`make test-compiled` runs the rest: slow tests, and those for the GPU simulator.")


def pytest_generate_tests(metafunc):
    names = {"triton-cuda": torch.cuda.is_available(), "cpu": True, "triton": "TRITON_INTERPRET" in os.environ}
    device = metafunc.config.getoption("--device")
    chosen = [
        name for name, usable in names.items() if usable and device in (None, "cuda" if "cuda" in name else "cpu")
    ]
    if "target" in metafunc.fixturenames:
        if "on_streams" in metafunc.fixturenames:
            chosen = [name for name in chosen if name != "cpu"]
        if "gpu" in metafunc.fixturenames:
            chosen = [name for name in chosen if "cuda" in name]
        if metafunc.definition.get_closest_marker("slow_if_interpreted"):
            chosen = [pytest.param(name, marks=pytest.mark.slow) if name == "triton" else name for name in chosen]
        needed = "CUDA, real or pretend" if "gpu" in metafunc.fixturenames else "the triton backend"
        skipped = pytest.param("none", marks=pytest.mark.skip(reason=f"needs {needed}: `make test-compiled` has it"))
        metafunc.parametrize("target", chosen or [skipped], indirect=True)


@pytest.fixture
def target(request, monkeypatch):
    """Makes its backend the default for the test."""
    backend, _, device = request.param.partition("-")
    if backend == "triton":
        pytest.importorskip("triton")
    interpreted = backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    if interpreted:
        importlib.import_module("interpreter").speed_up()
    monkeypatch.setenv("TORCHPQ_BACKEND", "" if device else backend)  # on a GPU, each tensor's device chooses
    return Target(backend, device or "cpu", interpreted)


@pytest.fixture
def on_streams():
    """Leaves out the cpu backend."""


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def data():
    if "TORCHPQ_DATA" not in os.environ:
        pytest.skip("TORCHPQ_DATA does not name a folder of real graphs and puzzles")
    return Path(os.environ["TORCHPQ_DATA"])


@pytest.fixture
def gpu(target):
    """The device of a test that needs CUDA, real or pretend."""
    return torch.device(target.device)


@pytest.fixture
def gpusim(target, on_streams):
    """The simulator, for a test that reads its counts."""
    if "gpusim" not in sys.modules:
        pytest.skip("needs the simulator")
    return sys.modules["gpusim"]


@pytest.fixture
def card(request, gpusim, monkeypatch):
    """Gives the simulated card this many multiprocessors."""
    from torchpq_kernels.gpu.primitives import launch

    monkeypatch.setattr(gpusim.timing, "MULTIPROCESSORS", request.param)
    launch._multiprocessors_of.cache_clear()
    yield request.param
    launch._multiprocessors_of.cache_clear()


@pytest.fixture
def host_fallbacks(on_streams, monkeypatch):
    """The graphs and grids that the triton backend hands to the cpu backend."""
    module = importlib.import_module("torchpq_kernels.gpu.host_fallback")
    to_host = module._to_host
    graphs = []

    def record(value, rows):
        if isinstance(value, (module.Csr, module.Grid)):
            graphs.append(value)
        return to_host(value, rows)

    monkeypatch.setattr(module, "_to_host", record)
    return graphs


@pytest.fixture
def kernel_names():
    """Of every GPU kernel."""
    sources = "".join(path.read_text() for path in Path(__file__).parents[1].glob("kernels/*/gpu/**/*.py"))
    return set(re.findall(r"@kernel.*\ndef (\w+)", sources))


@pytest.fixture
def lone_rank(monkeypatch):
    """Sets up a stand-in for a process group of one rank, which refuses what the real backends refuse."""

    def set_up(config):
        def all_gather(parts, tensor, group):
            assert f"{tensor.device.type}:" in config
            parts[0].copy_(tensor)

        def all_to_all_single(received, sent, *args):
            assert f"{sent.device.type}:" in config.replace("cuda:gloo", "")
            received.copy_(sent)

        answers = {"get_rank": 0, "get_world_size": 1, "get_backend": "undefined", "get_backend_config": config}
        for name, answer in answers.items():
            monkeypatch.setattr(torch.distributed, name, lambda group=None, answer=answer: answer)
        monkeypatch.setattr(torch.distributed, "all_gather", all_gather)
        monkeypatch.setattr(torch.distributed, "all_to_all_single", all_to_all_single)

    return set_up
