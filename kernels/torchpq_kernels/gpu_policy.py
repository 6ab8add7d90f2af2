"""The thresholds that choose between the triton backend's code paths. No result depends on them.

They were tuned in the simulator's model of an A100, and not on a card.
"""

# These are read at each call, so a test or a benchmark can set them.

MAX_ONE_PROGRAM_SORT = 128  # up to this many items, one program is faster than several with grid barriers
MIN_SAMPLED_SELECT = 2**16  # from this many values on, a selection first filters them through a sample
# From these sizes on, PyTorch's radix sort is faster than ours.
MIN_TORCH_SORT_UPDATE = 2**18
MIN_TORCH_SORT_EXTRACT = 2**19  # later, because it sorts the whole level, and ours only what is asked for

# An update of this many rows, in a heap with at most this many allowed keys for each row, scatters them with no sort.
MIN_DIRECT_UPDATE = 2**12
MAX_KEYS_PER_DIRECT_ROW = 4
MAX_SHORT_LEVEL = 2**13  # up to this capacity, an operation on the top level takes one phase. It cannot be raised.
# Until a heap has room for this many batches or signals, it grows without reading its true size from the device,
# because allocating is cheaper than that wait.
BLIND_GROWTH_BATCHES = 256
BLIND_GROWTH_SIGNALS = 2**22
# A Resolve of levels up to this width costs only its grid barriers, whatever their size. The capturable heap cannot
# hide that behind other work, so its levels grow faster up to this width, and it has fewer of them.
FAST_GROWTH_UP_TO = 2**15

MIN_FILTERED = 129  # a shorter row of a push is sorted whole, which is cheaper than a launch that filters it
# From this many queues for each multiprocessor, and up to this capacity, a warp inserts the few entries of each queue.
MIN_QUEUES_FOR_WARPS = 4
MAX_CAPACITY_FOR_WARPS = 1024
SHIFTED_PER_WORKER = 2048  # the merge into a queue of a larger capacity is shared among programs

# A near-far search moves to many programs when a round exceeds the first amount of work, and back to one program below
# the second. Each switch costs a wait for the device, so the two are far apart.
MAX_ONE_PROGRAM_WORK = 2**12
MIN_MANY_PROGRAMS_WORK = 2**10
MAX_SINGLE_BLOCK_FRONTIER = 2048  # applies if a launch of many programs is available
MAX_ONE_PROGRAM_SIGNALS = 1024  # in a round of parDijkstra; up to this many, one program is faster than several
DENSE_VERTICES_PER_EDGE = 16  # a graph counts as dense if its mean degree is at least N over this
MAX_NEAREST_SLOTS = 512  # the vertices that fit a warp's registers; the host finds more nearest vertices than that

# When near-far hands a search to Dijkstra's algorithm. The spare amounts allow for the fixed cost of doing so.
MAX_WORK_FACTOR = 64  # a search may do this many times the graph's size in work
SPARE_WORK = 2**24
HOST_ITEMS_PER_ROUND = 512  # the vertices and edges that the host processes in the time of one round
SPARE_ROUNDS = 2048
DENSE_VERTICES_PER_ROUND = 64  # a dense graph gets one near-far round for this many vertices
SPARE_DENSE_ROUNDS = 48
# When the tiles hand a map to the host.
HOST_CELLS_PER_VISIT = 256  # the cells that the host searches in the time of one visit
SPARE_VISITS = 128

# When a search continues in another launch. A display's watchdog kills a launch that runs for too long.
ITEMS_PER_LAUNCH = 2**22  # such as edges; one program takes at most 80 ms for them on an A100, and typically 30
VISITS_PER_LAUNCH = 2048  # per program; a visit to a tile takes at most about 35 us
ROUNDS_PER_LAUNCH = 1024  # of Dijkstra's algorithm; between launches, the cutoff falls to the furthest target
ROUNDS_PER_LAUNCH_TO_TARGETS = 32

# These are compiled into kernels, so change them here.

RANKED_BYTES = 2**19  # a worker compares this many bytes of pairs in the time of a sample sort's five other passes
MAX_ATOMIC_HISTOGRAM = 4096  # up to this many codes, a global atomic for each is cheaper than tile histograms
MAX_LANE_DEGREE = 12  # up to this degree, a lane relaxes all edges of its own vertex
