"""The README's code, the docs' code and the notebooks all run, and the docs' links resolve."""

import re
from pathlib import Path

import jax
import jupytext
import matplotlib.pyplot as plt
import pytest

import jaxtrials as jt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The other pages show fragments, which read files that only the reader has.
RUNNABLE = ["README.md", "docs/own-model.md", "docs/transformations.md"]


def run(cells, name):
    assert cells
    namespace = {"__name__": "__main__"}
    try:
        for cell in cells:
            exec(compile(cell, name, "exec"), namespace)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", RUNNABLE)
def test_the_code_of_a_page_runs(page, x64, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), page)


@pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning", "ignore:FigureCanvasAgg")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [cell.source for cell in jupytext.read(path).cells if cell.cell_type == "code"]
    try:
        run(cells, path.name)
    finally:
        jax.config.update("jax_enable_x64", False)  # A notebook may set it, as its reader would.


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", prose):
        assert target.startswith("https://") or (page.parent / target).exists(), target


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    for module in (jt, jt.design, jt.rct, jt.plots, jt.u):
        assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", text)] == []
