"""Recognising, from its text alone, what a ``Lambdad`` does to a prediction."""

from __future__ import annotations

import ast
import re
from typing import Any


def _body(expression: Any) -> ast.expr | None:
    try:
        function = ast.parse(str(expression).removeprefix("$").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return None
    return function.body if isinstance(function, ast.Lambda) else None


def drops_first_channel(expression: Any) -> bool:
    body = _body(expression)
    return body is not None and bool(
        re.fullmatch(r"\w+\[1:(, \.\.\.|(, :)+)?\]", ast.unparse(body))
    )


def only_replaces_nan(expression: Any) -> bool:
    """Return whether it is like VISTA3D's ``lambda x: torch.nan_to_num(x, nan=255)``."""
    body = _body(expression)
    return body is not None and bool(
        re.fullmatch(r"\w+\.nan_to_num\(\w+(, nan=[\d.]+)?\)", ast.unparse(body))
    )


def merged_channels(expression: Any) -> dict[int, list[int]] | None:
    """For ``where(x[[2]] > 0, 4, where(x[[0]] > 0, 1, ...))``: the values of each channel.

    Such regions are nested, so each holds its own value and those that are painted over it.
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
