"""Data from files in physical units: a temperature on a grid, and velocities through time."""

import numpy as np
import pytest
from twins import UNITS, inversion

import fem_convect as fc


@pytest.mark.long
def test_a_wedge_fits_kelvins_on_a_grid_and_a_series_of_velocities(tmp_path):
    case = fc.load(
        {
            "units": UNITS | {"viscosity": "1e25 Pa s"},
            "domain": {"shape": "annulus", "wedge": 90},
            "physics": {"surface_temperature": "300 K", "internal_heating": "20 pW/kg"},
            "initial": {"amplitude": "500 K"},
            "mesh": {"resolution": 4},
            "study": {"kind": "transient", "end_time": "1 Gyr", "mesh_error": False},
        }
    )
    sim, longitudes, speeds = fc.Simulation(case), np.linspace(0, 90, 19), []
    east, depths = np.radians(longitudes), np.linspace(0, 1, 7)
    up, top = np.column_stack([np.cos(east), np.sin(east)]), 1 / (1 - case["domain.radius_ratio"])
    for time in ("0 Myr", "500 Myr", "1000 Myr"):
        sim.advance(time)
        u, v = sim.evaluate("velocity", top * up).T
        speeds.append((v * up[:, 0] - u * up[:, 1]) * sim.scale("speed"))
    kelvins = [300 + 3000 * sim.evaluate("temperature", (top - d) * up) for d in depths]
    where = {"longitude": longitudes}
    case = case.with_data(
        "heat",
        np.array(kelvins) - 273.15,
        unit="°C",
        axes=["depth km", "longitude deg"],
        coordinates=where | {"depth": 2891 * depths},
    ).with_data(
        "plates",
        np.array(speeds),
        unit="m/s",
        axes=["time Myr", "longitude deg"],
        coordinates=where | {"time": [0, 500, 1000]},
    )
    observed = {"final_temperature": "heat", "surface_velocity": "plates"}
    guesses = {"units.viscosity": "2e25 Pa s", "physics.internal_heating": "10 pW/kg"}
    more = {"uncertainties": {"final_temperature": "5 K", "surface_velocity": "1%"}}
    result = fc.run(inversion(case, observed, guesses, **more), tmp_path, quiet=True)
    found = result.summary["inversion"]
    assert [each["value"] for each in found["dimensional"].values()] == pytest.approx(
        [1e25, 20], rel=0.01
    )
    assert [each["count"] for each in found["fit"].values()] == [7 * 19, 3 * 19]
    assert "is missing" not in result.report().read_text()
