"""`read_graph`: tells the format of a file from its contents, and hands it to that format's reader."""

import os
from collections.abc import Sequence
from pathlib import Path

from .._core.inputs import as_flag, as_optional_flag
from .._core.reporting import progress_bar
from ..graph import Graph
from .text import ReadOptions, Text

__all__ = ["read_graph"]

MAX_BYTES = 2**31  # the roads of the USA are 1.3 GB in DIMACS form
_QUIET_SECONDS = 1


def _read(text: Text, options: ReadOptions) -> Graph:
    """Hands the text to its format's reader.

    The readers are imported here, because pandas and NetworkX take a second to load.
    """
    from .dimacs import NO_ARC, is_dimacs, read_dimacs
    from .edge_list import read_edge_list
    from .formats import networkx_format, refuse_other_formats, suspecting_lookalikes
    from .matrix_market import is_matrix_market, read_matrix_market

    if options.columns is not None:
        if is_dimacs(text):
            return read_edge_list(text, options._replace(header=bool(options.header)), NO_ARC)
        return read_edge_list(text, options._replace(header=True) if is_matrix_market(text, options) else options)
    if is_matrix_market(text, options):
        return read_matrix_market(text, options)
    if kind := networkx_format(text):
        from .through_networkx import read_through_networkx

        return read_through_networkx(kind, text, options)
    refuse_other_formats(text)
    if is_dimacs(text):
        return read_dimacs(text, options)
    with suspecting_lookalikes(text):
        return read_edge_list(text, options)


def read_graph(
    path: str | os.PathLike[str],
    directed: bool | None = None,
    *,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    edge_weight: str | None = None,
    unweighted: bool = False,
    missing_weight: float | None = None,
    max_bytes: int = MAX_BYTES,
    progress: bool = False,
) -> Graph:
    """Reads an edge list or CSV, DIMACS, Matrix Market, GraphML, GEXF, GML or Pajek.

    Where a file could mean two things, an error or a warning names the option that settles it. One case cannot be told:
    pandas writes the header `0,1,2` for unnamed columns, which among integer weights is a valid edge. Pass
    `header=True` for such a file.

    Args:
        path: of the file, which may be compressed with gzip, bzip2 or xz. Its contents tell the format.
        directed: by default what the file declares, and otherwise True. A symmetric Matrix Market file stores one
            triangle of a matrix that has both, so its edges run both ways in any case.
        columns: of source, target and, if there is one, weight: names in the header, or positions from 0. With these,
            any text file is read as an edge list.
        header: whether an edge list begins with something other than an edge, such as names, a title or counts.
        separator: the character between fields; " " stands for any white space.
        decimal: "." or ",". The other mark then groups thousands, as a space always may.
        encoding: by default UTF-8, or UTF-16 or UTF-32 where the file shows it. Comments may be in any encoding.
        edge_weight: the name of the column or the attribute that holds the weights.
        unweighted: count edges, whatever weights there are.
        missing_weight: for an edge whose weight is absent, empty or a marker such as `NA`. With inf, such edges are
            left out, but their endpoints remain vertices.
        max_bytes: the most that a compressed file may unpack to. The default of 2 GiB holds the roads of the USA. A
            larger file is refused before any of it is parsed.
        progress: show a bar during a long load.

    Returns:
        A `Graph`, whose vertices count from 0. `Graph.labels` has the file's ids, and `Graph.index` finds their
        vertices.

    Raises:
        ValueError: for a file that is broken or in another format. The message names the line, or the format.
        OSError: if the file cannot be opened.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "roads.csv")
        ...     _ = path.write_text("from,to,length\\nBern,Chur,240")
        ...     graph = read_graph(path)
        >>> graph.labels, graph.index("Chur")
        (['Bern', 'Chur'], 1)
    """
    directed = as_optional_flag(directed, "directed")
    header = as_optional_flag(header, "header")
    unweighted = as_flag(unweighted, "unweighted")
    options = ReadOptions(directed, columns, header, separator, decimal, edge_weight, unweighted, missing_weight)
    try:
        options.check()
        text = Text(Path(path), encoding, max_bytes)
        with progress_bar(as_flag(progress, "progress"), text.size, "B", _QUIET_SECONDS) as text.advance:
            return _read(text, options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
