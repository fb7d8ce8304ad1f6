"""What users' programs can rely on, as plain data.

To hold a release, run this file in its checkout: ``python tests/released/interface.py FOLDER``.
"""

import importlib
import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

MODULES = ("monai_consema", "monai_consema.report", "monai_consema.demo", "monai_consema.cli")


def parameters(function):
    def default(value):
        return (
            ""
            if value is inspect.Parameter.empty
            else f" = {'a function' if callable(value) else repr(value)}"
        )

    return [
        f"{p.name} {p.kind.name.lower()}{default(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Public methods with their parameters, and properties, but not those inherited from MONAI."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("monai_consema")]
    names = {name for base in ours for name in vars(base) if name == "__call__" or name[0] != "_"}
    if kind.__name__ in ("Calibration", "Evaluation", "Monitoring"):
        # Only functions make these, and the manual names a part of their members.
        manual = (Path.cwd() / "docs/api.md").read_text("utf-8")
        row = re.search(rf"^\| `{kind.__name__}` \|.*", manual, re.MULTILINE)[0]
        names &= set(re.findall(r"`(\w+)", row))
    elif not issubclass(kind, Exception):
        names.add("__init__")
    found = {name: getattr(kind, name) for name in sorted(names)}
    return {name: parameters(it) if inspect.isroutine(it) else [] for name, it in found.items()}


def names():
    described = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                described[path] = []
                described |= {f"{path}.{key}": found for key, found in members(value).items()}
            else:
                described[path] = parameters(value)
    return described


def flags():
    from monai_consema.cli.arguments import parsers

    return {
        f"{command} {spelling}": {
            "default": str(action.default),
            "nargs": action.nargs,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for command, parser in parsers()[1].items()
        for action in parser._actions
        for spelling in action.option_strings or [action.metavar]
    }


def hold(folder):
    from monai_consema.cli import main
    from tests.bundle import zoo

    for overlay in Path("configs").glob("*.json"):
        (folder / "generic").mkdir(parents=True, exist_ok=True)
        shutil.copy(overlay, folder / "generic")
    with tempfile.TemporaryDirectory() as scratch:
        root = zoo.write_bundle(Path(scratch), zoo.KINDS["softmax"])
        assert main(["bundle", root]) == 0
        (folder / "fitted").mkdir(exist_ok=True)
        for overlay in root.glob("configs/conformal_*.json"):
            shutil.copy(overlay, folder / "fitted")
    for name, described in [("names", names()), ("flags", flags())]:
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in described.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    sys.path.insert(0, str(Path.cwd()))
    hold(Path(sys.argv[1]))
