"""`Graph`: any accepted form of a graph, checked once and kept in CSR order."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias, overload

import numpy as np
import torch

from torchpq_kernels.graph import Csr
from torchpq_kernels.tensors import empty

from .._core.backend import check_size, kernels
from .._core.compiling import eager
from .._core.functorch import outside_transforms, under_transforms
from .._core.inputs import ArrayLike, TensorLike, as_count, as_flag, to_int64
from .._core.masks import refuse_mask
from .._core.placement import Placement, compute_device_of
from .._core.reporting import warn
from .attributes import check_choice
from .forms import EdgesLike, WeightRequest, as_weights, check_edge_shape, device_of, unmask_edges, unpack
from .labels import Labels
from .weights import Weights

_ARRAYS = ("offsets", "heads", "edge_ids")
_RENUMBER = (
    ". Vertices count from 0 without gaps: "
    "renumber other ids with `ids, edge_index = torch.as_tensor(edge_index).unique(return_inverse=True)`"
)


class Graph:
    """A graph that is checked and indexed once, for many queries. Vertices count from 0.

    Weights must not be negative or NaN. Zero is a free edge, inf is no edge, and of parallel edges the lightest counts.
    Boolean weights get a warning, because False is a free edge. In a masked array, an edge with a masked weight or
    endpoint is left out, and integer weights then become float64.

    An attribute under another name than the usual one, such as `edge_attr`, is used only if you name it. If it could be
    a length, a warning names it. Numbers that are stored as text, as OSMnx stores them, are parsed.

    Args:
        edge_index: `[2, E]` integers; a PyG `Data`, `Batch` or edge type of a `HeteroData`; a NetworkX graph; or a
            sparse matrix of torch or SciPy, whose stored zeros are edges. PyG's `adj_t` is read as the transposed
            adjacency matrix.
        edge_weight: `[E]`; `[B, E]`, which gives each of B searches its own; or the name of an attribute. By default
            PyG's `edge_weight`, NetworkX's `weight` or a matrix's values, and otherwise ones. The graph keeps a copy,
            unless they are a parameter or require gradients: those are read anew at each query.
        num_nodes: by default the largest vertex plus one.
        directed: if False, each edge also runs backwards. By default True, except for an undirected NetworkX graph.
        unweighted: count edges, whatever weights there are.
        missing_weight: the weight of a NetworkX edge whose own is absent, None or NaN. With inf, it is left out. By
            default a NaN is refused, and the others count as 1, with a warning.

    Attributes:
        num_nodes: the number of vertices, N.
        num_edges: the number of columns of `edge_index`, E.
        directed: whether edges run one way.
        device: that of the inputs and the results.
        names: what a file calls each vertex, beside its id in `labels`; or None.
        offsets: `[N + 1]`, where the edges of each vertex begin in CSR order.
        heads: the vertex that each edge enters, in CSR order.
        edge_ids: the column of `edge_index` of each edge, in CSR order.

    Raises:
        ValueError: for a negative or NaN weight, a vertex that is out of range, or a wrong shape, such as a dense
            matrix's.
        TypeError: for a whole `HeteroData`, or a function as the weight.

    Example:
        >>> Graph([[0, 1], [1, 2]], [2.0, 5.0])
        Graph(num_nodes=3, num_edges=2, directed=True)
    """

    names: Sequence[str | None] | None = None  # what a file calls each vertex, beside its id in `labels`

    @eager
    def __init__(
        self,
        edge_index: EdgesLike,
        edge_weight: ArrayLike | str | None = None,
        num_nodes: int | None = None,
        directed: bool | None = None,
        *,
        unweighted: bool = False,
        missing_weight: float | None = None,
    ) -> None:
        unweighted = as_flag(unweighted, "unweighted")
        check_choice(edge_weight, unweighted)
        name, given = (edge_weight, None) if isinstance(edge_weight, str) else (None, edge_weight)
        wanted = WeightRequest(given is None and not unweighted, name, missing_weight)
        parts = unpack(edge_index, wanted)
        self.directed = parts.directed if directed is None else as_flag(directed, "directed")
        self.device = device_of(edge_index, given)
        placement = Placement(self.device, compute_device_of(self.device))
        edges = placement.to_compute_device(unmask_edges(parts.edge_index), "edge_index")
        outside_transforms(self._index_edges, edges, parts.num_nodes if num_nodes is None else num_nodes)
        self.vertex_labels = Labels(parts.labels if isinstance(parts.labels, list) else range(self.num_nodes))
        self._set_weights(parts.weights if wanted.any else given)

    @property
    def labels(self) -> Sequence[Any]:
        """The id that the file or the NetworkX graph gives each vertex. For other graphs, it is the vertex's number.

        NetworkX's nodes are in the order of `nodes`, unless they are numbered from 0.

        Example:
            >>> import networkx
            >>> Graph(networkx.Graph([("Bern", "Chur")])).labels
            ['Bern', 'Chur']
        """
        self.vertex_labels.are_known = True
        return self.vertex_labels.values

    @labels.setter
    def labels(self, values: Sequence[Any]) -> None:
        self.vertex_labels = Labels(values, are_known=True)

    @overload
    def index(self, labels: list[Any] | range | np.ndarray | torch.Tensor) -> torch.Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def index(self, labels: Hashable) -> int: ...
    def index(self, labels: Hashable | ArrayLike) -> int | torch.Tensor:
        """Finds the vertices that have these labels. Every function takes and returns vertex numbers, not labels.

        Args:
            labels: one label, which may be a tuple; or a list, a range, an array or a tensor of labels.

        Returns:
            An int for one label. Otherwise an int64 tensor of the same shape, on the graph's device.

        Raises:
            KeyError: if no vertex has a label.

        Example:
            >>> import networkx
            >>> graph = Graph(networkx.Graph([("Bern", "Chur"), ("Chur", "Sion")]))
            >>> graph.index("Sion"), graph.index(["Chur", "Bern"])
            (2, tensor([1, 0]))
        """
        known = self.vertex_labels
        known.are_known = True
        if isinstance(labels, (list, range)):
            shape: Sequence[int] = [len(labels)]
        elif getattr(labels, "ndim", 0):
            labels = labels if isinstance(labels, torch.Tensor) else np.asarray(refuse_mask(labels, "labels"))
            shape = labels.shape
            labels = labels.flatten().tolist()
        else:
            return known.vertex_of(labels)
        return torch.tensor(list(map(known.vertex_of, labels)), dtype=torch.int64, device=self.device).view(shape)

    def _index_edges(self, edges: torch.Tensor, num_nodes: int | None) -> None:
        edges = edges.as_subclass(torch.Tensor)  # PyG's `EdgeIndex` is a wrapper, which `as_tensor` leaves
        check_edge_shape(edges)
        backend = "cpu" if edges.is_cpu else "triton"
        self.num_edges = edges.shape[1]
        check_size(self.num_edges * (1 if self.directed else 2), "edges")
        edges = edges if edges.dtype == torch.int32 else to_int64(edges, "edge_index")
        min_id, max_id = torch.stack(edges.aminmax()).tolist() if self.num_edges else (0, -1)
        self.num_nodes = max_id + 1 if num_nodes is None else as_count(num_nodes, "num_nodes")
        if min_id < 0 or max_id >= self.num_nodes:
            e = int(((edges < 0) | (edges >= self.num_nodes)).any(0).nonzero()[0])
            u, v = edges[:, e].tolist()
            raise ValueError(f"edge_index: edge {e} ({u} -> {v}) is out of range for {self.num_nodes} vertices")
        check_size(self.num_nodes, "vertices", _RENUMBER)

        edges = edges.int().contiguous()
        tails, heads = edges if self.directed else torch.cat([edges, edges.flip(0)], 1)
        self.offsets, order = kernels(backend).build_csr(tails, self.num_nodes)
        self.heads = torch.index_select(heads, 0, order, out=empty(heads, len(order)))
        self.edge_ids = order if self.directed else order % max(self.num_edges, 1)  # each edge's column, in CSR order

    def _set_weights(self, edge_weight: TensorLike, check_now: bool = True) -> None:
        """Sets one of two attributes: `differentiable`, which is read at each query, or `_weights`, a checked copy."""
        self.differentiable: torch.Tensor | None = None
        self._weights: Weights | None = None
        given = None if edge_weight is None else as_weights(edge_weight, self.num_edges, self.placement)
        self.batch_size = len(given) if given is not None and given.dim() == 2 else None
        is_parameter = isinstance(edge_weight, torch.nn.Parameter)
        if given is None or not (given.requires_grad or is_parameter or under_transforms()):
            self._weights = outside_transforms(self.read_weights, given)
        else:
            self.differentiable = given
            if check_now and not under_transforms():
                self.read_weights(given)

    def read_weights(self, given: torch.Tensor | None) -> Weights:
        """Checks weights that are in the order of `edge_index`, and puts them in CSR order. None stands for ones."""
        if given is None:
            return Weights(torch.ones_like(self.heads)[None], self._describe)
        given = given.detach().to(self.heads.device)
        n_edges = len(self.heads)
        if given.dim() == 1 or len(given) == 1:  # much the faster form of `index_select`
            values = torch.index_select(given.flatten(), 0, self.edge_ids, out=empty(given, n_edges))[None]
        else:
            values = given.gather(1, self.edge_ids.long().expand(len(given), -1))
        return Weights(values, self._describe)

    def _describe(self, row: int, csr_index: int) -> str:
        tail = int(self.tails_of(self.heads.new_tensor(csr_index)))
        in_row = f" in row {row}" if self.batch_size else ""
        edge = f"{int(self.edge_ids[csr_index])} ({tail} -> {int(self.heads[csr_index])})"
        return f"edge_weight: the weight of edge {edge}{in_row}"

    @property
    def placement(self) -> Placement:
        """Where the results and the arrays lie. On a device without kernels, the graph's arrays stay on the host."""
        return Placement(self.device, self.heads.device)

    def current_weights(self) -> Weights:
        return self._weights or self.read_weights(self.differentiable)

    @property
    def weights(self) -> torch.Tensor:
        """The `[E]` or `[B, E]` weights, in CSR order. An undirected edge is there twice.

        Example:
            >>> Graph([[1, 0], [2, 1]], [5, 2]).weights
            tensor([2, 5])
        """
        values = self.current_weights().values
        return values[0] if self.batch_size is None else values

    @property
    def largest_weight(self) -> float:
        return self.current_weights().largest

    def csr(self, dtype: torch.dtype, weights: Weights | None = None) -> Csr:
        """The arrays for sums in float32, float64 or int64."""
        weights = weights or self.current_weights()
        return Csr(self.offsets, self.heads, weights.for_sums_in(dtype), weights.least_positive)

    @property
    def weight_dtype(self) -> torch.dtype:
        return (self.current_weights().values if self.differentiable is None else self.differentiable).dtype

    def _copy(self, **changes: object) -> Graph:
        graph = Graph.__new__(Graph)
        graph.__dict__.update(self.__dict__, **changes)
        return graph

    def with_weights(self, edge_weight: ArrayLike) -> Graph:
        """Gives the same edges other weights, and shares their index.

        Args:
            edge_weight: `[E]` or `[B, E]`, in the order of the original `edge_index`.

        Returns:
            A new graph.

        Raises:
            ValueError: for a negative or NaN weight, or a wrong shape.

        Example:
            >>> Graph([[0, 1], [1, 2]]).with_weights([2, 5]).weights
            tensor([2, 5])
        """
        graph = self._copy()
        graph._set_weights(edge_weight)
        return graph

    def to(self, device: torch.device | str) -> Graph:
        """Moves the graph. Weights that are being learned stay where they are, and are read from there.

        Args:
            device: any but `meta`. On one without kernels, such as `mps`, the index stays on the host.

        Returns:
            A new graph, whose results are on that device.

        Raises:
            ValueError: for `meta`.

        Example:
            >>> Graph([[0], [1]]).to("cpu").device
            device(type='cpu')
        """
        device = torch.empty(0, device=device).device  # with its index
        return self.placed(Placement(device, compute_device_of(device)))

    def placed(self, placement: Placement) -> Graph:
        moved = {name: getattr(self, name).to(placement.compute_device) for name in _ARRAYS}
        graph = self._copy(**moved, device=placement.device)
        if self._weights is not None and placement.compute_device != self.heads.device:
            graph._weights = Weights(self._weights.values.to(placement.compute_device), graph._describe)
        return graph

    def within(self, vertices: torch.Tensor) -> Graph:
        """The subgraph induced by these ascending vertices. The graph must be on the host, and have fixed weights.

        Vertices are renumbered from 0, and edges keep their original numbers.
        """
        kept = vertices.numpy()
        firsts, ends = (self.offsets.numpy()[kept + i] for i in range(2))
        tails = np.repeat(np.arange(len(kept)), ends - firsts)
        csr_indices = np.arange(len(tails)) + (ends - np.cumsum(ends - firsts))[tails]
        heads = self.heads.numpy()[csr_indices]
        numbers = np.searchsorted(kept, heads).clip(max=len(kept) - 1)
        stays = kept[numbers] == heads
        csr_indices = csr_indices[stays]
        graph = self._copy(
            num_nodes=len(kept),
            vertex_labels=Labels(range(len(kept))),
            names=None,
            offsets=torch.from_numpy(np.searchsorted(tails[stays], np.arange(len(kept) + 1)).astype(np.int32)),
            heads=torch.from_numpy(numbers[stays].astype(np.int32)),
            edge_ids=torch.from_numpy(self.edge_ids.numpy()[csr_indices]),
        )
        graph._weights = Weights(self.current_weights().values[:, torch.from_numpy(csr_indices)], graph._describe)
        return graph

    def __getstate__(self) -> dict[str, object]:
        """Returns plain tensors, under the names of format version 1."""
        state = {name: value for name, value in vars(self).items() if name not in ("_weights", "vertex_labels")}
        state["labels"] = self.vertex_labels.values
        return state | {"weights": self.weights, "heads": self.heads.to(self.device)}  # `heads` tells the device

    def __setstate__(self, state: dict[str, Any]) -> None:
        kept = {name: value for name, value in state.items() if name not in ("weights", "largest_weight", "_csr")}
        self.__dict__.update({"batch_size": None} | kept, device=state["heads"].device, _weights=None)
        self.vertex_labels = Labels(self.__dict__.pop("labels"))
        compute_device = compute_device_of(self.device)
        self.__dict__.update({name: state[name].to(compute_device) for name in _ARRAYS})
        if self.differentiable is None:
            self._weights = Weights(torch.atleast_2d(state["weights"]).to(compute_device), self._describe)

    def tails_of(self, places: torch.Tensor) -> torch.Tensor:
        """The tail of each of these edges, which are given by their indices in CSR order; -1 for -1."""
        return torch.searchsorted(self.offsets, places.int().contiguous(), right=True) - 1

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, directed={self.directed})"


