"""A file's text, whatever its compression, encoding and line ends; and checks that every format makes."""

import bz2
import codecs
import gzip
import lzma
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path

from .._core.backend import check_size

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    for magic, decompress in _COMPRESSIONS.items():
        if data.startswith(magic):
            try:
                data = decompress(data)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the compressed file is broken or cut short ({error})") from None
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("this is a zip archive or a spreadsheet: unpack it, or save it as CSV")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {error.encoding}: give the file's encoding, such as cp1252") from None
    text = unicodedata.normalize("NFC", text)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def check_claim(n_nodes: int, n_edges: int, text: str) -> None:
    """Refuses a header's sizes before anything is allocated for them."""
    check_size(n_nodes, "vertices in the header")
    if n_edges > len(text) // 2:
        raise ValueError(f"the header claims {n_edges:,} edges, which cannot fit in {len(text):,} characters")
