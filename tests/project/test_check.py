"""`torchpq check`."""

import pytest
import torch

from torchpq import check
from torchpq.cli import main


@pytest.fixture(autouse=True)
def _short_timings(monkeypatch):
    monkeypatch.setattr(check, "_N_ITEMS", 2**12)
    monkeypatch.setattr(check.timings, "_SECONDS", 0)


def test_it_launches_every_kernel_and_ends_with_times_and_versions(target, gpusim, kernel_names, monkeypatch, capsys):
    with gpusim.watch() as counts:
        exit_code = main(["check", "--device", target.device])
    report = capsys.readouterr().out
    assert exit_code == 0, report
    assert kernel_names <= counts.kernel_launches.keys()
    assert ("| capture | ok |" in report) == (target.device == "cuda")
    assert report.count("| topk |") == 2 and f"torch {torch.__version__}" in report and "triton 3" in report


@pytest.mark.parametrize("module, name", [("answers", "relax_cells"), ("timings", "relax_edges")])
def test_a_fault_is_one_row_of_the_report(module, name, monkeypatch, capsys):
    def fail(*args):
        raise RuntimeError("two\nlines")

    for fault, row in (
        (fail, "| FAILED: RuntimeError: two lines |"),
        (lambda *args: torch.ones(1, 1, 1), "WRONG ANSWER"),
    ):
        monkeypatch.setattr(getattr(check, module), name, fault)
        assert main(["check", "--device", "cpu"]) == 1
        report = capsys.readouterr().out
        assert report.count(row) == 1 and "| search | ok |" in report and "| max_pool2d |" in report


def test_check_notices_a_wrong_kernel(monkeypatch, capsys):
    assert main(["check"]) == 0
    monkeypatch.setattr("torchpq.ops.select_kth", lambda values, k, **options: values[0])
    assert main(["check"]) == 1 and "WRONG ANSWER" in capsys.readouterr().out
