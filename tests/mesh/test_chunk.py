"""A chunk: the part of a shell or a ring between given longitudes and latitudes."""

import math

import numpy as np
import pytest

import fem_convect as fc

INNER = 0.55 / 0.45


def chunk(longitudes, latitudes=None, resolution=4, **tables):
    domain = {"shape": "chunk", "longitudes": longitudes}
    domain |= {"latitudes": latitudes} if latitudes else {}
    return fc.load({"domain": domain, "mesh": {"resolution": resolution}} | tables)


def test_a_chunk_across_the_date_line_flows_as_the_wedge_that_it_is_turned_from(tmp_path):
    start = {"temperature": "conductive", "amplitude": 0.1}
    study = {"kind": "instantaneous", "mesh_error": False}
    turned = chunk([150, 210], resolution=6, study=study, initial=start | {"modes": [[1]]})
    wedge = turned.with_settings(
        {"domain.shape": "annulus", "domain.wedge": 60, "initial.modes": [[3]]}
    )
    found, expected = fc.run(turned, output=tmp_path / "a"), fc.run(wedge, output=tmp_path / "b")
    for name in ("rms_velocity", "nusselt_top"):
        assert found.diagnostics[name] == pytest.approx(expected.diagnostics[name], rel=1e-3)
    assert found.table("surface")["longitude"][[0, -1]] == pytest.approx([150, 210])
    assert found.to_xarray("fields")["longitude"].values[[0, -1]] == pytest.approx([150, 210])


@pytest.mark.long
def test_a_zonal_flow_slips_along_the_cones_on_which_it_has_no_shear():
    # P₄ has its extremes where sin² latitude is 0 and 3/7. The flow that it drives in a whole shell
    # passes through neither cone, and is the same at every longitude.
    north = math.degrees(math.asin((3 / 7) ** 0.5))
    start = {"temperature": "conductive + 0.01 * (35 * (z/r)^4 - 30 * (z/r)^2) * sin(pi * height)"}
    part = chunk([20, 35], [0, north], resolution=8, initial=start)
    whole = part.with_settings(
        {"domain.shape": "shell", "domain.wedge": 90, "domain.hemisphere": True}
    )
    east, up = math.radians(27), np.radians([5, 20, 38])
    x = np.column_stack([np.cos(up) * math.cos(east), np.cos(up) * math.sin(east), np.sin(up)])
    found, expected = (
        fc.Simulation(case).evaluate("velocity", (INNER + 0.7) * x) for case in (part, whole)
    )
    assert found == pytest.approx(expected, abs=0.005 * np.abs(expected).max())


def test_heat_crosses_a_chunk_from_west_to_east_as_in_a_curved_bar():
    heat = {"top": "insulating", "bottom": "insulating", "left": 1, "right": 0}
    case = chunk([-20, 25], heat=heat, physics={"rayleigh": 0}, initial={"amplitude": 0})
    found = fc.Simulation(case).diagnostics
    assert found["heat_flux_left"] == pytest.approx(math.log(1 / 0.55) / (math.pi / 4), rel=1e-3)
    assert found["nusselt_left"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("ends", "cause"),
    [
        (([170, -170],), "from west to east"),
        (([0, 360],), "less than 360"),
        (([0, 30], [60, 90]), "short of the poles"),
        (([0, 30], [20, -20]), "from south to north"),
    ],
)
def test_ends_that_make_no_chunk_are_refused(ends, cause):
    with pytest.raises(fc.CaseError, match=cause):
        chunk(*ends)


@pytest.mark.parametrize(("latitudes", "dimension"), [(None, 2), (["0 deg", "20 deg"], 3)])
def test_a_core_under_a_chunk_has_the_volume_of_a_disc_or_of_a_ball(latitudes, dimension):
    units = {"depth": "1000 km", "density": 4000, "gravity": 10, "temperature_drop": 1000}
    units |= {"thermal_expansivity": 2e-5, "thermal_diffusivity": 1e-6, "heat_capacity": 1250}
    case = chunk(
        ["10 deg", "50 deg"],
        latitudes,
        units=units,
        physics={"surface_temperature": "273 K"},
        heat={"bottom": {"core_capacity": "5e6 J/m3/K"}},
        study={"kind": "transient", "end_time": 0.1},
    )
    assert case["heat.bottom"].core_capacity == pytest.approx(INNER / dimension)
