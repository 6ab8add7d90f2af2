"""Rows of fields, parsed by pandas a block at a time. Python goes line by line only to name a fault."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas

from .fields import FieldError, find_decimal, parse_weights
from .text import Text

# Before 3.1, pandas may miss a float's last bit unless it is asked not to. Since then it warns when it is asked.
_PANDAS = tuple(map(int, pandas.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
COMMENT = re.compile(r"\n[^\S\n]*(?:#|%|//).*")


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip().replace("\t", " ") if separator == " " else line
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(None if separator == " " else separator)
    return [field.strip() for field in fields]


def _has_padded_numbers(data: bytes) -> bool:
    """Whether a field may be spelled like 007 or +7, which pandas would not tell from 7."""
    codes = np.frombuffer(b"\n" + data, np.uint8)
    digits = codes - ord("0") < 10
    padded = (codes[1:-1] == ord("0")) & digits[2:] & ~digits[:-2] & (codes[:-2] != ord("."))
    return bool(padded.any() or ((codes[1:] == ord("+")) & (codes[:-1] | 32 != ord("e"))).any())


@dataclass
class Table:
    """Columns count from 0. `labelled` ones hold ids or words, and `weighted` is that of the weights, if any."""

    text: Text
    first_line: int
    width: int
    labelled: list[int]
    weighted: int | None
    separator: str = " "
    decimal: str | None = None
    comment: re.Pattern[str] = COMMENT
    n_trailing: int = 0  # empty fields after a row
    comments: list[str] = field(default_factory=list)  # those that were met among the rows

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """With empty lines in place of comments and of all that precedes the first row."""
        for line, block in self.text.blocks():
            if line < self.first_line:  # which lies in the sample, and so in the first block
                block = "\n" * (self.first_line - line) + "".join(
                    block.split("\n", self.first_line - line)[self.first_line - line :]
                )
            self.comments += [comment.strip() for comment in self.comment.findall("\n" + block)]
            block = self.comment.sub("\n", "\n" + block)[1:]
            yield line, block.replace("\u00a0", " ") if self.separator == " " else block

    def find(self, fault: Callable[[list[str]], str | None]) -> ValueError | None:
        """The error for the first row that `fault` has something to say about."""
        for first, block in self._blocks():
            for number, line in enumerate(block.split("\n"), first):
                if any(row := split(line, self.separator)) and (said := fault(row)):
                    return ValueError(f"line {number}{said}")
        return None

    def locate(self, error: FieldError, columns: list[int]) -> ValueError:
        return (
            self.find(lambda row: f": {error}" if error.field in (row[i] for i in columns if i < len(row)) else None)
            or error
        )

    def _misshapen(self) -> ValueError:
        def fault(row: list[str]) -> str | None:
            n = max(i for i, field in enumerate(row) if field) + 1
            fits = max(*self.labelled, self.weighted or 0) < n <= self.width
            return None if fits else f" has {n} fields, not {self.width}"

        return self.find(fault) or ValueError(
            "a field is empty, holds a NUL, or has a quote that its line does not close"
        )

    def _parse(self, data: bytes, as_text: list[int]) -> pandas.DataFrame:
        try:
            with warnings.catch_warnings(action="ignore", category=pandas.errors.ParserWarning):
                return pandas.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if self.separator == " " else self.separator,
                    names=range(self.width + self.n_trailing + 1),  # a spare column shows the rows that are too long
                    index_col=False,
                    dtype=dict.fromkeys(as_text, object),
                    keep_default_na=False,
                    na_values=[""],
                    skipinitialspace=self.separator not in " \t",
                    decimal=self.decimal if self.decimal and self.decimal != self.separator else ".",
                    low_memory=False,
                    **_EXACT_FLOATS,
                )
        except pandas.errors.ParserError:
            raise self._misshapen() from None

    def _weights(self, column: pandas.Series) -> np.ndarray:
        if column.dtype != object:
            return column.to_numpy()
        codes, fields = pandas.factorize(column.to_numpy())
        try:
            self.decimal = self.decimal or find_decimal(fields, self.separator)
            return parse_weights([field.strip() for field in fields], self.decimal or ".")[codes]
        except FieldError as error:
            raise self.locate(error, [self.weighted or 0]) from None

    def _plain_weights(self, column: pandas.Series) -> bool:
        """Whether what pandas made of the weights can be trusted. Beside semicolons, "1.234" may be a thousand."""
        sure = column.dtype == np.int64 or (column.dtype == np.float64 and (self.decimal or self.separator != ";"))
        return bool(sure and (column >= 0).all())

    def _read_block(self, data: bytes, named: list[int]) -> list[np.ndarray]:
        chosen = self.labelled + ([] if self.weighted is None else [self.weighted])
        frame = self._parse(data, named)
        doubtful = [
            i for i in self.labelled if i not in named and (frame[i].dtype != np.int64 or _has_padded_numbers(data))
        ]
        named += doubtful
        odd_weights = (
            chosen[len(self.labelled) :]
            if self.weighted is not None and not self._plain_weights(frame[self.weighted])
            else []
        )
        if doubtful or odd_weights:
            frame = self._parse(data, named + odd_weights)
        if b"\0" in data or (b'"' in data and len(frame) < sum(1 for line in data.split(b"\n") if line.strip())):
            raise self._misshapen()
        frame = frame.dropna(how="all") if frame[chosen[0]].hasnans else frame
        if frame[chosen].isna().any(axis=None) or frame.iloc[:, self.width :].notna().any(axis=None):
            raise self._misshapen()
        return [frame[i].to_numpy() for i in self.labelled] + [
            self._weights(frame[i]) for i in chosen[len(self.labelled) :]
        ]

    def read(self) -> tuple[list[np.ndarray], np.ndarray | None]:
        """The labelled columns, as int64 or as objects; and the weights, as int64 if all are whole, else as float64."""
        parts, named = [[np.empty(0, np.int64)] * (len(self.labelled) + (self.weighted is not None))], list[int]()
        for line, block in self._blocks():
            if block.strip():
                parts.append(self._read_block(self.text.encoded(line, block), named))
            self.text.advance(len(block))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        return columns[: len(self.labelled)], None if self.weighted is None else columns[-1]
