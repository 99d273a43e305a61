"""Named numbers in formulas, and cases that are given as a dict."""

import math

import pytest

import fem_convect
from fem_convect.case import Case, formula, parameters, settings_of
from fem_convect.case.bases import dict_layers
from fem_convect.case.consistency import is_continuable
from fem_convect.errors import CaseError

UNITS = {
    "depth": "1000 km",
    "density": 4000,
    "gravity": 10,
    "temperature_drop": 1000,
    "thermal_expansivity": 2.5e-5,
    "thermal_diffusivity": 1e-6,
}


def case_of(**tables):
    return Case("case", dict_layers(tables))


def test_every_formula_takes_the_values_of_parameters():
    case = case_of(
        parameters={"b": 3, "e3": -2},
        material={"conductivity": "1 + b * depth + 1.e3 * e3^2"},
        heat={"bottom": {"flux": "b * x"}, "top": "b / 6"},
        boundaries={"top": {"velocity": ["b * sin(pi * x)", 0]}},
        initial={"temperature": "b * conductive"},
    ).with_settings({"parameters.b": 6})
    place = {"x": 0.5, "depth": 0.25, "conductive": 0.1}
    keys = ["material.conductivity", "heat.bottom.flux", "boundaries.top.velocity.0"]
    values = [formula.evaluate(case[key], place) for key in [*keys, "initial.temperature"]]
    assert values == pytest.approx([4002.5, 3, 6, 0.6])
    assert case["heat.top"] == 1
    assert formula.symbolic(case["heat.bottom.flux"]) == "b * x"


def test_a_formula_with_a_unit_takes_parameters():
    case = case_of(units=UNITS, parameters={"k": 10}, material={"conductivity": "k W/m/K"})
    assert case["material.conductivity"] == pytest.approx(10 / (4000 * 1250 * 1e-6))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"depth": 1}, "name that is taken"),
        ({"T_si": 1}, "name that is taken"),
        ({"lambda": 1}, "no keyword"),
        ({"b": "3 km"}, "has no unit"),
        ({"b": True}, "must be a number"),
    ],
)
def test_a_bad_parameter_is_refused(given, message):
    with pytest.raises(CaseError, match=message):
        case_of(parameters=given)


def test_a_misspelt_parameter_is_refused_and_an_inherited_one_is_not():
    case = case_of(parameters={"slope": 1}, material={"conductivity": "1 + slope * depth"})
    plain = case.with_settings({"material.conductivity": 2})
    parameters.check_used(settings_of(plain), plain._merged)
    misspelt = case.with_settings({"parameters.slop": 2})
    with pytest.raises(CaseError, match=r'parameters\.slop would be ignored.*"slope"'):
        parameters.check_used(settings_of(misspelt), misspelt._merged)


def test_the_place_of_a_jump_has_no_derivative_and_its_size_has():
    case = case_of(parameters={"b": 30, "d": 0.2}, material={"viscosity": "1 + b * (depth > d)"})
    assert is_continuable(settings_of(case), "parameters.b")
    assert not is_continuable(settings_of(case), "parameters.d")


def test_a_dict_takes_a_base_and_dotted_keys():
    case = Case("case", dict_layers({"base": "case4", "mesh": {"degree": 3}, "time.order": 2}))
    assert (case["viscosity.law"], case["mesh.degree"], case["time.order"]) == (
        "viscoplastic",
        3,
        2,
    )


def test_sensitivities_by_parameters_are_those_of_conduction(tmp_path):
    """With k = 1 + b depth and a drop t, the mean temperature is t ((1 + b)/b − 1/ln(1 + b))."""
    content = {
        "parameters": {"b": 1, "t": 1, "v": 2},
        "physics": {"rayleigh": 0},
        "material": {"conductivity": "1 + b * depth", "viscosity": "1 + v * depth"},
        "heat": {"bottom": "t"},
        "mesh": {"resolution": 6},
        "study": {"sensitivities": True},
    }
    found = fem_convect.run(fem_convect.load(content), tmp_path, quiet=True).summary
    slopes = found["sensitivities"]["mean_temperature"]
    assert slopes["parameters.b"] == pytest.approx(1 / (2 * math.log(2) ** 2) - 1, rel=1e-3)
    assert slopes["parameters.t"] == pytest.approx(2 - 1 / math.log(2), rel=1e-4)
