"""Rewrite the manual's tables of models from the registry: `python -m docs.tables`.

A page asks for one by `<!-- models: NAME -->` and `<!-- end -->`, on lines of their own. The table
is kept between them, so that the page is whole as plain Markdown. A test says when it is stale.
"""

import re
from pathlib import Path

from benchmarks import pairs
from jaxtrials.assured.registry import DEFAULT, MODELS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_MARKED = re.compile(r"(<!-- models: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


_COLUMNS = {
    "Model": lambda name, kind: f"`{kind.__name__}`",
    "`--model`": lambda name, kind: f"`{name}`" + " (default)" * (name == DEFAULT),
    "What it is": lambda name, kind: kind.__doc__.splitlines()[0],
    "Also takes": lambda name, kind: ", ".join(kind.designs),
    "Options": lambda name, kind: ", ".join(f"`--{f.name.replace('_', '-')}`" for f in kind.flags),
}
TABLES = {
    "summary": ("Model", "What it is", "Also takes"),
    "names": ("Model", "`--model`"),
    "flags": ("`--model`", "Options"),
}


def table(kind):
    """Return a row for each model, with the default first."""
    if kind == "options":
        headings = ("`--model`", *pairs.OPTIONS.values())
        rows = [
            [
                re.sub("smooth-(.*)`", r"smooth`, \1", f"`{name}`"),
                *(pairs.reception(name, option) for option in pairs.OPTIONS),
            ]
            for name in pairs.MODELS
        ]
    else:
        headings, names = TABLES[kind], sorted(MODELS, key=lambda name: name != DEFAULT)
        rows = [[_COLUMNS[heading](name, MODELS[name]) for heading in headings] for name in names]
    head, *body = (f"| {' | '.join(row)} |" for row in (headings, *rows))
    return "\n".join([head, "|---" * len(headings) + "|", *body])


def refreshed(text):
    """Return a page with its tables as the registry now has them."""
    return _MARKED.sub(lambda found: f"{found[1]}\n{table(found[2])}\n\n{found[3]}", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text("utf-8")), "utf-8")
