"""Best-first search (A*, weighted A* and Q*) and beam search over tensor states."""

from __future__ import annotations

from collections.abc import Callable

import torch

from .._core.backend import choose_backend, launching_on
from .._core.compiling import eager
from .._core.inputs import ArrayLike, TensorLike, as_flag, as_tensor
from .._core.masks import refuse_mask
from .._core.reporting import progress_bar
from .callbacks import HOW_TO_PACK, Callbacks
from .loop import Search, SearchSettings
from .results import SearchResult

_CHUNK_SIZE = 2**15


def _as_states(value: TensorLike) -> torch.Tensor:
    value = refuse_mask(value, "start")
    try:
        states = as_tensor(value, "start")
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error}. A {type(value).__name__} of other things is no state: {HOW_TO_PACK}") from None
    if states.is_floating_point() or states.is_complex():
        raise TypeError(f"start must be an integer or bool tensor, not {states.dtype}: {HOW_TO_PACK}")
    return states


def _check(starts: torch.Tensor, callbacks: Callbacks) -> None:
    if starts.dim() == 0 or 0 in starts.shape[1:]:
        raise ValueError(f"starts must have the shape [P, *S] with no empty state, not {list(starts.shape)}")
    if callbacks.heuristic is not None and callbacks.action_values is not None:
        raise ValueError("action_values replaces heuristic: give only one of them")
    if callbacks.context is not None and callbacks.context.shape[:1] != starts.shape[:1]:
        shape = list(callbacks.context.shape)
        raise ValueError(f"context must have a row for each of the {len(starts)} starts, not the shape {shape}")


def _run(
    given: TensorLike,
    callbacks: Callbacks,
    settings: SearchSettings,
    backend: str | None,
    progress: bool,
    *,
    many: bool,
) -> list[SearchResult]:
    """Runs a search to its end.

    Without `many`, the start and the context are those of one problem, and the progress bar counts states.
    """
    starts = _as_states(given) if many else _as_states(given)[None]
    if callbacks.context is not None:
        context = as_tensor(callbacks.context, "context", starts.device)
        callbacks.context = context if many else context[None]
    _check(starts, callbacks)
    backend = choose_backend(starts.device, backend)
    if len(starts) == 0:
        return []
    total = len(starts) if many else None
    n_counted = 0
    bar = progress_bar(as_flag(progress, "progress"), total, "problem" if many else "state")
    with torch.no_grad(), launching_on(starts.device), bar as advance:
        search = Search(starts, callbacks, settings, backend)
        while len(search.problems.active):
            search.step()
            n_done = search.n_generated if total is None else total - len(search.problems.active)
            advance(n_done - n_counted)
            n_counted = n_done
        return search.results()


