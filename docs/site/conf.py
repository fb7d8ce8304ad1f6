"""Sphinx's settings for ``make docs``.

The source folder is the repository's root, so that links mean here what they mean on GitHub.
"""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import monai_consema
import monai_consema.report

project = "monai-consema"
release = monai_consema.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/*.rst", "tutorials/*.ipynb"]
exclude_patterns = [".*", "build"]

# It would turn the two dashes of a flag into one.
smartquotes = False
myst_heading_anchors = 6
nb_execution_mode = "off"
nb_merge_streams = True
# The default has no tables.
nb_render_markdown_format = "myst"

autodoc_inherit_docstrings = False
autodoc_typehints = "none"
# As plain text. Otherwise, whatever stands before a colon is taken for a type.
napoleon_custom_sections = ["Returns"]
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
# A browser does not let a page that was opened as a file fetch the others.
html_show_search_summary = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

# autodoc does not see a name that loads on first use until it is in its module.
for module in (monai_consema, monai_consema.report):
    vars(module).update({name: getattr(module, name) for name in module.__all__})


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar: the pages in the order of the README's table, and then any others."""
    if page != root_doc:
        return
    listed = re.findall(r"^\| \[.*?\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
    others = {f"docs/{path.stem}" for path in app.srcdir.glob("docs/*.md")} - {*listed}
    for caption, entries in {
        "Manual": [*listed, *sorted(others)],
        "Tutorials": ["tutorials/*"],
        "Reference": ["docs/site/*"],
    }.items():
        lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *entries, "```"]
        source[0] += "\n\n" + "\n".join(lines)


def list_folders(app: Sphinx, page: str, source: list[str]) -> None:
    """A site cannot show a folder, so a link to one becomes links to its files."""

    def listing(link: re.Match[str]) -> str:
        folder = Path(app.srcdir, page).parent / link[2]
        files = sorted(path.name for path in folder.glob("*") if path.is_file())
        links = ", ".join(f"[{name}]({link[2]}/{name})" for name in files)
        return f"{link[1]} ({links})" if files else link[0]

    source[0] = re.sub(r"\[([^\[\]]+)\]\(([\w./-]+)\)", listing, source[0])


def own_signature(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, str] | None:
    """MONAI's dictionary transforms have a ``__new__``, whose ``(*args, **kwargs)`` would show."""
    if what != "class" or not inspect.isfunction(value.__new__):
        return None
    _, *parameters = inspect.signature(value.__init__).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])), ""


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("source-read", list_folders)
    app.connect("autodoc-process-signature", own_signature)
    app.connect("build-finished", add_index)
