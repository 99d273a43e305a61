"""Compositions that touch or overlap, in Couette flow, whose answer is known."""

import h5py
import numpy as np
import pytest
from building import plain, solve

SHEAR = {
    "physics.rayleigh": 0,
    "boundaries.sides": "periodic",
    "boundaries.top": {"velocity": [1, 0]},
    "boundaries.bottom": "no-slip",
    "initial.amplitude": 0,
    "mesh.resolution": 8,
    "study.kind": "transient",
    "study.end_time": 1e-3,
    "study.mesh_error": False,
}
LOW, HIGH = "0.3 + 0.1 * cos(2 * pi * x)", "0.45 + 0.15 * sin(2 * pi * x)"
THREE = [f"height < {LOW}", f"(height >= {LOW}) * (height < {HIGH})"]
THREE += [f"(height >= {LOW}) * (height >= {HIGH})"]


def sheared(folder, rocks, settings=None, key="viscosity_contrast"):
    named = {f"composition.c{i}": {"initial": at, key: c} for i, (at, c) in enumerate(rocks)}
    return solve(plain(SHEAR | named | (settings or {})), folder).summary["final"]


@pytest.mark.long
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_rocks_of_one_viscosity_that_touch_shear_as_one(cell, tmp_path):
    """They are sheared for long enough that the particles misplace some mass."""
    rocks = [(f"height < {LOW}", 1e3), (f"height >= {LOW}", 1e3)]
    final = sheared(tmp_path, rocks, {"study.end_time": 0.3, "mesh.cell": cell})
    assert final["min_viscosity"] == pytest.approx(1e3, rel=1e-6)
    assert final["rms_velocity"] == pytest.approx(3**-0.5, rel=1e-6)


@pytest.mark.long
def test_three_rocks_that_meet_shear_as_one(tmp_path):
    final = sheared(tmp_path, [(at, 100) for at in THREE], {"study.end_time": 0.3})
    assert final["min_viscosity"] == pytest.approx(100, rel=1e-3)
    assert max(abs(final[f"drift_c{i}"]) for i in range(3)) < 1e-10


def test_two_plates_that_touch_above_other_rock_leave_no_gap(tmp_path):
    """Their upright seams are inside cells, and the mass that is put back must not open them."""
    wavy, west = "(height > 0.45 + 0.1 * sin(2 * pi * x))", "(0.17 < x < 0.71)"
    rocks = [(f"{wavy} * {west}", 1e3), (f"{wavy} * (1 - {west})", 1e3)]
    sheared(tmp_path, rocks, {"study.end_time": 0.1})
    with h5py.File(tmp_path / "fields.h5") as fields:
        within = fields["viscosity"][:][fields["points"][:, 1] > 0.85]
    np.testing.assert_allclose(within, 1e3, rtol=1e-6)


@pytest.mark.parametrize(
    ("rocks", "layers"),
    [
        ([("height < 0.5", 10), ("height >= 0.5", 1e3)], [(0.5, 10), (0.5, 1e3)]),
        ([("height < 0.75", 10), ("height < 0.25", 5)], [(0.25, 50), (0.5, 10), (0.25, 1)]),
        ([(f"height < {LOW}", 100), (f"height < {LOW}", 0.01)], [(1, 1)]),
    ],
    ids=["unlike", "nested", "cancelling"],
)
def test_layers_resist_in_series_and_contrasts_multiply_where_they_overlap(rocks, layers, tmp_path):
    stress = 1 / sum(thickness / viscosity for thickness, viscosity in layers)
    assert sheared(tmp_path, rocks)["dissipation"] == pytest.approx(stress, rel=1e-3)


def test_rocks_of_one_yield_stress_that_touch_yield_as_one(tmp_path):
    law = {"viscosity.law": "viscoplastic", "viscosity.yield_stress": 0.1}
    rocks = [(f"height < {LOW}", 30), (f"height >= {LOW}", 30)]
    final = sheared(tmp_path, rocks, law, "yield_contrast")
    # Tosi et al. 2015, equations 6 and 8, at the strain rate of simple shear.
    assert final["dissipation"] == pytest.approx(2 / (1 + 1 / (1e-3 + 3 * 2**0.5)), rel=1e-6)


@pytest.mark.long
def test_solutions_of_one_viscosity_that_touch_shear_as_one(tmp_path):
    named = {f"composition.c{i}.diffusivity": 0.1 for i in range(2)}
    rocks = [(f"height < {LOW}", 100), (f"height >= {LOW}", 100)]
    assert sheared(tmp_path, rocks, named)["dissipation"] == pytest.approx(100, rel=1e-3)
