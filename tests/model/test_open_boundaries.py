"""Boundaries that rock passes through, against exact solutions."""

import numpy as np
import pytest
from building import model_of, plain
from meshing import grid, saved

import fem_convect as fc
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import CaseError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.validation import validate
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.compositions import Carrier
from fem_convect.timestepping.stepper import consistent

STILL = {"physics.rayleigh": 0, "initial.amplitude": 0, "mesh.degree": 2}
WALLS = {"boundaries.top": "no-slip", "boundaries.bottom": "no-slip"}
WEDGE = {"domain.shape": "annulus", "domain.wedge": 60}


def checked(settings, resolution=4):
    validate(model := model_of(plain(STILL | settings), resolution))
    return model


def flow(settings, resolution=4, method="mumps"):
    model = checked(settings, resolution)
    w = initial_vector(model, None)
    if model.structure.carried:
        w[model.layout.carried] = Carrier(model, None).now()
    w = consistent(System(model, method, flow_method=method), w)
    return model, w, model.layout.x, w[model.layout.velocity]


def steady(settings, resolution):
    model, w, *_ = flow(settings, resolution)
    return model, newton(System(model), w, 1e-10, 10).w


@pytest.mark.parametrize("method", ["mumps", "frontal", "fieldsplit", "matrix-free"])
def test_open_ends_whose_pressures_differ_give_poiseuille_flow(method):
    ends = {"boundaries.left": {"pressure": 6}, "boundaries.right": "open", "domain.size": [2, 1]}
    model, w, x, u = flow(WALLS | ends, method=method)
    assert u[:, 0] == pytest.approx(6 * x[:, 1] * (1 - x[:, 1]) / 4, abs=1e-6)
    assert model.extremes(w[model.layout.pressure]) == pytest.approx((0, 6), abs=1e-5)
    numbers = Diagnostics(model)(w)
    assert numbers["wall_work"] == pytest.approx(numbers["dissipation"], rel=1e-5)


@pytest.mark.parametrize("side", [{"normal_velocity": 1}, {"velocity": ["2 * x - 1", "free"]}])
def test_pure_shear_under_a_stress_free_top_has_the_pressure_of_its_stress(side):
    """σ_zz = 0, so p = 2 η ∂w/∂z."""
    model, w, x, u = flow({"boundaries.sides": side, "boundaries.top": "stress-free"})
    assert u == pytest.approx(2 * (x - [0.5, 0]) * [1, -1], abs=1e-9)
    assert w[model.layout.pressure] == pytest.approx(-4)


def test_a_traction_acts_on_the_components_that_are_free():
    top = {"velocity": ["free", 0], "traction": [3, 0]}
    model, _, x, u = flow(WALLS | {"boundaries.top": top, "boundaries.sides": "periodic"})
    assert u[:, 0] == pytest.approx(3 * x[:, 1], abs=1e-9)
    assert not model.boundary_conditions.fixes_pressure_level


def test_a_wall_with_no_traction_at_all_lets_the_layer_collapse():
    """With T = 1 everywhere the weight is −Ra. A whole traction of Ra × depth is hydrostatic."""
    hot = {"physics.rayleigh": 10, "heat.top": 1, "boundaries.bottom": "no-slip"}
    held = {"traction": ["10 * depth", 0], "hydrostatic": False}
    assert flow(hot | {"boundaries.right": held})[3] == pytest.approx(0, abs=1e-9)
    bare = flow(hot | {"boundaries.right": held | {"traction": [0, 0]}})[3]
    pushed = flow(hot | {"boundaries.right": {"traction": ["-10 * depth", 0]}})[3]
    assert np.abs(bare).max() > 0.1
    assert bare == pytest.approx(pushed, abs=1e-9)


@pytest.mark.parametrize("top", ["open", "stress-free", {"normal_velocity": "1 / r"}])
def test_rock_that_is_pumped_through_a_wedge_spreads_as_from_a_line_source(top):
    """u = 1/r. Where the top is free, σ_rr = 0 there, so p = −2/r²."""
    pumped = {"boundaries.bottom": {"normal_velocity": "-1 / r"}, "boundaries.top": top}
    model, w, x, u = flow(WEDGE | pumped, 6)
    assert u == pytest.approx(x / (x * x).sum(axis=1)[:, None], abs=3e-4)
    numbers = Diagnostics(model)(w)
    assert numbers["wall_work"] == pytest.approx(numbers["dissipation"], rel=1e-3)
    if isinstance(top, str):
        outer = model.geometry.inner_radius + 1
        assert w[model.layout.pressure] == pytest.approx(-2 / outer**2, abs=5e-3)


