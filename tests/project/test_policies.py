"""No result depends on a threshold. Shrunk, they take small inputs down the paths that are meant for large ones."""

import re
from pathlib import Path

import pytest
import torch

from torchpq import check
from torchpq_kernels import cpu_policy, gpu_policy

N_ITEMS = 2**11
SHRUNK = {
    cpu_policy: {
        "MIN_KERNEL_MINMAX": 1,
        "MIN_SAMPLED_SELECT": 2**10,
        "MIN_CAPACITY_FOR_SIDE_RING": 1,
        "SIDE_RING_FACTOR": 1,
        "MIN_THREADED_PUSH": 1,
        "MIN_THREADED_SURVIVORS": 0,
        "MAX_SMALL_GRAPH": 0,
        "MIN_VERTICES_PER_THREAD": 1,
        "MIN_VERTICES_FOR_LOCAL_SEARCH": 0,
        "MAX_LOCAL_SEARCHES": 1,
        "VERTICES_PER_LOCAL_EDGE": 1,
        "MAX_CACHED_CELLS": 0,
        "MIN_CELLS_FOR_WINDOW": 0,
        "MIN_WINDOW_MARGIN": 1,
        "MAX_WINDOW_FRACTION": 0.9,
    },
    gpu_policy: {
        "MAX_ONE_PROGRAM_SORT": 0,
        "MIN_SAMPLED_SELECT": 2**12,
        "MIN_TORCH_SORT_UPDATE": 2**9,
        "MIN_TORCH_SORT_EXTRACT": 2**9,
        "MIN_DIRECT_UPDATE": 1,
        "MAX_KEYS_PER_DIRECT_ROW": 2,
        "MAX_SHORT_LEVEL": 0,
        "BLIND_GROWTH_BATCHES": 1,
        "BLIND_GROWTH_SIGNALS": 1,
        "FAST_GROWTH_UP_TO": 0,
        "MIN_FILTERED": 1,
        "MIN_QUEUES_FOR_WARPS": 0,
        "MAX_CAPACITY_FOR_WARPS": 2**7,
        "SHIFTED_PER_WORKER": 2**5,
        "MAX_ONE_PROGRAM_WORK": 2**6,
        "MIN_MANY_PROGRAMS_WORK": 2**4,
        "MAX_SINGLE_BLOCK_FRONTIER": 8,
        "MAX_ONE_PROGRAM_SIGNALS": 0,
        "DENSE_VERTICES_PER_EDGE": 4,
        "MAX_NEAREST_SLOTS": 0,
        "MAX_WORK_FACTOR": 1,
        "SPARE_WORK": 0,
        "HOST_ITEMS_PER_ROUND": 2**9,
        "SPARE_ROUNDS": 6,
        "DENSE_VERTICES_PER_ROUND": 2**9,
        "SPARE_DENSE_ROUNDS": 2,
        "HOST_CELLS_PER_VISIT": 2**10,
        "SPARE_VISITS": 3,
        "ITEMS_PER_LAUNCH": 2**11,
        "VISITS_PER_LAUNCH": 2,
        "ROUNDS_PER_LAUNCH": 3,
        "ROUNDS_PER_LAUNCH_TO_TARGETS": 1,
    },
}


@pytest.mark.parametrize("policy", SHRUNK, ids=["cpu", "gpu"])
def test_every_threshold_that_can_be_shrunk_is(policy):
    read_at_each_call, _ = Path(policy.__file__).read_text().split("# These are compiled")
    assert re.findall(r"^(\w+) = ", read_at_each_call, re.MULTILINE) == list(SHRUNK[policy])


@pytest.mark.parametrize("name", check.CHECKS)
def test_every_operation_with_shrunk_thresholds(target, name, monkeypatch):
    target.skip_if_interpreted()
    for policy, values in SHRUNK.items():
        for threshold, value in values.items():
            monkeypatch.setattr(policy, threshold, value)
    check.CHECKS[name](torch.device(target.device), N_ITEMS)
