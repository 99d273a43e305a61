"""The names of stages are those that commit 82c4379 made from the repr of each identity."""

import hashlib
from dataclasses import dataclass

import pytest

from fem_convect.mesh.geometry import Discretisation, Seam
from fem_convect.runs.stage_names import identity_text, stage_name


@dataclass
class Renamed:
    start: float
    added: int = 0

    def stored_form(self):
        return "Parameter", {"first": self.start}


def test_an_identity_keeps_its_text_when_classes_are_renamed_or_gain_fields():
    level = Discretisation((6, 4), 2, seams=(Seam(0.5, -1),), ramps=((0.1, 0.2, 0.3),))
    text = (
        "(Level(cells=(6, 4), degree=2, stabilised=False, grading=None, interfaces=(), "
        "seams=(Seam(height=0.5, side=-1),), is_rough=False), Parameter(first=1e-05), ['a'], None)"
    )
    identity = level, Renamed(1e-5), ["a"], None
    assert identity_text(identity) == text
    digest = hashlib.sha256(text.encode()).hexdigest()[:8]
    assert stage_name("branch", identity) == stage_name("branch", text) == f"branch-{digest}"


def test_an_object_with_no_stored_form_is_refused():
    with pytest.raises(TypeError, match="stored_form"):
        identity_text((1, object()))
