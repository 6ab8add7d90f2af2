"""What every reader takes: the options, and the file's text as a stream, whatever its compression and encoding."""

import bz2
import gzip
import io
import lzma
import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..graph.attributes import check_choice

ON_MISSING_WEIGHTS = "give missing_weight=1, or another weight for such edges, or missing_weight=inf to leave them out"

_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ENCODINGS = {  # by a byte-order mark, or by the zero byte of an ASCII character
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\0": "utf-16-be",
    rb"(?s:.)\0": "utf-16-le",
    rb"": "utf-8",
}
_START_BYTES = 512
# In characters:
_SAMPLE = 2**17
_BLOCK = 2**22
_LONGEST_LINE = 2**23


class ReadOptions(NamedTuple):
    """The options of `read_graph`, which documents them."""

    directed: bool | None
    columns: Sequence[str | int] | None
    header: bool | None
    separator: str | None
    decimal: str | None
    edge_weight: str | None
    unweighted: bool
    missing_weight: float | None = None

    def check(self) -> None:
        if self.columns is not None and len(self.columns) not in (2, 3):
            raise ValueError(f"columns must be source, target and perhaps weight, not {list(self.columns)}")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"separator must be one character, not {self.separator!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.missing_weight is not None and not self.missing_weight >= 0:
            raise ValueError(f"missing_weight must be zero or more, or inf, not {self.missing_weight}")
        check_choice(self.edge_weight, self.unweighted)

    def refuse(self, kind: str, *names: str) -> None:
        """Raises if any of these options was given, because this format would silently ignore it."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"this is {kind}, which has no use for {name}")


class Text:
    """Bytes that do not decode are kept as surrogates, because in a comment they do no harm."""

    def __init__(self, path: Path, encoding: str | None, max_bytes: float) -> None:
        self.path = path
        self.max_bytes = max_bytes
        self.advance: Callable[[int], object] = lambda n_characters: None  # advances the progress bar
        self._data = None if path.is_file() else path.read_bytes()  # a pipe can be read only once
        self._opener: Callable[..., Any] | None = None
        self.start = self._read_start()
        self._opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, self.start)), None)
        self.size = self._measure()
        self.start = self._read_start()
        self.encoding = encoding or next(name for mark, name in _ENCODINGS.items() if re.match(mark, self.start))
        _, self.sample = next(self.blocks(_SAMPLE), (1, ""))

    def open(self) -> IO[bytes]:
        if self._data is None:
            return (self._opener or open)(self.path, "rb")
        return self._opener(io.BytesIO(self._data)) if self._opener else io.BytesIO(self._data)

    def _read_start(self) -> bytes:
        with self.open() as file:
            return file.read(_START_BYTES)

    def _measure(self) -> int:
        """The unpacked size. A compressed file is streamed once, so that a vast one is refused before parsing."""
        with self.open() as file:
            size = 0 if self._opener else file.seek(0, io.SEEK_END)
            try:
                while data := file.read(_SAMPLE):
                    if (size := size + len(data)) > self.max_bytes:
                        raise ValueError(f"it unpacks to over {self.max_bytes:,} bytes: raise max_bytes to read it")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the compressed file is broken or cut short ({error})") from None
        return size

    def blocks(self, size: int = _BLOCK) -> Iterator[tuple[int, str]]:
        """Yields blocks of whole lines, each with the number of its first line."""
        try:
            with self.open() as raw, io.TextIOWrapper(raw, self.encoding, "surrogateescape") as file:
                line = 1
                while block := file.read(size):
                    block += (rest := file.readline(_LONGEST_LINE))
                    if len(rest) == _LONGEST_LINE and not self.start.lstrip().startswith(b"<"):  # XML may be one line
                        raise ValueError(f"a line has over {_LONGEST_LINE:,} characters, so this is no list of edges")
                    yield line, unicodedata.normalize("NFC", block).lstrip("\ufeff").rstrip("\x1a")
                    line += block.count("\n")
        except LookupError:
            raise ValueError(f"there is no encoding {self.encoding!r}") from None
        except UnicodeError:
            raise ValueError(f"the file is not {self.encoding}: give its encoding") from None

    def encoded(self, first_line: int, block: str) -> bytes:
        """The block in UTF-8. Its comments must have been removed, because undecodable bytes are an error here."""
        try:
            return block.encode()
        except UnicodeEncodeError as error:
            line = first_line + block.count("\n", 0, error.start)
            raise ValueError(f"line {line} is not {self.encoding}: give the file's encoding, such as cp1252") from None

    def whole(self) -> str:
        return "".join(block for _, block in self.blocks())

    def without_comments(self) -> str:
        """The whole text, for a library that takes no stream."""
        return "".join(self.encoded(line, re.sub(r"(?m)^[#%].*", "", block)).decode() for line, block in self.blocks())

    def line_of(self, words: str) -> int:
        return next(line + block.count("\n", 0, block.index(words)) for line, block in self.blocks() if words in block)


def read_text(path: Path, encoding: str | None, max_bytes: float = math.inf) -> str:
    return Text(path, encoding, max_bytes).whole()
