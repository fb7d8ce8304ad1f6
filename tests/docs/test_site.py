"""The site that ``make docs`` builds."""

import importlib
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loaded, self.text = set(), [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.ids |= {value for key, value in attrs if key == "id"}
        targets = [urlsplit(value) for key, value in attrs if key in ("href", "src")]
        (self.links if tag == "a" else self.loaded).extend(targets)

    def handle_data(self, data):
        self.text += data


def build(folder):
    """Runs the Makefile's own line on a copy of the sources."""
    recipe = (ROOT / "Makefile").read_text("utf-8").replace("\\\n", "")
    (line,) = (line for line in recipe.splitlines() if "-m sphinx" in line)
    command = [sys.executable, *shlex.split(line)[1:]]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    unneeded = shutil.ignore_patterns(".*", "__pycache__", "build", "consema-demo")

    def ignore(parent, names):
        downloads = {"data"} if Path(parent) == ROOT / "tutorials" else set()
        return unneeded(parent, names) | downloads

    shutil.copytree(ROOT, folder, ignore=ignore, dirs_exist_ok=True)
    result = build(folder)
    assert result.returncode == 0, result.stderr
    return folder / "build/docs/html"


@pytest.fixture(scope="module")
def pages(site):
    return {path: Page(path) for path in site.rglob("*.html")}


def test_the_front_page_is_the_readme_and_leads_to_every_page(site, pages):
    front = pages[site / "index.html"]
    assert front.text == pages[site / "README.html"].text
    sources = [*ROOT.glob("docs/*.md"), *ROOT.glob("tutorials/*.ipynb")]
    expected = {path.relative_to(ROOT).with_suffix(".html").as_posix() for path in sources}
    assert {link.path for link in front.links} > {*expected, "docs/site/reference.html"}


def test_every_link_and_anchor_leads_somewhere_and_nothing_loads_from_outside(pages):
    for path, page in pages.items():
        assert not [link for link in page.loaded if link.netloc], path
        for link in [*page.links, *page.loaded]:
            if not link.scheme:
                target = (path.parent / unquote(link.path)).resolve() if link.path else path
                assert target.is_file(), (path, link)
                anchor = unquote(link.fragment)
                assert not anchor or anchor in pages[target].ids, (path, link)


def test_the_tutorials_show_their_saved_pictures(site, pages):
    for notebook in ROOT.glob("tutorials/*.ipynb"):
        loaded = pages[site / f"tutorials/{notebook.stem}.html"].loaded
        shown = sum(link.path.endswith(".png") for link in loaded)
        assert shown == notebook.read_text("utf-8").count('"image/png"') > 0, notebook


def test_no_table_is_left_as_markdown(pages):
    for path, page in pages.items():
        assert not re.search(r"^\| ?:?---", page.text, re.MULTILINE), path


@pytest.mark.parametrize("module", ["monai_consema", "monai_consema.report", "monai_consema.demo"])
def test_every_public_name_is_in_the_reference(module, site, pages):
    reference, loaded = pages[site / "docs/site/reference.html"], importlib.import_module(module)
    assert {f"{module}.{name}" for name in loaded.__all__} <= reference.ids
    for name in loaded.__all__:
        summary = inspect.getdoc(getattr(loaded, name)).splitlines()[0]
        assert max(re.findall(r"(?<![\w`:])[\w ,]+", summary), key=len) in reference.text, name


def test_a_dictionary_transform_shows_its_own_arguments(site, pages):
    assert "ConformalDilationd(keys, calibration" in pages[site / "docs/site/reference.html"].text


def test_a_broken_link_anchor_or_picture_fails_the_build(site, tmp_path):
    shutil.copytree(
        site.parents[2], tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("build")
    )
    (tmp_path / "docs/new.md").write_text(
        "# New\n[a](no-page.md) [b](api.md#no-anchor) [c](#not-here) [d](no-folder) ![e](no.png)"
    )
    result = build(tmp_path)
    assert result.returncode != 0
    for target in ("no-page", "no-anchor", "not-here", "no-folder", "no.png"):
        assert target in result.stderr
