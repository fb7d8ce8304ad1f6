"""The commands on liver tumours, whose margins are the largest. Needs Linux."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from benchmarks.commands import peak, python, voxels
from benchmarks.timing import Line, best_of, within

VARIANTS = {
    "--family scaled": 3,
    "--family shaped": 3,
    "--element ball --side both": 3,
    "--element ball --per-lesion": 3,
    "--family auto": 6,
}


def _arguments(data: Path, scratch: Path, flags: str) -> dict[str, list[object]]:
    """For each command, in the order in which they have to run."""
    sides, file = [data / "liver-tumour/pred", data / "liver-tumour/truth"], scratch / "lt.json"
    commands: dict[str, list[object]] = {
        "calibrate": [*sides, "-o", file, *flags.split()],
        "apply": [file, sides[0], "-o", scratch / "lt"],
        "evaluate": [file, *sides, "--report", scratch / "lt.html"],
        "study": [*sides, *flags.split()],
    }
    return {name: [name, *words, "--overwrite"] for name, words in commands.items()}


@cache
def _times(data: Path, scratch: Path, flags: str) -> dict[str, float]:
    commands = _arguments(data, scratch, flags)
    return {
        name: best_of(1, partial(python, "-m", "monai_consema", *words))[0]
        for name, words in commands.items()
    }


def commands(data: Path, scratch: Path) -> Iterator[Line]:
    cross, ball = (_times(data, scratch, f"--element {name}") for name in ("cross", "ball"))
    yield within(
        "`apply`, 86 liver-tumour cases, `ball` at 83 mm",
        ball["apply"],
        "`cross`",
        cross["apply"],
        4,
    )
    yield within(
        "`evaluate --report`, the same", ball["evaluate"], "`calibrate`", ball["calibrate"], 15
    )
    yield within(
        "`study`, six settings, the same", ball["study"], "`calibrate`", ball["calibrate"], 40
    )
    yield _memory(data, scratch, "--element ball")


def variants(data: Path, scratch: Path) -> Iterator[Line]:
    ball = _times(data, scratch, "--element ball")
    for flags, factor in VARIANTS.items():
        times = _times(data, scratch, flags)
        worst = max(times, key=lambda name: times[name] / ball[name])
        yield within(
            f"`{flags}`, at its worst: `{worst}`", times[worst], "`ball`", ball[worst], factor
        )
        yield _memory(data, scratch, flags, largest=12)


def _memory(data: Path, scratch: Path, flags: str, largest: int | None = None) -> Line:
    """``largest``: only so many cases, those with the most voxels."""
    paths = sorted((data / "liver-tumour/pred").iterdir(), key=voxels, reverse=True)
    commands = _arguments(data, scratch, flags)
    if largest:
        python("-m", "monai_consema", *commands["calibrate"])
        for side in ("pred", "truth"):
            (folder := scratch / "largest/liver-tumour" / side).mkdir(parents=True, exist_ok=True)
            for path in paths[:largest]:
                shutil.copyfile(path.parents[1] / side / path.name, folder / path.name)
        commands |= {
            name: words
            for name, words in _arguments(scratch / "largest", scratch, flags).items()
            if name in ("apply", "evaluate")
        }
        del commands["study"]
    idle, volume = peak(), voxels(paths[0])
    used = max(peak(*words, "--workers", "1") - idle for words in commands.values())
    work, peer = (
        f"Peak memory of any command, `{flags}`",
        f"the largest volume: {volume / 1e6:.0f} MB",
    )
    return Line(
        work,
        f"{used / 1e6:.0f} MB",
        peer,
        f"{used / volume:.1f} volumes",
        "≤ 6",
        used <= 6 * volume,
    )
