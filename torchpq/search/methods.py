"""Best-first search (A*, weighted A* and Q*) and beam search over tensor states."""

import torch

from .._core.backend import choose_backend, launching_on
from .._core.compiling import eager
from .._core.inputs import TensorLike, as_flag, as_tensor
from .._core.masks import refuse_mask
from .._core.reporting import progress_bar
from .callbacks import HOW_TO_PACK, Callback, Callbacks
from .loop import Search, Settings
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
    given: TensorLike, callbacks: Callbacks, settings: Settings, backend: str | None, progress: bool, *, many: bool
) -> list[SearchResult]:
    """Without `many`, the start and the context are those of one problem, and the progress bar counts states."""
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
    start: TensorLike,
    expand: Callback,
    is_goal: Callback,
    heuristic: Callback | None = None,
    *,
    batch_size: int = 1024,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    reopen: bool = True,
    pad: bool = False,
    context: TensorLike = None,
    action_values: Callback | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> SearchResult:
    """Searches in order of f = g + weight * h, `batch_size` states at a time.

    With an admissible heuristic the cost is optimal, or within `weight` times the optimum. A search that a limit stops
    returns the best solution that it holds, and a `lower_bound`.

    Args:
        start: an integer or bool tensor of any shape S.
        expand: `states[B, *S] -> children[B, A, *S], costs[B, A]`. A cost of inf means no such move.
        is_goal: `states[B, *S] -> bool[B]`.
        heuristic: `states[B, *S] -> [B]` or `[B, 1]`; inf marks a dead end. It sees each state once.
        max_nodes: no further batch is expanded once more than this many distinct states are seen.
        time_limit: no further batch is expanded after this many seconds.
        cutoff: no route that costs more than this is followed.
        reopen: if False, a state is expanded at most once, and a cheaper route to it is then ignored. The cost keeps
            its bound only under a consistent heuristic at a `batch_size` of 1.
        pad: if True, `expand` also gets copies of a start in place of stale entries, which saves one of a step's two
            waits for a GPU. The result is the same.
        context: a tensor that is no part of the state, such as a goal. Each callback gets a row of it for each state,
            as a second argument.
        action_values: `states[B, *S] -> [B, A]`, in place of `heuristic`, for Q* search. It estimates each move's cost
            plus the rest of the way. A child is then stored and evaluated only when its move is extracted.
        chunk_size: the most states in one call of `heuristic`, `action_values` or `is_goal`.

    >>> double_or_add = lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2))
    >>> best_first_search(torch.tensor(2), double_or_add, lambda n: n == 10).states
    tensor([ 2,  4,  5, 10])
    """
    reopen = as_flag(reopen, "reopen")
    pad = as_flag(pad, "pad")
    settings = Settings(batch_size, weight, chunk_size, max_nodes, time_limit, cutoff=cutoff, reopen=reopen, pad=pad)
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(start, callbacks, settings, backend, progress, many=False)[0]


@eager
def best_first_search_many(
    starts: TensorLike,
    expand: Callback,
    is_goal: Callback,
    heuristic: Callback | None = None,
    *,
    batch_size: int = 1024,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    reopen: bool = True,
    pad: bool = False,
    context: TensorLike = None,
    action_values: Callback | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> list[SearchResult]:
    """`best_first_search` from each of `starts[P, *S]`, in one pass. Each problem takes the steps that it would alone.

    `batch_size` and `max_nodes` hold for each problem, and `time_limit` for all together. `context` is `[P, ...]`.
    """
    reopen = as_flag(reopen, "reopen")
    pad = as_flag(pad, "pad")
    settings = Settings(batch_size, weight, chunk_size, max_nodes, time_limit, cutoff=cutoff, reopen=reopen, pad=pad)
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(starts, callbacks, settings, backend, progress, many=True)


@eager
def beam_search(
    start: TensorLike,
    expand: Callback,
    is_goal: Callback,
    heuristic: Callback | None = None,
    *,
    width: int = 1024,
    max_steps: int | None = None,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    history: int | None = None,
    context: TensorLike = None,
    action_values: Callback | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> SearchResult:
    """Keeps the `width` best children of each step, by f = g + weight * h. It promises no optimum, nor any solution.

    A state that was seen before counts as a child only if its route is cheaper. The search ends once no state of the
    beam has an f below the best solution's cost, or after `max_steps`. The other arguments are `best_first_search`'s.

    Args:
        history: forgets the states of all but this many of the last steps, so that memory does not grow with each.

    >>> double_or_add = lambda n: (torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2))
    >>> beam_search(torch.tensor(2), double_or_add, lambda n: n == 10, lambda n: (n - 10).abs() / 10, width=1).states
    tensor([ 2,  4,  8,  9, 10])
    """
    settings = Settings(
        width, weight, chunk_size, max_nodes, time_limit, max_steps, is_beam=True, cutoff=cutoff, history=history
    )
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(start, callbacks, settings, backend, progress, many=False)[0]


@eager
def beam_search_many(
    starts: TensorLike,
    expand: Callback,
    is_goal: Callback,
    heuristic: Callback | None = None,
    *,
    width: int = 1024,
    max_steps: int | None = None,
    weight: float = 1.0,
    max_nodes: int | None = None,
    time_limit: float | None = None,
    cutoff: float | None = None,
    history: int | None = None,
    context: TensorLike = None,
    action_values: Callback | None = None,
    chunk_size: int = _CHUNK_SIZE,
    backend: str | None = None,
    progress: bool = False,
) -> list[SearchResult]:
    """`beam_search` from each of `starts[P, *S]`, in one pass. Each problem takes the steps that it would alone.

    `width`, `max_steps` and `max_nodes` hold for each problem, and `time_limit` for all. `context` is `[P, ...]`.
    """
    settings = Settings(
        width, weight, chunk_size, max_nodes, time_limit, max_steps, is_beam=True, cutoff=cutoff, history=history
    )
    callbacks = Callbacks(expand, is_goal, heuristic, action_values, context)
    return _run(starts, callbacks, settings, backend, progress, many=True)
