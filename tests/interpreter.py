"""Spares Triton's interpreter two chores that check nothing, and take most of its time."""

import dataclasses
import functools

from triton.runtime import interpreter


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

    interpreter.GridExecutor.__call__ = launch_afresh
    interpreter.InterpretedFunction.__call__ = call
