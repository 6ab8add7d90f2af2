"""Works out the dialect of an edge list from its first lines."""

import re
from collections import Counter

from .._core.reporting import warn
from .directions import is_understood, list_direction_columns
from .header import Row, choose_columns, has_number, list_asked_names, names_both_ends, take_header
from .quotes import join_quoted_lines
from .table import Dialect, split
from .text import ON_MISSING_WEIGHTS, ReadOptions

_LINES_TO_SCORE = 200
_MAX_TITLES = 4  # lines above a header


def _find_separator(lines: list[str]) -> str:
    """The separator that splits most of the lines."""
    scores = {mark: sum(len(split(line, mark)) > 1 for line in lines) for mark in "\t;|, "}
    separator = next(mark for mark, score in scores.items() if 2 * score > max(scores.values()) or mark == " ")
    spaced = [split(line, " ") for line in lines]
    if separator == "," and all(len(row) == 3 and "," not in row[0] + row[1] for row in spaced):
        return " "  # the commas are decimal marks
    return separator


def _is_title(row: Row, header: list[str]) -> bool:
    """Whether a row above this header can be neither an edge nor the header of the same table."""
    return len(row.fields) != len(header) or (not all(row.fields) and not has_number(row.fields + header))


def _skip_titles(rows: list[Row]) -> list[Row]:
    for start, (_, fields) in enumerate(rows[: _MAX_TITLES + 1]):
        if names_both_ends(fields) and all(_is_title(title, fields) for title in rows[:start]):
            return rows[start:]
    if len(rows) > 2 and not has_number(rows[0].fields + rows[1].fields) and has_number(rows[2].fields):
        names_groups_of_columns = (
            not all(rows[0].fields) and all(rows[1].fields) and not names_both_ends(rows[0].fields)
        )
        return rows[1:] if names_groups_of_columns else rows
    return rows


def _skip_single_fields(rows: list[Row], options: ReadOptions) -> tuple[list[Row], ReadOptions]:
    """Takes lines of one word or one count for the header that the caller has declared. Names may still follow."""
    start = next((i for i, row in enumerate(rows[: _MAX_TITLES + 1]) if len(row.fields) > 1), 0)
    if not (options.header and start):
        return rows, options
    rows = rows[start:]
    has_names = len(rows) > 1 and not has_number(rows[0].fields) and has_number(rows[1].fields)
    return rows, options._replace(header=has_names or bool(list_asked_names(options)))


def _name_the_row_names(names: list[str], rows: list[Row], are_quoted: bool, options: ReadOptions) -> list[str]:
    """Adds an empty name to a header that lacks one.

    R's `write.table` begins each row with its name, and gives that column no field in the header.
    """
    if has_number(names) or any(len(row.fields) != len(names) + 1 for row in rows):
        return names
    first, second = ([fields[i] for _, fields in rows if len(fields) > 1] for i in range(2))
    successors = [str(int(name) + 1) for name in first[:-1] if name.isdecimal()]
    is_counting = first[1:] == successors and first[0] in ("0", "1")
    has_row_names = len(set(first)) == len(first) and (are_quoted or (is_counting and not {*first} & {*second}))
    if options.columns is not None and all(isinstance(column, int) for column in options.columns):
        has_row_names = 0 not in options.columns
    elif not has_row_names:
        from_0, from_1 = (list(range(start, min(start + 3, len(names) + 1))) for start in range(2))
        raise ValueError(
            f"line {rows[0].line} has {len(names) + 1} fields, not {len(names)} as the header has: "
            f"give columns={from_1} if the first names the row, as in R, or else columns={from_0}"
        )
    return ["", *names] if has_row_names else [*names, ""]


def _widen_for_weights(width: int, rows: list[Row], options: ReadOptions) -> int:
    """Returns the number of columns.

    Without a header, the commonest row width may be too small, because most rows may lack their weight.
    """
    if options.missing_weight is not None:
        positions = [column + 1 for column in options.columns or () if isinstance(column, int)]
        return max(3, *positions, *(len(row.fields) for row in rows))
    has_weights = width == 2 and any(len(fields) == 3 and has_number(fields[2:]) for _, fields in rows)
    return 3 if has_weights else width


def _find_width(rows: list[Row], names: list[str], top: int, options: ReadOptions) -> int:
    if names and not (has_number(names) and rows):  # a header of numbers is a line of counts, and has its own width
        width = len(names)
    else:
        [(width, _)] = Counter(len(row.fields) for row in rows).most_common(1)
        width = _widen_for_weights(width, rows, options) if width > 1 else width
    if width < 2:
        raise ValueError(f"line {top} has one field, but an edge needs two: give separator, or header if it is no edge")
    n_fields = width if names else len(rows[0].fields)
    lacks_a_weight = 2 <= n_fields < width
    if n_fields != width and not (lacks_a_weight and (options.missing_weight is not None or options.unweighted)):
        advice = f". If it lacks its weight, {ON_MISSING_WEIGHTS}" if lacks_a_weight else ""
        raise ValueError(f"line {top} has {n_fields} fields, not {width}: give header if it is no edge{advice}")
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
    joined = join_quoted_lines(sample, separator, comment).split("\n")
    rows = [Row(number, split(joined[number - 1], separator)) for number in lines if joined[number - 1]]
    comments = {number: line for number, line in comments.items() if joined[number - 1]}
    return separator, rows, [Row(number, split(line.lstrip("#%/ \t"), separator)) for number, line in comments.items()]


def _take_names(sample: str, rows: list[Row], comments: list[Row], options: ReadOptions) -> list[str]:
    """The names of the columns, if there is a header, which it removes from the rows."""
    top = rows[0].line
    names = take_header(rows, [fields for line, fields in comments if line < top], options)
    if not (names and rows):
        return names or []
    lines = sample.split("\n")
    are_quoted = all(lines[line - 1].lstrip().startswith('"') for line in (top, rows[0].line))
    return _name_the_row_names(names, rows, are_quoted, options)


def find_dialect(sample: str, comment: re.Pattern[str], options: ReadOptions) -> Dialect:
    separator, rows, comments = _sample_rows(sample, comment, options.separator)
    widest = max(len(row.fields) for row in rows)
    for _, fields in rows:
        while fields and not fields[-1]:
            fields.pop()
    if options.header is not False:
        rows = _skip_titles(rows)
    rows, options = _skip_single_fields(rows, options)
    top = rows[0].line
    names = _take_names(sample, rows, comments, options)
    width = _find_width(rows, names, top, options)
    if width == 2 and widest == 3 and not (names or options.unweighted or options.columns):
        warn("the third column is empty, so every edge counts as 1: give unweighted if that is meant")
    directions = list_direction_columns(names, rows)
    ends, weight = choose_columns(names, width, [i for i in directions if is_understood(names, rows, i)], options)
    return Dialect(
        first_line=rows[0].line if rows else top + 1,
        width=width,
        labelled=ends,
        weight=weight,
        separator=separator,
        decimal=options.decimal,
        comment=comment,
        n_trailing=max(widest - width, 0),
        names=names,
        direction=next((i for i in directions if i not in (*ends, weight) and options.directed is None), None),
        missing_weight=options.missing_weight,
    )
