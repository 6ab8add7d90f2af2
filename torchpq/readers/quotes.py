"""Puts each record of a CSV file on one line, where a quoted field has line breaks."""

import re
from collections.abc import Iterator

LINE_BREAK = "\ufdd0"  # stands for one within a field; Unicode keeps this character for such internal use


def _count_separators(line: str, separator: str) -> int:
    return len(line.split()) - 1 if separator == " " else line.count(separator)


def join_quoted_lines(block: str, separator: str, comment: re.Pattern[str]) -> str:
    """Joins the lines of each record that has a quoted line break.

    Empty lines follow each record that is joined, so that later lines keep their numbers.

    If each of its lines would be a whole row without the quotes, those are likelier stray, and nothing is joined.
    """
    if '"' not in block:
        return block
    mark = r" \t" if separator == " " else re.escape(separator)
    quoted = r'"(?:[^"]++|"")*+"'
    field = rf'(?> *{quoted} *(?=[{mark}\n]|\Z)|(?! *")[^{mark}\n]*)'

    def join(found: re.Match[str]) -> str:
        record = found["record"] or ""
        lines = record.split("\n")
        n_separators = _count_separators(re.sub(quoted, "_", record), separator)
        if len(lines) == 1 or all(_count_separators(line, separator) >= n_separators for line in lines):
            return found[0]
        return "\n" + LINE_BREAK.join(lines) + "\n" * (len(lines) - 1)

    has_open_quote = r'(?=[^"\n]*+(?:"[^"\n]*+"[^"\n]*+)*+"[^"\n]*+\n)'
    pattern = rf"{comment.pattern}|\n{has_open_quote}(?P<record>{field}(?:[{mark}]{field})*+)(?=\n|\Z)"
    return re.sub(pattern, join, "\n" + block)[1:]


def with_quotes_closed(blocks: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Joins each block of lines that ends within quotes to the next."""
    for line, block in blocks:
        parts = [block]
        n_quotes = block.count('"')
        while n_quotes % 2 and (following := next(blocks, None)):
            parts.append(following[1])
            n_quotes += following[1].count('"')
        yield line, "".join(parts)
