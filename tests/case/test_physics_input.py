"""Units, and combinations that are refused by name."""

import pytest
from building import plain, solve

from fem_convect import CaseError

SI = {
    "units.depth": 2.89e6,
    "units.density": 4000,
    "units.gravity": 10,
    "units.temperature_drop": 2500,
    "units.thermal_expansivity": 2e-5,
    "units.thermal_diffusivity": 1e-6,
    "units.viscosity": 1e22,
    "physics.surface_temperature": "300 K",
}


YEAR = 365.25 * 86400
TIMED = {"study.kind": "transient", "study.end_time": 1}


@pytest.mark.parametrize(
    ("key", "given", "expected"),
    [
        ("time.snapshot_interval", "100Myr", 1e8 * YEAR * 1e-6 / 2.89e6**2),
        ("heat.bottom", "2800 K", 1),
        ("heat.top", "26.85 °C", 0),
        ("heat.bottom.flux", "20 mW m⁻²", 0.02 * 2.89e6 / (5 * 2500)),
        ("heat.bottom.core_capacity", "5e12 J/(m^2 K)", 5e12 / (5e6 * 2.89e6)),
        ("boundaries.top.velocity", ["5 cm/yr", 0], (0.05 / YEAR * 2.89e12, 0)),
        ("material.heating", "5 pW/kg", 5e-12 * 4000 * 2.89e6**2 / (5 * 2500)),
        ("material.expansivity", "1e-5 1/K", 0.5),
        ("phases.a.depth", "660 km", 660 / 2890),
        ("phases.a.clapeyron", "-2.5 MPa/K", -2.5e6 * 2500 / (4e4 * 2.89e6)),
        ("phases.a.buoyancy", "400 kg/m3", 400 / (4000 * 2e-5 * 2500)),
    ],
)
def test_a_setting_in_si(key, given, expected):
    case = plain(SI | TIMED | {"phases.a.depth": 0.5, key: given})
    assert case[key] == pytest.approx(expected, abs=1e-12)


def test_units_give_the_dissipation_number_and_can_be_swept():
    sweep = {"heat.bottom": {"from": "2300 K", "to": "2800 K", "step": "250 K"}}
    case = plain(
        SI
        | {"physics.approximation": "anelastic", "study.kind": "sweep", "study.parameters": sweep}
    )
    assert case["physics.dissipation_number"] == pytest.approx(2e-5 * 10 * 2.89e6 / 1250)
    assert case["study.parameters"]["heat.bottom"] == pytest.approx(
        {"from": 0.8, "to": 1, "step": 0.1}
    )


def test_a_step_in_celsius_is_a_difference():
    steps = {"physics.surface_temperature": {"from": "0 °C", "to": "500 °C", "step": "250 °C"}}
    case = plain(SI | {"study.kind": "sweep", "study.parameters": steps})
    assert case["study.parameters"]["physics.surface_temperature"] == pytest.approx(
        {"from": 273.15 / 2500, "to": 773.15 / 2500, "step": 0.1}
    )


def test_a_study_cannot_move_the_scale_of_its_own_values():
    """The unit of stress is η₀ κ / D², in which the density has no part."""
    key, stresses, base = "viscosity.yield_stress", ["1 MPa", "2 MPa"], {"study.kind": "sweep"}
    base |= SI | {"viscosity.law": "viscoplastic"}
    case = plain(base | {"study.parameters": {"units.density": [3300, 4100], key: stresses}})
    assert case["study.parameters"][key][0] == pytest.approx(1e6 * 2.89e6**2 / 1e16)
    sweep = {"study.parameters": {"units.viscosity": [1e21, 1e22], key: stresses}}
    diagram = {"study.kind": "regimes", "study.parameter": key, "study.range": stresses}
    diagram |= {"study.second_parameter": "units.viscosity", "study.second_range": [1e21, 1e22]}
    for study in (sweep, diagram):
        with pytest.raises(CaseError, match=f"changes the scale of {key}"):
            plain(base | study)


PERIODIC = {"boundaries.sides": "periodic"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"physics.approximation": "anelastic"}, "needs physics.dissipation_number"),
        ({"physics.dissipation_number": 0.5}, "would be ignored"),
        ({"heat.top": "insulated"}, '"insulating"'),
        ({"heat.top": {"flx": 1}}, "heat.top.flx is not a known key"),
        ({"heat.top": {"core_capacity": 1}}, "heat.top.core_capacity is not a known key"),
        ({"heat.top": "300 K"}, "needs the six scales"),
        ({"heat.bottom": {"core_capacity": 1}}, "heat.bottom changes in time"),
        ({"physics.half_life": 1} | TIMED, "no heating"),
        ({"physics.half_life": [1, 2], "physics.internal_heating": 1} | TIMED, "heating_shares"),
        ({"boundaries.top": "periodic"}, "boundaries.top is 'periodic'"),
        ({"boundaries.left": "periodic"}, "right boundary must be too"),
        (PERIODIC | {"heat.left": 1}, "heat.left is given"),
        (PERIODIC | {"initial.modes": [[3]]}, "even numbers"),
        (PERIODIC | {"domain.shape": "annulus", "domain.wedge": 90}, "needs a box"),
        ({"boundaries.top": {"velocity": [1]}}, "2 components"),
        ({"material.expansivity": "1 + x"}, '"x" is unknown'),
        ({"material.conductivity": "1 - 2 * depth"}, "above 0"),
        ({"viscosity.law": "composite", "viscosity.activation_energy": 3e5}, "kJ/mol"),
        ({"viscosity.law": "composite", "viscosity.stress_exponent": 3}, "transition_stress"),
        ({"viscosity.formula": "exp(-temp)"}, '"temp" is unknown'),
        ({"phases.depth": 0.5}, "needs a plain name"),
        ({"phases.a": {"width": 0.1}}, "phases.a.depth is missing"),
        (SI | {"study.kind": "transient", "study.end_time": "4.5 km"}, "such as s or yr"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, words):
    with pytest.raises(CaseError, match=words):
        plain(settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"viscosity.formula": "1 - 2 * T"}, "viscosity.formula must be above 0"),
        ({"material.viscosity": "x - 0.5"}, "material.viscosity must be above 0"),
        ({"heat.top": "log(x)"}, "heat.top is not finite"),
    ],
)
def test_what_only_the_mesh_shows_is_refused_before_any_solve(settings, words, tmp_path):
    with pytest.raises(CaseError, match=words):
        solve(plain(settings), tmp_path)
    assert not (tmp_path / "timeseries.csv").exists()
