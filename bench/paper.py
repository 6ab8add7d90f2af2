"""The paper's largest graph. With NetworKit's copy, it takes over 15 GB."""

from torchpq import Graph, par_dijkstra, sssp
from torchpq.generators import dense_dag

from .harness import Run
from .paths import one_source


def measure(run: Run) -> None:
    graph = Graph(*dense_dag(run.size(30_000, 30), run.size(300_000_000, 300)))
    one_source(run, "the paper's DAG, 300M edges", graph, "NetworKit", methods=(sssp, par_dijkstra))
