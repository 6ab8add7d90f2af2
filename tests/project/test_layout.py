import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import torchpq
import torchpq_kernels


def imports_of(package):
    """Each module's imports from the project, those inside functions too."""
    root = Path(package.__file__).parent
    paths = {".".join(path.relative_to(root.parent).with_suffix("").parts): path for path in root.rglob("*.py")}
    modules = {name.removesuffix(".__init__") for name in paths}
    for name, path in paths.items():
        imported = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                imported |= {f"{base}.{a.name}" if f"{base}.{a.name}" in modules else base for a in node.names}
        yield name.removesuffix(".__init__"), imported


def test_no_import_cycle():
    graph = dict([*imports_of(torchpq), *imports_of(torchpq_kernels)])
    assert "torchpq.heap.triton_engine" in graph["torchpq.heap.engine"]  # an import inside a function is seen
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_compilers_are_imported_only_when_needed():
    script = """
import sys, torchpq
loaded = lambda: print([name for name in ("numba", "triton") if name in sys.modules])
loaded()
torchpq.par_dijkstra([[0], [1]], 0)
loaded()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n['numba']\n"
