"""The site is built from the repository's root, so that the pages' links work in both places."""

import re
from typing import Any

import optax_adgd

project, release = "optax_adgd", optax_adgd.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
autodoc_typehints = "none"
autodoc_member_order = "bysource"

html_theme = "furo"
html_title = f"optax_adgd {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False


def _add_navigation(app: Any, name: str, source: list[str]) -> None:
    """The README's list of pages is also the sidebar."""
    if name == root_doc:
        pages = re.findall(r"^\| \[([^\]]+)\]\(([^)]+)\)", source[0].split("## Manual")[1], re.M)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n{entries}```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _add_navigation)
