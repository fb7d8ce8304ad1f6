"""From what was measured to the cases that count, with their subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from monai_consema.calibration.admission import report_problems
from monai_consema.calibration.counting import count_once
from monai_consema.calibration.measurement import Measurement
from monai_consema.io.finding.subjects import with_subjects
from monai_consema.masks.reading import Reading


def cases_that_count(
    measured: Sequence[Measurement], problems: Sequence[str], reading: Reading, **how: bool
) -> list[Measurement]:
    report_problems(problems, skip=reading.skip_bad_cases and bool(measured))
    cases = count_once(measured, by_value=reading.by_value)
    named = with_subjects([case.id for case in cases], reading, **how)
    return [replace(case, id=who) for case, who in zip(cases, named, strict=True)]
