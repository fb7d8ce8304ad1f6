"""Cohorts whose names are made-up words, with their fields in any order and any folders."""

import itertools
import re
import shlex
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

from tests import cohorts, oracle

SUBJECTS = 9
_SYLLABLES = st.sampled_from([c + v for c in "zqxjw" for v in "aiu"])
WORDS = st.lists(_SYLLABLES, min_size=2, max_size=2).map("".join)


@dataclass(frozen=True)
class Cohort:
    #: The values of subject and, where there are several, of view and structure.
    values: dict
    #: How each side names a file, as a format string.
    forms: tuple

    def files(self):
        for index in itertools.product(*(range(len(own)) for own in self.values.values())):
            at = dict(zip(self.values, index, strict=True))
            # Only one scan is hard, so that counting scans for patients gives a smaller margin.
            gap = 9 if not (at["subject"] or at.get("view")) else at["subject"] % 3 + 1
            masks = cohorts.line_pair(gap + at.get("structure", 0), 20 + at["subject"])
            yield {field: self.values[field][place] for field, place in at.items()}, masks

    def write(self, root):
        for fields, masks in self.files():
            for side, form, mask in zip(("pred", "truth"), self.forms, masks, strict=True):
                path = root / side / f"{form.format(**fields)}.npy"
                path.parent.mkdir(parents=True, exist_ok=True)
                np.save(path, mask)

    def margins(self):
        worst = {}
        for fields, masks in self.files():
            own = worst.setdefault(fields.get("structure"), {})
            own[fields["subject"]] = max(own.get(fields["subject"], 0), oracle.score(*masks))
        return sorted(oracle.quantile(list(own.values())) for own in worst.values())


@st.composite
def invented_cohorts(draw):
    words = iter(draw(st.lists(WORDS, min_size=20, max_size=20, unique=True)))
    prefix = draw(st.sampled_from(["", next(words)]))
    numbered = [f"{prefix}{number:03d}" for number in range(1, SUBJECTS + 1)]
    values = {"subject": draw(st.sampled_from([numbered, [next(words) for _ in numbered]]))}
    for field in draw(st.sampled_from([["view"], ["view", "structure"], ["structure"], []])):
        values[field] = [next(words), next(words)]
    forms = []
    for _ in ("pred", "truth"):
        parts = [f"{{{field}}}" for field in values]
        parts += draw(st.sampled_from([[], [next(words)], ["{subject}"]]))
        parts = draw(st.permutations(parts))
        marks = [draw(st.sampled_from("_-/")) for _ in parts]
        forms.append("".join(map("".join, zip(parts, marks, strict=True)))[:-1])
    return Cohort(values, tuple(draw(st.sampled_from([forms, forms[:1] * 2]))))


def patterns_in(message):
    lines = re.findall(r"^  ('.*')$", message, re.MULTILINE)
    return [shlex.split(line) for line in dict.fromkeys(lines)]
