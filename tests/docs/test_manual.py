"""The examples in the README and the manual run as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from monai_consema.cli import main
from monai_consema.cli.arguments import parse
from monai_consema.demo import write_cohort
from tests import cohorts
from tests import structure_sets as rt
from tests.bundle import zoo
from tests.bundle.running import run_here
from tests.series import write_series

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(
        r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The folders that the examples speak of."""
    root = tmp_path_factory.mktemp("docs")
    write_cohort(root / "held_out", range(20))
    write_cohort(root / "new", range(20, 30))
    rows = [
        f"held_out/pred/{name},held_out/truth/{name},p{i // 2},{'north' if i < 10 else 'south'}"
        for i, name in enumerate(sorted(path.name for path in (root / "held_out/pred").iterdir()))
    ]
    (root / "cases.csv").write_text("\n".join(["pred,truth,patient,site", *rows]))
    write_cohort(root / "consema-demo/test", range(100, 102))
    shutil.copytree(ROOT / "configs", root / "configs", ignore=shutil.ignore_patterns("eval"))
    zoo.write_bundle(root / "my_bundle", zoo.KINDS["softmax"])
    images, labels = zoo.write_data(root, zoo.KINDS["softmax"])
    shutil.copytree(images.rename(root / "calibration_images"), root / "new_images")
    shutil.copytree(labels.rename(root / "label_files"), root / "new_labels")
    for number, (pred, truth) in enumerate(cohorts.pairs(11, values=(1,))):
        folder = root if number < 9 else root / "today"
        series = write_series(folder / f"export/P{number}", patient=f"P{number}")
        drawn = {("Parotid_L", "Lt Parotid")[number % 2]: rt.squares(truth)}
        rt.write(series / "RS.dcm", drawn, series)
        rt.write(folder / f"auto/P{number}.dcm", {"Parotid_L": rt.squares(pred)}, series)
    for folder, seeds in {"cells": range(100, 140), "new_cells": range(10)}.items():
        cells = [cohorts.instance_pair(seed, (60, 60)) for seed in seeds]
        cohorts.write_cohort(root / folder, cells)
    return root


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:the grown masks of some labels overlap")
def test_the_examples_run(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    names = {}
    for language, source in examples(page):
        if language == "python":
            exec(source, names)
            continue
        for line in source.replace("\\\n", "").splitlines():
            program, *words = shlex.split(line, comments=True)
            if program == "monai-consema" and re.search(r"\$DATA|HOST", line):
                assert parse(words).command == words[0]
            elif program == "monai-consema":
                assert main([*words, *["--workers", "1"] * (words[0] != "bundle")]) == 0, line
            elif program == "python":
                run_here(words[3:])
            else:
                assert program in ("make", "pip", "dask")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]
