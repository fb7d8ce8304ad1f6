"""Recognising, from its text alone, what a ``Lambdad`` does to a prediction."""

from __future__ import annotations

import ast
import re
from typing import Any


def _body(expression: Any) -> ast.expr | None:
    """Return the parsed body of a config's lambda, or None for anything else."""
    try:
        function = ast.parse(str(expression).removeprefix("$").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return None
    return function.body if isinstance(function, ast.Lambda) else None


def _body_matches(expression: Any, pattern: str) -> bool:
    """Return whether this is a lambda whose body, spelled as ``ast.unparse`` does, matches."""
    body = _body(expression)
    return body is not None and re.fullmatch(pattern, ast.unparse(body)) is not None


def drops_first_channel(expression: Any) -> bool:
    """Return whether it is like ``lambda x: x[1:]`` or ``lambda x: x[1:, ...]``."""
    return _body_matches(expression, r"\w+\[1:(, \.\.\.|(, :)+)?\]")


def only_replaces_nan(expression: Any) -> bool:
    """Return whether it is like VISTA3D's ``lambda x: torch.nan_to_num(x, nan=255)``."""
    return _body_matches(expression, r"\w+\.nan_to_num\(\w+(, nan=[\d.]+)?\)")


def merged_channels(expression: Any) -> dict[int, list[int]] | None:
    """Return the values of each channel, if the lambda paints channels into one label map.

    Such regions are nested, so each holds its own value and those that are painted over it:
    ``where(x[[2]] > 0, 4, where(x[[0]] > 0, 1, 0))`` gives ``{0: [1, 4], 2: [4]}``. Any other
    lambda gives None.
    """
    node = _body(expression)
    regions: dict[int, list[int]] = {}
    painted: list[int] = []
    while isinstance(node, ast.Call) and ast.unparse(node.func).endswith("where"):
        if len(node.args) != 3:
            return None
        condition, value, node = node.args
        channel = re.fullmatch(
            r"\w+\[\[?(\d+)(?::\d+)?\]?\] (> 0(\.5)?|== 1)", ast.unparse(condition)
        )
        if not channel or not re.fullmatch(r"[1-9]\d*", ast.unparse(value)):
            return None
        painted.append(int(ast.unparse(value)))
        regions[int(channel[1])] = sorted(painted)
    ends_in_background = node is not None and ast.unparse(node) == "0"
    return dict(sorted(regions.items())) if regions and ends_in_background else None
