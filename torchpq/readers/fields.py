"""Turns the fields of an edge list into vertices and weights."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas

from .._core.reporting import warn
from .text import ON_MISSING_WEIGHTS

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
_WHOLE = re.compile(r"-?(0|[1-9]\d*)", re.ASCII)
_MISSING = re.compile(r"nan|n/?a|null|none|inf(inity)?|-|#.*", re.IGNORECASE)
_NO_WEIGHT = re.compile(r"|nan|#?n/?a|<na>|null|none|missing|[-.?]|\\n", re.IGNORECASE)
_ROUND_IN_R = re.compile(r"-?[1-9](\.\d+)?e\+(0\d|1[0-5])", re.ASCII)  # it writes 100000 as 1e+05
_THOUSANDS = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED_THOUSANDS = re.compile(r"[1-9]\d{0,2}([ \u00a0\u2009\u202f]\d{3})+", re.ASCII)


class FieldError(ValueError):
    """A bad field. The caller catches this, and searches the file for `field` to name its line."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def _warn_of_lookalikes(names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name.casefold().rstrip("."), name)) != name:
            warn(f"{other!r} and {name!r} look alike, but are read as two vertices")
            return


def expand_exponent(name: str) -> str:
    """The digits of a whole number that R has written with an exponent. Any other name stays as it is."""
    is_round = "e+" in name and _ROUND_IN_R.fullmatch(name) and Decimal(name) % 1 == 0
    return str(int(Decimal(name))) if is_round else name


def _whole_numbers(names: list[str]) -> list[int | None]:
    """The number that each name is, if it is a whole one. Refuses two spellings of one name."""
    spellings: dict[object, str] = {}
    numbers: list[int | None] = []
    for name in names:
        plain = unicodedata.normalize("NFKC", name).lstrip("'")
        meaning = Decimal(plain) if NUMBER.fullmatch(plain) else plain
        if not name:
            raise FieldError(name, "an empty id")
        if spellings.setdefault(meaning, name) != name:
            raise FieldError(name, f"{name!r} and {spellings[meaning]!r} may be one vertex: spell it one way")
        whole = isinstance(meaning, Decimal) and plain == name and meaning == int(meaning)
        numbers.append(int(meaning) if whole and (_WHOLE.fullmatch(name) or re.search("[.E]", name)) else None)
    return numbers


def parse_vertices(ids: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The labels, and the vertex of each id. Whole numbers are sorted; other names keep their order of appearance."""
    if ids.dtype != object:
        if len(ids) and 0 <= ids.min() <= (max_id := ids.max()) < len(ids):  # a table is faster than hashing
            used = np.zeros(max_id + 1, bool)
            used[ids] = True
            return np.flatnonzero(used).tolist(), (np.cumsum(used, dtype=np.int32) - 1)[ids]
        vertices, labels = pandas.factorize(ids, sort=True)
        return labels.tolist(), vertices.astype(np.int32)
    codes, fields = pandas.factorize(ids)
    stripped = [str(field).strip() for field in fields]
    if all(_WHOLE.fullmatch(expand_exponent(name)) for name in stripped):
        stripped = list(map(expand_exponent, stripped))
    vertices, distinct = pandas.factorize(np.array(stripped, object))
    names = distinct.tolist()
    numbers = _whole_numbers(names)
    texts = [name for name, number in zip(names, numbers, strict=True) if number is None]
    if texts and len(texts) < len(names) and all(map(_MISSING.fullmatch, texts)):
        raise FieldError(texts[0], f"{texts[0]!r} stands where a vertex number belongs")
    _warn_of_lookalikes(texts)
    if not texts:
        ranks, ordered = pandas.factorize(np.array(numbers, object), sort=True)
        names = ordered.tolist()
        vertices = ranks[vertices]
    return names, vertices.astype(np.int32)[codes]


def find_decimal(fields: Sequence[str], separator: str) -> str | None:
    for mark in ",.":
        if not (marked := [field.strip() for field in fields if mark in field]):
            continue
        doubtful = mark == "," or separator == ";"  # in locales that use semicolons, "1.234" is 1234
        if doubtful and all(_THOUSANDS[mark].match(field) and not re.search(r"[.,]\d{4}", field) for field in marked):
            raise FieldError(marked[0], f"{marked[0]!r} may have decimals or thousands: give decimal")
        return mark
    return None


def parse_weights(fields: Sequence[str], decimal: str, missing: float | None = None) -> np.ndarray:
    """Parses weights, as int64 if all are whole numbers and else as float64. `missing` replaces fields such as "NA"."""
    thousands = "," if decimal == "." else "."
    weights: list[float] = []
    for field in fields:
        if _NO_WEIGHT.fullmatch(field):
            if missing is None:
                raise FieldError(field, f"the weight {field!r} is not a number: {ON_MISSING_WEIGHTS}")
            weights.append(int(missing) if float(missing).is_integer() and missing < 2**63 else missing)
            continue
        whole, mark, fraction = field.partition(decimal)
        if _THOUSANDS[thousands].fullmatch(whole) or _SPACED_THOUSANDS.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        text = whole + "." * len(mark) + fraction
        if thousands in whole or not (NUMBER.fullmatch(text) or text.lower() in ("inf", "infinity")):
            raise FieldError(field, f"the weight {field!r} is not a number")
        weights.append(int(text) if text.isdecimal() else float(text))
        if weights[-1] < 0 or (text.isdecimal() and weights[-1] >= 2**63):
            raise FieldError(field, f"the weight {field!r} is negative or past int64")
    return np.array(weights or np.empty(0, np.int64))
