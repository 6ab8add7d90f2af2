"""Spares Triton's interpreter some chores that check nothing, and take most of its time."""

import dataclasses
import functools

import numpy as np
from triton.runtime import interpreter


def combine(operation, inputs, firsts, seconds):
    """Applies a scan's or a reduction's own operator to whole arrays."""
    operands = (
        operation.to_tensor(array, tensor.dtype)
        for part in (firsts, seconds)
        for array, tensor in zip(part, inputs, strict=True)
    )
    results = operation.combine_fn.fn(*operands)
    return [result.handle.data for result in (results if isinstance(results, tuple) else [results])]


def scan_by_doubling(operation, inputs):
    arrays = [np.moveaxis(tensor.handle.data, operation.axis, 0).copy() for tensor in inputs]
    step = 1
    while step < len(arrays[0]):
        shifted = [np.roll(array, step, 0) for array in arrays]
        for array, combined in zip(arrays, combine(operation, inputs, shifted, arrays), strict=True):
            array[step:] = combined[step:]
        step *= 2
    return [
        operation.to_tensor(np.moveaxis(a, 0, operation.axis), t.dtype) for a, t in zip(arrays, inputs, strict=True)
    ]


def reduce_by_halving(operation, inputs):
    arrays = [np.moveaxis(tensor.handle.data, operation.axis, 0) for tensor in inputs]
    while len(arrays[0]) > 1:
        arrays = combine(operation, inputs, [array[::2] for array in arrays], [array[1::2] for array in arrays])
    return [operation.to_tensor(array[0], tensor.dtype) for array, tensor in zip(arrays, inputs, strict=True)]


@functools.cache
def speed_up():
    # The interpreter works out whether each integer operation overflows, and outside debug mode drops the answer.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=builder.options.debug)

    # It also replaces the language's builtins anew at each call of a tile function. Once a launch is enough.
    launch = interpreter.GridExecutor.__call__
    patched_for = set()

    def launch_afresh(executor, *args, **options):
        patched_for.clear()
        return launch(executor, *args, **options)

    def call(function, *args, **options):
        module = function.fn.__module__
        if module.startswith("triton.") and module not in patched_for:  # the launch has seen to the others
            patched_for.add(module)
            interpreter._patch_lang(function.fn)
        return function.rewrite()(*args, **options)

    # And it calls an operator that it does not know once for each element.
    interpreter.ScanOps.generic_scan = scan_by_doubling
    interpreter.ReduceOps.generic_reduce = reduce_by_halving

    interpreter.GridExecutor.__call__ = launch_afresh
    interpreter.InterpretedFunction.__call__ = call