def test_open_sides_of_a_wedge_pass_the_flow_between_two_turning_cylinders():
    """A rigid rotation has no radial flow and no stress."""
    turning = {"velocity": ["-y", "x"]}
    settings = {"boundaries.top": turning, "boundaries.bottom": turning, "boundaries.sides": "open"}
    _, _, x, u = flow(WEDGE | settings)
    assert u == pytest.approx(x[:, ::-1] * [-1, 1], abs=2e-3)


@pytest.mark.parametrize("sides", ["open", "stress-free"])
@pytest.mark.parametrize("domain", [{"domain.size": [2, 1]}, WEDGE])
def test_a_cold_lid_over_a_dense_layer_rests_between_open_sides(domain, sides):
    """A column that lacked either weight would drive a flow of about Ra / 100.

    The dense layer is balanced to rounding, or in a wedge to the cells' shape.
    The lid is balanced as far as the mesh resolves it.
    """
    layered = {"physics.rayleigh": 1e5, "study.kind": "instantaneous", "boundaries.sides": sides}
    layered |= {"composition.dense": {"initial": "height < 0.3", "buoyancy": 0.8}}
    layered |= {"boundaries.bottom": "no-slip"} | domain
    lid = layered | {"initial.temperature": "erf(depth / 0.3) / erf(1 / 0.3)"}
    coarse, fine = (np.abs(flow(lid, cells)[3]).max() for cells in (8, 16))
    assert fine < min(coarse / 6, 1e5 * 1e-5)
    assert flow(layered, 8)[3] == pytest.approx(0, abs=1e5 * 1e-7)


def test_level_layers_rest_against_a_leaning_side_of_a_mesh_file(tmp_path):
    """The side's columns begin on the side itself, so they take the weight of their neighbours."""
    leaning = grid(8, 8, shape=lambda x: x + np.outer(x[:, 0] * (1 - x[:, 1]), [0.5, 0]))
    settings = {"domain.shape": "file", "domain.file": saved(leaning, tmp_path / "leaning.msh")}
    settings |= {"physics.rayleigh": 1e3, "initial.temperature": "depth^2", "mesh.degree": 3}
    settings |= {"boundaries.sides": "open", "boundaries.bottom": "no-slip"}
    assert flow(settings)[3] == pytest.approx(0, abs=1e3 * 1e-5)


def test_the_whole_pressure_under_a_dense_layer_is_its_weight():
    settings = {"composition.dense": {"initial": "depth < 0.5", "rayleigh": 8}}
    settings |= {"boundaries.top": "stress-free", "study.kind": "instantaneous"}
    model, w, *_ = flow(settings)
    model.variables()
    at_bottom = model.nodal_pressures(w)["pressure"][model.boundary_conditions.nodes["bottom"]]
    assert at_bottom == pytest.approx(4)


def test_a_stress_free_bottom_and_top_feel_only_the_anomaly():
    """A uniform excess of temperature lifts nothing, since the fluid below bears its mean."""
    settings = {"physics.rayleigh": 1e3, "initial.temperature": "1", "heat.top": "insulating"}
    settings |= {f"boundaries.{name}": "stress-free" for name in ("top", "bottom")}
    settings |= {"heat.bottom": "insulating", "boundaries.sides": "no-slip"}
    assert flow(settings)[3] == pytest.approx(0, abs=1e-8)


CHANNEL = {"boundaries.left": {"normal_velocity": -10}, "boundaries.right": "open"}
CHANNEL |= {"heat.top": "insulating", "heat.bottom": "insulating", "physics.internal_heating": 1}


def test_heated_rock_leaves_a_channel_at_the_exact_temperature():
    model, w = steady(CHANNEL | {"heat.left": 0}, 12)
    x = model.layout.x[:, 0]
    exact = x / 10 - (np.exp(10 * (x - 1)) - np.exp(-10)) / 100
    assert w[model.layout.temperature] == pytest.approx(exact, abs=1e-5)
    assert Diagnostics(model)(w)["heat_loss"] == pytest.approx(1)


