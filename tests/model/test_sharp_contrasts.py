"""Sharp contrasts of viscosity and of density: the pressure, the weight, and sticky air."""

import math

import numpy as np
import pytest

import fem_convect as fc
from fem_convect.case.scales import YEAR
from fem_convect.errors import CaseError

ONCE = {"study.mesh_error": False}


def solved(tmp_path, name, settings):
    case = fc.load(name, ONCE | settings)
    return fc.run(case, tmp_path / "run", quiet=True, overwrite=True).diagnostics


@pytest.mark.long
@pytest.mark.parametrize("solver", ["auto", "matrix-free"])
def test_the_pressure_beside_a_jump_of_a_million_converges_at_second_order(tmp_path, solver):
    coarse, fine = (
        solved(tmp_path, "solcx", {"mesh.resolution": n, "solver.linear": solver}) for n in (8, 16)
    )
    for name, order in (("velocity_error_squared", 3), ("pressure_error_squared", 2)):
        assert math.log2(coarse[name] / fine[name]) / 2 == pytest.approx(order, abs=0.1)


@pytest.mark.long
def test_a_continuous_pressure_has_the_errors_that_aspect_publishes(tmp_path):
    found = solved(tmp_path, "solcx", {"mesh.resolution": 16, "mesh.pressure": "continuous"})
    assert found["velocity_error_squared"] ** 0.5 == pytest.approx(1.67e-6, rel=0.01)
    assert found["pressure_error_squared"] ** 0.5 == pytest.approx(9.78e-3, rel=0.01)


def test_triangles_cannot_have_a_discontinuous_pressure(tmp_path):
    with pytest.raises(CaseError, match="needs quadrilaterals or hexahedra"):
        solved(tmp_path, "solcx", {"mesh.cell": "triangle", "mesh.pressure": "discontinuous"})


@pytest.mark.long
def test_a_weak_block_is_not_stirred_by_the_weight_of_its_host(tmp_path):
    settings = {"mesh.resolution": 16, "composition.block.viscosity_contrast": 1e-3}
    assert solved(tmp_path, "sinking-block", settings)["middle"] == pytest.approx(-8.07e-3, 0.03)


def surface_km(simulation, depth_km):
    """Return the thickness of rock in each column of nodes."""
    x, rock = simulation.points("air").round(9), 1 - simulation.get("air")
    order, columns = np.lexsort(x.T[::-1]), np.unique(x[:, 0])
    heights, rock = (each[order].reshape(len(columns), -1) for each in (x[:, 1], rock))
    return columns, depth_km * np.trapezoid(rock, heights)


@pytest.mark.long
def test_a_surface_under_sticky_air_relaxes_at_its_true_rate_and_does_not_slosh_in_long_steps():
    """The time of a layer on a rigid base, plus that of squeezing the air through its channel."""
    air = {"initial": "height_si > 700e3 + 7e3 * cos(pi * x_si / 1400e3)"}
    air |= {"material": {"density": 0}, "viscosity": {"formula": "1e18 Pa s"}}
    case = fc.load(
        {
            "units": {"density": 3300, "gravity": 10, "viscosity": 1e21},
            "domain": {"size": ["1400 km", "800 km"]},
            "boundaries": {"bottom": "no-slip"},
            "composition": {"air": air},
            "mesh": {"resolution": 16},
            "study": {"kind": "transient", "end_time": "5 Myr"},
        }
    )
    k, end, simulation = math.pi / 2, case["study.end_time"], fc.Simulation(case)
    layer = 2 * k * (k**2 + math.cosh(k) ** 2) / (math.sinh(2 * k) / 2 - k) * 1e21 / (3.3e4 * 7e5)
    channel = 3e18 / (3.3e4 * (k / 7e5) ** 2 * 1e15)
    simulation.advance(end * (layer + channel) / YEAR / 5e6)
    x, height = surface_km(simulation, 800)
    assert np.polyfit(np.cos(np.pi * x / x[-1]), height, 1)[0] == pytest.approx(7 / math.e, 0.05)
    faint = {"composition.air.initial": air["initial"].replace("7e3", "70")}
    simulation = fc.Simulation(case.with_settings(faint | {"time.step": "100 kyr"}))  # 11 times it
    simulation.advance(end)
    x, height = surface_km(simulation, 800)  # which an explicit step would slosh tenfold each time
    assert abs(np.polyfit(np.cos(np.pi * x / x[-1]), height, 1)[0]) < 0.07


@pytest.mark.long
def test_the_surface_over_a_sinking_plate_has_no_saw_teeth():
    simulation = fc.Simulation(case := fc.load("schmeling"))
    simulation.advance(case["study.end_time"] / 5)
    x, height = surface_km(simulation, 750)
    assert np.abs(np.diff(height[x < 1.25], 2)).max() < 2  # in km, where cells are 47 km wide
