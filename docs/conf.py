"""The site: the README, the manual, the executed notebooks and the docstrings. `make docs` builds it."""

import inspect
from pathlib import Path

from sphinx.application import Sphinx

import bayes_ldv as ldv

project, release, author = "bayes_ldv", ldv.__version__, "the authors of bayes_ldv"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
# The source is the whole repository, so that links between its files hold both there and on the site.
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb", "benchmarks/results.md"]
root_doc = "docs/index"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_dmath_allow_digits = myst_dmath_allow_space = False
# scripts/run_notebooks.py executes them, and stores their outputs.
nb_execution_mode = "off"

default_role = "literal"
autodoc_typehints, autodoc_member_order, autodoc_class_signature = "none", "bysource", "separated"
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"

html_theme, html_title = "furo", "bayes_ldv"
html_static_path, html_css_files = ["static"], ["tables.css"]
html_copy_source = html_show_copyright = False

_RESULTS = ("Model", "Fit", "Posterior")


def _section(title: str, directives: list[str]) -> str:
    return f"## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(directives) + "\n```\n"


def _reference() -> str:
    """Every public name, so that none can be forgotten."""
    public = {name: getattr(ldv, name) for name in ldv.__all__}
    functions = [name for name, thing in public.items() if inspect.isfunction(thing)]
    factories = [name for name in functions if inspect.signature(public[name]).return_annotation is ldv.Model]
    classes = [name for name, thing in public.items() if inspect.isclass(thing)]
    errors = [name for name in classes if issubclass(public[name], Exception)]
    members = "\n   :members:\n   :exclude-members: __init__, __new__"
    sections = {"Factories": [f".. autofunction:: bayes_ldv.{name}" for name in factories]}
    for name in dict.fromkeys([*_RESULTS, *(name for name in classes if name not in errors)]):
        sections[name] = [f".. autoclass:: bayes_ldv.{name}{members}"]
    sections["Functions"] = [f".. autofunction:: bayes_ldv.{name}" for name in functions if name not in factories]
    sections["Data sets"] = [
        ".. automodule:: bayes_ldv.datasets\n   :members:",
        f"The names are {', '.join(f'`{name}`' for name in ldv.datasets.names())}.",
    ]
    sections["Errors and warnings"] = [f".. autoexception:: bayes_ldv.{name}{members}" for name in errors]
    return "\n".join(_section(title, directives) for title, directives in sections.items())


def _add_reference(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/api":
        source[0] += "\n" + _reference()


def _add_front_door(app: Sphinx, error: Exception | None) -> None:
    Path(app.outdir, "index.html").write_text(f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n')


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_reference)
    app.connect("build-finished", _add_front_door)
