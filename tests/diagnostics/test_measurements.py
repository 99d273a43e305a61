"""Means over regions, probes in every domain, stresses, and the table of the top."""

import math

import numpy as np
import pytest
from building import model_of, plain, solve
from meshing import MESHES

from fem_convect.case.case import check_runnable
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import CaseError
from fem_convect.initial_conditions.initial_state import initial_vector

UNITS = {"depth": 1e6, "density": 4000, "gravity": 10, "temperature_drop": 1000}
UNITS |= {"thermal_expansivity": 2.5e-5, "thermal_diffusivity": 1e-6}
UNITS = {f"units.{key}": value for key, value in UNITS.items()}
ONCE = {"study.kind": "instantaneous", "initial.amplitude": 0}
BRIEF = {"study.kind": "transient", "study.end_time": 0.1}
#: Its flow has the stream function A sin(πx) sin(πy), with an upward speed of Ra / 4π² at most.
WAVE = ONCE | {"physics.rayleigh": 100, "initial.temperature": "cos(pi * x) * sin(pi * y)"}
RISE = 100 / (4 * math.pi**2)


def at_time_0(settings, resolution=4):
    model = model_of(plain({"initial.amplitude": 0} | settings), resolution)
    return Diagnostics(model)(initial_vector(model, None))


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_means_over_regions_whose_edges_cut_cells(cell):
    means = {
        "upper": ({"of": "T", "where": "depth < 0.23"}, 0.115),
        "warm": ({"of": "depth^2", "where": "T > 0.77"}, (1 - 0.77**3) / 3 / 0.23),
        "share": ({"of": "T > 0.77"}, 0.23),
        "disc": ({"of": "(x - 0.4)^2", "where": "(x - 0.4)^2 + (y - 0.5)^2 < 0.09"}, 0.09 / 4),
        "sheet": ({"of": "T", "where": "abs(depth - 0.41) < 1e-4 and x > 0.3"}, 0.41),
        "rooted": ({"of": "(x - 0.3)^2.0001 / (x - 0.3)^2.0001", "where": "x > 0.3"}, 1),
    }
    given = {name: mean for name, (mean, _) in means.items()}
    given["none"] = {"of": "T", "where": "T > 2"}
    found = at_time_0({"diagnostics.means": given, "mesh.cell": cell}, 8)
    assert {name: found[name] for name in means} == pytest.approx(
        {name: value for name, (_, value) in means.items()}, rel=1e-5
    )
    assert math.isnan(found["none"])


def test_probes_and_a_mean_in_an_annulus():
    """Conduction between the radii 1 and 2 has T = ln(2/r) / ln 2."""
    probes = {
        "named": {"quantity": "temperature", "at": {"longitude": "30°", "depth": "400 km"}},
        "listed": {"quantity": "T_si", "at": ["0 km", "1600 km"]},
        "flux": {"quantity": "heat-flux", "at": [40]},
        "level": {"quantity": "mean-temperature", "at": [0.6]},
    }
    settings = UNITS | {"domain.shape": "annulus", "domain.wedge": 90, "domain.radius_ratio": 0.5}
    settings |= {"diagnostics.probes": probes, "physics.surface_temperature": "300 K"}
    settings["diagnostics.means"] = {"radius": {"of": "r", "where": "depth < 370 * km"}}
    found, inside = at_time_0(settings, 8), math.log2(2 / 1.6)
    wanted = {"named": inside, "listed": 300 + 1000 * inside, "level": inside}
    wanted |= {"flux": 1 / (2 * math.log(2)), "radius": 2 / 3 * (8 - 1.63**3) / (4 - 1.63**2)}
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=1e-4)


@pytest.mark.long
def test_the_stresses_and_the_top_of_one_wave_with_errors_and_in_si(tmp_path):
    probes = {name: {"quantity": name, "at": [0.2, 0.3]} for name in ("stress_yy", "stress")}
    probes["relief"] = {"quantity": "topography", "at": ["200 km"]}
    settings = {"diagnostics.probes": probes, "diagnostics.fields": ["stress_xx"]}
    settings |= {"diagnostics.means": {"up": {"of": "vertical_velocity", "where": "x < 0.23"}}}
    settings["mesh.tolerance"] = 1e-7  # of u_rms, which converges at twice the order of a stress
    result = solve(plain(WAVE | UNITS | settings), tmp_path)
    # The top is pressed by the pressure Ra / 2π and by the viscous stress, which is as much.
    relief = 2.5e-5 * 1000 * 1e6 / math.pi
    wanted = {
        "stress_yy": (
            tension := 2 * math.pi * RISE * math.cos(0.2 * math.pi) * math.cos(0.3 * math.pi)
        ),
        "stress": tension,  # as there is no shear
        "relief": relief * math.cos(0.2 * math.pi),
        "up": RISE * 2 / math.pi * math.sin(0.23 * math.pi) / (0.23 * math.pi),
    }
    for name, value in wanted.items():
        error = result.summary["errors"][name]
        assert result.diagnostics[name] == pytest.approx(value, abs=error)
        assert error < 2e-3 * max(abs(value), RISE)
    in_si = result.summary["dimensional"]
    assert in_si["stress_yy_MPa"] == pytest.approx(wanted["stress_yy"] * 10, rel=1e-3)
    assert "up_cm_per_yr" in result.summary["dimensional_errors"]
    top, mesh = result.table("surface"), result.mesh()
    assert top["topography_m"] == pytest.approx(relief * np.cos(math.pi * top["x"]), abs=2)
    x, y = math.pi * mesh.points.T[:2]
    assert mesh["stress_xx"] == pytest.approx(-2 * math.pi * RISE * np.cos(x) * np.cos(y), abs=0.05)
    assert len(result.figure("surface").axes) == 2


