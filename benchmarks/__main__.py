"""Print each measurement beside its peer and its target."""

import argparse
import itertools
import tempfile
from pathlib import Path

from benchmarks import (
    arrays,
    commands,
    formats,
    guided,
    instances,
    probabilities,
    segments,
    transforms,
    tumours,
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the folder of real data; see docs/development.md")
parser.add_argument("--only", nargs="+", metavar="PART", help="by the names in this file")
args = parser.parse_args()
if not (args.data / "pancreas").is_dir():
    parser.error(f"{args.data} does not hold the real data")

with tempfile.TemporaryDirectory() as scratch:
    parts = {
        "growing": arrays.growing(args.data),
        "balls": arrays.balls(args.data),
        "scoring": arrays.scoring(args.data),
        "whole_body": transforms.whole_body(args.data),
        "frame": transforms.video_frame(args.data),
        "speed": commands.speed(args.data, Path(scratch)),
        "imports": formats.imports(),
        "nifti": formats.nifti(args.data, Path(scratch)),
        "nrrd": formats.nrrd(args.data, Path(scratch)),
        "viewers": formats.viewers(args.data, Path(scratch)),
        "segments": segments.reading(args.data, Path(scratch)),
        "tumours": tumours.commands(args.data, Path(scratch)),
        "variants": tumours.variants(args.data, Path(scratch)),
        "blend": probabilities.blend(args.data, Path(scratch)),
        "guided": guided.growing(args.data),
        "instances": instances.scaling(),
        "memory": commands.memory(args.data, Path(scratch)),
        "bad": arrays.bad_cases(args.data),
    }
    print("| Work | Ours | Peer | Result | Target | |\n|---|---|---|---|---|---|")
    for line in itertools.chain(*(parts[name] for name in args.only or parts)):
        print(line, flush=True)
