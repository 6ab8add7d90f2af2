"""Rows of fields, parsed by pandas a block at a time. Python reads line by line only to locate an error."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas

from .._core.backend import check_size
from .fields import TOTAL, FieldError, expand_exponent, find_decimal, parse_weights
from .quotes import LINE_BREAK, join_quoted_lines, with_quotes_closed
from .text import ON_MISSING_WEIGHTS, Text

COMMENT = re.compile(r"\n[^\S\n]*(?:#|%|//).*")
_ON_OTHER_ROWS = ". If it is no edge, but a row of totals or of units, remove it or begin it with '# '"
_COMMENT_MARKS = "#%/cp"  # a block without these has no comment in any format
_PIECE = 2**16  # bytes, so that temporary arrays stay in the cache
# Before 3.1, pandas may miss a float's last bit unless it is asked not to. Since then it warns when it is asked.
_PANDAS = tuple(map(int, pandas.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class Dialect(NamedTuple):
    """Lines count from 1, and columns from 0."""

    first_line: int
    width: int
    labelled: list[int]  # the columns that hold ids or words
    weight: int | None
    separator: str
    decimal: str | None
    comment: re.Pattern[str] = COMMENT  # matches from the end of the line before
    n_trailing: int = 0  # empty fields after a row
    names: Sequence[str] = ()
    direction: int | None = None  # the column that says which edges run both ways; it may have blanks
    missing_weight: float | None = None


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip().replace("\t", " ") if separator == " " else line
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(None if separator == " " else separator)
    return [field.replace(LINE_BREAK, "\n").strip() for field in fields]


def _has_plus_sign(data: bytes) -> bool:
    return b"+" in data and data.count(b"+") > data.lower().count(b"e+")


def _has_padded_numbers(data: bytes) -> bool:
    """Whether a field may be spelled like 007 or +7, which pandas would not tell from 7."""
    for start in range(0, len(data), _PIECE):
        codes = np.frombuffer((data[start - 1 : start] or b"\n") + data[start : start + _PIECE + 1], np.uint8)
        digits = codes - ord("0") <= 9  # unsigned, so this tests both ends of the range
        if ((codes[1:-1] == ord("0")) & digits[2:] & ~digits[:-2] & (codes[:-2] != ord("."))).any():
            return True
    return _has_plus_sign(data)


def _with_line_breaks(column: pandas.Series) -> pandas.Series:
    return column.str.replace(LINE_BREAK, "\n") if column.dtype == object and column.count() else column


class Table:
    def __init__(self, text: Text, dialect: Dialect) -> None:
        self.text = text
        self.dialect = dialect
        self.comments: list[str] = []  # those that were met among the rows
        self._decimal = dialect.decimal
        self._named: list[int] = []  # the labelled columns that have turned out to be more than plain integers
        self._weighted = [] if dialect.weight is None else [dialect.weight]
        self._directing = [] if dialect.direction is None else [dialect.direction]
        self._needed = dialect.labelled + (self._weighted if dialect.missing_weight is None else [])

    def read(self) -> tuple[list[np.ndarray], np.ndarray | None]:
        """The labelled columns, as int64 or as objects, and any directions; and the weights, as int64 or float64."""
        n_labelled = len(self.dialect.labelled + self._directing)
        parts = [[np.empty(0, np.int64)] * (n_labelled + len(self._weighted))]
        for line, block in self._blocks():
            if block and not block.isspace():
                parts.append(self._read_block(self.text.encoded(line, block)))
            self.text.advance(len(block))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        return columns[:n_labelled], columns[-1] if self._weighted else None

    def find(self, fault: Callable[[list[str]], str | None]) -> ValueError | None:
        """An error for the first row for which `fault` returns a message, or None."""
        for first, block in self._blocks():
            for number, line in enumerate(block.split("\n"), first):
                if any(row := split(line, self.dialect.separator)) and (said := fault(row)):
                    return ValueError(f"line {number}{said}")
        return None

    def locate(self, error: FieldError, columns: list[int]) -> ValueError:
        def fault(row: list[str]) -> str | None:
            return f": {error}" if any(row[i : i + 1] == [error.field] for i in columns) else None

        return self.find(fault) or error

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """The text's blocks, with comments and everything before the first row replaced by empty lines."""
        for line, block in with_quotes_closed(self.text.blocks()):
            block = join_quoted_lines(block, self.dialect.separator, self.dialect.comment)
            if (n_above := self.dialect.first_line - line) > 0:
                block = "\n" * n_above + "".join(block.split("\n", n_above)[n_above:])
            if any(mark in block for mark in _COMMENT_MARKS):
                block = self.dialect.comment.sub(self._set_aside, "\n" + block)[1:]
            yield line, block.replace("\u00a0", " ") if self.dialect.separator == " " else block

    def _set_aside(self, comment: re.Match[str]) -> str:
        self.comments.append(comment[0].strip())
        return "\n"

    def _read_block(self, data: bytes) -> list[np.ndarray]:
        """Parses a block. Columns whose conversion by pandas cannot be trusted are parsed again as text."""
        frame = self._parse(data, self._named)
        labelled = self.dialect.labelled
        doubtful = [i for i in labelled if i not in self._named]
        if doubtful and not _has_padded_numbers(data):
            doubtful = [i for i in doubtful if frame[i].dtype != np.int64]
        self._named += doubtful
        odd_weights = [i for i in self._weighted if not self._are_plain_weights(frame[i], data)]
        if doubtful or odd_weights:
            frame = self._parse(data, self._named + odd_weights)
        frame = self._check_shape(frame, data)
        if LINE_BREAK.encode() in data:
            frame = frame.apply(_with_line_breaks)
        columns = [frame[i] for i in labelled] + [frame[i].fillna("") for i in self._directing]
        return [column.to_numpy() for column in columns] + [self._weights(frame[i]) for i in self._weighted]

    def _parse(self, data: bytes, as_text: list[int]) -> pandas.DataFrame:
        separator = self.dialect.separator
        n_columns = self.dialect.width + self.dialect.n_trailing
        try:
            with warnings.catch_warnings():
                for category in pandas.errors.ParserWarning, pandas.errors.DtypeWarning:  # the callers check both
                    warnings.simplefilter("ignore", category)
                return pandas.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if separator == " " else separator,
                    names=range(n_columns + 1),  # a spare column shows the rows that are too long
                    index_col=False,
                    dtype=dict.fromkeys(as_text + self._directing, object),
                    keep_default_na=False,
                    na_values=[""],
                    skipinitialspace=separator != " " and b" " in data,
                    decimal=self._decimal if self._decimal and self._decimal != separator else ".",
                    **_EXACT_FLOATS,
                )
        except pandas.errors.ParserError:
            raise self._shape_error() from None

    def _check_shape(self, frame: pandas.DataFrame, data: bytes) -> pandas.DataFrame:
        """Returns the rows that are not empty."""
        joins_lines = b'"' in data and len(frame) < sum(1 for line in data.split(b"\n") if line.strip())
        if frame[self._needed[0]].hasnans:
            frame = frame.dropna(how="all")
        too_short = any(frame[i].hasnans for i in self._needed)
        too_long = any(frame[i].count() for i in frame.columns[self.dialect.width :])
        if b"\0" in data or joins_lines or too_short or too_long:
            raise self._shape_error()
        return frame

    def _shape_error(self) -> ValueError:
        last_needed = max(self._needed)
        width = self.dialect.width

        def fault(row: list[str]) -> str | None:
            n = max(i for i, field in enumerate(row) if field) + 1
            if n <= last_needed and self.dialect.separator in row[n - 1].strip():
                return " has too few fields: it may open a quote that it does not close"
            has_ends = all(i < n and row[i] for i in self.dialect.labelled) and not TOTAL.fullmatch(row[0])
            lacks_weight = has_ends and (n <= width or (n == 3 and not self.dialect.names))
            advice = f": {ON_MISSING_WEIGHTS}" if lacks_weight else "" if has_ends else _ON_OTHER_ROWS
            if len(row) <= last_needed or n > width:
                return f" has {n} fields, not {width}{advice}"
            if not all(row[i] for i in self._needed):
                return f" has an empty field{advice}"
            return " holds a NUL" if any("\0" in field for field in row) else None

        return self.find(fault) or ValueError("a line opens a quote that it does not close")

    def _are_plain_weights(self, column: pandas.Series, data: bytes) -> bool:
        if column.dtype == np.float64:  # beside semicolons, "1.234" may be a thousand
            trusted = self.dialect.separator != (self._decimal or ";")
        else:
            trusted = column.dtype == np.int64 and not _has_plus_sign(data)
        return trusted and bool((column >= 0).all())

    def _weights(self, column: pandas.Series) -> np.ndarray:
        if column.dtype != object:
            if self._decimal is None and column.dtype == np.float64 and (column != column.round()).any():
                self._decimal = "."  # later blocks must agree
            return column.to_numpy()
        codes, fields = pandas.factorize(column.fillna("").to_numpy())
        try:
            self._decimal = self._decimal or find_decimal(fields, self.dialect.separator)
            stripped = [field.strip() for field in fields]
            return parse_weights(stripped, self._decimal or ".", self.dialect.missing_weight)[codes]
        except FieldError as error:
            is_word = not re.search(r"\d", error.field) and ON_MISSING_WEIGHTS not in str(error)
            raise ValueError(f"{self.locate(error, self._weighted)}{_ON_OTHER_ROWS * is_word}") from None


