"""Compiles every Triton kernel for one target with no GPU: `python compile_kernels.py cuda 80`.

A driver that launches nothing lets the real launchers supply the signatures. Prints a JSON line for each compilation.
"""

import argparse
import json
import re
import subprocess
import tempfile

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

import dry_driver
import synchronisation
from torchpq_kernels import gpu, gpu_policy
from torchpq_kernels.gpu.heap import sorted_runs
from torchpq_kernels.gpu.heap.capturable import PackedLevels, new_buffers
from torchpq_kernels.gpu.heap.level import BucketLimits, new_level
from torchpq_kernels.gpu.heap.short_level import ShortLevel
from torchpq_kernels.gpu.shortest_paths import dense_dijkstra, par_dijkstra
from torchpq_kernels.graph import Csr, Forest, Grid, Query, RoundPlan
from torchpq_kernels.queue_layout import Offers, new_rings
from torchpq_kernels.search_layout import Children, Entries, HashTable, Nodes, Parents
from torchpq_kernels.tensors import Bound

STENCILS = {4: (2, False), 8: (2, True), 6: (3, False), 26: (3, True)}

parser = argparse.ArgumentParser()
parser.add_argument("backend")
parser.add_argument("arch")
parser.add_argument("dtypes", nargs="+")
parser.add_argument("--neighbours", nargs="+", type=int, choices=STENCILS, default=[8], help="of a grid's cell")
args = parser.parse_args()
target = GPUTarget("cuda", int(args.arch), 32) if args.backend == "cuda" else GPUTarget("hip", args.arch, 64)
compiled = {}
# So that the largest size takes these ways too.
gpu_policy.MIN_TORCH_SORT_UPDATE = gpu_policy.MIN_TORCH_SORT_EXTRACT = 2**17
gpu_policy.MIN_FILTERED = gpu_policy.MIN_QUEUES_FOR_WARPS = 0  # and so that the smallest takes these


def launch_on_queues(n, values):
    rings = new_rings(2, n, values.dtype, values.device)
    flags = values[:2].bool()
    rows = values.repeat(2, 2)
    payload = [(torch.ones(9, 3).long(), torch.ones(1, 1, 3).long())]
    forms = [rows, rows.T.contiguous().T, *([rows.half(), rows.bfloat16()] if values.dtype == torch.float32 else [])]
    for priorities in forms:
        gpu.prepare_push(rings, Offers(priorities, None, None), payload, largest=n == 1).apply()
    gpu.prepare_push(rings, Offers(rows, rows.bool(), None), [], largest=n == 1).apply()
    gpu.prepare_push(rings, Offers(values[None], None, values.long()), [], largest=n == 1).apply()
    gpu.prune_rows(rings, None if n == 1 else flags, values[:1], largest=n == 1)
    gpu.pop_rows(rings, n, None if n == 1 else flags, None if n == 1 else values[:1], remove=True, largest=n == 1)


