"""The site is built from the repository's root, so that the pages' links work in both places."""

import re
from pathlib import Path
from posixpath import normpath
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
    """The sidebar has the groups and the pages of ``index.md``."""
    if name != root_doc:
        return
    contents = (Path(__file__).parent / "index.md").read_text()
    source[0] += "\n```{toctree}\n:hidden:\ndocs/index\n```\n"
    for group in contents.split("\n## ")[1:]:
        pages = re.findall(r"^- \[([^\]]+)\]\(([^)]+)\)", group, re.M)
        entries = "".join(f"{title} <{normpath('docs/' + path)}>\n" for title, path in pages)
        source[0] += (
            f"\n```{{toctree}}\n:hidden:\n:caption: {group.splitlines()[0]}\n{entries}```\n"
        )


def setup(app: Any) -> None:
    app.connect("source-read", _add_navigation)
