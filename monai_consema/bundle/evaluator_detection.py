"""Finding out, from source text alone, whether a bundle's own evaluator extends MONAI's."""

from __future__ import annotations

import ast
import sys
from pathlib import Path

#: How many base classes and re-exports are followed.
_MOST_STEPS = 10


def extends_supervised_evaluator(target: str, root: Path, steps: int = _MOST_STEPS) -> bool:
    """Return whether the class that a ``_target_`` names derives from ``SupervisedEvaluator``.

    For "scripts.evaluator.Vista3dEvaluator", it reads ``scripts/evaluator.py`` in the bundle's
    ``root``, or else on Python's path. Nothing is imported, so none of the bundle's code is run.
    """
    module, _, name = target.rpartition(".")
    if module.split(".")[0] == "monai":
        return name == "SupervisedEvaluator"
    source = _source_of(module, root)
    if source is None or not steps:
        return False
    try:
        tree = ast.parse(source.read_bytes())
    except (OSError, SyntaxError, ValueError, RecursionError):
        return False

    package = module if source.name == "__init__.py" else module.rpartition(".")[0]
    imported = _imported_names(tree, package)

    def full_name(written: str) -> str:
        """Return a name in this module's source with the module that it comes from."""
        first, dot, rest = written.partition(".")
        return imported.get(first, f"{module}.{first}") + dot + rest

    classes = {node.name: node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)}
    if name in classes:
        candidates = [full_name(ast.unparse(base)) for base in classes[name].bases]
    elif name in imported:
        candidates = [imported[name]]
    else:
        return False
    return any(extends_supervised_evaluator(candidate, root, steps - 1) for candidate in candidates)


def _source_of(module: str, root: Path) -> Path | None:
    """Return a module's source file, in the bundle's ``root`` or on Python's path, or None."""
    parts = module.split(".")
    if not all(part.isidentifier() for part in parts):
        return None
    for folder in (root, *map(Path, sys.path)):
        path = folder.joinpath(*parts)
        for file in (path / "__init__.py", path.with_suffix(".py")):
            if file.is_file():
                return file
    return None


def _imported_names(tree: ast.Module, package: str) -> dict[str, str]:
    """Return the full name of all that a module imports, by the name that it goes under."""
    names = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                names[alias.asname or top] = alias.name if alias.asname else top
        elif isinstance(node, ast.ImportFrom):
            origin = [node.module] if node.module else []
            if node.level:
                origin.insert(0, package.rsplit(".", node.level - 1)[0])
            for alias in node.names:
                names[alias.asname or alias.name] = ".".join([*origin, alias.name])
    return names
