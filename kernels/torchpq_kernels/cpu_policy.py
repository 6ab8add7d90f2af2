"""The thresholds that choose between the cpu backend's code paths. No result depends on them."""

# These are read at each call, so a test or a benchmark can set them.

MIN_KERNEL_MINMAX = 2**18  # fewer values are not worth compiling a kernel for
MIN_SAMPLED_SELECT = 2**14  # from this many values on, a selection first filters them through a sample
MIN_CAPACITY_FOR_SIDE_RING = 2**13  # a smaller ring is shifted so fast that a side ring gains nothing
SIDE_RING_FACTOR = 8  # the side ring holds this many times the square root of the capacity
MIN_THREADED_PUSH = 2**20  # the priorities from which threads share the filter of a push
MIN_THREADED_SURVIVORS = 2**12  # and the survivors of each thread from which they share the insertion

MAX_SMALL_GRAPH = 128  # the most vertices for the all-pairs kernel; beyond, a search from each vertex is faster
MIN_VERTICES_PER_THREAD = 2**17  # with fewer, the distances fit one core's caches, and threads only add cost
MIN_VERTICES_FOR_LOCAL_SEARCH = 2**18  # on fewer, initialising all labels is faster than extracting a subgraph
MAX_LOCAL_SEARCHES = 64
# A local search gives up after one edge for this many vertices of the graph. By then, it has taken about as long as
# initialising a full search would.
VERTICES_PER_LOCAL_EDGE = 48

MAX_CACHED_CELLS = 2**16  # up to this size, a grid's tables are cached, because making them takes longer than a search
MIN_CELLS_FOR_WINDOW = 2**16  # a smaller map is always searched whole
MIN_WINDOW_MARGIN = 16  # cells around the endpoints
MAX_WINDOW_FRACTION = 1 / 8  # of the map's cells

# These are compiled into kernels, so change them here. The disk cache notices that.

MIN_ENTRIES_FOR_HORIZON = 1024
MAX_CACHED_TABLE_WORDS = 2**15  # a heap's table this small needs no prefetching
# A heap's pivot is a median of three; from these bucket sizes on, a median of nine, and that of a whole sample.
MIN_NINTHER = 128
MIN_SAMPLED_PIVOT = 8192
MIN_VECTORISED = 16  # smaller calls on a heap stay scalar, because on some CPUs any SIMD code lowers the clock
MAX_INSERTION_SORT = 12  # up to this many entries, insertion sort is fastest

# A queue that has evicted entries stays sorted until its room and its later pushes add up to one part in this many.
SORTED_SHARE = 32
MAX_SCANNED = 256  # a longer sorted ring is searched by bisection
MAX_SHIFTED = 64  # while a push's survivors times the queue's size are no more, each is inserted on its own

LONG_ROW = 32  # from this degree on, nearly all edges improve or nearly none, so branches predict well
FEW_NEAR = 32  # if at most one vertex in this many is near, a branching split predicts well
MAX_CACHED_VERTICES = 2**13  # a graph of so few vertices needs no prefetching
MIN_PREFETCHED = 16  # the near vertices of a round from which their edges are prefetched
MIN_HEADS_PREFETCHED = 1024  # and from which the labels at their heads are too
MIN_SORTED_FRONTIER = 2**15  # a larger frontier on a grid is bucket-sorted by cell index, for cache locality
# Threads share the rounds from this many near vertices and edges on, and stop below the last amount of work. The gap
# keeps a search from switching at every round.
MIN_PARALLEL_NEAR = 2**11
MIN_PARALLEL_WORK = 2**16
MAX_SERIAL_WORK = 2**14
