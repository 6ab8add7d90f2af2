"""A column of an edge list that says which edges run both ways."""

import re

import numpy as np
import pandas

from .._core.reporting import warn
from .fields import NUMBER
from .header import Row, plain_names

FORWARD = 1
BACKWARD = 2
BOTH = FORWARD | BACKWARD
_UNKNOWN = 0

_YES = r"true|t|yes|y|1(\.0)?"
_NO = r"false|f|no|n|0(\.0)?"
_BLANK = r"|na|nan|null|none"
_CODES = {-1, 0, 1, 2}  # the numbers that stand for directions in one program or another
_WORDS = {
    FORWARD: r"directed|one.?way|forwards?|unidirectional|ft|-+>",
    BACKWARD: r"reversed?|backwards?|tf|<-+",
    BOTH: r"undirected|mutual|both(.?ways)?|two.?way|bi.?direct(ional|ed)|b|<-+>",
}
_ROAD_TYPE = r"(edge)?type"  # such a column may also hold something else, such as the class of a road
_DIRECTION = r"(edge)?dir(ection)?"  # such a column may also hold a compass bearing
# Column names, from the least ambiguous on, with what their values mean in addition to `_WORDS`. OpenStreetMap writes
# -1 for a reversed one-way street.
_COLUMNS = {
    r"(is)?(oneway|unidirectional)": {FORWARD: _YES, BOTH: f"{_NO}|{_BLANK}", BACKWARD: r"-1(\.0)?"},
    r"(is)?(twoway|both(ways|directions)|bidirect(ional|ed)|undirected|symmetric|mutual|reciprocal)": {
        BOTH: _YES,
        FORWARD: f"{_NO}|{_BLANK}",
    },
    r"(is)?directed": {FORWARD: _YES, BOTH: _NO},
    _DIRECTION: {},
    _ROAD_TYPE: {},
}
_AS_IN_GEPHI = rf"{_ROAD_TYPE}|(is)?directed"
_SURE = rf"{_AS_IN_GEPHI}|(is)?oneway"


def _read_word(word: str, name: str) -> int:
    word = word.strip().lower()
    if re.fullmatch(_ROAD_TYPE, name):
        return BOTH if len(word) > 1 and re.fullmatch(_WORDS[BOTH], word) else FORWARD
    own = next(meanings for pattern, meanings in _COLUMNS.items() if re.fullmatch(pattern, name))
    return next((way for way, pattern in (*own.items(), *_WORDS.items()) if re.fullmatch(pattern, word)), _UNKNOWN)


def _list_words(rows: list[Row], column: int) -> set[str]:
    return {fields[column] for _, fields in rows if column < len(fields)}


def is_understood(names: list[str], rows: list[Row], column: int) -> bool:
    """Whether a candidate column certainly holds directions, and so cannot be the weights."""
    name = plain_names(names)[column]
    return bool(re.fullmatch(_SURE, name)) or all(_read_word(word, name) for word in _list_words(rows, column))


def list_direction_columns(names: list[str], rows: list[Row]) -> list[int]:
    """The candidate columns, the likeliest first. Bearings and counts of mutual friends have such names too."""
    plain = plain_names(names)

    def may_be_one(i: int) -> bool:
        words = _list_words(rows, i)
        if numbers := {float(word) for word in words if NUMBER.fullmatch(word)}:
            return numbers <= _CODES
        return any(_read_word(word, plain[i]) for word in words)

    found = [i for pattern in _COLUMNS for i, name in enumerate(plain) if re.fullmatch(pattern, name)]
    return [i for i in found if is_understood(names, rows, i) or may_be_one(i)]


def read_directions(column: np.ndarray, name: str) -> np.ndarray:
    """Returns FORWARD, BACKWARD or BOTH for each edge.

    Under an ambiguous column name, one unknown value voids them all.
    """
    [plain] = plain_names([name])
    codes, words = pandas.factorize(column)
    ways = np.array([_read_word(word, plain) for word in words], np.uint8)
    if not any(word.strip() for word in words):  # a column that is all blank says nothing
        ways[:] = FORWARD
    if (ways == _UNKNOWN).any():
        is_sure = re.fullmatch(_SURE, plain)
        warn(
            f"the column {name!r} may say which edges run both ways, but {words[ways.argmin()]!r} is not understood, "
            f"so {'such an' if is_sure else 'every'} edge runs one way: write 'both' or 'forward', or give directed"
        )
        ways = np.maximum(ways, FORWARD) if is_sure else np.full_like(ways, FORWARD)
    return ways[codes]


def are_listed_twice(edges: np.ndarray, weights: np.ndarray | None, chosen: np.ndarray, name: str) -> bool:
    """Whether each chosen edge has a row for its way back already, as in the tables of OSMnx."""
    if re.fullmatch(_AS_IN_GEPHI, plain_names([name])[0]):
        return False
    tails, heads = edges[:, chosen]
    lengths = np.ones(len(tails)) if weights is None else weights[chosen]
    there = np.lexsort((lengths, heads, tails))
    back = np.lexsort((lengths, tails, heads))
    if not (np.array_equal(tails[there], heads[back]) and np.array_equal(heads[there], tails[back])):
        return False
    if not np.allclose(lengths[there], lengths[back]):
        warn(
            f"each edge that {name!r} lets run both ways has a row for each way, and their weights differ, so each row "
            "is read as one way: give directed"
        )
    return True


def warn_of_reverse_costs(names: list[str]) -> None:
    """Warns of a column with the cost of the opposite direction, as pgRouting has, which is not read."""
    for name, plain in zip(names, plain_names(names), strict=True):
        if re.fullmatch(r"(reverse|rev|backward)(cost|weight|length)|rcost", plain):
            warn(f"the column {name!r} is not read, so each edge runs one way: add rows for those, or give directed")
