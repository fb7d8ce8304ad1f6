"""Each command's --help opens with an example that runs, and with the flags that most runs need."""

import re
import shlex

import pytest

from monai_consema.cli import demo, main
from monai_consema.cli.arguments import parse, parsers
from monai_consema.cli.help_intros import PAGES
from tests import cohorts
from tests.bundle import zoo


@pytest.fixture
def page(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def shown(*command):
        with pytest.raises(SystemExit, match="0"):
            main([*command, "--help"])
        return capsys.readouterr().out

    return shown


def example_in(text):
    return shlex.split(re.search(r"\nexample:\n  monai-consema (.*)\n\n", text)[1])


@pytest.mark.parametrize("command", PAGES)
def test_the_first_screen_has_an_example_and_the_main_flags(command, page):
    usage, about, example, first = page(command).split("\n\n")[:4]
    assert "\n" not in usage
    assert example.startswith(f"example:\n  monai-consema {command} ")
    assert first.startswith("what most runs need:\n")
    flags = re.findall(r"^  (?:-\w(?: \S+)?, )?(--[\w-]+)", first, re.MULTILINE)
    assert flags == PAGES[command].first.split()
    assert len(flags) == {"demo": 2, "bundle": 4}.get(command, 5)
    assert len("\n\n".join([usage, about, example, first]).splitlines()) < 24


@pytest.mark.parametrize("command", PAGES)
def test_every_flag_is_described_and_no_other_is_named(command, page):
    text, actions = page(command), parsers()[1][command]._actions
    own = {flag for action in actions for flag in action.option_strings if flag.startswith("--")}
    assert set(re.findall(r"--[\w-]+", text)) == own
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"docs/|\.md\b", text)
    for action in actions:
        assert set(action.choices or ()) <= set(re.findall(r"\w+", action.help)), action.dest
        assert len(action.help.split()) >= 3, action.dest


def test_the_program_lists_its_commands(page):
    text = page()
    assert all(f"\n    {command}" in text for command in PAGES)
    assert parse(example_in(text)).command == "demo"


@pytest.mark.parametrize("command", PAGES)
def test_the_example_runs(command, page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "CASES_PER_HALF", 9)
    for folder, first in [("held_out", 0), ("pilot", 20), ("new", 40)]:
        cohorts.write_cohort(tmp_path / folder, cohorts.pairs(20, first=first, values=(1,)))
    zoo.write_bundle(tmp_path / "my_bundle", zoo.KINDS["softmax"])
    if "CALIBRATION" in PAGES[command].usage:
        cli(*example_in(page("calibrate")))
    assert cli(*example_in(page(command))).out


def test_a_mistake_is_not_buried_under_the_usage(capsys):
    with pytest.raises(SystemExit, match="2"):
        parse(["calibrate", "pred", "truth"])
    usage, error = capsys.readouterr().err.splitlines()
    assert usage == "usage: monai-consema calibrate PRED TRUTH -o FILE.json [options]"
    assert error.endswith("required: -o/--output")


def test_apply_takes_a_report(tmp_path):
    words = ["apply", "c.json", "pred", "-o", "out"]
    assert parse(words).report is None
    assert parse([*words, "--report", str(tmp_path / "a.html")]).report == tmp_path / "a.html"
