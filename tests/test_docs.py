"""Every Python example in the README, the docs and the notebooks runs."""

import inspect
import re
from pathlib import Path

import pytest

import optax_adgd as oa

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


def output(page):
    return "".join(re.findall(r"^```text\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run_and_print_what_the_page_shows(page, capsys):
    assert "assert " in examples(page) or output(page), "an example should check what it shows"
    exec(compile(examples(page), page.name, "exec"), {"__name__": "example"})
    assert capsys.readouterr().out == output(page)


def test_the_contents_list_every_page():
    listed = re.findall(r"^- \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text(), re.M)
    pages = {*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")} - {ROOT / "docs/index.md"}
    assert sorted((ROOT / "docs" / path).resolve() for path in listed) == sorted(pages)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_has_every_export_and_its_docstring_names_every_argument():
    listed = re.findall(
        r"auto(?:function|class|module):: (?:optax_adgd\.)?([a-zA-Z]\w*)(?![\w.])",
        (ROOT / "docs/api.md").read_text(),
    )
    assert sorted(listed) == sorted(oa.__all__)
    exports = [getattr(module, name) for module in (oa, oa.prox) for name in module.__all__]
    for export in filter(inspect.isfunction, exports):
        shared = re.findall(r"arguments\s+are\s+those of :func:`(\w+)`", export.__doc__)
        text = export.__doc__ + "".join(getattr(oa, name).__doc__ for name in shared)
        assert set(inspect.signature(export).parameters) <= set(re.findall(r"\w+", text)), export


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_run_and_are_committed_with_their_plots(path, tmp_path):
    import nbclient
    import nbformat

    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    committed = plots(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert plots(notebook) == committed > 0
