"""Models in SI that have no heat in them, or no gravity, as a lithosphere modeller writes them."""

import numpy as np
import pytest

import fem_convect as fc
from fem_convect.case.scales import YEAR
from fem_convect.errors import CaseError
from fem_convect.timestepping.transport import Transport

SHEARED = {
    "units": {"gravity": 0, "viscosity": "1e21 Pa s"},
    "domain": {"size": ["20 km", "10 km"]},
    "boundaries": {"top": {"velocity": ["2 cm/yr", 0]}, "bottom": "no-slip", "sides": "periodic"},
    "viscosity": {"formula": "3e20 Pa s"},
    "diagnostics": {"means": {"shear": {"of": "stress"}}},
    "mesh": {"resolution": 3},
    "study": {"kind": "instantaneous"},
}


def test_a_sheared_layer_needs_neither_gravity_nor_density(tmp_path):
    found = fc.run(fc.load(SHEARED), tmp_path / "run", quiet=True).summary["dimensional"]
    rate = 0.02 / YEAR / 1e4
    assert found["shear_MPa"] == pytest.approx(3e20 * rate / 1e6)
    assert found["dissipation_nW_per_m3"] == pytest.approx(3e20 * rate**2 * 1e9)
    assert found["max_viscosity_Pa_s"] == pytest.approx(3e20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"units.viscosity": None}, "is 0, so there is no Rayleigh number"),
        ({"units.gravity": None}, "lacks units.density, units.gravity"),
        ({"physics.ocean_density": 0.3}, "no meaning without units.density"),
    ],
)
def test_a_scale_that_a_weightless_model_needs_cannot_be_left_out(settings, message):
    with pytest.raises(CaseError, match=message):
        fc.load(SHEARED, settings)


def test_a_model_with_no_heat_solves_for_none_and_has_no_nusselt_number(tmp_path, monkeypatch):
    monkeypatch.delattr(Transport, "correction")
    timed = {"study.kind": "transient", "study.end_time": "1 kyr", "study.mesh_error": False}
    case = fc.load(SHEARED, timed | {"composition.dye": {"initial": "height > 0.5"}})
    result = fc.run(case, tmp_path / "run", quiet=True)
    assert not [
        name for name in (*result.diagnostics, *result.table("timeseries")) if "nus" in name
    ]
    assert result.summary["dimensional"]["rms_velocity_cm_per_yr"] == pytest.approx(2 / 3**0.5)


CARRIED = {
    "units.density": 3000,
    "units.thermal_diffusivity": 0,
    "units.heat_capacity": 1000,
    "physics.surface_temperature": "300 K",
    "physics.internal_heating": "1e-9 W/kg",
    "initial.temperature": "500 + 100 * sin(2 * pi * x_si / 20e3) K",
    "mesh.resolution": 8,
    "study.kind": "transient",
    "study.end_time": "0.25 Myr",
}


def test_heat_that_is_not_conducted_stays_with_its_rock():
    """Conduction would take a half off this wave. Heating adds H t / c everywhere."""
    simulation = fc.Simulation(case := fc.load(SHEARED, CARRIED))
    simulation.advance(case["study.end_time"])
    x, height = simulation.points("temperature").T
    expected = 500 + 100 * np.sin(np.pi * (x - height / 2)) + 1e-12 * 0.25e6 * YEAR
    assert 300 + 1000 * simulation.get("temperature") == pytest.approx(expected, abs=0.5)
    assert "nusselt_top" not in simulation.diagnostics


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"study.kind": "steady", "study.end_time": None}, "so no state is steady"),
        ({"heat.bottom": {"flux": "30 mW/m2"}}, "the rock conducts none"),
    ],
)
def test_what_needs_conduction_is_refused_without_it(settings, message):
    with pytest.raises(CaseError, match=message):
        fc.load(SHEARED, CARRIED | settings)


def test_shear_heats_a_layer_that_has_no_weight():
    """With no conduction it warms at τ² / (η ρ c)."""
    heated = {"physics.internal_heating": None, "initial.temperature": None, "mesh.resolution": 3}
    case = fc.load(SHEARED, CARRIED | heated | {"physics.shear_heating": True})
    (simulation := fc.Simulation(case)).advance(case["study.end_time"])
    warming = 3e20 * (0.02 / YEAR / 1e4) ** 2 / 3e6 * 0.25e6 * YEAR
    assert 1000 * simulation.diagnostics["mean_temperature"] == pytest.approx(warming, rel=1e-5)


def test_another_method_does_not_conduct_in_silence(tmp_path):
    scales = {"depth": 1e6, "density": 4000, "gravity": 10, "viscosity": 1e23}
    scales |= {"temperature_drop": 1000, "thermal_expansivity": 2e-5, "thermal_diffusivity": 0}
    study = {"kind": "transient", "end_time": "1 Myr"}
    case = fc.load({"units": scales, "study": study, "solver": {"method": "stream-function"}})
    with pytest.raises(CaseError, match=r"material\.conductivity"):
        fc.run(case, tmp_path / "run", quiet=True)
