"""Works out the dialect of an edge list from its first lines."""

import re
import warnings
from collections import Counter

from .header import Row, choose_columns, has_number, names_both_ends, roles, take_header
from .options import Options
from .table import Dialect, split

_LINES_TO_SCORE = 200
_MOST_TITLES = 4  # lines above a header


def _find_separator(lines: list[str]) -> str:
    """The one that splits most of the lines."""
    scores = {mark: sum(len(split(line, mark)) > 1 for line in lines) for mark in "\t;|, "}
    separator = next(mark for mark, score in scores.items() if 2 * score > max(scores.values()) or mark == " ")
    spaced = [split(line, " ") for line in lines]
    if separator == "," and all(len(row) == 3 and "," not in row[0] + row[1] for row in spaced):
        return " "  # the commas are decimal marks
    return separator


def _skip_titles(rows: list[Row]) -> list[Row]:
    for start, (_, fields) in enumerate(rows[: _MOST_TITLES + 1]):
        if names_both_ends(fields) and all(len(title.fields) != len(fields) for title in rows[:start]):
            return rows[start:]
    return rows


def _find_width(rows: list[Row], names: list[str], top: int) -> int:
    if names and not (has_number(names) and rows):  # a header of numbers is a line of counts, and has its own width
        width = len(names)
    else:
        [(width, _)] = Counter(len(row.fields) for row in rows).most_common(1)
    if width < 2:
        raise ValueError(f"line {top} has one field, but an edge needs two: give separator")
    if not names and len(rows[0].fields) != width:
        raise ValueError(f"line {top} has {len(rows[0].fields)} fields, not {width}: give header if it is no edge")
    return width


def _sample_rows(sample: str, comment: re.Pattern[str], separator: str | None) -> tuple[str, list[Row], list[Row]]:
    """The separator, the rows and the comments."""
    lines = {number: line for number, line in enumerate(sample.split("\n"), 1) if line.strip(' \t,;|"\u00a0')}
    if lines and (hint := re.fullmatch(r"sep=(.)", lines[min(lines)])):  # as Excel reads it
        separator = separator or hint[1]
        del lines[min(lines)]
    comments = {number: lines.pop(number) for number in list(lines) if comment.match("\n" + lines[number])}
    if not lines:
        raise ValueError("the file has no edges")
    separator = separator or _find_separator(list(lines.values())[:_LINES_TO_SCORE])
    rows = [Row(number, split(line, separator)) for number, line in lines.items()]
    return separator, rows, [Row(number, split(line.lstrip("#%/ \t"), separator)) for number, line in comments.items()]


def find_dialect(sample: str, comment: re.Pattern[str], options: Options) -> Dialect:
    separator, rows, comments = _sample_rows(sample, comment, options.separator)
    widest = max(len(row.fields) for row in rows)
    for _, fields in rows:
        while fields and not fields[-1]:
            fields.pop()
    if options.header is not False:
        rows = _skip_titles(rows)
    top = rows[0].line
    names = take_header(rows, [fields for line, fields in comments if line < top], options) or []
    width = _find_width(rows, names, top)
    if width == 2 and widest == 3 and not (names or options.unweighted or options.columns):
        message = "the third column is empty, so every edge counts as 1: give unweighted if that is meant"
        warnings.warn(message, stacklevel=2)
    ends, weight = choose_columns(names, width, options)
    spare = [i for i in roles(names).direction if i not in (*ends, weight)]
    direction = [i for i in spare if all(i < len(fields) and fields[i] for _, fields in rows)][:1]
    first_line = rows[0].line if rows else top + 1
    n_trailing = max(widest - width, 0)
    return Dialect(first_line, width, ends + direction, weight, separator, options.decimal, comment, n_trailing, names)