@pytest.mark.long
@pytest.mark.parametrize("self_gravitation", [False, True])
def test_the_top_of_an_annulus_agrees_with_its_maps(self_gravitation, tmp_path):
    probes = {name: {"quantity": name, "at": [20]} for name in ("topography", "geoid")}
    settings = UNITS | ONCE | {"domain.shape": "annulus", "domain.wedge": 90, "mesh.resolution": 8}
    settings |= {"initial.temperature": "cos(2 * theta) * sin(pi * depth)"}
    settings |= {"physics.self_gravitation": self_gravitation, "study.mesh_error": False}
    settings |= {"diagnostics.surface": True, "diagnostics.probes": probes}
    result = solve(plain(settings), tmp_path)
    for probe, name in (("geoid", "geoid"), ("topography", "topography_top")):
        drawn = result.map(name)
        assert result.diagnostics[probe] == pytest.approx(
            np.interp(20, drawn.longitude, drawn.values), rel=1e-3
        )
    top = result.table("surface")
    assert top["topography_m"] == pytest.approx(
        np.interp(top["longitude"], drawn.longitude, drawn.values), abs=1e-3 * drawn.values.max()
    )


@pytest.mark.long
def test_a_probe_and_the_top_of_a_mesh_from_a_file():
    probes = {"flux": {"quantity": "heat-flux", "at": [0.3]}}
    probes["inside"] = {"quantity": "T^2", "at": [0.3, 0.4]}
    settings = {"domain.shape": "file", "domain.file": MESHES / "plain.msh"}
    found = at_time_0(settings | {"diagnostics.probes": probes})
    assert [found["flux"], found["inside"]] == pytest.approx([1, 0.36])


def probe(quantity, at):
    return {"diagnostics.probes": {"p": {"quantity": quantity, "at": at}}}


def mean(name="m", **given):
    return {"diagnostics.means": {name: {"of": "T"} | given}}


def test_a_mean_or_a_probe_that_has_no_value_is_warned_of(tmp_path):
    settings = ONCE | mean(of="1 / (x - x)") | probe("sqrt(T - 2)", [0.5, 0.5])
    warnings = solve(plain(settings | {"mesh.resolution": 4}), tmp_path).summary["warnings"]
    assert [each[0] for each in warnings if "has no value" in each] == ["m", "p"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (mean(of="Temperature"), 'Did you mean "temperature"'),
        (mean(where="depth > 1.5"), "holds nowhere"),
        (UNITS | mean(where="depth < 660"), r"write \(depth / km\)"),
        (UNITS | mean(where="depth < 660 km"), r'write "\* km"'),
        (mean("rms_velocity"), "taken by a standard result"),
        (probe("heatflux", [0.5]), 'Did you mean "heat-flux"'),
        (probe("stress_xz", [0.5, 0.5]), "stress_xz"),
        (probe("temperature", [500, 0.5]), "fractions of the box"),
        (UNITS | probe("temperature", ["1500 km", 0.5]), "outside the domain"),
        (probe("temperature", {"longitude": 3, "depth": 0.5}), "needs x, and one of depth"),
        ({"domain.shape": "annulus"} | probe("temperature", [0.5, 0.5]), "outside the domain"),
        (
            {"domain.shape": "annulus", "domain.wedge": 90} | probe("heat-flux", [120]),
            "outside the domain",
        ),
        ({"diagnostics.fields": ["stres_xx"]}, 'Did you mean "stress_xx"'),
        (mean() | {"solver.method": "stream-function"}, "cannot take diagnostics.means"),
    ],
)
def test_a_measurement_that_cannot_be_made_is_refused(settings, message, tmp_path):
    with pytest.raises(CaseError, match=message):
        solve(plain(settings), tmp_path)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("rms_geoid", ONCE | {"domain.shape": "annulus"}),
        ("net_rotation_cm_per_yr", ONCE | {"domain.shape": "shell"}),
        ("outflow_top", {"boundaries.bottom": "open"}),
        ("max_topography_m", {"boundaries.top": "free-surface", "physics.thermal_expansion": 0.02}),
        ("rms_stress", {"viscosity.shear_modulus": 1} | BRIEF),
    ],
)
def test_a_name_is_reserved_only_in_a_case_that_may_have_that_diagnostic(name, settings):
    own = {"diagnostics.probes": {name: {"quantity": "temperature", "at": [0.5, 0.5]}}}
    check_runnable(plain({"heat.bottom": {"flux": 1}} | own))
    with pytest.raises(CaseError, match="taken by a standard result"):
        check_runnable(plain(settings | {"diagnostics.means": {name: {"of": "T"}}}))
