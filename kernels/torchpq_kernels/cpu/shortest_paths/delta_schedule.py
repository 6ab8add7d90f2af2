"""The heuristics of near-far: how delta adapts, when to fall back on Dijkstra's algorithm, and when to use threads."""

from typing import NamedTuple

from ... import cpu_policy
from ..primitives.native import jitable

# The bits of a vertex's mark.
RELAXED = 1
IN_FRONTIER = 2

# The entries of `progress`, a float64 array that hands a search over between the serial and the threaded rounds.
N_OPEN = 0  # the size of the frontier, or 0 if no search is in progress
DELTA = 1
CREDIT = 2
PROGRESS_SIZE = 3

# Work is counted in edges, and bounded by a credit. A search earns credit for each edge that it relaxes for the first
# time, and pays for repeated edges and for scanning the frontier. When the credit runs out, it falls back on Dijkstra's
# algorithm.
VERTEX_COST = 2
CELL_COST = 2  # for all of a cell's steps, which are tested together
_INITIAL_CREDIT = 4096
_ITEMS_PER_INITIAL_CREDIT = 8
_CREDIT_PER_EDGE = 6
_REPEAT_COST = 2
_SCANS_PER_EDGE = 4

# A smaller delta repeats fewer edges, and a larger one scans the frontier less often.
_SHRINK = 0.7
_GROW = 1.5
_GROW_FAST = 4.0
_EDGES_PER_REPEAT = 8  # delta shrinks if more than one edge in this many is a repeat
_MAX_EDGES_PER_SCAN = 3  # it also shrinks if a round relaxes this many edges per frontier vertex
_FAR_TOO_FEW = 16  # it grows fast if a round scans this many vertices per edge
_ROUND_COST = 32  # the fixed cost of a round

_MIN_PARALLEL_GROWTH = 1.1  # the frontier's growth per round; meshes grow more slowly, and gain nothing
_SHORT_ROW = 2  # the mean degree must exceed this, because threads make edges cheaper but vertices costlier
_ITEMS_PER_OPEN_VERTEX = 16  # distributing a larger frontier costs more than threads can save


class Round(NamedTuple):
    n_scanned: int
    n_near: int
    n_edges: int
    n_repeated: int  # the edges that an earlier round had relaxed too


@jitable
def initial_credit(n_items: int) -> int:
    return _INITIAL_CREDIT + n_items // _ITEMS_PER_INITIAL_CREDIT


@jitable
def earned(done: Round) -> int:
    """The change in credit after this round."""
    paid = _REPEAT_COST * done.n_repeated + done.n_scanned // _SCANS_PER_EDGE
    return _CREDIT_PER_EDGE * (done.n_edges - done.n_repeated) - paid


@jitable
def delta_factor(done: Round, scan_was_cheap: bool) -> float:
    n_scanned, n_near, n_edges, n_repeated = done
    if _EDGES_PER_REPEAT * n_repeated > max(n_edges, n_scanned):
        return _SHRINK
    if n_edges > _MAX_EDGES_PER_SCAN * n_scanned + 2 * _ROUND_COST:
        return _SHRINK
    if n_near < n_scanned and n_edges * (_MAX_EDGES_PER_SCAN if scan_was_cheap else 1) < n_scanned + _ROUND_COST:
        return _GROW if _FAR_TOO_FEW * n_edges > n_scanned else _GROW_FAST
    return 1.0


@jitable
def should_use_threads(done: Round, n_open: int, n_items: int) -> bool:
    """Whether threads should run the next rounds. A frontier that grows fast has most of its work still ahead."""
    has_work_ahead = _MIN_PARALLEL_GROWTH * done.n_scanned < n_open <= n_items // _ITEMS_PER_OPEN_VERTEX
    has_long_rows = done.n_edges > (VERTEX_COST + _SHORT_ROW) * done.n_near
    is_large = done.n_near >= cpu_policy.MIN_PARALLEL_NEAR and done.n_edges >= cpu_policy.MIN_PARALLEL_WORK
    return has_work_ahead and has_long_rows and is_large


def is_small(done: Round) -> bool:
    return done.n_edges + done.n_scanned // _SCANS_PER_EDGE < cpu_policy.MAX_SERIAL_WORK
