"""What a version of torchpq offers: the names in its manual and in its `__all__` lists, with their parameters.

Run this with a release on the path to record it: `python offered.py > released/COMMIT/offered.json`.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
import typing
from unittest import mock

import torch

import torchpq

# What the manual documents beyond the `__all__` lists.
DOCUMENTED = [
    "torchpq.distributed.ShardedBucketHeap",
    "torchpq.distributed.sssp",
    "torchpq.generators.dense_dag",
    "torchpq.generators.grid",
    "torchpq.transforms.AddDistances",
]
PROTOCOLS = {"__init__", "__len__", "__bool__", "__contains__"}


def describe_default(parameter):
    if parameter.default is parameter.empty:
        return None
    return "a function" if inspect.isfunction(parameter.default) else repr(parameter.default)


def parameters(function):
    """The name, the kind and the default of each. The default of a required one is None."""
    return [[p.name, p.kind.name, describe_default(p)] for p in inspect.signature(function).parameters.values()]


def members(kind):
    """The public ones that are the package's own. An attribute has no parameters."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchpq")]
    for name in {name for base in own for name in vars(base) if name[0] != "_" or name in PROTOCOLS}:
        member = getattr(kind, name)
        yield name, parameters(member) if inspect.isfunction(member) else None
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        yield field.name, None


def exported_names():
    modules = ["torchpq", *(found.name for found in pkgutil.iter_modules(torchpq.__path__, "torchpq."))]
    for module in modules:
        if not re.search(r"\._", module):
            yield from (f"{module}.{name}" for name in getattr(importlib.import_module(module), "__all__", ()))


def describe_names():
    described = {}
    for name in [*exported_names(), *DOCUMENTED]:
        value = pkgutil.resolve_name(name)
        described[name] = parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value):
            described |= {f"{name}.{member}": its for member, its in members(value)}
        described |= {f"{name}[{word!r}]": None for word in typing.get_args(value)}
    return described


def describe_attributes():
    """Those that only an instance has. The undocumented ones are recorded too, which errs on the safe side."""
    graph = torchpq.Graph([[0], [1]])
    instances = [graph, torchpq.sssp(graph, 0), torchpq.BucketHeap(), torchpq.PriorityQueue()]
    instances += [torchpq.BatchedQueue(1, 1)] if hasattr(torchpq, "BatchedQueue") else []
    inherited = dir(torch.nn.Module())
    return {
        f"torchpq.{type(instance).__name__}.{name}": None
        for instance in instances
        for name in vars(instance)
        if name[0] != "_" and name not in inherited
    }


def describe_flags():
    """For each flag or operand of each command: how it is given, and what it means to leave it out."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
        try:
            importlib.import_module("torchpq.cli").main([])
        except SystemExit:
            parser = parse.call_args.args[0]
    (commands,) = (action.choices for action in parser._actions if action.choices)
    return {
        f"{command} {flag}": {
            "values": action.nargs,
            "repeats": isinstance(action, argparse._AppendAction),
            "type": getattr(action.type, "__name__", None),
            "choices": action.choices and list(action.choices),
            "required": action.required,
            "default": repr(action.default),
        }
        for command, its_parser in commands.items()
        for action in its_parser._actions
        for flag in action.option_strings or [action.dest]
    }


def describe():
    return {"names": describe_attributes() | describe_names(), "flags": describe_flags()}


if __name__ == "__main__":
    sections = (
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(rows.items()))
        + "\n}"
        for title, rows in describe().items()
    )
    sys.stdout.write("{" + ",\n".join(sections) + "}\n")