GraphLike: TypeAlias = "Graph | EdgesLike"


def as_graph(graph: GraphLike, edge_weight: TensorLike | str, num_nodes: int | None, unweighted: bool = False) -> Graph:
    """The graph for one query. Weights that are being learned are not checked here, because the query checks them."""
    unweighted = as_flag(unweighted, "unweighted")
    if not isinstance(graph, Graph):
        built = Graph(graph, edge_weight, num_nodes, unweighted=unweighted)
        labels = built.vertex_labels
        if not labels.are_known and all(type(label) is int for label in labels.values):
            labels.are_known = True
            warn(
                "the nodes are not numbered from 0, so vertex v is list(graph)[v]: build a torchpq.Graph, which has "
                "these as graph.labels, and finds their vertices with graph.index"
            )
        return built
    if num_nodes is not None and num_nodes != graph.num_nodes:
        raise ValueError(f"num_nodes is {num_nodes}, but the Graph has {graph.num_nodes} vertices")
    if edge_weight is not None or unweighted:
        check_choice(edge_weight, unweighted)
        if isinstance(edge_weight, str):
            raise TypeError(f"a Graph keeps no attributes: give edge_weight={edge_weight!r} when you build it")
        graph = graph._copy()
        graph._set_weights(edge_weight, check_now=False)
    return graph
