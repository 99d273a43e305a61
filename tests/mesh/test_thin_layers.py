"""Ramps and jumps that are thinner than a cell, against conduction and shear in one dimension."""

import h5py
import numpy as np
import pytest
from building import model_of, plain, solve, summary_of

from fem_convect.diagnostics.property_error import property_errors
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.conduction import conduction

DEPTH = (np.arange(1_000_000) + 0.5) / 1e6
LAYER, LAYER_VALUES = "exp(-((depth - 0.37) / 0.001)^2)", np.exp(-(((DEPTH - 0.37) / 0.001) ** 2))
STILL = {"physics.rayleigh": 1, "domain.size": [0.5, 1]}
SHEAR = {"physics.rayleigh": 0, "initial.amplitude": 0, "boundaries.bottom": "no-slip"}
SHEAR |= {"boundaries.sides": "periodic", "boundaries.top": {"velocity": [1, 0]}}
SHEAR |= {"domain.size": [0.5, 1]}
BRIEF = {"study.kind": "transient", "study.end_time": 1e-4, "study.mesh_error": False}
AT_THE_TOP = {"depth": [0, 0.002, 1], "values": [0.1, 1, 1]}
WITHIN = {"depth": [0, 0.5, 0.504, 1], "values": [1, 1, 5, 5]}


def in_series(values):
    return 1 / np.mean(1 / values)


def found(settings, name, folder):
    summary = solve(plain(settings), folder).summary
    return summary["diagnostics"][name], summary["errors"][name], summary["resolved"]


@pytest.mark.parametrize(
    ("settings", "exact"),
    [
        ({"material.conductivity": AT_THE_TOP}, 1 / (0.998 + 0.002 * np.log(10) / 0.9)),
        (
            {"material.conductivity": WITHIN, "mesh.resolution": 12},
            1 / (0.5 + 0.001 * np.log(5) + 0.496 / 5),
        ),
        ({"material.conductivity": f"1 - 0.9 * {LAYER}"}, in_series(1 - 0.9 * LAYER_VALUES)),
        ({"material.heating": f"1000 * {LAYER}"}, 1 + np.pi**0.5 * (1 - 0.37)),
    ],
    ids=["at the top", "within", "insulating layer", "heated layer"],
)
def test_heat_is_conducted_through_a_thin_layer(settings, exact, tmp_path):
    flux, error, is_resolved = found(STILL | settings, "heat_flux_top", tmp_path)
    assert abs(flux - exact) < min(error, 1e-4 * exact)
    assert error < 3e-4 * exact
    assert is_resolved


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "viscosity"),
    [
        (
            {"viscosity.formula": "15.5 + 14.5 * tanh((depth - 0.23) / 0.001)"},
            15.5 + 14.5 * np.tanh((DEPTH - 0.23) / 0.001),
        ),
        (
            {"material.viscosity": "1 - 0.999 * (abs(y - 0.4) < 0.0005)"},
            1 - 0.999 * (abs(DEPTH - 0.6) < 0.0005),
        ),
    ],
    ids=["ramp in a law", "weak sheet"],
)
def test_shear_across_a_thin_layer_has_one_stress(settings, viscosity, tmp_path):
    dissipation, error, _ = found(SHEAR | settings, "dissipation", tmp_path)
    assert abs(dissipation - in_series(viscosity)) < error < 1e-3 * dissipation
    with h5py.File(tmp_path / "fields.h5") as fields:
        np.testing.assert_allclose(fields["stress"], dissipation, rtol=1e-3)


@pytest.mark.long
def test_a_ring_is_fitted_to_a_ramp_in_its_radius(tmp_path):
    ring = {"domain.shape": "annulus", "domain.wedge": 45, "mesh.resolution": 18}
    rock = {"physics.rayleigh": 1, "material.conductivity": "min(1, 0.1 + 450 * abs(r - 1.8))"}
    flux, error, _ = found(ring | rock, "heat_flux_top", tmp_path)
    radius = 1 / 0.45 - DEPTH
    exact = 0.45 * in_series(radius * np.minimum(1, 0.1 + 450 * abs(radius - 1.8)))
    assert abs(flux - exact) < error < 1e-3


@pytest.mark.parametrize(
    ("settings", "exact"),
    [
        ({"material.conductivity": "1 + 100 * exp(-((x - 0.21) / 3e-4)^2)"}, 1 + 0.06 * np.pi**0.5),
        (
            {"material.conductivity": f"1 - 0.99 * {LAYER}", "domain.size": [0.5, 0.5, 1]},
            in_series(1 - 0.99 * LAYER_VALUES),
        ),
    ],
    ids=["upright", "three dimensions"],
)
@pytest.mark.long
def test_a_layer_that_no_mesh_is_fitted_to_shows_in_the_error(settings, exact, tmp_path):
    flux, error, is_resolved = found(
        STILL | {"mesh.resolution": 6} | settings, "heat_flux_top", tmp_path
    )
    assert abs(flux - exact) < error < 0.5
    assert not is_resolved
    assert any("material.conductivity" in text for text in summary_of(tmp_path)["warnings"])


@pytest.mark.parametrize(
    "viscosity", ["exp(5 * depth) * (2 + sin(3 * x))", "1 + 29 * (depth > 0.23)"]
)
def test_a_property_that_the_mesh_follows_adds_no_error(viscosity):
    model = model_of(plain({"material.viscosity": viscosity}), 16)
    assert property_errors(model, conduction(model))["material.viscosity"] < 1e-7


