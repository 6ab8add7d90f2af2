"""Follows the advice of an error or a warning, as it is written."""

import re

import numpy as np
import pytest
import scipy.sparse
import torch


def refusal(call, *args, **options):
    with pytest.raises((ValueError, TypeError, OverflowError, RuntimeError)) as caught:
        call(*args, **options)
    return str(caught.value)


def warning(call, *args, **options):
    """The result, and the only warning."""
    with pytest.warns(UserWarning) as caught:
        result = call(*args, **options)
    [message] = {str(each.message) for each in caught}
    return result, message


def evaluate(code, **variables):
    return eval(code, {"torch": torch, "np": np, "scipy": scipy, "inf": torch.inf} | variables)


def expressions(message, **variables):
    """The value of each piece of code in backticks."""
    return [evaluate(code, **variables) for code in re.findall("`(.*?)`", message)]


def arguments(message, **variables):
    """The keyword arguments in each pair of backticks."""
    return [evaluate(f"dict({code})", **variables) for code in re.findall("`(.*?)`", message)]


def keywords(message):
    """Each `name=value`, as a dict of its own."""
    found = re.findall(r"\b([a-z_]+)=(\[.*?\]|'.*?'|[\w.]*\w)", message)
    return [{name: evaluate(code)} for name, code in found]
