"""A batch of queues, and a push to them, as the GPU's kernels see both. Rings are always sorted."""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import queue_layout as layout
from ...queue_layout import Rings
from ..primitives.launch import Buffer
from ..primitives.merge import Ring

HEAD = tl.constexpr(layout.HEAD)
SIZE = tl.constexpr(layout.SIZE)
DROPPED = tl.constexpr(layout.DROPPED)
N_COUNTS = tl.constexpr(layout.N_COUNTS)

# The first row of `Rings.words`. A kernel writes the number of its launch there, so the row never needs clearing.
SAW_NAN = tl.constexpr(0)  # the latest filter that met a NaN
INSERTED = tl.constexpr(1)  # the latest insertion

# A push has a group for each queue that it may reach. These are the columns of `groups`.
QUEUE = tl.constexpr(0)  # this column and the next two are only for an indexed push
FIRST = tl.constexpr(1)  # where the group's entries begin, among those sorted by queue
N_ENTRIES = tl.constexpr(2)
N_SURVIVORS = tl.constexpr(3)
N_OLD = tl.constexpr(4)  # the queue's size before the push
N_KEPT = tl.constexpr(5)  # the survivors that enter the queue; -1 while the group waits for its insertion
N_COLUMNS = tl.constexpr(8)


class Queue(NamedTuple):
    ring: Ring  # of the codes
    slots: Buffer
    counts: Buffer
    worst: Buffer


class Group(NamedTuple):
    queue: tl.tensor
    first: tl.tensor  # where its part of each scratch begins
    n_entries: tl.tensor
    columns: Buffer  # its row of `groups`


@triton.jit
def queue_at(rings: Rings, capacity: tl.tensor, row: tl.tensor) -> Queue:
    counts = rings.counts + row * N_COUNTS
    ring = Ring(rings.codes + row * capacity, tl.load(counts + HEAD).to(tl.int32), capacity)
    return Queue(ring, rings.slots + row * capacity, counts, rings.worst + row)


@triton.jit
def load_priorities(pointer: tl.tensor, mask: tl.tensor, like: tl.tensor) -> tl.tensor:
    """Loads priorities in the dtype that `like` points to. They may be stored in half precision."""
    return tl.load(pointer, mask=mask, other=0).to(like.dtype.element_ty)


@triton.jit
def group_at(groups: tl.tensor, number: tl.tensor, n_columns: tl.tensor, indexed: tl.tensor) -> Group:
    """Loads a group. Without an index, each queue is a group, with a row of `n_columns` entries."""
    columns = groups + number * N_COLUMNS
    queue = number
    first = number * n_columns
    n_entries = n_columns
    if indexed:
        queue = tl.load(columns + QUEUE).to(tl.int64)
        first = tl.load(columns + FIRST).to(tl.int64)
        n_entries = tl.load(columns + N_ENTRIES)
    return Group(queue, first, n_entries, columns)
