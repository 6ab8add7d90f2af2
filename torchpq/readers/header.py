"""Finds the header of an edge list, and the columns that it names."""

import re
from typing import NamedTuple

from .._core.reporting import warn
from .fields import NUMBER
from .text import ReadOptions

_ROLES = (
    r"(source|src|from|tail|origin|start)(node|vertex)?(id|name)?|u|(node|vertex|id)[1a]",
    r"(target|dst|dest|destination|to|head|end)(node|vertex)?(id|name)?|v|(node|vertex|id)[2b]",
    r"(edge)?(weight|cost|length|distance|dist|w)",
    r"|unnamed\d+|index|(edge)?id|key|label|timeset",
)


class Row(NamedTuple):
    line: int
    fields: list[str]


class Roles(NamedTuple):
    """The columns whose names fit each of `_ROLES`."""

    source: list[int]
    target: list[int]
    weight: list[int]
    other: list[int]  # pandas and Gephi add these, and they are no weights


def plain_names(names: list[str]) -> list[str]:
    return [re.sub(r"[(\[].*|[\W_]", "", name.lower()) for name in names]


def roles(names: list[str]) -> Roles:
    plain = plain_names(names)
    return Roles(*([i for i, name in enumerate(plain) if re.fullmatch(role, name)] for role in _ROLES))


def names_both_ends(fields: list[str]) -> bool:
    found = roles(fields)
    return bool(found.source and found.target)


def has_number(fields: list[str]) -> bool:
    return any(NUMBER.fullmatch(field.replace(",", ".")) for field in fields)


def _is_header(rows: list[Row]) -> bool:
    line, first = rows[0]
    rest = [row.fields for row in rows[1:]]
    doubt = ValueError(f"line {line}, {first}, may be a header or an edge: give header")
    numbered = list(map(str, range(len(first))))  # what pandas calls columns that have no names
    if first == ["", *numbered[:-1]]:
        return True
    if first == numbered and rest and all("." in fields[-1] for fields in rest):
        raise doubt
    if has_number(first):
        return False
    recurs = any(name in fields[:2] for fields in rest if fields != first for name in first[:2])
    if names_both_ends(first) or (rest and has_number(rest[0])):
        return not recurs
    if recurs or not rest:
        return False
    raise doubt


def list_asked_names(options: ReadOptions) -> set[str]:
    return {name for name in (*(options.columns or ()), options.edge_weight) if isinstance(name, str)}


def take_header(rows: list[Row], comments: list[list[str]], options: ReadOptions) -> list[str] | None:
    """Removes the header from `rows`, unless it is one of the `comments` above them, where SNAP and NumPy put it."""
    if options.header is False:
        return None
    asked = list_asked_names(options)
    first = rows[0].fields
    comments = [fields for fields in comments[::-1] if len(fields) == len(first)]
    fits = asked.issubset if asked else names_both_ends
    in_comment = next(filter(fits, comments), None)
    if not (options.header or asked):
        return rows.pop(0).fields if _is_header(rows) else in_comment
    if not (names_both_ends(first) or fits(first)):
        if in_comment:
            return in_comment
        if comments and has_number(first) and not has_number(comments[0]):
            return comments[0]
    return rows.pop(0).fields


def _column_index(column: str | int, names: list[str], width: int) -> int:
    at = names.index(column) if column in names else column
    if not (isinstance(at, int) and 0 <= at < width):
        raise ValueError(f"there is no column {column!r}: give columns, of {names or list(range(width))}")
    return at


def _find_weight(names: list[str], rest: list[int], options: ReadOptions) -> list[int]:
    """The column of the weights, if any, among the `rest` of a header that names both ends."""
    named = roles(names).weight
    if not rest or options.edge_weight or options.unweighted:
        return []
    if len(named) == 1:
        return named
    if len(rest) > 1 or not options.header:
        raise ValueError(f"the header {names} does not single out the weight: give columns, edge_weight or unweighted")
    if not re.search("score|value", name := names[rest[0]], re.IGNORECASE):
        warn(f"the column {name!r} is taken for the weight: give columns to be sure")
    return rest


def _find_columns(names: list[str], width: int, directions: list[int], options: ReadOptions) -> list[int]:
    found = roles(names)
    ends = found.source + found.target
    free = [i for i in range(width) if i not in directions + found.other]
    if len(found.source) == len(found.target) == 1:
        return ends + _find_weight(names, [i for i in free if i not in ends], options)
    if len(free) in (2, 3) and not ends and (not names or options.header or has_number(names)):
        return free
    known = f"the header {names} does not single out source and target" if names else f"there are {width} columns"
    raise ValueError(f"{known}: give columns (source, target, weight)")


def choose_columns(
    names: list[str], width: int, directions: list[int], options: ReadOptions
) -> tuple[list[int], int | None]:
    """The columns of source and target, and that of the weight if there is one."""
    if options.columns is None:
        chosen = _find_columns(names, width, directions, options)
    else:
        chosen = [_column_index(column, names, width) for column in options.columns]
    if options.edge_weight is not None:
        return chosen[:2], _column_index(options.edge_weight, names, width)
    return chosen[:2], None if options.unweighted or len(chosen) == 2 else chosen[2]
