"""help() on a public name describes all that it takes, with an example that runs."""

import doctest
import importlib
import inspect
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import pytest

import monai_consema
from monai_consema.options.declarations import OPTIONS, OVERLAY_OPTIONS, Options, ReadingOptions
from monai_consema.options.docstrings import arguments_of, described
from tests.released import interface

ROOT = Path(__file__).parents[2]
#: By their own names, and so without the aliases.
PUBLIC = {
    (value := getattr(module, name)).__name__: value
    for module in map(importlib.import_module, interface.MODULES)
    for name in module.__all__
}
#: Users get these from a function, or catch them.
NOT_CALLED = {"Calibration", "Evaluation", "Monitoring", "ConsemaError", "ConsemaWarning"}


def named(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind != p.VAR_KEYWORD} - {"self"}


READING = set(ReadingOptions.__annotations__)
#: What each takes through **, as far as that has an effect.
KEYWORDS = {
    "calibrate": set(Options.__annotations__),
    "study": set(Options.__annotations__),
    "ConformalCalibrationHandler": set(Options.__annotations__),
    "ConformalMarginCalibrator": set(Options.__annotations__),
    "evaluate": READING,
    "monitor": READING,
    "ConformalCropForeground": {"**pad_kwargs"},
    "ConformalCropForeground.__call__": {"**pad_kwargs"},
    "ConformalCropForegroundd": {"**pad_kwargs"},
}


def check_arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    more = KEYWORDS[name] if any(p.kind == p.VAR_KEYWORD for p in parameters) else set()
    texts = arguments_of(function)
    assert texts.keys() == named(function) | more, name
    assert all(re.fullmatch(r"[\w`(].{9,}\.", text) for text in texts.values()), name


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - NOT_CALLED))
def test_every_argument_is_described(name):
    check_arguments(name, PUBLIC[name])


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_every_method_and_attribute_is_described(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    kind = PUBLIC[name]
    # MONAI's own text names arguments that ours refuse, and ``backend`` is its convention.
    assert name in NOT_CALLED or "described above" in inspect.getdoc(kind.__init__)
    for member in interface.members(kind).keys() - {"__init__", "backend"}:
        value = getattr(kind, member)
        if not inspect.isroutine(value):
            assert f"\n    {member}: " in inspect.getdoc(kind).partition("Attributes:")[2], member
            continue
        check_arguments(f"{name}.{member}", value)
        assert value.__doc__, member
        assert member == "__call__" or f".{member}(" in kind.__doc__ + value.__doc__, member


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_when_it_is_pasted(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    assert "\nExample:\n" in text
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert failed == 0 < tried
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_the_examples_of_methods_run(name, monkeypatch):
    """pytest's own search passes over a class that gives the package as its module."""
    monkeypatch.chdir(ROOT)
    for member in interface.members(PUBLIC[name]):
        text = getattr(PUBLIC[name], member).__doc__ or ""
        example = doctest.DocTestParser().get_doctest(text, {}, member, None, None)
        assert doctest.DocTestRunner().run(example).failed == 0, member


@pytest.mark.parametrize("name", PUBLIC)
def test_the_page_stands_alone_and_fits_a_terminal(name):
    assert not re.search(r"docs/|\.md\b", pydoc.render_doc(PUBLIC[name]))
    text = inspect.getdoc(PUBLIC[name])
    assert max(map(len, text.splitlines())) <= 76
    assert not re.search(r"--[a-z]", " ".join(arguments_of(PUBLIC[name]).values()))


@pytest.mark.parametrize("option", OVERLAY_OPTIONS.values(), ids=OVERLAY_OPTIONS)
def test_an_option_explains_its_choices_and_names_only_real_options(option):
    assert set(option.spec.choices or ()) <= set(re.findall(r"\w+", option.spec.help))
    flags = {other.flag for other in OVERLAY_OPTIONS.values()}
    assert set(re.findall(r"--[a-z-]+", option.spec.help)) <= flags


def test_the_manual_names_all_that_is_public():
    named_there = re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert not {*PUBLIC, *OPTIONS} - {*named_there}


def test_a_keyword_has_the_text_and_the_default_of_its_declaration():
    texts = arguments_of(monai_consema.calibrate)
    assert {name: texts[name] for name in OPTIONS} == {
        name: option.keyword_help for name, option in OPTIONS.items()
    }
    assert texts["alpha"].endswith("(default: 0.1).")
    assert "``min_lesion``" in texts["per_lesion"]


def test_an_entry_is_borrowed_added_to_or_replaced():
    def first(a, b, c, unused):
        """One.

        Args:
            a: A.
            b: B.
            c: C.
            unused: U.
        """

    @described(first, options=["background"])
    def second(c, b, a, **options):
        """Two.

        Args:
            b: ... More of
                it.
            c: Another.

        Returns:
            Nothing.
        """

    assert inspect.getdoc(second) == (
        "Two.\n\nArgs:\n    c: Another.\n    b: B. More of it.\n    a: A.\n"
        "    background: the value of the background, if it is not 0.\n\nReturns:\n    Nothing."
    )


def test_it_runs_without_docstrings():
    program = (
        "from monai_consema import calibrate, monitor, study\n"
        "print(monitor.__doc__, calibrate([([[1, 0]], [[1, 1]])] * 9).margins)"
    )
    command = [sys.executable, "-OO", "-B", "-c", program]
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "None {'1': 1}\n"
