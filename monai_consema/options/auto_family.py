"""The settings of the family ``auto``, which chooses among several families."""

from __future__ import annotations

from dataclasses import dataclass

from monai_consema.conformal.families.blend import Blend
from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.families.hybrid import Hybrid
from monai_consema.conformal.families.scaled import Scaled
from monai_consema.conformal.families.shaped import Shaped
from monai_consema.morphology.ball import BALL
from monai_consema.morphology.voxel_elements import CROSS, CUBE


@dataclass(frozen=True)
class FamilySearch:
    """How ``auto`` chooses: what it minimises, and the seed that sets its cases aside."""

    objective: str
    seed: int


def auto_candidates(threshold: float | None) -> tuple[SetFamily, ...]:
    """Return the families that ``auto`` tries. The first is its fallback.

    A threshold is the sign that there are probabilities, which some families need.
    """
    plain = [Dilation(element) for element in (BALL, CROSS, CUBE)]
    scaled = [Scaled(power=0.5), Scaled(), Shaped()]
    soft = [Hybrid(), Hybrid(floor=0.02), Blend()]
    return (*plain, *scaled, *(family for family in soft if family.floor < (threshold or 0)))