def launch(n, dtype):
    ints, longs, values = torch.ones(n, dtype=torch.int32), torch.ones(n + 1).long()[1:], torch.ones(n, dtype=dtype)
    doubles = values.double()
    gpu.merge(values, longs, values, longs)
    gpu.select_kth(values, n)
    gpu.compact_duplicates(longs, values)
    level = new_level(n, dtype, values.device)
    level.update(1, longs, values, values.bool(), n)
    new_level(n, dtype, values.device).update(2, longs, None, None, 0)
    level.extract(n, None if n == 1 else Bound(values[:1], values[:1].bool()), remove=True)
    level.concatenate(2**40 * (n - 1), values)
    level.concatenate(longs, values)
    short = new_level(n, dtype, values.device, ShortLevel)
    short.update(1, longs, values, values.bool(), n)
    short.extract(n, None if n == 1 else Bound(values[:1], values[:1].bool()), remove=True)
    short.concatenate(n, values)
    level.look_up(longs, values, values.bool(), is_last=True)
    launch_on_queues(n, values)
    level.resolve(level, n, n)
    buckets = [BucketLimits(n, n, n, n)]
    stack = PackedLevels(new_buffers(buckets, n, dtype, values.device), buckets, n, dtype, largest=n == 1)
    stack.open(int(n > 1), n, n).extract(n, None, remove=True)
    stack.look_up(longs, values, values.bool())
    csr = Csr(ints, ints, values[None], 1.0)
    distances, query = values[None] if dtype.is_floating_point else longs[None].clone(), Query(ints[None], 1, 2)
    for network in csr, csr._replace(heads=ints.repeat(9)):  # the first is sparse enough for the single-block kernel
        gpu.find_distances(network, ints.new_zeros(1, 1), query, distances)
        gpu.find_parents(
            network, ints.new_zeros(1, 1), distances, distances[:, 0], Forest(longs[None].clone(), ints[None])
        )
    for k in 1, 512:
        gpu.find_nearest(csr, ints, 1, longs.new_empty(n % 99, k), distances.new_empty(n % 99, k))
    dense_dijkstra.finish(csr, Query(ints[None, :0], 1, 2), distances, distances.bool())
    gpu.sum_paths(longs[None], ints[None])
    gpu.sum_subtrees(longs[None], values[None])
    top = new_level(n, distances.dtype, values.device)
    par_dijkstra.Rounds(csr, distances[0].clone(), distances[0].clone(), top, RoundPlan(n + 1, n, n)).run(n, n, n)
    nodes = Nodes(longs[:, None].clone(), ints, doubles, doubles, longs.clone(), doubles[:, None], values.bool())
    parents, entries = Parents(nodes.words, nodes.links, ints, doubles), Entries(nodes.links, doubles)
    search = gpu.prepare_search(longs, n - 1.0)
    search.insert_children(nodes, HashTable(longs, n, -1), parents, Children(longs, doubles[:, None]))
    search.insert_children(nodes, HashTable(longs, n, -1), parents, Children(longs, doubles.float()[:, None]))
    search.make_entries(nodes, longs, n, n)
    search.filter_stale(nodes, entries, 2**40 * (n - 1), parents)
    runs, counts = sorted_runs.new_runs(n, values.device), np.array([n])
    sorted_runs.push(runs, counts, counts, entries, counts)
    sorted_runs.take(runs, counts, counts)
    gpu.rehash(longs, n)


def launch_on_grids(n, dtype):
    """The last of a grid's axes has the size. Only the first size is small enough for a path to be one program."""
    values = torch.ones(1, n, dtype=dtype)
    mask = values.bool()
    cell = torch.zeros(1, 1, dtype=torch.int32)
    forest = Forest(values.long(), values.int())
    gpu.minmax(values[0])
    for dims, diagonal in map(STENCILS.get, args.neighbours):
        grid = Grid(
            (1, 1, n)[-dims:], diagonal, n > 1, values[0, : n - 1], values, values[None], values[:, : n - 1], 1.0
        )
        gpu.find_distances(grid, cell, Query(cell, 1, 2), values)
        gpu.find_parents(grid, mask, values, values[:, 0], forest)
        gpu.find_basins(grid, values.long(), mask[:, : n - (n == 1)], values, values.long())
        gpu.grids.launchers.find_fields(grid, cell, Query(cell, 1, 2), values, mask)
        if n == 1:
            gpu.find_paths(grid, mask, mask, values, forest)
            gpu.find_paths(grid, cell, cell, values, forest)


def launch_all(n, dtype):
    launch(n, dtype)
    if dtype.is_floating_point:
        launch_on_grids(n, dtype)


dry_driver.install(target, lambda kernel: compiled.update({kernel.hash: kernel}))
for name in args.dtypes:
    launch_all(1, getattr(torch, name))
    n_compiled = len(compiled)
    for size in 16, 1001, 140_000:
        launch_all(size, getattr(torch, name))
    assert len(compiled) == n_compiled, "a larger size caused another compilation"

for kernel in compiled.values():
    spilled = None
    if args.arch == "80":
        with tempfile.NamedTemporaryFile() as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        spilled = sum(map(int, re.findall(r"(?:STACK|LOCAL):(\d+)", usage)))
    threads = kernel.metadata.num_warps * target.warp_size
    figures = {"bytes": len(kernel.kernel), "spilled": spilled, "threads": threads, "shared": kernel.metadata.shared}
    figures["lost"] = synchronisation.list_lost(kernel.asm)
    figures["functions"] = synchronisation.list_functions_in(kernel.asm)
    print(json.dumps({"name": kernel.name} | figures))