@pytest.mark.parametrize("cells", [2, 3, 7, 12, 50])
def test_a_mesh_keeps_its_cells_and_has_edges_at_a_ramp_and_at_a_jump(cells):
    rock = {"material.conductivity": WITHIN, "material.viscosity": "1 + 29 * (depth > 0.23)"}
    geometry = geometry_of(plain(rock))
    edges = geometry.edges(geometry.level(cells, 2))[-1]
    assert (len(edges), edges[0], edges[-1]) == (cells + 1, 0, pytest.approx(1))
    assert np.diff(edges).min() > 0
    if cells >= 7:
        assert np.abs(1 - edges[:, None] - [0.23, 0.5, 0.504]).min(axis=0).max() < 1e-8


STEP = {"depth": [0, 0.5, 0.5, 1], "values": [100, 100, 1, 1]}
CUBE = {"domain.size": [0.5, 0.5, 1], "boundaries.top": {"velocity": [1, 0, 0]}}


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"material.viscosity": "1 + 99 * (depth <= 0.5)"},
        {"material.viscosity": "1 + 99 * (depth > 0.5)"},
        {"material.viscosity": STEP, "mesh.cell": "triangle"},
        {"viscosity.formula": "1 + 99 * (height < 0.5)"},
        pytest.param(
            {"material.viscosity": "1 + 99 * (z > 0.5)", "mesh.resolution": 4} | CUBE,
            marks=pytest.mark.long,
        ),
        {"composition.lid": {"initial": "height > 0.5", "viscosity_contrast": 100}},
    ],
    ids=["stiff above", "stiff below", "table", "law", "three dimensions", "composition"],
)
def test_couette_flow_has_one_stress_on_both_sides_of_a_jump(settings, tmp_path):
    result = solve(plain(SHEAR | BRIEF | {"mesh.resolution": 8} | settings), tmp_path)
    profiles, stress = result.table("profiles"), 1 / (0.5 + 0.5 / 100)
    with h5py.File(tmp_path / "fields.h5") as file:
        fields = {name: values[:] for name, values in file.items()}
    for each in (profiles, fields):
        np.testing.assert_allclose(each["stress"], stress, rtol=1e-6)
    # Where particles meet, a node takes the mean of its cells.
    for each in (profiles,) if "lid" in fields else (profiles, fields):
        assert set(each["viscosity"].round(6)) == {1, 100}
        np.testing.assert_allclose(2 * each["viscosity"] * each["strain_rate"], stress, rtol=1e-6)


@pytest.mark.long
def test_a_jump_within_a_cell_leaves_no_spike_of_stress(tmp_path):
    """Three cells are too few to be fitted to it."""
    rock = {"material.viscosity": "1 + 99 * (depth > 0.41)", "mesh.resolution": 3}
    result = solve(plain(SHEAR | BRIEF | rock), tmp_path)
    profiles = result.table("profiles")
    np.testing.assert_allclose(profiles["stress"], result.summary["final"]["dissipation"], 1e-6)
    np.testing.assert_allclose(profiles["viscosity"], 1 + 99 * (profiles["height"] < 0.59))


@pytest.mark.long
def test_shear_in_a_ring_has_one_torque_on_both_sides_of_a_jump(tmp_path):
    ring = {"domain.shape": "annulus", "physics.rayleigh": 0, "initial.amplitude": 0}
    ring |= {"boundaries.bottom": "no-slip", "boundaries.top": {"velocity": ["-y", "x"]}}
    rock = {"material.viscosity": "1 + 99 * (depth <= 0.5)", "mesh.resolution": 8}
    profiles = solve(plain(ring | rock | BRIEF), tmp_path).table("profiles")
    inner = 0.55 / 0.45
    a, b, c = (inner + np.array([0, 0.5, 1])) ** -2
    torque = profiles["stress"] * (inner + profiles["height"]) ** 2
    np.testing.assert_allclose(torque, 2 / (a - b + (b - c) / 100), rtol=0.03)
    assert set(profiles["viscosity"].round(6)) == {1, 100}


@pytest.mark.long
def test_an_onset_under_an_upright_layer_has_an_error_that_covers_it(tmp_path):
    """The sheet conducts where the roll's temperature peaks, so that the onset rises."""
    rock = {"material.conductivity": "1 + 30 * exp(-((x - 0.02) / 3e-4)^2)", "mesh.resolution": 12}
    summary = solve(
        plain(rock | {"study.kind": "onset", "study.range": [600, 1000]}), tmp_path
    ).summary
    # To first order: its conductance, times the mode's share of upright conduction there.
    exact = 8 * np.pi**4 * (1 + 30 * 3e-4 * np.pi**0.5 * np.cos(0.02 * np.pi) ** 2)
    assert abs(summary["critical_value"] - exact) < summary["errors"]["critical_value"] < 100


@pytest.mark.long
def test_a_probe_finds_the_vorticity_of_its_own_side_of_a_jump(tmp_path):
    probes = {
        name: {"quantity": "vorticity", "at": [0.3, y]} for name, y in [("a", 0.47), ("b", 0.53)]
    }
    rock = {"material.viscosity": "1 + 99 * (height > 0.5)", "mesh.resolution": 8}
    final = solve(plain(SHEAR | BRIEF | rock | {"diagnostics.probes": probes}), tmp_path).summary[
        "final"
    ]
    stress = 1 / (0.5 + 0.5 / 100)
    assert [final["a"], final["b"]] == pytest.approx([-stress, -stress / 100])


@pytest.mark.parametrize("heat", [{}, {"heat.top": {"flux": -1}, "heat.bottom": {"flux": 1}}])
def test_conduction_is_found_through_the_thinnest_cells(heat):
    rock = {"material.conductivity": "1 + 0.28 * exp(-((height - 0.6) / 1.2e-5)^2)"}
    model = model_of(plain(STILL | rock | heat), 32)
    temperature = conduction(model)[model.layout.temperature]
    np.testing.assert_allclose(temperature, 1 - model.layout.x[:, 1], atol=1e-5)
