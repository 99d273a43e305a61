"""Gravity that varies with depth, in every weight."""

import numpy as np
import pytest

import fem_convect as fc

UNITS = {"depth": 2e6, "density": 4000, "gravity": 10, "temperature_drop": 2000}
UNITS |= {"thermal_expansivity": 2e-5, "thermal_diffusivity": 1e-6, "viscosity": 1e24}


def simulation(**tables):
    return fc.Simulation(fc.load({"units": UNITS, "mesh": {"resolution": 6}} | tables))


def test_a_uniform_gravity_acts_as_the_scale_of_that_size_does():
    phase = {"depth": "700 km", "clapeyron": "-2 MPa/K", "buoyancy": "200 kg/m3", "width": "300 km"}
    tables = {"physics": {"approximation": "anelastic", "surface_temperature": "273 K"}}
    tables |= {"phases": {"lower": phase}, "initial": {"amplitude": 0.1}}
    tables |= {"diagnostics": {"probes": {n: {"quantity": n, "at": [0.2]} for n in _ON_TOP}}}
    found = simulation(material={"gravity": "(15 + 0 * depth) m/s2"}, **tables)
    expected = simulation(units=UNITS | {"gravity": 15}, **tables)
    for name in ("rms_velocity", "shear_heating", "adiabatic_cooling", "latent_heating", *_ON_TOP):
        assert found.diagnostics[name] == pytest.approx(expected.diagnostics[name], rel=1e-5), name


_ON_TOP = ("topography", "geoid")


def test_the_lithostatic_pressure_is_the_integral_of_the_weight():
    gravity = {"depth": [0, 1], "values": [1, 0.5]}
    initial = {"temperature": "0", "amplitude": 0}
    found = simulation(material={"gravity": gravity}, initial=initial, heat={"bottom": 0})
    depths = np.array([0.25, 1])
    pressure = found.evaluate("pressure_si", np.column_stack([[0.5, 0.5], 1 - depths]))
    assert pressure == pytest.approx(4000 * 10 * 2e6 * (depths - depths**2 / 4), rel=1e-5)


def test_another_method_refuses_it():
    with pytest.raises(fc.CaseError, match=r"material\.gravity"):
        fc.run(fc.load({"material": {"gravity": "1 + depth"}, "solver": {"method": "voronoi"}}))
