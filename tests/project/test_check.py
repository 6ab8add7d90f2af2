"""`torchpq check`."""

import inspect
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.utils._pytree import tree_map_only

import torchpq
from torchpq import check
from torchpq.check.compare import WrongAnswerError
from torchpq.cli import main

N_ITEMS = 5120
CPU = torch.device("cpu")
METHODS = [
    f"{kind.__name__}.{name}"
    for kind in (torchpq.BucketHeap, torchpq.PriorityQueue, torchpq.BatchedQueue)
    for name, member in vars(kind).items()
    if inspect.isfunction(member) and name[0] != "_" and name not in dir(torch.nn.Module)
]
FUNCTIONS = [name for name in torchpq.__all__ if inspect.isfunction(getattr(torchpq, name)) and name != "read_graph"]
FUNCTIONS += [f"ops.{name}" for name in torchpq.ops.__all__]


@pytest.fixture(autouse=True)
def _small_sizes(monkeypatch):
    monkeypatch.setattr(check, "_N_ITEMS", N_ITEMS)
    monkeypatch.setattr(check, "_ITEMS_PER_MULTIPROCESSOR", N_ITEMS // 108)
    monkeypatch.setattr(check.timings, "_SECONDS", 0)


def test_it_launches_every_kernel_and_gives_times_and_versions(target, gpusim, kernel_names, capsys):
    with gpusim.watch() as counts:
        exit_code = main(["check", "--device", target.device, "--timeout", "3000"])
    report = capsys.readouterr().out
    assert exit_code == 0, report
    assert kernel_names <= counts.kernel_launches.keys()
    assert ("| A CUDA graph | ok |" in report) == ("108 multiprocessors" in report) == (target.device == "cuda")
    assert report.count("| topk |") == 2 and f"torch {torch.__version__}" in report and "triton 3" in report


def test_a_fault_is_one_row_of_the_report(monkeypatch, capsys):
    def fail(*args):
        raise RuntimeError("two\nlines")

    assert main(["check"]) == 0
    monkeypatch.setitem(check.CHECKS, "sssp", fail)
    monkeypatch.setattr(check.timings, "relax_edges", lambda *args: torch.ones(1, 1, 1))
    assert main(["check", "--device", "cpu"]) == 1
    report = capsys.readouterr().out
    assert report.count("| sssp | FAILED: RuntimeError: two lines |") == report.count("FAILED") == 1
    assert report.count("| sssp | WRONG ANSWER: it differs from Bellman-Ford |") == report.count("WRONG") == 1
    assert report.count("| beam_search_many | ok |") == report.count("| max_pool2d |") == 2


def spoiled(result):
    """The result with a wrong first value in each tensor. Searches and paths hold theirs in fields."""

    def spoil(tensor):
        wrong = tensor.clone().contiguous()
        wrong.view(-1)[:1] = 1 - wrong.view(-1)[:1].double()
        return wrong

    if isinstance(result, list):
        return [spoiled(each) for each in result]
    if isinstance(result, torchpq.Paths):
        result.distances = spoil(result.distances)
    if isinstance(result, torchpq.SearchResult):
        return SimpleNamespace(**{name: getattr(result, name) for name in ("states", "actions", "generated")}, cost=0.0)
    return tree_map_only(torch.Tensor, spoil, result)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_that_does_nothing_or_errs_is_noticed(name, monkeypatch):
    kind, method = name.split(".")
    function = getattr(getattr(torchpq, kind), method)
    is_write = inspect.signature(function).return_annotation in (None, "None")

    def wrong(container, *args, **options):
        if is_write and hasattr(container, "_store"):
            return None
        return spoiled(function(container, *args, **options))

    monkeypatch.setattr(getattr(torchpq, kind), method, wrong)
    with pytest.raises(WrongAnswerError):
        check.CHECKS[name](CPU, N_ITEMS)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_that_errs_on_every_backend_is_noticed(name, monkeypatch):
    owner, _, short_name = name.rpartition(".")
    function = getattr(torchpq.ops if owner else torchpq, short_name)
    run = check.CHECKS[name]

    def wrong(*args, **options):
        return spoiled(function(*args, **options))

    if hasattr(run, "func"):
        run = type(run)(run.func, wrong, *run.args[1:], **run.keywords)
    else:
        monkeypatch.setattr(torchpq.ops if owner else sys.modules[run.__module__], short_name, wrong)
    with pytest.raises(WrongAnswerError):
        run(CPU, N_ITEMS)


HANGING = """
import sys, threading
from torchpq import check, cli
check.CHECKS = {"ops.merge": lambda *args: None, "grid_path": lambda *args: threading.Event().wait(), "later": None}
sys.exit(cli.main(["check", "--device", "cpu", "--timeout", "0.5"]))
"""


def test_a_hang_is_reported_by_name_and_the_command_ends():
    run = subprocess.run([sys.executable, "-c", HANGING], capture_output=True, text=True, timeout=120)
    assert run.returncode == 1
    assert f"torch {torch.__version__}" in run.stdout and "| ops.merge | ok |" in run.stdout
    assert "| grid_path | HANGS |\n\ngrid_path gave no answer in 0.5 seconds" in run.stdout


@pytest.mark.parametrize("timeout", ["0", "-1", "nan", "inf"])
def test_a_timeout_must_be_positive(timeout, capsys):
    with pytest.raises(SystemExit):
        main(["check", f"--timeout={timeout}"])
    assert "positive number of seconds" in capsys.readouterr().err
