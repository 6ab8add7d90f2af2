"""Works out an edge list's separator, header and columns from its first lines."""

import re
import warnings
from collections import Counter
from typing import NamedTuple

from .fields import NUMBER
from .options import Options
from .table import split

_ROLES = (
    re.compile(r"(source|src|from|tail|origin|start)(node|vertex)?(id|name)?|u|(node|vertex|id)[1a]"),
    re.compile(r"(target|dst|dest|destination|to|head|end)(node|vertex)?(id|name)?|v|(node|vertex|id)[2b]"),
    re.compile(r"(edge)?(weight|cost|length|distance|dist|w)"),
    re.compile(r"(edge)?type|(is)?directed"),  # may say that an edge runs both ways
    re.compile(r"|unnamed\d+|index|(edge)?id|key|label|timeset"),  # pandas and Gephi add these, and they are no weights
)
_Rows = list[tuple[int, list[str]]]


class Dialect(NamedTuple):
    separator: str
    first_line: int
    width: int
    n_trailing: int
    names: list[str] | None
    columns: list[int]  # of source, target and, if there is one, weight
    kind: int | None  # the column that may say "undirected"


def _find_separator(lines: list[str]) -> str:
    """The one that splits most of the first lines."""
    scores = {mark: sum(len(split(line, mark)) > 1 for line in lines[:200]) for mark in "\t;|, "}
    separator = next(mark for mark, score in scores.items() if 2 * score > max(scores.values()) or mark == " ")
    spaced = [split(line, " ") for line in lines[:200]]
    if separator == "," and all(len(row) == 3 and "," not in row[0] + row[1] for row in spaced):
        return " "  # the commas are decimal marks
    return separator


def roles(names: list[str]) -> list[list[int]]:
    """The columns that may play each of `_ROLES`."""
    plain = [re.sub(r"[(\[].*|[\W_]", "", name.lower()) for name in names]
    return [[i for i, name in enumerate(plain) if role.fullmatch(name)] for role in _ROLES]


def _has_number(row: list[str]) -> bool:
    return any(NUMBER.fullmatch(field.replace(",", ".")) for field in row)


def _is_header(rows: _Rows) -> bool:
    (line, first), rest = rows[0], [row for _, row in rows[1:]]
    numbered = list(map(str, range(len(first))))  # what pandas calls columns that have no names
    if first == ["", *numbered[:-1]]:
        return True
    doubt = ValueError(f"line {line}, {first}, may be a header or an edge: give header")
    if first == numbered and rest and all("." in row[-1] for row in rest):
        raise doubt
    if _has_number(first):
        return False
    recurs = any(name in row[:2] for row in rest if row != first for name in first[:2])
    if all(roles(first)[:2]) or (rest and _has_number(rest[0])):
        return not recurs
    if recurs or not rest:
        return False
    raise doubt


def _take_header(rows: _Rows, above: list[list[str]], options: Options) -> list[str] | None:
    """Removes the header from `rows`, unless it is among the comments `above`, where SNAP and NumPy put it."""
    first, asked = (
        rows[0][1],
        [name for name in (*(options.columns or ()), options.edge_weight) if isinstance(name, str)],
    )
    above = [row for row in above[::-1] if len(row) == len(first)]
    named = next((row for row in above if (set(asked) <= set(row) if asked else all(roles(row)[:2]))), None)
    if options.header is False:
        return None
    if not (options.header or asked):
        return rows.pop(0)[1] if _is_header(rows) else named
    if all(roles(first)[:2]) or (asked and set(asked) <= set(first)):
        return rows.pop(0)[1]
    return named or (above[0] if above and _has_number(first) and not _has_number(above[0]) else rows.pop(0)[1])


def _choose_columns(names: list[str] | None, width: int, options: Options) -> list[int]:
    def place(column: str | int) -> int:
        at = names.index(column) if names and column in names else column
        if not (isinstance(at, int) and 0 <= at < width):
            raise ValueError(f"there is no column {column!r}: give columns, of {names or list(range(width))}")
        return at

    source, target, weight, kind, other = roles(names or [])
    free = [i for i in range(width) if i not in kind + other]
    if options.columns is not None:
        if len(options.columns) not in (2, 3):
            raise ValueError(f"columns must be source, target and perhaps weight, not {list(options.columns)}")
        chosen = list(map(place, options.columns))
    elif len(source) == len(target) == 1:
        rest = [i for i in free if i not in source + target]
        chosen = source + target + (rest if options.header and len(rest) == 1 else weight)
        if len(chosen) != 2 + bool(rest) and not (options.edge_weight or options.unweighted):
            raise ValueError(
                f"the header {names} does not single out the weight: give columns, edge_weight or unweighted"
            )
        if names and chosen[2:] and not weight and not re.search("score|value", names[chosen[2]], re.I):
            warnings.warn(
                f"the column {names[chosen[2]]!r} is taken for the weight: give columns to be sure", stacklevel=2
            )
    elif len(free) in (2, 3) and (names is None or (not source + target and (options.header or _has_number(names)))):
        chosen = free
    else:
        known = f"the header {names} does not single out source and target" if names else f"there are {width} columns"
        raise ValueError(f"{known}: give columns (source, target, weight)")
    return chosen[:2] + (
        [] if options.unweighted else [place(options.edge_weight)] if options.edge_weight else chosen[2:]
    )


def find_dialect(sample: str, comment: re.Pattern[str], options: Options) -> Dialect:
    lines = [(number, line) for number, line in enumerate(sample.split("\n"), 1) if line.strip(' \t,;|"\u00a0')]
    separator, comments = options.separator, {number: line for number, line in lines if comment.match("\n" + line)}
    if lines and (hint := re.fullmatch(r"sep=(.)", lines[0][1])):
        separator, lines = separator or hint[1], lines[1:]
    if not (lines := [(number, line) for number, line in lines if number not in comments]):
        raise ValueError("the file has no edges")
    separator = separator or _find_separator([line for _, line in lines])
    rows = [(number, split(line, separator)) for number, line in lines]
    widest = max(len(row) for _, row in rows)
    for _, row in rows:
        while row and not row[-1]:
            row.pop()
    for start, (_, row) in enumerate(rows[:5] if options.header is not False else ()):  # a title above a known header
        if all(roles(row)[:2]) and all(len(title) != len(row) for _, title in rows[:start]):
            rows = rows[start:]
            break
    top = rows[0][0]
    names = _take_header(
        rows, [split(line.lstrip("#%/ "), separator) for n, line in comments.items() if n < top], options
    )
    width = (
        len(names)
        if names and not _has_number(names)
        else Counter(len(row) for _, row in rows or [(0, names or [])]).most_common(1)[0][0]
    )
    if width < 2:
        raise ValueError(f"line {top} has one field, but an edge needs two: give separator")
    if names is None and len(rows[0][1]) != width:
        raise ValueError(f"line {top} has {len(rows[0][1])} fields, not {width}: give header if it is no edge")
    if (width, widest, names, options.unweighted, options.columns) == (2, 3, None, False, None):
        warnings.warn(
            "the third column is empty, so every edge counts as 1: give unweighted if that is meant", stacklevel=2
        )
    columns, first_line = _choose_columns(names, width, options), rows[0][0] if rows else top + 1
    kind = next(
        (i for i in roles(names or [])[3] if i not in columns and all(i < len(row) and row[i] for _, row in rows)), None
    )
    return Dialect(separator, first_line, width, max(widest - width, 0), names, columns, kind)