def test_an_inflow_conducts_nothing_back_so_all_the_heat_leaves_with_the_rock():
    model, w = steady(CHANNEL | {"heat.sides": {"inflow": 0.5}}, 6)
    outlet = w[model.layout.temperature][model.boundary_conditions.nodes["right"]]
    assert outlet == pytest.approx(0.5 + 1 / 10)
    outflows = Diagnostics(model).flows.outflows(w)
    assert [*outflows["left"], *outflows["right"]] == pytest.approx([0, -5, -10, 0, 6, 10])
    assert Diagnostics(model)(w)["outflow_right"] == pytest.approx(10)
    assert Diagnostics(model)(w)["heat_loss"] == pytest.approx(1)


def test_parts_of_a_boundary_have_their_own_conditions():
    """The punch pushes in as much as leaves beside it. Half of the bottom gives all the heat."""
    top = [{"where": "abs(x - 0.5) < 0.25", "velocity": ["free", -1]}, "stress-free"]
    bottom = [{"where": "x < 0.5", "flux": 2}, "insulating"]
    model, w = steady({"boundaries.top": top, "heat.bottom": bottom, "mesh.grading": 0}, 4)
    x, rising = model.layout.x, w[model.layout.velocity[:, 1]]
    on_top = model.boundary_conditions.nodes["top"]
    assert rising[on_top & (abs(x[:, 0] - 0.5) < 0.251)] == pytest.approx(-1)
    assert rising[on_top & (x[:, 0] < 0.01)] > 0.5
    numbers = Diagnostics(model)(w)
    assert numbers["heat_flux_bottom"] == pytest.approx(1)
    assert numbers["wall_work"] == pytest.approx(numbers["dissipation"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"boundaries.sides": "open"}, "boundaries.sides: the flow is undetermined"),
        (WEDGE | {"boundaries.sides": "stress-free"}, "undetermined"),
        ({"boundaries.top": "stress-free", "boundaries.bottom": "open"}, "undetermined"),
        ({"boundaries.left": {"normal_velocity": -1}}, "net inflow of 1"),
        (CHANNEL, "boundaries.left, but has no temperature"),
        (
            CHANNEL | {"heat.left": 0, "composition.dye.initial": 0, "study.end_time": 1},
            "composition.dye needs its `inflow`",
        ),
        (
            {"boundaries.sides": "periodic", "boundaries.top": {"traction": [1, 0]}},
            "nothing resists",
        ),
        ({"boundaries.top": {"traction": [1]}}, "traction with 2 components"),
        ({"boundaries.top": {"velocity": [1, "free"], "traction": [1, 0]}}, "both the velocity"),
        ({"boundaries.top": [{"where": "x < 0.5", "condition": "open"}]}, "rest of the boundary"),
        ({"boundaries.top": ["open", "no-slip"]}, "top.0 needs a `where`"),
        ({"boundaries.top": [{"where": "x > 2", "condition": "open"}, "no-slip"]}, "no facet"),
        ({"boundaries.top": [{"where": "T > 2", "condition": "open"}, "no-slip"]}, "cannot depend"),
        ({"heat.left": {"inflow": 1}}, "no rock can enter"),
    ],
)
def test_conditions_that_cannot_hold_are_refused_with_their_cause(settings, message):
    kind = {"study.kind": "transient"} if "study.end_time" in settings else {}
    with pytest.raises(CaseError, match=message):
        checked(settings | kind)


def test_hot_rock_outside_warms_a_model_that_has_no_other_heat():
    cold = {"material.expansivity": 0, "heat.bottom": 0, "heat.outside": 1, "mesh.resolution": 4}
    sides = {"boundaries.left": {"pressure": 100}, "boundaries.right": "open"}
    steps = {"study.kind": "transient", "study.end_time": 0.01, "time.scheme": "split"}
    sim = fc.Simulation(plain(STILL | WALLS | cold | sides | steps))
    sim.advance(0.002)
    inflow = 100 / 12  # Poiseuille's, and little of its heat has yet reached the cold walls
    assert sim.diagnostics["mean_temperature"] == pytest.approx(inflow * 0.002, rel=0.1)


def test_a_flux_on_a_part_of_a_boundary_needs_rock_that_conducts():
    parts = [{"where": "x < 0.5", "flux": 1}, "insulating"]
    brief = {"study.kind": "transient", "study.end_time": 1}
    with pytest.raises(CaseError, match="conducts none"):
        plain(brief | {"material.conductivity": 0, "heat.bottom": parts})
