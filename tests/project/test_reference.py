"""The docstrings are the reference: each says what every argument means and what is returned, and its example runs."""

import doctest
import functools
import inspect
import re
import sys

import pytest
import torch

import torchpq
from torchpq import distributed, generators, ops, transforms

# The public members of a class whose others are helpers.
MEMBERS = {torchpq.Graph: ["index", "labels", "weights", "with_weights", "to"], transforms.AddDistances: []}
OF_MODULES = ["extra_repr", "get_extra_state", "set_extra_state"]
RESULTS = torchpq.Paths, torchpq.SearchResult


def list_public():
    listed = [getattr(module, name) for module in (torchpq, ops) for name in module.__all__]
    listed += [distributed.sssp, distributed.ShardedBucketHeap, generators.grid, generators.dense_dag]
    for value in [*listed, transforms.AddDistances]:
        if not inspect.ismodule(value):
            yield pytest.param(value, value, id=f"{value.__module__}.{value.__name__}")
        for name in MEMBERS.get(value, vars(value)) if inspect.isclass(value) else ():
            member = vars(value)[name]
            is_documented = inspect.isfunction(member) or isinstance(member, (property, functools.cached_property))
            if is_documented and name[0] != "_" and name not in OF_MODULES:
                yield pytest.param(member, value, id=f"{value.__name__}.{name}")


PUBLIC = list(list_public())
CALLABLE = [pytest.param(case.values[0], id=case.id) for case in PUBLIC if callable(case.values[0])]


@pytest.fixture
def lone_process(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize("value, owner", PUBLIC)
def test_the_example_runs(value, owner, request):
    if owner.__module__ == distributed.__name__:
        request.getfixturevalue("lone_process")
    names = vars(sys.modules[owner.__module__]) | {"torch": torch}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, request.node.name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("value", CALLABLE)
def test_every_argument_and_result_is_explained_and_typed(value):
    signature = inspect.signature(value)
    parameters = [] if value in RESULTS else [each for each in signature.parameters.values() if each.name != "self"]
    section = re.search(r"^Args:\n((?: .*\n)*)", inspect.getdoc(value), re.MULTILINE)
    explained = re.findall(r"^    \**(\w+):", section[1], re.MULTILINE) if section else []
    assert explained == [parameter.name for parameter in parameters]
    assert ("Returns:" in value.__doc__) == (signature.return_annotation not in (None, "None"))
    for parameter in parameters:
        assert parameter.kind is parameter.VAR_KEYWORD or not re.search(
            "Any|TensorLike|empty", str(parameter.annotation)
        )
