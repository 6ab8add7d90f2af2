"""The code in the docs, the docstrings and the examples runs."""

import doctest
import importlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if ">>>" in path.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_pages(page):
    test = doctest.DocTestParser().get_doctest(page.read_text().replace("```", "\n"), {}, page.name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize(
    "name", ["_all_pairs", "generators", "graph", "heap", "ops", "queue", "search", "shortest_paths"]
)
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"torchpq.{name}"))
    assert attempted and not failed


@pytest.mark.parametrize("name, says", [("sssp", "equal to SciPy's"), ("puzzle", "found")])
def test_examples(name, says, capsys):
    importlib.import_module(name).main([])
    assert says in capsys.readouterr().out


@pytest.mark.parametrize("name", ["draw_paths", "grid_paths"])
def test_pictures(name, tmp_path):
    importlib.import_module(name).main(["-o", str(tmp_path / "picture.png")])
    assert (tmp_path / "picture.png").stat().st_size > 10_000


def test_learning_examples():
    assert importlib.import_module("learn_weights").main() < 0.01
    expansions = importlib.import_module("learn_heuristic").main(15)
    assert expansions["network"] < expansions["Manhattan"]


def test_torchrun_example():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, ROOT / "examples/sharded.py"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    output = subprocess.check_output(command, text=True, timeout=200, env=os.environ | loopback)
    assert "2000 entries, the best keys [1000, 999, 1001]" in output
