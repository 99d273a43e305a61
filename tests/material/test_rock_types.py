"""Compositions with their own viscosity laws and materials, against layers' closed forms."""

import math

import numpy as np
import pytest

import fem_convect as fc
from fem_convect.case.case import effective, from_toml
from fem_convect.case.scales import YEAR
from fem_convect.errors import CaseError

DEPTH, SPEED = 1e4, 0.01 / YEAR
SHEARED = {
    "units": {"gravity": 0, "viscosity": "1e21 Pa s"},
    "domain": {"size": ["10 km", "10 km"]},
    "boundaries": {"top": {"velocity": ["1 cm/yr", 0]}, "bottom": "no-slip", "sides": "periodic"},
    "mesh": {"resolution": 4},
    "study": {"kind": "transient", "end_time": "1 kyr"},
}
COLUMN = {
    "units": {"density": "3300 kg/m3", "gravity": "10 m/s2", "viscosity": "1e21 Pa s"},
    "domain": {"size": ["100 km", "100 km"]},
    "mesh": {"resolution": 4},
    "study": {"kind": "transient", "end_time": "1 kyr"},
}
WARM = {
    "units.thermal_expansivity": 3e-5,
    "units.thermal_diffusivity": 1e-6,
    "units.heat_capacity": 1000,
    "heat.top": "300 K",
    "heat.bottom": "1300 K",
    "initial.amplitude": 0,
    "mesh.grading": 0,
}


def rock(initial, **tables):
    return {"initial": initial} | tables


def at(case, name, *heights):
    return fc.Simulation(case).evaluate(name, [[0.4, height] for height in heights])


def test_layers_with_different_laws_bear_one_stress():
    """A linear layer beside one with ε̇ = A τ³ shears at the sum of their rates."""
    stress, linear = 2e7, 1e21
    prefactor = (SPEED / DEPTH - stress / (2 * linear)) / stress**3
    law = {"law": "creep", "dislocation_prefactor": prefactor, "stress_exponent": 3}
    case = fc.load(SHEARED, {"composition.upper": rock("height > 0.5", viscosity=law)})
    assert at(case, "stress_si", 0.2, 0.8) == pytest.approx(stress, rel=1e-5)


def test_a_law_that_names_no_kind_changes_only_its_own_keys():
    settings = {"viscosity.formula": "1e24 Pa s", "viscosity.cohesion": "50 MPa"}
    settings["composition.weak"] = rock("height > 0.75", viscosity={"cohesion": "5 MPa"})
    settings["composition.stiff"] = rock("height < 0.25", viscosity={"formula": "1e23 Pa s"})
    case = fc.load(SHEARED, settings | {"viscosity.damper": "1e18 Pa s"})
    assert case["composition.weak.viscosity.formula"] == pytest.approx(1e3)
    assert case["composition.stiff.viscosity.cohesion"] is None
    assert effective(from_toml(case.to_toml(), "stored")) == effective(case)
    weak_rate = 4 * SPEED / DEPTH
    assert at(case, "stress_si", 0.1, 0.5, 0.9) == pytest.approx(5e6 + 1e18 * weak_rate, rel=1e-3)


MEANS = {
    "harmonic": 1 / (0.2 + 0.3 / 100 + 0.5 / 1e4),
    "geometric": 100**0.3 * 1e4**0.5,
    "arithmetic": 0.2 + 0.3 * 100 + 0.5 * 1e4,
    "maximum": 1e4,
}


@pytest.mark.parametrize("averaging", MEANS)
def test_laws_and_contrasts_are_averaged_alike(averaging):
    """The first rock has a contrast and the second a law, and they lie side by side."""
    settings = {"composition.a": rock(0.3, viscosity_contrast=100)}
    settings["composition.b"] = rock(0.5, viscosity={"formula": 1e4})
    case = fc.load(SHEARED, settings | {"viscosity.averaging": averaging, "mesh.resolution": 2})
    assert at(case, "viscosity", 0.3) == pytest.approx(MEANS[averaging], rel=1e-6)


def test_the_dependence_on_temperature_is_not_averaged_over_a_cell():
    law = {"law": "exponential", "temperature_contrast": 1e3}
    case = fc.load(COLUMN, WARM | {"composition.all": rock(1, viscosity=law)})
    heights = np.array([0.27, 0.35, 0.48])
    assert at(case, "viscosity", *heights) == pytest.approx(1e3 ** (heights - 1))


def test_a_later_rock_displaces_the_one_that_it_lies_in_and_the_layers_rest():
    settings = {
        f"composition.{name}": rock(
            f"depth < {depth} * km",
            material={"density": f"{density} kg/m3"},
            viscosity={"formula": f"{viscosity} Pa s"},
        )
        for name, depth, density, viscosity in [
            ("plate", 75, 3350, 1e24),
            ("crust", 50, 2700, 1e22),
            ("air", 25, 0, 1e18),
        ]
    }
    simulation = fc.Simulation(fc.load(COLUMN, settings | {"mesh.resolution": 12}))
    points = [[0.4, height] for height in (0.9, 0.6, 0.4, 0.1)]
    assert simulation.evaluate("viscosity_si", points) == pytest.approx([1e18, 1e22, 1e24, 1e21])
    loads = [0, 15 * 2700, 25 * 2700 + 10 * 3350, 25 * 2700 + 25 * 3350 + 15 * 3300]
    assert simulation.evaluate("pressure_si", points) / 1e4 == pytest.approx(loads, abs=1)
    assert simulation.evaluate("speed_si", points).max() * YEAR < 1e-9


