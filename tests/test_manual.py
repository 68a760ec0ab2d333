"""All code in the manual runs and prints what is shown; its links, tables and reference hold."""

import doctest
import inspect
import re
import shlex
import shutil

import jax
import jupytext
import pytest
from markdown_it import MarkdownIt

import jaxtrials as jt
from docs.tables import PAGES, ROOT, refreshed
from jaxtrials.app.cli import run

MODULES = (jt, jt.design, jt.rct, jt.plots, jt.u)
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxtrials.JaxtrialsWarning", "ignore:FigureCanvasAgg"
)


@pytest.fixture(autouse=True)
def _restore_precision():
    yield
    jax.config.update("jax_enable_x64", False)  # An example may set it, as its reader would.


def blocks(text):
    """Yield each fenced block's language and code, and any `text` block straight after it."""
    tokens = MarkdownIt().parse(text)
    for token, after in zip(tokens, [*tokens[1:], None], strict=True):
        if token.type == "fence" and token.info != "text":
            is_shown = after is not None and after.type == "fence" and after.info == "text"
            yield token.info, token.content, after.content if is_shown else None


def run_commands(script):
    """Run the lines that call jaxtrials. The others install it, or run benchmarks."""
    for line in script.replace("\\\n", " ").splitlines():
        if found := re.match(r"\s*(?:\$ )?(?:\S*/)?jaxtrials\s(.*)", line):
            assert run(shlex.split(found[1], comments=True)) == 0, line


def run_page(text, name, capsys):
    """Run a page's blocks in order, in one namespace and in the current folder."""
    namespace = {"__name__": "__main__"}
    for language, code, shown in blocks(text):
        capsys.readouterr()
        if language == "python":
            compiled = compile(code, name, "exec")
            if "jax.distributed" not in code:  # That would wait for other machines.
                exec(compiled, namespace)
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(code, namespace, name, name, 0)
            assert not doctest.DocTestRunner(optionflags=LOOSELY).run(session, clear_globs=False)[0]
            namespace = session.globs
        else:
            assert language in ("", "sh", "bash"), f"{name} has a block of {language}"
            run_commands(code)
        if shown is not None:
            printed = capsys.readouterr().out
            assert doctest.OutputChecker().check_output(shown, printed, LOOSELY), printed


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The files that any page may read: the demo's, and those of the tutorial's first block."""
    folder = tmp_path_factory.mktemp("files")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run_commands("jaxtrials demo --save trial.xlsx")
        exec(next(blocks((ROOT / "docs/tutorial.md").read_text("utf-8")))[1], {})
    return folder


@each_page
def test_the_code_of_a_page_runs(page, request, tmp_path, monkeypatch, capsys):
    text = page.read_text("utf-8")
    if page.name != "tutorial.md" and "\njaxtrials demo --save" not in text:  # Or it makes its own.
        shutil.copytree(request.getfixturevalue("files"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    run_page(text, page.name, capsys)


def test_the_tutorial_quotes_only_figures_that_its_code_shows():
    parts = (ROOT / "docs/tutorial.md").read_text("utf-8").split("```")
    quoted, shown = (set(re.findall(r"\d+\.\d+", "".join(parts[first::2]))) for first in (0, 1))
    assert set() < quoted <= shown


@pytest.mark.parametrize(
    "text",
    [
        "```python\nprint(1)\n```\n\n```text\n2\n```",
        "```pycon\n>>> 1\n2\n```",
        "- In a list:\n\n  ```sh\n  jaxtrials sample-size \\\n    --no-such-flag\n  ```",
        "```py\nprint(1)\n```",
    ],
)
def test_a_wrong_page_fails(text, capsys):
    with pytest.raises(AssertionError):
        run_page(text, "wrong.md", capsys)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [cell.source for cell in jupytext.read(path).cells if cell.cell_type == "code"]
    assert cells
    namespace = {"__name__": "__main__"}
    for cell in cells:
        exec(compile(cell, path.name, "exec"), namespace)


@each_page
def test_links_resolve(page):
    """The site's strict build checks the headings that they point to."""
    prose = re.sub(r"```.*?```|`[^`]*`|\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.DOTALL)
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", prose):
        assert target.startswith("https://") or (page.parent / target).exists(), target


@each_page
def test_tables_of_models_are_the_registrys(page):
    text = page.read_text("utf-8")
    assert text.count("<!-- models") == text.count("<!-- end -->")
    assert text == refreshed(text), "Run python -m docs.tables"


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_export_is_in_the_reference_and_every_function_has_an_example(module):
    """The reference shows whatever has a docstring, and pytest runs the examples."""
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    assert f".. automodule:: {module.__name__}\n" in pages
    exports = {name: getattr(module, name) for name in module.__all__}
    # A dataclass without a docstring is given its signature as one.
    bare = [n for n, x in exports.items() if not x.__doc__ or x.__doc__.startswith(f"{n}(")]
    assert bare == []
    called = {n: x for n, x in exports.items() if inspect.isfunction(x) or _is_model(x)}
    assert [name for name, export in called.items() if not _calls(export.__doc__, name)] == []


def _is_model(export):
    return inspect.isclass(export) and issubclass(export, jt.Model)


def _calls(docstring, name):
    examples = doctest.DocTestParser().get_examples(docstring)
    return any(re.search(rf"\b{name}\b", e.source) and not e.options for e in examples)
