"""Edge lists and CSV: finds the separator, the header and the columns."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from ..graph import Graph
from .fields import NUMBER, parse_vertices, parse_weights

_ROLES = (
    re.compile(r"(source|src|from|tail|origin|start)(node|vertex)?(id|name)?|u|(node|vertex|id)[1a]"),
    re.compile(r"(target|dst|dest|destination|to|head|end)(node|vertex)?(id|name)?|v|(node|vertex|id)[2b]"),
    re.compile(r"(edge)?(weight|cost|length|distance|dist|w)"),
)
_COMMENT = ("#", "%", "//")
_Rows = list[tuple[int, list[str]]]


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip().replace("\t", " ") if separator == " " else line
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(None if separator == " " else separator)
    return [field.strip() for field in fields]


def _find_separator(lines: list[str]) -> str:
    """The one that splits most of the first lines."""
    scores = {mark: sum(len(_split(line, mark)) > 1 for line in lines[:200]) for mark in "\t;|, "}
    separator = next(mark for mark, score in scores.items() if 2 * score > max(scores.values()) or mark == " ")
    spaced = [_split(line, " ") for line in lines[:200]]
    if separator == "," and all(len(row) == 3 and "," not in row[0] + row[1] for row in spaced):
        return " "  # the commas are decimal marks
    return separator


def _named_columns(names: list[str]) -> list[list[int]]:
    """The columns that may be the source, the target and the weight."""
    plain = [re.sub(r"[(\[].*|[\W_]", "", name.lower()) for name in names]
    return [[i for i, name in enumerate(plain) if role.fullmatch(name)] for role in _ROLES]


def _is_header(rows: _Rows, columns: Sequence[str | int] | None) -> bool:
    (line, first), rest = rows[0], [row for _, row in rows[1:]]
    if any(isinstance(column, str) for column in columns or ()):
        return True
    if any(NUMBER.fullmatch(field.replace(",", ".")) for field in first):
        return False
    recurs = any(name in row[:2] for row in rest if row != first for name in first[:2])
    if all(_named_columns(first)[:2]) and not recurs:
        return True
    if rest and any(NUMBER.fullmatch(field.replace(",", ".")) for field in rest[0]):
        return not recurs
    if recurs or not rest:
        return False
    raise ValueError(f"line {line}, {first}, may be a header or an edge: give header")


def _choose_columns(names: list[str] | None, width: int, columns: Sequence[str | int] | None) -> list[int]:
    if columns is not None:
        chosen = [names.index(column) if names and column in names else column for column in columns]
        if len(chosen) not in (2, 3) or not all(isinstance(i, int) and 0 <= i < width for i in chosen):
            raise ValueError(f"columns must be two or three of {names or list(range(width))}, not {list(columns)}")
        return [int(i) for i in chosen]
    if names is None:
        if width > 3:
            raise ValueError(f"there are {width} columns and no header: give columns (source, target, weight)")
        return list(range(width))
    source, target, weight = _named_columns(names)
    if len(source) != 1 or len(target) != 1 or len(weight) != (width > 2):
        raise ValueError(f"the header {names} does not single out source, target and weight: give columns")
    return source + target + weight


def read_edge_list(
    text: str,
    directed: bool,
    columns: Sequence[str | int] | None,
    header: bool | None,
    separator: str | None,
    decimal: str | None,
    listed: list[str],
) -> Graph:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"\u00a0')]
    if lines and (hint := re.fullmatch(r"sep=(.)", lines[0][1])):
        separator, lines = separator or hint[1], lines[1:]
    comments = [(number, line.lstrip()) for number, line in lines if line.lstrip().startswith(_COMMENT)]
    lines = [(number, line) for number, line in lines if not line.lstrip().startswith(_COMMENT)]
    if not lines:
        raise ValueError("the file has no edges")
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}")
    separator = separator or _find_separator([line for _, line in lines])
    rows = [(number, _split(line, separator)) for number, line in lines]
    for _, row in rows:
        while row and not row[-1]:
            row.pop()
    for start, (_, row) in enumerate(rows[:5] if header is not False else ()):  # skip a title above a known header
        if all(_named_columns(row)[:2]) and all(len(title) != len(row) for _, title in rows[:start]):
            rows = rows[start:]
            break

    names = None
    if _is_header(rows, columns) if header is None else header:
        names = rows.pop(0)[1]
    width = len(names) if names else Counter(len(row) for _, row in rows).most_common(1)[0][0]
    if names is None and header is None:  # SNAP and NumPy put the header in a comment
        above = [_split(line.lstrip("#%/ "), separator) for number, line in comments if number < rows[0][0]]
        names = next((row for row in above[::-1] if len(row) == width and all(_named_columns(row)[:2])), None)
    if width < 2:
        raise ValueError(f"line {lines[0][0]} has one field, but an edge needs two: give separator")
    chosen = _choose_columns(names, width, columns)
    for number, row in rows:
        if not max(chosen) < len(row) <= width:
            raise ValueError(f"line {number} has {len(row)} fields, not {width}")
        if row == names:
            raise ValueError(f"line {number} repeats the header")
    numbers, weights = [number for number, _ in rows], None
    labels, vertices = parse_vertices([row[i] for _, row in rows for i in chosen[:2]] + listed, numbers)
    if len(chosen) == 3:
        weights = parse_weights([row[chosen[2]] for _, row in rows], numbers, separator, decimal)
    for number, line in comments:
        named = isinstance(labels[0] if labels else 0, str) and re.match(r"[#%]\w", line)
        if (
            (named or re.match(r"#[A-Z/0]+[!?A]", line))
            and len(row := _split(line, separator)) == width
            and not all(_named_columns(row)[:2])
        ):
            raise ValueError(
                f"line {number} may be a comment or an edge: quote the name, or add a space after the mark"
            )
    graph = Graph(vertices[: 2 * len(rows)].reshape(-1, 2).T, weights, len(labels), directed)
    graph.labels = labels
    return graph
