import csv

import pytest


@pytest.mark.slow
def test_every_benchmark_runs_and_agrees_with_its_peers(target, tmp_path):
    if (target.backend, target.device) == ("triton", "cpu"):
        pytest.skip("the benchmarks give CPU tensors to the cpu backend")
    from bench.__main__ import SUITES, main

    main([*SUITES, "--trial", "--device", target.device, "--output", str(tmp_path)])
    with open(tmp_path / "results.csv") as file:
        assert len(list(csv.DictReader(file))) > 30
