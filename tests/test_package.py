import ast
import graphlib
import inspect
import re
import subprocess
import sys
import zipfile
from collections import defaultdict
from pathlib import Path

import monai
import pytest

import monai_consema
from monai_consema import formats
from monai_consema.conformal.families import FAMILIES
from monai_consema.conformal.quantities import QUANTITIES

PACKAGE = Path(monai_consema.__file__).parent
SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
#: Each imports only from those before it.
LAYERS = [
    "text",
    "messages",
    "errors",
    "morphology",
    "data",
    "conformal",
    "options",
    "files",
    "formats",
    "dataset",
    "parallel",
    "calibration",
    "inference",
    "evaluation",
    "studies",
    "monitoring",
    "report",
    "transforms",
    "metrics",
    "handlers",
    "bundle",
    "demo",
    "cli",
]


def module_of(path):
    """As in ("dataset", "names", "patterns")."""
    return path.relative_to(PACKAGE).with_suffix("").parts


LAYERED = {path: tree for path, tree in SOURCES.items() if not module_of(path)[0].startswith("_")}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield node.module.split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def our_imports(tree):
    """The modules of this package that a module imports, also by `from package import module`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("monai_consema."):
            module = tuple(node.module.split(".")[1:])
            for alias in node.names:
                named = PACKAGE.joinpath(*module, alias.name)
                if named.is_dir() or named.with_suffix(".py").exists():
                    yield (*module, alias.name)
                elif named.parent.is_dir():
                    yield (*module, "__init__")
                else:
                    yield module


def test_packages_import_only_from_those_above_them():
    for path, tree in LAYERED.items():
        layer = module_of(path)[0]
        for imported in our_imports(tree):
            assert LAYERS.index(imported[0]) <= LAYERS.index(layer), path
        if {"torch", "monai", "ignite"} & {root for root, *_ in imports(tree)}:
            assert layer in ("transforms", "metrics", "handlers"), path


def test_nothing_above_the_package_files_touches_a_file():
    libraries = {"os", "pathlib", "io", "shutil", "tempfile", "nibabel", "PIL", "SimpleITK"}
    for path, tree in LAYERED.items():
        if LAYERS.index(module_of(path)[0]) < LAYERS.index("files"):
            assert not libraries & {root for root, *_ in imports(tree)}, path
            calls = {
                ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)
            }
            assert not calls & {"open", "np.load", "np.save"}, path


def without_type_checking(tree):
    """An import for annotations alone is never run. It is still held to the order of the layers."""
    body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING:")]
    return ast.Module(body, [])


def test_no_modules_or_subpackages_import_each_other_in_a_loop():
    # An import from a/b/x.py of a/c/y.py is an edge from a/b to a/c.
    graph = defaultdict(set)
    for path, tree in LAYERED.items():
        importer = module_of(path)
        for imported in our_imports(without_type_checking(tree)):
            depth = 1
            while depth < len(importer) and importer[:depth] == imported[:depth]:
                depth += 1
            graph[importer[:depth]].add(imported[:depth])
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index(("cli", "calibrate")) < order.index(("cli", "demo"))
    assert order.index(("dataset", "discovery")) < order.index(("dataset", "loading"))


def test_no_package_hides_a_public_name():
    # Importing a package sets an attribute of its name on monai_consema.
    assert {module_of(path)[0] for path in LAYERED}.isdisjoint(monai_consema.__all__)


@pytest.mark.parametrize(
    ("folder", "marker", "listed"),
    [
        ("conformal/families", "FAMILY", FAMILIES),
        ("conformal/quantities", "QUANTITY", QUANTITIES),
        ("formats", "FORMAT", formats.MODULES),
    ],
)
def test_every_family_quantity_and_format_is_one_file_and_one_line(folder, marker, listed):
    root = PACKAGE / folder
    files = root.rglob("*.py")
    assert {
        path.relative_to(root).parts[0].removesuffix(".py")
        for path in files
        if f"\n{marker} = " in path.read_text("utf-8")
    } == set(listed)


def test_no_name_shadows_one_that_a_bundle_config_may_mean():
    # MONAI looks up a bare _target_ in every loaded module whose name starts with "monai".
    theirs = {"dilate", "erode", "ConformalCalibrator", "ConformalPredictor", "Coverage", "SetSize"}
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == monai.__name__:
            members = vars(module).items()
            theirs |= {
                key
                for key, value in members
                if (inspect.isclass(value) or inspect.isfunction(value))
                and value.__module__ == name
            }
    ours = {
        node.name
        for tree in SOURCES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
    }
    assert "Compose" in theirs
    assert not {name for name in ours & theirs if not name.startswith("_")}
    assert not [name for name in ours if name.startswith("ConformalRisk")]


def test_every_public_name_loads_and_is_documented():
    manual = (PACKAGE.parent / "docs/api.md").read_text("utf-8")
    for name in monai_consema.__all__:
        assert getattr(monai_consema, name).__doc__
        assert name in manual


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "-o",
        tmp_path,
        PACKAGE.parent,
    ]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/monai_consema/py.typed").exists()
    # The working folder comes first on the path, so this runs the wheel's files.
    demo = [sys.executable, "-m", "monai_consema", "demo", "-o", tmp_path / "demo"]
    output = subprocess.run(
        demo, cwd=tmp_path / "site", check=True, capture_output=True, text=True
    ).stdout
    covered, *_, bare = map(float, re.findall(r"([\d.]+)%", re.search(r"\n1 .* to .*", output)[0]))
    assert bare < 20 < 80 < covered
    assert len(list((tmp_path / "demo/test/conformal").glob("*.nii.gz"))) == 100
    assert "data:image/png" in (tmp_path / "demo/report.html").read_text("utf-8")


def test_calibrating_loads_nothing_that_only_other_commands_need(cohort, tmp_path):
    program = "import sys, monai_consema.cli as cli; cli.main(); print(*sys.modules)"
    command = [sys.executable, "-c", program, "calibrate", *cohort, "-o", tmp_path / "c.json"]
    loaded = set(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split())
    assert "monai_consema.calibration.calibrate" in loaded
    ours = {
        f"monai_consema.{name}"
        for name in ("evaluation", "inference.apply", "inference.writers.segment_files")
    }
    assert not loaded & {*ours, "torch", "matplotlib", "filelock", "highdicom", "nrrd"}