@eager
def best_first_search(
    start: ArrayLike,
    expand: Callable[..., tuple[torch.Tensor, torch.Tensor]],
    is_goal: Callable[..., torch.Tensor],
    heuristic: Callable[..., torch.Tensor] | None = None,
    *,
    batch_size: int = 1024,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    reopen: bool = True,
    pad: bool = False,
    context: ArrayLike | None = None,
    action_values: Callable[..., torch.Tensor] | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> SearchResult:
    """Runs A* over tensor states, in order of f = g + weight * h, a batch of states at a time.

    A cheaper route to a queued state lowers its priority, and one to a closed state reopens it. States are compared
    whole, so a hash collision never merges two. Costs add up in float64.

    Callbacks run without gradients. Each gets its own copy of the states and the context, and may change it. A first
    call that uses batch normalisation in training mode, or PyTorch's global random generator, gives a warning. Inside
    TorchScript, batch normalisation is found only if the scripted module is the callback itself.

    Args:
        start: an integer or bool tensor of any shape S, on the device of the search. Join the parts of a dict or a
            tuple into one, round floats to a grid, and pad a sequence that grows.
        expand: maps states `[B, *S]` to children `[B, A, *S]` and costs `[B, A]`, with the same A in every call. A cost
            of inf means no such move, so pad with it where the number of moves varies.
        is_goal: maps states to `[B]` booleans.
        heuristic: maps states to `[B]` or `[B, 1]` estimates of any real dtype, where inf marks a dead end. It sees
            each state once. By default all are 0.
        batch_size: the most states that a step expands.
        weight: with an admissible heuristic, the cost is optimal at 1, and otherwise within this many times the
            optimum. That holds at every batch size.
        max_nodes: no further batch is expanded once more than this many distinct states are seen.
        time_limit: no further batch is expanded after this many seconds.
        cutoff: no route that costs more than this is followed. It is compared with g, so a heuristic that overestimates
            cannot hide a solution.
        reopen: if False, a state is expanded at most once, and a cheaper route to it is then ignored. In Q* search,
            each of its moves is taken at most once. The cost keeps its bound only under a consistent heuristic at a
            `batch_size` of 1. So `found` then means only that there is a solution, `lower_bound` rests on the start's
            estimate alone, and a `cutoff` may hide a solution.
        pad: if True, `expand` also gets copies of the start in place of stale entries. That saves one of a step's two
            waits for a GPU, and the result is the same. It needs `reopen=True`.
        context: a tensor that is no part of the state, such as a goal. It is stored once, and each callback gets a row
            of it for each state, as a second argument.
        action_values: maps states to `[B, A]`, in place of `heuristic`, for Q* search. It estimates each move's cost
            plus the rest of the way, and the cost is optimal if it never overestimates. A child is then stored and
            evaluated only when its move is extracted, for which `expand` is called again.
        chunk_size: the most states in one call of `heuristic`, `action_values` or `is_goal`.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        progress: show a bar that counts states.

    Returns:
        A `SearchResult`. If a limit stops the search, it has the best solution so far, and a `lower_bound`.

    Raises:
        ValueError: if a callback returns a wrong shape, a negative cost or NaN. The message names the callback.
        TypeError: for states that are neither integers nor booleans.

    Example:
        >>> double_or_add = lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2))
        >>> best_first_search(torch.tensor(2), double_or_add, lambda n: n == 10).states
        tensor([ 2,  4,  5, 10])
    """
    reopen = as_flag(reopen, "reopen")
    pad = as_flag(pad, "pad")
    settings = SearchSettings(
        batch_size, weight, chunk_size, max_nodes, time_limit, cutoff=cutoff, reopen=reopen, pad=pad
    )
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(start, callbacks, settings, backend, progress, many=False)[0]


@eager
def best_first_search_many(
    starts: ArrayLike,
    expand: Callable[..., tuple[torch.Tensor, torch.Tensor]],
    is_goal: Callable[..., torch.Tensor],
    heuristic: Callable[..., torch.Tensor] | None = None,
    *,
    batch_size: int = 1024,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    reopen: bool = True,
    pad: bool = False,
    context: ArrayLike | None = None,
    action_values: Callable[..., torch.Tensor] | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> list[SearchResult]:
    """Runs `best_first_search` on many problems in one pass. Each takes the steps that it would alone.

    The problems share every call of the callbacks and every kernel. A finished problem stops costing time, but its
    states stay in memory until the call returns.

    Args:
        starts: `[P, *S]` integers or booleans, a start for each of P problems.
        expand: maps states `[B, *S]` to children `[B, A, *S]` and costs `[B, A]`.
        is_goal: maps states to `[B]` booleans.
        heuristic: maps states to `[B]` estimates of the remaining cost.
        batch_size: the most states of each problem that a step expands. A small one, such as 32, wastes fewer
            expansions, and many problems still fill the device.
        weight: the factor on the heuristic in f.
        max_nodes: stops a problem once it has seen more than this many states.
        time_limit: stops all problems after this many seconds.
        cutoff: no route that costs more than this is followed.
        reopen: if False, a state is expanded at most once.
        pad: saves a wait in each step, as in `best_first_search`.
        context: `[P, ...]`, a row for each problem. Each callback gets that of each state's problem, as a second
            argument.
        action_values: maps states to `[B, A]` estimates for their moves, in place of `heuristic`.
        chunk_size: the most states in one call of `heuristic`, `action_values` or `is_goal`.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        progress: show a bar that counts problems.

    Returns:
        A `SearchResult` for each problem.

    Raises:
        ValueError: if a callback returns a wrong shape, a negative cost or NaN. The message names the callback.
        TypeError: for states that are neither integers nor booleans.

    Example:
        >>> double_or_add = lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2))
        >>> results = best_first_search_many(torch.tensor([2, 5]), double_or_add, lambda n: n == 10)
        >>> [result.cost for result in results]
        [3.0, 1.0]
    """
    reopen = as_flag(reopen, "reopen")
    pad = as_flag(pad, "pad")
    settings = SearchSettings(
        batch_size, weight, chunk_size, max_nodes, time_limit, cutoff=cutoff, reopen=reopen, pad=pad
    )
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(starts, callbacks, settings, backend, progress, many=True)


@eager
def beam_search(
    start: ArrayLike,
    expand: Callable[..., tuple[torch.Tensor, torch.Tensor]],
    is_goal: Callable[..., torch.Tensor],
    heuristic: Callable[..., torch.Tensor] | None = None,
    *,
    width: int = 1024,
    max_steps: int | None = None,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    history: int | None = None,
    context: ArrayLike | None = None,
    action_values: Callable[..., torch.Tensor] | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> SearchResult:
    """Keeps the best children of each step, by f = g + weight * h. It promises no optimum, nor any solution.

    A state that was seen before counts as a child only if its route is cheaper. The search ends once no state of the
    beam has an f below the best solution's cost. `best_first_search` has the details of the callbacks.

    Args:
        start: an integer or bool tensor of any shape S.
        expand: maps states `[B, *S]` to children `[B, A, *S]` and costs `[B, A]`.
        is_goal: maps states to `[B]` booleans.
        heuristic: maps states to `[B]` estimates of the remaining cost.
        width: the states that a step keeps.
        max_steps: stops after this many steps.
        weight: the factor on the heuristic in f.
        max_nodes: stops a problem once it has seen more than this many states.
        time_limit: stops after this many seconds.
        cutoff: no route that costs more than this is followed.
        history: detects duplicates only within this many of the last steps, so that memory does not grow with each. 2
            rules out a move that undoes the last. Older states are kept only if they lie on a route to a newer one.
            Such a beam can cycle for ever, so give it `max_steps`. On a CPU, its callbacks get at most 4,096 states at
            a time.
        context: a tensor that each callback gets as a second argument, with a row for each state.
        action_values: maps states to `[B, A]` estimates for their moves, in place of `heuristic`.
        chunk_size: the most states in one call of `heuristic`, `action_values` or `is_goal`.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        progress: show a bar that counts states.

    Returns:
        A `SearchResult`, whose `found` means only that there is a solution.

    Raises:
        ValueError: if a callback returns a wrong shape, a negative cost or NaN. The message names the callback.
        TypeError: for states that are neither integers nor booleans.

    Example:
        >>> double_or_add = lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2))
        >>> estimate = lambda n: (n - 10).abs() / 10
        >>> beam_search(torch.tensor(2), double_or_add, lambda n: n == 10, estimate, width=1).states
        tensor([ 2,  4,  8,  9, 10])
    """
    settings = SearchSettings(
        width, weight, chunk_size, max_nodes, time_limit, max_steps, is_beam=True, cutoff=cutoff, history=history
    )
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(start, callbacks, settings, backend, progress, many=False)[0]


@eager
def beam_search_many(
    starts: ArrayLike,
    expand: Callable[..., tuple[torch.Tensor, torch.Tensor]],
    is_goal: Callable[..., torch.Tensor],
    heuristic: Callable[..., torch.Tensor] | None = None,
    *,
    width: int = 1024,
    max_steps: int | None = None,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    history: int | None = None,
    context: ArrayLike | None = None,
    action_values: Callable[..., torch.Tensor] | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> list[SearchResult]:
    """Runs `beam_search` on many problems in one pass. Each takes the steps that it would alone.

    Args:
        starts: `[P, *S]` integers or booleans, a start for each of P problems.
        expand: maps states `[B, *S]` to children `[B, A, *S]` and costs `[B, A]`.
        is_goal: maps states to `[B]` booleans.
        heuristic: maps states to `[B]` estimates of the remaining cost.
        width: the states that a step keeps of each problem.
        max_steps: stops after this many steps.
        weight: the factor on the heuristic in f.
        max_nodes: stops a problem once it has seen more than this many states.
        time_limit: stops all problems after this many seconds.
        cutoff: no route that costs more than this is followed.
        history: forgets the states of all but this many of the last steps.
        context: `[P, ...]`, a row for each problem. Each callback gets that of each state's problem, as a second
            argument.
        action_values: maps states to `[B, A]` estimates for their moves, in place of `heuristic`.
        chunk_size: the most states in one call of `heuristic`, `action_values` or `is_goal`.
        backend: "cpu" runs Numba kernels, and "triton" Triton kernels. By default `TORCHPQ_BACKEND`, or else the
            device's own.
        progress: show a bar that counts problems.

    Returns:
        A `SearchResult` for each problem.

    Raises:
        ValueError: if a callback returns a wrong shape, a negative cost or NaN. The message names the callback.
        TypeError: for states that are neither integers nor booleans.

    Example:
        >>> double_or_add = lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2))
        >>> results = beam_search_many(torch.tensor([2, 5]), double_or_add, lambda n: n == 10, width=8, max_steps=5)
        >>> [result.cost for result in results]
        [3.0, 1.0]
    """
    settings = SearchSettings(
        width, weight, chunk_size, max_nodes, time_limit, max_steps, is_beam=True, cutoff=cutoff, history=history
    )
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(starts, callbacks, settings, backend, progress, many=True)
