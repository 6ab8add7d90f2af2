"""Callbacks and states as people write them."""

import functools
import re
from concurrent.futures import ThreadPoolExecutor
from math import inf

import pytest
import torch

from advice import evaluate, refusal
from torchpq import beam_search, best_first_search, best_first_search_many

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TWO = torch.tensor(2)


def expand(n):
    return torch.stack([2 * n, n + 1], 1), torch.ones(len(n), 2, device=n.device)


def is_ten(n):
    return n == 10


def within_ten(n):
    return torch.where((n >= 0) & (n <= 10), 0, inf)


def search_many(start, *args, context=None, **options):
    return best_first_search_many(start[None], *args, context=None if context is None else context[None], **options)[0]


def spoiling(callback):
    def call(states, context):
        result = callback(states) if context.eq(7).all() else None
        states.sub_(10).unsqueeze_(0)
        context.zero_()
        return result

    return call


@pytest.mark.parametrize("search", [best_first_search, beam_search, search_many])
@pytest.mark.parametrize("dtype", [torch.int64, torch.int16], ids=str)
def test_callbacks_may_change_their_arguments(search, dtype):
    start = TWO.to(dtype, copy=True)
    assert search(start, expand, lambda n: n.sub_(10) == 0, within_ten).cost == 3
    for estimator in {"heuristic": within_ten}, {"action_values": lambda n: within_ten(n)[:, None].expand(-1, 2)}:
        options = {name: spoiling(callback) for name, callback in estimator.items()}
        result = search(start, spoiling(expand), spoiling(is_ten), context=torch.tensor(7), **options)
        assert result.states.tolist() == [2, 4, 5, 10] and start == 2


class Estimator(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, n):
        return self.layer(n.float()[:, None, None].expand(-1, 1, 2)).sum((1, 2)).clamp(0, 0.5)

    def estimate(self, n):
        return self(n)


class FunctionalDropout(torch.nn.Module):
    def forward(self, x):
        return torch.nn.functional.dropout(x, training=self.training)


class Agent:
    def __init__(self, network):
        self.network = network
        self.learner = torch.nn.BatchNorm1d(1)  # in training mode, but no part of the search

    def __call__(self, n):
        return self.network(n)

    def estimate(self, n):
        return self.network(n)


@pytest.mark.parametrize("layer", [torch.nn.Dropout, FunctionalDropout, lambda: torch.nn.BatchNorm1d(1)])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda network: {"heuristic": network},
        lambda network: {"heuristic": network.estimate},
        lambda network: {"heuristic": lambda n: network(n)},
        lambda network: {"heuristic": functools.partial(lambda module, n: module(n), network)},
        lambda network: {"heuristic": lambda n, ensemble=(network,): ensemble[0](n)},
        lambda network: {"heuristic": lambda n, networks={"h": network}: networks["h"](n)},
        lambda network: {"heuristic": lambda n, get=lambda: network: get()(n)},
        lambda network: {"heuristic": Agent(network)},
        lambda network: {"heuristic": Agent(network).estimate},
        lambda network: {"action_values": lambda n: network(n)[:, None].expand(-1, 2)},
        lambda network: {"is_goal": lambda n: is_ten(n) & (network(n) >= 0)},
    ],
)
def test_a_network_in_training_mode(layer, wrap):
    network = Estimator(layer())
    callbacks = {"expand": expand, "is_goal": is_ten} | wrap(network)
    with pytest.warns(UserWarning, match=r"call eval\(\)") as caught:
        best_first_search(TWO, **callbacks)
    assert len(caught) == 1
    network.eval()
    assert best_first_search(TWO, **callbacks).cost == 3


@pytest.mark.parametrize(
    "wrap",
    [
        lambda network: torch.compile(network, backend="eager", fullgraph=True),
        lambda network: torch.compile(lambda n: network(n), backend="eager", fullgraph=True),
        torch.jit.script,
    ],
)
def test_batch_normalisation_in_a_compiled_network(wrap):
    torch.compiler.reset()
    network = Estimator(torch.nn.BatchNorm1d(1))
    with pytest.warns(UserWarning, match="batch normalisation"):
        best_first_search(TWO, expand, is_ten, wrap(network))
    heuristic = wrap(network.eval())
    for _ in range(10):  # more often than a function may be recompiled
        assert best_first_search(TWO, expand, is_ten, heuristic).cost == 3


def test_no_warning_for_a_network_that_does_not_run():
    network = Estimator(torch.nn.BatchNorm1d(1))
    network.goal = 10

    def is_goal(n):
        with ThreadPoolExecutor(1) as pool:  # someone else trains it meanwhile
            pool.submit(network, torch.arange(3)).result()
        return n == network.goal

    assert best_first_search(TWO, expand, is_goal).cost == 3


def test_no_warning_where_the_mode_makes_no_difference():
    generator = torch.Generator()
    network = Estimator(torch.nn.Linear(2, 2))
    for heuristic in network, torch.jit.trace(network, TWO[None]), lambda n: torch.rand(len(n), generator=generator):
        assert best_first_search(TWO, expand, is_ten, heuristic).cost == 3


@pytest.mark.parametrize(
    "start", [{"at": TWO}, (TWO, torch.zeros(3).long()), 2.0, torch.tensor([2.0]), "2", [[1], [1, 2]]], ids=str
)
@pytest.mark.parametrize("search", [best_first_search, beam_search, best_first_search_many])
def test_a_state_must_be_packed(search, start):
    joined, rounded, bits = re.findall("`(.*?)`", refusal(search, start, expand, is_ten))
    x = torch.tensor([0.5])
    packed = evaluate(joined, parts=[TWO, evaluate(rounded, x=x, step=0.25), evaluate(bits, x=x)])
    assert best_first_search(packed, expand, lambda states: states[:, 1] == 2).states.tolist() == [packed.tolist()]


def list_moves(n):
    return [[2 * v, v + 1][: 1 + (v > 2)] for v in n.tolist()]


def widest(n):
    n_moves = max(map(len, list_moves(n)))
    return tuple(part[:, :n_moves] for part in expand(n))


def flat(n):
    children = torch.tensor([child for moves in list_moves(n) for child in moves])
    return children, torch.ones(len(children))


@pytest.mark.parametrize("varying", [widest, flat, lambda n: (list_moves(n), None)])
def test_a_number_of_moves_that_varies(varying):
    def padded(n):
        children, costs = expand(n)
        costs[n <= 2, 1] = inf
        return children, costs

    assert "pad with any child at a cost of inf" in refusal(best_first_search, TWO, varying, is_ten)
    assert best_first_search(TWO, padded, is_ten).cost == 3


def test_states_that_grow_are_padded():
    def append(tokens):
        return torch.nn.functional.pad(tokens, (0, 1), value=1)[:, None], torch.ones(len(tokens), 1)

    def write_into_padding(tokens):
        return tokens.scatter(1, tokens.sum(1, keepdim=True), 1)[:, None], torch.ones(len(tokens), 1)

    def is_long(tokens):
        return tokens.sum(1) == 3

    assert "pad the start to the greatest length" in refusal(best_first_search, [1], append, is_long)
    assert best_first_search([1, 0, 0], write_into_padding, is_long).cost == 2
