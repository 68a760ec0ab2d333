"""The site that `make docs` builds from the README, these pages, the docstrings and the notebooks.

Its source folder is the repository's root, so the pages' links are the same as in plain Markdown.
Equations become MathML at build time, and so a page loads nothing from elsewhere.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxtrials as jt

project = html_title = "jaxtrials"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.py"]
exclude_patterns = [".*", "build"]
CONTENTS = {
    "Learn": ["tutorial", "regression-to-the-mean", "which-model", "glossary"],
    "Assured allocation": ["smooth", "methods", "checking", "planning", "search"],
    "Randomised trials": ["sample-size", "randomisation", "randomised-trials"],
    "From a file": ["command-line", "files", "reports"],
    "For a paper": ["margins-and-subgroups"],
    "In Python": ["api", "transformations", "own-model"],
    "Worked studies": ["../notebooks/*"],
    "Reference": ["reference/*"],
    "About": ["validation", "performance", "upgrading", "architecture"],
}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "text"
smartquotes = False  # It would make dashes of flags.

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
# What precedes each notebook: its kernel, and a hidden cell that keeps "<Axes>" off the page.
PREAMBLE = """\
# ---
# jupyter:
#   kernelspec: {name: python3, display_name: Python, language: python}
# ---

# %% tags=["remove-cell"]
from matplotlib.axes import Axes
get_ipython().display_formatter.ipython_display_formatter.for_type(Axes, lambda ax: None)

"""

default_role = "literal"
autodoc_default_options = {
    "members": True,
    "imported-members": True,
    # A class shows what it inherits, except from these.
    "inherited-members": "Model, Record, Result, Module, BaseException, tuple, int",
}
autodoc_member_order = "alphabetical"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False  # So a model does not repeat the hooks of `Model`.
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["theme"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False


def add_contents(app, name, source):
    """Give the README the sidebar's tree, which would be noise in plain Markdown."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            listed = "\n".join(f"docs/{page}".replace("docs/../", "") for page in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{listed}\n```\n"


def add_preamble(app, name, source):
    if name.startswith("notebooks/"):
        source[0] = PREAMBLE + source[0]


def from_plain_text(app, what, name, member, options, lines):
    """Rewrite a docstring, in which an indented paragraph is an equation, as reStructuredText."""
    paragraphs = []
    for paragraph in "\n".join(lines).split("\n\n"):
        if ">>>" in paragraph:
            paragraphs.append(paragraph)
        elif paragraph.startswith("    "):
            paragraphs += ["::", paragraph]
        else:
            paragraphs.append(re.sub(r"(`[^`]*`)|[*|]|_\b", _escaped, paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")
    if what in ("attribute", "property") and lines[0]:
        lines[0] = f": {lines[0]}"  # Napoleon takes what precedes the first colon for a type.


def _escaped(match):
    return match[1] or f"\\{match[0]}"


def write_mathml(writer, node):
    is_block = isinstance(node, nodes.math_block)
    # Without a mathematical font, a browser makes a raised prime too small to see.
    latex = node.astext().replace("'", "\\text{\N{PRIME}}")
    mathml = convert(latex, display="block" if is_block else "inline")
    if unknown := re.findall(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"{node.source} has LaTeX that cannot be typeset: {unknown}")
    writer.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def require_every_export(app, env):
    shown = env.domains["py"].objects
    names = [
        f"{m.__name__}.{n}" for m in (jt, jt.design, jt.rct, jt.plots, jt.u) for n in m.__all__
    ]
    if missing := [name for name in names if name not in shown and name != "jaxtrials.u"]:
        raise ValueError(f"The reference lacks {missing}. Give each a docstring.")


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", add_preamble)
    app.connect("autodoc-process-docstring", from_plain_text, priority=100)
    app.connect("env-check-consistency", require_every_export)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
