"""Builds the site with Sphinx. Its sources are the repository's own Markdown pages, so their links work in both."""

from sphinx.application import Sphinx

import torchpq

project = "torchpq"
release = torchpq.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "tests/gpusim/README.md"]
html_theme = "furo"
html_title = "torchpq"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "py:obj"  # a name in backticks becomes a link, and anything else code
add_module_names = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_type_aliases = {name: name for name in ("ArrayLike", "EdgesLike", "GraphLike", "PayloadLike", "ChannelAxis")}
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True

PARTS = {
    "Learn": ["tutorial", "examples"],
    "Guides": ["heap", "queues", "shortest-paths", "grids", "files", "search", "distributed"],
    "Look up": ["reference", "performance", "modelled"],
    "Inside": ["design", "contributing", "../tests/gpusim/README"],
}


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Appends the site's contents to the README, which stays plain Markdown in the repository."""
    if page == root_doc:
        for caption, pages in PARTS.items():
            entries = "\n".join(f"docs/{name}" for name in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