@pytest.mark.parametrize("heating", ["1.35 μW/m3", "5e-10 W/kg"])
def test_a_crust_has_its_own_conductivity_and_heating(heating):
    """Over an unheated mantle with a given flux, T = T₀ + (q + H h) d / k − H d² / 2k."""
    own = {"density": "2700 kg/m3", "conductivity": "2.5 W/m/K", "heating": heating}
    settings = WARM | {"heat.bottom": {"flux": "20 mW/m2"}, "mesh.resolution": 24}
    case = fc.load(COLUMN, settings | {"composition.crust": rock("depth < 0.25", material=own)})
    moho = 300 + (0.02 + 1.35e-6 * 25e3 / 2) * 25e3 / 2.5
    assert at(case, "T_si", 0.75, 0) == pytest.approx([moho, moho + 0.02 * 75e3 / 3.3], abs=1.5)


def test_a_rock_warms_and_expands_by_its_own_density():
    own = {"density": "2700 kg/m3", "heat_capacity": "800 J/kg/K", "expansivity": "2e-5 1/K"}
    simulation = fc.Simulation(fc.load(COLUMN, WARM | {"composition.c": rock(1, material=own)}))
    capacity = simulation.evaluate("density_si * heat_capacity_si", [[0.5, 0.5]])
    assert capacity == pytest.approx(2700 * 800)
    load = 2700 * (1 - 2e-5 * 500) * 10 * 1e5
    assert simulation.evaluate("pressure_si", [[0.5, 0]]) == pytest.approx(load, rel=1e-6)


def test_a_density_may_be_a_formula_of_the_state():
    own = {"density": "2700 * (1 - 2e-5 * (T_si - 300)) kg/m3"}
    case = fc.load(COLUMN, WARM | {"composition.c": rock("depth < 0.5", material=own)})
    expected = [2700 * (1 - 2e-5 * 200), 3300 * (1 - 3e-5 * 900)]
    assert at(case, "density_si", 0.8, 0.1) == pytest.approx(expected)


def test_a_later_file_changes_one_key_of_an_inner_table():
    own = rock(1, material={"density": "2700 kg/m3"}, viscosity={"law": "composite"})
    case = fc.load(COLUMN, WARM | {"composition.c": own})
    case = case.with_settings({"composition.c": {"material": {"conductivity": "2 W/m/K"}}})
    assert case["composition.c.material.density"] == pytest.approx(27 / 33)
    assert case["composition.c.viscosity.reference_temperature"] == 1
    case = case.with_settings({"composition.c": {"viscosity": {"formula": "1e22 Pa s"}}})
    assert math.isclose(case["composition.c.viscosity.formula"], 10)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"viscosity": {"friction_angle": 30}}, "c.viscosity.friction_angle would be ignored"),
        ({"viscosity": {"averaging": "geometric"}}, r"Give it in \[viscosity\]"),
        ({"viscosity": {"law": "formula"}}, "c.viscosity.formula must give one"),
        ({"viscosity": {"law": "custom"}}, "only if viscosity.law is"),
        ({"viscosity": {"formula": 1e23}}, "give its unit"),
        ({"viscosity": {"formula": "1 + salt"}}, "c.viscosity.formula cannot be read"),
        ({"viscosity": {"cohesoin": 1}}, "c.viscosity.cohesoin is not a known key"),
        ({"viscosity": "1e23 Pa s"}, "as viscosity.formula = "),
        ({"density": "2700 kg/m3"}, "as material.density"),
        ({"material": {"density": 2700}}, "give its unit"),
        ({"material": {"density": "-5 kg/m3"}}, "must not be negative"),
        ({"material": {"density": "1 kg/m3"}, "buoyancy": "1 kg/m3"}, "both give its weight"),
    ],
)
def test_a_mistake_in_a_rock_is_refused_with_its_key(tables, message):
    with pytest.raises(CaseError, match=message):
        fc.load(COLUMN, {"composition.c": rock(1, **tables)})


@pytest.mark.long
def test_an_own_law_in_a_compressible_layer_is_the_same_as_the_background_would_be():
    law = {"law": "composite", "activation_energy": "200 kJ/mol", "activation_volume": "9 cm3/mol"}
    deep = WARM | {"physics.approximation": "anelastic", "physics.dissipation_number": 0.5}
    own = fc.load(COLUMN, deep | {"composition.all": rock(1, viscosity=law)})
    common = fc.load(COLUMN, deep | {f"viscosity.{key}": value for key, value in law.items()})
    assert at(own, "viscosity", 0.1, 0.3) == pytest.approx(at(common, "viscosity", 0.1, 0.3))


def test_a_crust_hides_its_plate_in_a_cell_that_their_common_edge_cuts():
    settings = {"composition.plate": rock("x < 0.625", viscosity={"formula": 1e3})}
    settings["composition.crust"] = rock("x < 0.625 and height > 0.5", viscosity={"formula": 1})
    case = fc.load(COLUMN, settings | {"viscosity.averaging": "arithmetic"})
    found = fc.Simulation(case).evaluate("viscosity", [[0.6, 0.9], [0.6, 0.1]])
    assert found == pytest.approx([1, 500.5], rel=1e-6)


def test_a_mean_is_refused_where_every_contrast_is_dissolved():
    salt = {"initial": "depth", "diffusivity": 1, "viscosity_contrast": 10}
    with pytest.raises(CaseError, match="averaging would be ignored"):
        fc.load({"composition": {"salt": salt}, "viscosity": {"averaging": "arithmetic"}})