def read_counted_edges(table: Table, n_nodes: int, n_edges: int, what: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Reads the edges of DIMACS or Matrix Market, which declare their counts, and number their vertices from 1.

    The last two labelled columns are the ends. Returns them counted from 0, and the weights.
    """
    check_size(n_nodes, "vertices in the header")
    if n_edges > table.text.size // 2:
        raise ValueError(f"the header claims {n_edges:,} {what}, which cannot fit in {table.text.size:,} bytes")
    columns, weights = table.read()
    ends = table.dialect.labelled[-2:]

    def fault(row: list[str]) -> str | None:
        if row[: ends[0]] not in ([], ["a"]):
            return " is not 'a TAIL HEAD WEIGHT'"
        ids = [expand_exponent(row[i]).removeprefix("+") for i in ends]
        inside = all(v.isdecimal() and 1 <= int(v) <= n_nodes for v in ids)
        return None if inside else f" has a vertex outside 1 to {n_nodes}"

    edges = np.stack(columns[-2:])
    doubtful = edges.dtype == object or (edges.size and not 1 <= edges.min() <= edges.max() <= n_nodes)
    if (doubtful or any((tags != "a").any() for tags in columns[:-2])) and (error := table.find(fault)):
        raise error
    if edges.shape[1] != n_edges:
        raise ValueError(f"the header claims {n_edges:,} {what}, but there are {edges.shape[1]:,}")
    if edges.dtype == object:
        edges = edges.astype(float)
    return edges.astype(np.int32) - 1, weights
