from torchpq import sssp


def distances(graph, source):
    paths = sssp(graph, graph.labels.index(source))
    return {
        label: d
        for label, d, reached in zip(graph.labels, paths.distances.tolist(), paths.reached, strict=True)
        if reached
    }
