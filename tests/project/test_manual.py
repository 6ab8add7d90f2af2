"""The code in the guides and the examples runs."""

import doctest
import importlib
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]
PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if ">>>" in path.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_pages(page):
    test = doctest.DocTestParser().get_doctest(page.read_text().replace("```", "\n"), {}, page.name, None, 0)
    assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0  # compiled code keeps names there


def test_the_index_lists_every_example():
    listed = re.findall(r"\(\.\./examples/(\w+\.py)\)", (ROOT / "docs/examples.md").read_text())
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("examples/*.py"))


@pytest.mark.parametrize(
    "name, options, says",
    [
        ("sssp", ["--side=20", "--source=7"], "equal to SciPy's"),
        ("puzzle", ["--moves=20"], "found"),
        ("decode", [], "equal to exhaustive search"),
        ("pancake", ["--pancakes=8", "--stacks=3"], "optimal"),
        ("lazy_greedy", ["--points=200", "--picks=6"], "k-centre: the same 6 picks"),
        ("knapsack", ["--items=20"], "confirms"),
        ("events", ["--events=300"], "same order"),
        ("top_k", ["--documents=500", "--chunk=200"], "equal to a sort"),
        ("demo", ["--size=20"], "optimal"),
    ],
)
def test_examples(target, name, options, says, capsys):
    target.skip_if_interpreted()
    importlib.import_module(name).main([*options, "--device", target.device])
    assert says in capsys.readouterr().out


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_network_and_the_heap_as_one_step(target, compiler, capsys):
    target.skip_if_interpreted()
    target.skip_if_pretend()
    importlib.import_module("compiled_step").main(["--side=12", "--compiler", compiler, "--device", target.device])
    assert "equal to those of sssp" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["draw_paths", "grid_paths"])
def test_pictures(name, tmp_path):
    importlib.import_module(name).main(["-o", str(tmp_path / "picture.png")])
    assert (tmp_path / "picture.png").stat().st_size > 10_000


def test_scribbles_segment_an_image(tmp_path):
    assert importlib.import_module("segment").main(["--device=cpu", "-o", str(tmp_path / "picture.png")]) > 0.97
    assert (tmp_path / "picture.png").stat().st_size > 10_000


@pytest.mark.slow
def test_learning_examples(tmp_path):
    assert (
        importlib.import_module("learn_terrain").main(["--steps=300", "--device=cpu", "-o", str(tmp_path / "a.png")])
        > 0.5
    )
    assert importlib.import_module("learn_weights").main() < 0.01
    expansions = importlib.import_module("learn_heuristic").main(15)
    assert expansions["network"] < expansions["Manhattan"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "script, says",
    [(["sharded.py"], "2000 entries, the best keys [1000, 999, 1001]"), (["top_k.py", "--device=cpu"], "On 2 rank(s)")],
)
def test_torchrun_example(script, says):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, ROOT / "examples" / script[0], *script[1:]]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    output = subprocess.check_output(command, text=True, timeout=200, env=os.environ | loopback)
    assert says in output


def test_the_torchrun_example_on_a_gpu(gpu, lone_rank, monkeypatch, capsys):
    for name in "init_process_group", "destroy_process_group":
        monkeypatch.setattr(torch.distributed, name, lambda *args: None)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "1")
    monkeypatch.setenv("LOCAL_RANK", "0")
    lone_rank("cuda:nccl")
    importlib.import_module("sharded").main()
    assert "1000 entries, the best keys [999, 998, 997]" in capsys.readouterr().out
