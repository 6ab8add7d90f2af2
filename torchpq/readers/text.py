"""A file's text as a stream, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK, _SAMPLE = 2**23, 2**17  # characters; no line may be longer than a block


class Text:
    """Bytes that do not decode are kept as surrogates, because in a comment they do no harm."""

    def __init__(self, path: Path, encoding: str | None, max_bytes: float) -> None:
        self.path = path
        self.advance: Callable[[int], object] = lambda n_characters: None  # told of what has been parsed
        self._data = None if path.is_file() else path.read_bytes()  # a pipe can be read only once
        with self._open_raw() as file:
            magic = file.read(10)
        compressed = not magic.startswith(b"BZh") or magic[4:] in (b"1AY&SY", b"\x17rE8P\x90")
        self._opener = next(
            (opener for mark, opener in _OPENERS.items() if magic.startswith(mark) and compressed), None
        )
        self.size = self._measure(max_bytes)
        with self.open() as file:
            self.start = file.read(512)
        wide = b"\0" in self.start[:2] and ("utf-16-le" if self.start[0] else "utf-16-be")
        self._encoding = encoding or next(
            (_MARKS[mark] for mark in _MARKS if self.start.startswith(mark)), wide or "utf-8"
        )
        self.sample = next(self.blocks(_SAMPLE), (1, ""))[1]

    def _open_raw(self) -> Any:
        return self.path.open("rb") if self._data is None else io.BytesIO(self._data)

    def open(self) -> Any:
        return self._opener(self.path if self._data is None else self._open_raw()) if self._opener else self._open_raw()

    def _measure(self, max_bytes: float) -> int:
        """Unpacks a compressed file without keeping anything, so that a vast one is refused before it is parsed."""
        with self.open() as file:
            size = 0 if self._opener else file.seek(0, io.SEEK_END)
            try:
                while data := file.read(2**20):
                    if (size := size + len(data)) > max_bytes:
                        raise ValueError(f"it unpacks to more than {max_bytes:,} bytes: raise max_bytes to read it")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the compressed file is broken or cut short ({error})") from None
        return size

    def blocks(self, size: int = _BLOCK) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first."""
        try:
            with self.open() as raw, io.TextIOWrapper(raw, self._encoding, "surrogateescape") as file:
                line = 1
                while block := file.read(size):
                    block += (rest := file.readline(_BLOCK))
                    if len(rest) == _BLOCK and not self.start.lstrip().startswith(b"<"):  # XML needs no line ends
                        raise ValueError(f"a line is longer than {_BLOCK:,} characters, so this is no list of edges")
                    yield line, unicodedata.normalize("NFC", block).lstrip("\ufeff").rstrip("\x1a")
                    line += block.count("\n")
        except LookupError:
            raise ValueError(f"there is no encoding {self._encoding!r}") from None
        except UnicodeError:
            raise ValueError(f"the file is not {self._encoding}: give its encoding") from None

    def encoded(self, first_line: int, block: str) -> bytes:
        """UTF-8, for a block whose comments are gone."""
        try:
            return block.encode()
        except UnicodeEncodeError as error:
            line = first_line + block.count("\n", 0, error.start)
            raise ValueError(f"line {line} is not {self._encoding}: give the file's encoding, such as cp1252") from None
