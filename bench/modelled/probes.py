"""Small kernels that do what the published benchmarks of `calibration` do. `n` is the length of a loop."""

import triton
import triton.language as tl

_any_length = triton.jit(do_not_specialize=["n"])

FEW = tl.constexpr(8)  # how often a loop's body repeats a slow instruction
MANY = tl.constexpr(32)  # and a quick one
ADD_TILE = tl.constexpr(1024)
N_ROWS = tl.constexpr(4096)  # of a softmax or a layer norm
N_EXPERTS = tl.constexpr(32)
_SHUFFLE = tl.constexpr("shfl.sync.bfly.b32 $0, $1, 1, 31, -1;")


@triton.jit
def _run_ptx(TEXT: tl.constexpr) -> None:
    tl.inline_asm_elementwise(TEXT + " mov.b32 $0, 0;", "=r", [], tl.int32, is_pure=False, pack=1)


@_any_length
def chase(links: tl.tensor, out: tl.tensor, n: tl.tensor) -> None:
    at = 0
    for _ in range(n):
        for _ in tl.static_range(FEW):
            at = tl.load(links + at)
    tl.store(out, at)


@_any_length
def barriers(n: tl.tensor) -> None:
    for _ in range(n):
        for _ in tl.static_range(MANY):
            _run_ptx("bar.sync 0;")


@_any_length
def shuffles(out: tl.tensor, n: tl.tensor, THREADS: tl.constexpr) -> None:
    x = tl.arange(0, THREADS)
    for _ in range(n):
        for _ in tl.static_range(MANY):
            x = tl.inline_asm_elementwise(_SHUFFLE, "=r,r", [x], tl.int32, is_pure=False, pack=1)
    tl.store(out + tl.arange(0, THREADS), x)


@_any_length
def two_updates(a: tl.tensor, b: tl.tensor, n: tl.tensor, FENCE: tl.constexpr) -> None:
    i = tl.arange(0, 128)
    for _ in range(n):
        tl.store(a + i, tl.load(a + i) + 1)
        if FENCE:
            _run_ptx("membar.gl;")
        tl.store(b + i, tl.load(b + i) + 1)


@_any_length
def atomics(words: tl.tensor, n: tl.tensor, THREADS: tl.constexpr, STRIDE: tl.constexpr) -> None:
    i = tl.program_id(0) * THREADS + tl.arange(0, THREADS)
    for k in range(n):
        for _ in tl.static_range(FEW):
            if STRIDE == 0:  # ptxas would merge adds to one word
                tl.atomic_xchg(words + 0 * i, i + k, sem="relaxed")
            else:
                tl.atomic_add(words + STRIDE * i, 1, sem="relaxed")


@_any_length
def strided_loads(data: tl.tensor, out: tl.tensor, n: tl.tensor, zero: tl.tensor, STRIDE: tl.constexpr) -> None:
    """`zero` keeps the compiler from moving the loads out of the loop."""
    lanes = tl.arange(0, 1024)
    at = data + lanes % 64 * STRIDE
    total = tl.zeros(lanes.shape, tl.float32)
    for _ in range(n):
        at += zero
        for k in tl.static_range(FEW // 2):
            total += tl.load(at + 8 * k) * tl.load(at + 8 * k + 4)
    tl.store(out + lanes, total)


@triton.jit
def _scale_tile(a: tl.tensor, b: tl.tensor, size: tl.tensor, i: tl.tensor) -> None:
    tl.store(a + i, 0.25 * tl.load(b + i, mask=i < size), mask=i < size)


@triton.jit
def scale(a: tl.tensor, b: tl.tensor, size: tl.tensor, THREADS: tl.constexpr) -> None:
    _scale_tile(a, b, size, tl.program_id(0) * THREADS + tl.arange(0, THREADS))


@_any_length
def scale_and_meet(
    a: tl.tensor, b: tl.tensor, size: tl.tensor, barrier: tl.tensor, n: tl.tensor, THREADS: tl.constexpr
) -> None:
    for k in range(n):
        for start in range(tl.program_id(0) * THREADS, size, tl.num_programs(0) * THREADS):
            _scale_tile(a, b, size, start + tl.arange(0, THREADS))
        tl.debug_barrier()
        tl.atomic_add(barrier, 1, sem="release")
        while tl.atomic_add(barrier, 0, sem="acquire") < (k + 1) * tl.num_programs(0):
            pass


@triton.jit
def add(x: tl.tensor, y: tl.tensor, out: tl.tensor, size: tl.tensor) -> None:
    i = tl.program_id(0) * ADD_TILE + tl.arange(0, ADD_TILE)
    tl.store(out + i, tl.load(x + i, mask=i < size) + tl.load(y + i, mask=i < size), mask=i < size)


@triton.jit
def softmax(x: tl.tensor, out: tl.tensor, WIDTH: tl.constexpr) -> None:
    for row in range(tl.program_id(0), N_ROWS, tl.num_programs(0)):
        i = row * WIDTH + tl.arange(0, WIDTH)
        values = tl.load(x + i)
        powers = tl.exp(values - tl.max(values))
        tl.store(out + i, powers / tl.sum(powers))


@triton.jit
def layer_norm(
    x: tl.tensor, weights: tl.tensor, biases: tl.tensor, out: tl.tensor, moments: tl.tensor, WIDTH: tl.constexpr
) -> None:
    row = tl.program_id(0)
    i = tl.arange(0, WIDTH)
    values = tl.load(x + row * WIDTH + i)
    weight = tl.load(weights + i)
    bias = tl.load(biases + i)
    mean = tl.sum(values) / WIDTH
    factor = tl.rsqrt(tl.sum((values - mean) * (values - mean)) / WIDTH + 1e-6)
    tl.store(moments + row, mean)
    tl.store(moments + N_ROWS + row, factor)
    tl.store(out + row * WIDTH + i, (values - mean) * factor * weight + bias)


@_any_length
def tally(
    experts: tl.tensor, counts: tl.tensor, starts: tl.tensor, places: tl.tensor, n: tl.tensor, PLACE: tl.constexpr
) -> None:
    """The two serial passes of a counting sort by expert, in which each program owns a row of counters."""
    program = tl.program_id(0)
    for token in range(program * n, program * n + n):
        expert = tl.load(experts + token)
        n_seen = tl.load(counts + program * N_EXPERTS + expert)
        if PLACE:
            tl.store(places + n_seen + tl.load(starts + expert), token)
        tl.store(counts + program * N_EXPERTS + expert, n_seen + 1)


@triton.jit
def align(scores: tl.tensor, path: tl.tensor, HEIGHT: tl.constexpr, width: tl.tensor) -> None:
    """Monotonic alignment: one warp sweeps a row-major table column by column, and then walks back."""
    scores += tl.program_id(0) * HEIGHT * width
    path += tl.program_id(0) * HEIGHT * width
    i = tl.arange(0, HEIGHT)
    for j in range(1, width):
        stay = tl.load(scores + i * width + j - 1)
        move = tl.load(scores + (i - 1) * width + j - 1, mask=i > 0, other=-1e32)
        tl.store(scores + i * width + j, tl.maximum(stay, move) + tl.load(scores + i * width + j))
    row = HEIGHT - 1
    for j in range(width - 1, 0, -1):
        tl.store(path + row * width + j, 1.0)
        if row > 0:
            left = scores + row * width + j - 1
            row -= (tl.load(left) < tl.load(left - width)).to(tl.int32)
