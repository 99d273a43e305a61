"""Friction that feels a smoothed pressure, and what the result of a brittle model says."""

from math import cos, radians, sin

import numpy as np
import pytest
from building import model_of, solve

import fem_convect
from fem_convect.case import settings_of
from fem_convect.case.tectonics import is_tectonic
from fem_convect.convergence.predictability import predictability
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import PRESSURE, Part
from fem_convect.model.smooth_pressure import SmoothPressure

TIMED = {"study.kind": "transient", "study.end_time": "1000 yr"}


def with_pressure(model, of_place):
    layout = model.layout
    own, linear = (model.geometry.lagrange(k) for k in (model.level.degree - 1, 1))
    x = linear.tabulate(0, own.points)[0, :, :, 0] @ layout.resting_cells[:, : linear.dim]
    (w := np.zeros(layout.size))[layout.dofs(Part.of(PRESSURE))] = of_place(x[..., 0], x[..., 1])
    return w


@pytest.mark.parametrize("mesh", [{}, {"degree": 3}, {"cell": "triangle"}])
def test_smoothing_keeps_a_linear_pressure_on_a_graded_mesh(mesh):
    model = model_of(fem_convect.load({"mesh": mesh}), 4)
    w = with_pressure(model, lambda x, y: 1 + 2 * x - 3 * y)
    assert SmoothPressure(model.layout)(w) == pytest.approx(w, abs=1e-12)


def test_smoothing_removes_a_chequerboard_from_all_but_the_corners():
    model = model_of(fem_convect.load({"mesh": {"grading": 0}}), 4)
    w = with_pressure(model, lambda x, y: np.cos(4 * np.pi * x) * np.cos(4 * np.pi * y))
    assert (np.abs(SmoothPressure(model.layout)(w)) > 1e-12).sum() <= 4


@pytest.mark.long
def test_a_search_that_is_given_up_ends_in_a_result_that_says_how_true_it_is(tmp_path):
    settings = {"parameters.rate": -2e-15, "mesh.resolution": 8, "study.mesh_error": True}
    true = solve("shear-bands", tmp_path / "true", settings | {"study.mesh_error": False}).summary
    found = solve("shear-bands", tmp_path / "cut", settings | {"solver.max_iterations": 12}).summary
    assert not any("smoothed" in each for each in true["warnings"])
    assert any("smoothed" in each for each in found["warnings"])
    for name in ("rms_velocity", "dissipation"):
        gap = abs(found["diagnostics"][name] - true["diagnostics"][name])
        assert gap < found["errors"][name]


@pytest.mark.long
def test_a_layer_yields_in_time_at_the_closed_form_and_no_convection_is_named(tmp_path):
    settings = {"parameters.pull": -1, "mesh.resolution": 4, "viscosity.friction_angle": 20}
    result = solve("uniform-yield", tmp_path, settings | TIMED)
    summary, sine = result.summary, sin(radians(20))
    wanted = (40 * cos(radians(20)) + 135 * sine) / (1 - sine)
    assert summary["final"]["stress_in_MPa"] == pytest.approx(wanted, rel=1e-3)
    assert summary["steps"] < 100
    assert (summary["lid"], summary.get("pattern"), summary["warnings"]) == ("", None, [])


@pytest.mark.long
def test_a_band_with_no_damper_is_warned_of(tmp_path):
    result = solve("shear-bands", tmp_path, {"viscosity.damper": 0, "mesh.resolution": 8})
    assert any("do not converge" in each for each in result.summary["warnings"])


def test_convection_between_open_sides_is_still_convection():
    def is_so(**boundaries):
        tables = {"boundaries": {"bottom": "no-slip", "right": "open", **boundaries}}
        return is_tectonic(settings_of(fem_convect.load(tables | {"heat": {"left": 0.5}})))

    assert not is_so(left="open")
    assert is_so(left={"normal_velocity": -1})


def test_elastic_rock_refuses_a_tolerance_that_it_would_ignore():
    more = {"viscosity.shear_modulus": "30 GPa", "solver.yield_tolerance": 1e-3}
    with pytest.raises(CaseError, match="elastic"):
        fem_convect.load("uniform-yield", TIMED | more)


@pytest.mark.long
def test_the_flicker_of_bands_with_no_damper_does_not_hold_the_steps_down():
    """The side moves by a cell in 250,000 years, so steps of a year or two would never do."""
    salt = {"initial": "depth > 8 * km", "inflow": "initial", "viscosity": {"formula": "1e19 Pa s"}}
    tables = {
        "units": {"density": "2500 kg/m3", "gravity": "9.81 m/s2", "viscosity": "1e21 Pa s"},
        "domain": {"size": ["40 km", "10 km"]},
        "viscosity": {
            **{"formula": "1e24 Pa s", "friction_angle": 35, "cohesion": "10 MPa"},
            "weakening": {"strain": [0.05, 0.5], "cohesion": 0.2, "friction": 0.5},
        },
        "composition": {"salt": salt | {"material": {"density": "2200 kg/m3"}}},
        "boundaries": {
            **{"top": "free-surface", "bottom": "no-slip"},
            "left": {"normal_velocity": "-0.5 cm/yr"},
        },
        "mesh": {"resolution": 8},
        "study": {"kind": "transient", "end_time": "0.4 Myr"},
    }
    sim = fem_convect.Simulation(case := fem_convect.load(tables))
    for _ in range(10):
        sim.step()
    assert sim.time > 100 / 4e5 * case["study.end_time"]


def test_the_flicker_of_the_solves_is_not_taken_for_chaos():
    time = np.linspace(0, 1, 81)
    fine = {"time": time, "rms_velocity": 1 - 0.02 * time}
    flicker = 2e-3 * (-1) ** np.arange(81)
    coarse = {"time": time, "rms_velocity": fine["rms_velocity"] + flicker}
    coarse["rms_velocity"] += 0.05 * np.sin(12 * time) * (time > 0.2)
    assert predictability(coarse, fine, 13, noise=3e-3).horizon == np.inf
    swinging = {"time": time, "rms_velocity": 1 + 0.2 * np.sin(50 * time)}
    assert predictability(swinging, fine, 13, noise=3e-3).horizon < 1
