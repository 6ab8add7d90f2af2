"""Turns the fields of an edge list into vertices and weights."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"-?(0|[1-9]\d*)", re.ASCII)
_MISSING = re.compile(r"nan|n/?a|null|none|inf(inity)?|-|#.*", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def _warn_of_lookalikes(names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name.casefold().rstrip("."), name)) != name:
            warnings.warn(f"{other!r} and {name!r} look alike, but are read as two vertices", stacklevel=5)
            return


def parse_vertices(names: Sequence[str], lines: Sequence[int]) -> tuple[list[Any], np.ndarray]:
    """Labels, and each name's vertex, for two names a line. Whole numbers ascend; others keep their first order."""

    def line_of(name: str) -> int:
        return lines[min(names.index(name) // 2, len(lines) - 1)]

    distinct: dict[str, Any] = dict.fromkeys(names)
    spellings: dict[Any, str] = {}
    for name in distinct:
        plain = unicodedata.normalize("NFKC", name).lstrip("'")
        meaning = Decimal(plain) if NUMBER.fullmatch(plain) else plain
        if not name or spellings.setdefault(meaning, name) != name:
            fault = (
                f"{name!r} and {spellings[meaning]!r} may be one vertex: spell it one way" if name else "an empty id"
            )
            raise ValueError(f"line {line_of(name)}: {fault}")
        if _WHOLE.fullmatch(name) or (
            NUMBER.fullmatch(name) and re.search("[.E]", name) and meaning == int(Decimal(name))
        ):
            distinct[name] = int(meaning)
    texts = [name for name, number in distinct.items() if number is None]
    numbered = not texts
    if texts and len(texts) < len(distinct) and all(map(_MISSING.fullmatch, texts)):
        raise ValueError(f"line {line_of(texts[0])}: {texts[0]!r} stands where a vertex number belongs")
    _warn_of_lookalikes(texts)
    order = sorted(distinct, key=distinct.__getitem__) if numbered else list(distinct)
    vertices = {name: v for v, name in enumerate(order)}
    labels = [distinct[name] for name in order] if numbered else order
    return labels, np.fromiter(map(vertices.__getitem__, names), np.int64, len(names))


def _find_decimal(fields: Sequence[str], lines: Sequence[int], separator: str) -> str:
    for mark in ",.":
        marked = [i for i, field in enumerate(fields) if mark in field]
        doubtful = mark == "," or separator == ";"  # files with semicolons come from where "1.234" is a thousand
        if marked and doubtful and all(_GROUPED[mark].match(fields[i]) for i in marked):
            sure = any(re.search(r"[.,]\d{4}", fields[i]) for i in marked)
            if not sure:
                i = marked[0]
                raise ValueError(f"line {lines[i]}: {fields[i]!r} may have decimals or thousands: give decimal")
        if marked:
            return mark
    return "."


def parse_weights(fields: Sequence[str], lines: Sequence[int], separator: str, decimal: str | None) -> np.ndarray:
    """int64 if all are whole numbers, else float64."""
    decimal = decimal or _find_decimal(fields, lines, separator)
    if decimal not in (".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    thousands, weights = "," if decimal == "." else ".", []
    for line, field in zip(lines, fields, strict=True):
        whole, mark, fraction = field.partition(decimal)
        if _GROUPED[thousands].fullmatch(whole):
            whole = whole.replace(thousands, "")
        text = whole + "." * len(mark) + fraction
        if thousands in whole or not (NUMBER.fullmatch(text) or text.lower() in ("inf", "infinity")):
            raise ValueError(f"line {line}: the weight {field!r} is not a number")
        weights.append(int(text) if text.isdecimal() else float(text))
        if weights[-1] < 0 or (text.isdecimal() and weights[-1] >= 2**63):
            raise ValueError(f"line {line}: the weight {field!r} is negative or past int64")
    return np.array(weights or np.empty(0, np.int64))
