"""Regions inside whose velocity is given, and meshes that follow the ends of parts."""

import numpy as np
import pytest
from building import cli, model_of, plain, solve, summary_of
from model.test_open_boundaries import STILL, WEDGE, checked, flow, steady

import fem_convect as fc
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import CaseError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.shapes import geometry_of
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.stepper import consistent

PERIODIC = {"boundaries.sides": "periodic", "boundaries.top": "no-slip"}
PERIODIC |= {"boundaries.bottom": "no-slip"}


def region(where, *velocity):
    return {"where": where, "velocity": [*velocity]}


@pytest.mark.parametrize("method", ["mumps", "frontal", "fieldsplit", "matrix-free"])
def test_a_plate_that_moves_between_two_walls_shears_both_compartments(method):
    plate = {"boundaries.interior": [region("0.3 < y < 0.45", 2, 0)]}
    model, w, x, u = flow(PERIODIC | plate, 5, method)
    assert u[:, 0] == pytest.approx(np.interp(x[:, 1], [0, 0.3, 0.45, 1], [0, 2, 2, 0]), abs=1e-6)
    assert w[model.layout.pressure] == pytest.approx(0, abs=1e-5)
    numbers = Diagnostics(model)(w)
    assert numbers["wall_work"] == pytest.approx(4 / 0.3 + 4 / 0.55, rel=1e-6)


@pytest.mark.long
def test_two_ranks_find_the_same_compartments(tmp_path):
    settings = STILL | PERIODIC | {"boundaries.interior": [region("0.3 < y < 0.45", 2, 0)]}
    settings |= {"study.kind": "instantaneous", "mesh.resolution": 6, "solver.ranks": "all"}
    (tmp_path / "case.toml").write_text(plain(settings).to_toml())
    done = cli(tmp_path / "case.toml", "--output", tmp_path / "two", ranks=2)
    assert done.returncode == 0, done.stderr
    speed = summary_of(tmp_path / "two")["diagnostics"]["rms_velocity"]
    assert speed == pytest.approx(2 * (0.15 + 0.85 / 3) ** 0.5)


@pytest.mark.long
def test_van_keken_s_wedge_is_within_a_kelvin_at_degree_2():
    """Case 1c of van Keken et al. 2008, against the paper's code from Michigan."""
    model = model_of(fc.load("wedge-1c", {"mesh.degree": 2}), 1)
    system = System(model)
    w = newton(system, consistent(system, initial_vector(model, None)), 1e-9, 10).w
    numbers = Diagnostics(model)(w)
    found = [numbers[name] for name in ("corner", "slab", "wedge")]
    assert found == pytest.approx([387.84, 503.13, 852.92], abs=1)
    assert numbers["energy_imbalance"] < 1e-9


def test_a_region_may_hold_one_component():
    plate = {"boundaries.interior": [region("y > 0.6", 3, "free")], "boundaries.top": "free-slip"}
    model, _, x, u = flow(PERIODIC | plate)
    assert u == pytest.approx(np.interp(x[:, 1], [0, 0.6], [0, 3])[:, None] * [1, 0], abs=1e-8)
    assert not model.free_motions


def test_heat_is_carried_at_each_side_s_own_velocity_across_a_fault():
    """Two plates that slide past each other. Each brings in T = 0, and carries out its heating."""
    plates = [region("y > 0.5", 400, 0), region("y < 0.5", 800, 0)]
    settings = {"boundaries.interior": plates, "boundaries.sides": "stress-free"}
    settings |= {"heat.top": "insulating", "heat.bottom": "insulating", "heat.left": {"inflow": 0}}
    model, w = steady(settings | {"material.heating": "400 + 400 * (y < 0.5)"}, 4)
    x = model.layout.x[:, 0]
    assert w[model.layout.temperature] == pytest.approx(x, abs=5e-3)


@pytest.mark.parametrize("where", ["abs(y - x) > 0.07", "sin(27 * x + 3 * y) * sin(23 * y) > -0.3"])
def test_pockets_of_a_cell_or_two_move_with_the_region_round_them(where):
    settings = {"boundaries.interior": [region(where, 1, 2)], "mesh.grading": 0}
    settings |= {f"boundaries.{name}": "stress-free" for name in ("top", "bottom", "sides")}
    assert flow(settings, 12)[3] / [1, 2] == pytest.approx(1, abs=1e-6)


def test_a_velocity_inside_may_change_in_time(tmp_path):
    settings = STILL | PERIODIC | {"boundaries.interior": [region("0.4 < y < 0.6", "3 * time", 0)]}
    settings |= {"study.kind": "transient", "study.end_time": 1, "study.mesh_error": False}
    series = solve(plain(settings | {"mesh.resolution": 4}), tmp_path).table("timeseries")
    assert series["rms_velocity"] == pytest.approx(3 * series["time"] * (0.2 + 0.8 / 3) ** 0.5)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([region("y > 0.5", 1, 0)], "carries rock through boundaries.sides, which is closed"),
        ([region("y > 2", 1, 0)], "no cell"),
        ([region("y > 0.5", 1)], "2 components"),
        ([region("(0.3 < x < 0.7) * (0.3 < y < 0.7)", "x", 0)], "no way out"),
        (
            [
                region("(0.2 < x < 0.5) * (0.1 < y < 0.9)", 1, 0),
                region("(0.5 < x < 0.8) * (0.1 < y < 0.9)", -1, 0),
            ],
            "no way out",
        ),
    ],
)
def test_regions_that_cannot_move_so_are_refused(regions, message):
    with pytest.raises(CaseError, match=message):
        checked({"boundaries.interior": regions}, 12)


@pytest.mark.parametrize("resolution", [4, 7, 30])
def test_the_mesh_has_lines_at_the_ends_of_parts(resolution):
    top = [{"where": "abs(x - 0.5) < 0.0556", "condition": "no-slip"}, "free-slip"]
    left = [{"where": "depth < 0.123", "condition": 0}, "insulating"]
    disc = [region("(x - 0.5)^2 + (y - 0.5)^2 < 0.09", 0, 0)]
    settings = {"boundaries.top": top, "heat.left": left, "boundaries.interior": disc}
    geometry = geometry_of(plain(settings))
    level = geometry.level(resolution, 2)
    assert np.concatenate(level.cuts) == pytest.approx([0.4444, 0.5556, 0.877])
    for edges, cuts in zip(geometry.edges(level), level.cuts, strict=True):
        assert np.abs(edges[:, None] - cuts).min(axis=0) == pytest.approx(0, abs=1e-12)
        assert np.diff(edges).min() > 0.1 / resolution


def test_no_branch_stretches_a_domain_whose_parts_would_stretch_with_it():
    top = [{"where": "x < 0.3", "condition": "no-slip"}, "free-slip"]
    study = {"study.kind": "branches", "study.parameter": "domain.size.0", "study.range": [1, 2]}
    with pytest.raises(CaseError, match="moves a jump"):
        fc.load({"boundaries.top": top} | study)


def test_a_part_of_a_wedge_s_top_has_its_exact_area():
    top = [{"where": "theta < 0.4", "flux": -1}, "insulating"]
    model, w = steady(WEDGE | {"heat.top": top}, 4)
    assert Diagnostics(model)(w)["heat_flux_top"] == pytest.approx(0.4 / (np.pi / 3), rel=1e-5)
