"""Drucker and Prager's yield stress, weakening, and creep by prefactors, against closed forms."""

from math import cos, exp, radians, sin

import pytest
import ufl
from building import model_of, solve

import fem_convect
from fem_convect.case import settings_of
from fem_convect.case.units import scales_of
from fem_convect.errors import CaseError
from fem_convect.material import laws

SI = {
    "units": {
        **{"depth": 1e5, "density": 3000, "gravity": 10, "viscosity": 1e21},
        **{"temperature_drop": 1000, "thermal_expansivity": 3e-5, "thermal_diffusivity": 1e-6},
    },
    "physics": {"surface_temperature": "273 K"},
}
OLIVINE = {
    **{"law": "creep", "diffusion_prefactor": 1.5e-15, "grain_size": "1 mm"},
    **{"activation_energy": "375 kJ/mol", "activation_volume": "6 cm3/mol"},
    **{"dislocation_prefactor": 1.1e-16, "dislocation_energy": "530 kJ/mol"},
    "dislocation_volume": "14 cm3/mol",
}
ROCK = {"formula": "1e23 Pa s", "cohesion": "20 MPa", "friction_angle": 30}
YIELD = 20e6 * cos(radians(30)) + 1e8 * sin(radians(30))


def deformed(table, rate, kelvin=1600.0, whole=1e8, lithostatic=3e8, strain=0.0):
    """The viscosity and the plastic strain rate in SI, at a second invariant of the strain rate."""
    settings = settings_of(
        fem_convect.load(SI | {"viscosity": table, "study": {"end_time": 1, "kind": "transient"}})
    )
    scales, (law, numbers) = scales_of(settings), laws.law_and_numbers(settings.viscosity, settings)
    numbers = {name: ufl.as_ufl(value) for name, value in numbers.items()}
    magnitude = ufl.as_ufl(2**0.5 * rate * scales.time)

    def pressure(is_whole):
        return ufl.as_ufl((whole if is_whole else lithostatic) / scales.stress)

    own = laws.arguments(law, numbers, pressure)
    creep = own[law] if law == "uniform" else law((kelvin - 273) / 1000, 0.5, magnitude, **own)
    found = laws.rheology(creep, magnitude, numbers, pressure, ufl.as_ufl(strain), 1.0)
    return found.viscosity(()) * 1e21, found.plastic_rate(()) / scales.time


@pytest.mark.parametrize(("choice", "pressure"), [("whole", 1e8), ("lithostatic", 3e8)])
def test_creep_by_prefactors_is_the_laboratory_law(choice, pressure):
    thermal = 8.314462618 * 1600
    diffusion = 0.5 / 1.5e-15 * 1e-9 * exp((375e3 + 6e-6 * pressure) / thermal)
    dislocation = 0.5 * (1.1e-16 / exp((530e3 + 14e-6 * pressure) / thermal)) ** (-1 / 3.5)
    dislocation *= 1e-15 ** (1 / 3.5 - 1)
    found = deformed(OLIVINE | {"creep_pressure": choice}, 1e-15)[0]
    assert found == pytest.approx(1 / (1 / diffusion + 1 / dislocation), rel=1e-10)


@pytest.mark.parametrize("rate", [1e-25, 1e-15, 1e-9])
def test_a_plain_power_law_is_cut_off_at_its_bounds(rate):
    """That of Schmalholz 2011."""
    table = {"law": "creep", "dislocation_prefactor": (2 * 4.75e11) ** -4, "stress_exponent": 4}
    table |= {"min_viscosity": "1e21 Pa s", "max_viscosity": "1e25 Pa s"}
    wanted = min(max(4.75e11 * rate**-0.75, 1e21), 1e25)
    assert deformed(table, rate)[0] == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize(
    ("more", "stress"),
    [
        ({}, YIELD),
        ({"yield_pressure": "lithostatic"}, YIELD + 1e8),
        ({"yield_cone": "triaxial"}, 6 * YIELD / (3**0.5 * 3.5)),
        ({"max_yield_stress": "30 MPa"}, 3e7),
        ({"min_viscosity": "1e22 Pa s"}, 2e8),
        ({"min_strain_rate": "2e-14 1/s"}, YIELD / 2),
        ({"yielding": "smooth", "damper": "1e20 Pa s"}, 1 / (1 / 2e9 + 1 / (YIELD + 2e6))),
    ],
)
def test_the_stress_of_yielding_rock(more, stress):
    assert 2e-14 * deformed(ROCK | more, 1e-14)[0] == pytest.approx(stress, rel=1e-10)


def test_rock_in_tension_keeps_its_cohesion():
    assert 2e-14 * deformed(ROCK, 1e-14, whole=-1e9)[0] == pytest.approx(YIELD - 5e7)


def test_the_damper_bears_the_plastic_strain_rate_and_creep_takes_the_rest():
    viscosity, plastic = deformed(ROCK | {"damper": "1e21 Pa s"}, 1e-14)
    assert 2e-14 * viscosity == pytest.approx(YIELD + 2e21 * plastic, rel=1e-10)
    assert 1e14 * plastic + viscosity / 1e23 == pytest.approx(1, rel=1e-10)


def test_rock_below_its_yield_stress_only_creeps():
    assert deformed(ROCK | {"damper": "1e21 Pa s"}, 3e-16) == (pytest.approx(1e23), 0)


@pytest.mark.parametrize(("strain", "part"), [(0.2, 0), (1.0, 0.5), (9.0, 1)])
def test_cohesion_and_the_angle_itself_fall_linearly_with_strain(strain, part):
    table = ROCK | {"weakening": {"strain": [0.5, 1.5], "cohesion": 0.2, "friction": 0.5}}
    angle = radians(30 * (1 - 0.5 * part))
    wanted = 20e6 * (1 - 0.8 * part) * cos(angle) + 1e8 * sin(angle)
    assert 2e-14 * deformed(table, 1e-14, strain=strain)[0] == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"viscosity": {"friction_angle": 30}}, "cohesion is set"),
        ({"viscosity": {"cohesion": 1, "friction_angle": 30}}, "weight of the rock"),
        ({"viscosity": {"cohesion": 0}}, "leaves no cohesion"),
        ({"viscosity": {"cohesion": 1, "weakening": {"strain": [1, 0]}}}, "above its first"),
        ({"viscosity": {"cohesion": 1, "weakening": {"strain": [0, 1]}}}, "heals and diffuses"),
        ({"viscosity": {"cohesion": 1}, "parameters": {"healing_rate": 1}}, "Choose another"),
        ({"viscosity": {"law": "creep", "dislocation_prefactor": 1}}, r"needs \[units\]"),
        (SI | {"viscosity": {"law": "creep"}}, "needs diffusion_prefactor or"),
        (SI | {"viscosity": {"law": "creep", "diffusion_prefactor": 1e-15}}, "needs grain_size"),
        ({"solver": {"yield_tolerance": 1e-3}}, "a law has a cohesion"),
        ({"viscosity": {"cohesion": 1}, "solver": {"method": "voronoi"}}, "cohesion"),
    ],
)
def test_a_law_that_cannot_be_run_is_refused(tables, message):
    with pytest.raises(CaseError, match=message):
        fem_convect.run(fem_convect.load(tables), "/dev/null/never", quiet=True)


def test_a_composition_that_weakens_brings_the_plastic_strain_which_a_case_file_keeps(tmp_path):
    crust = {"initial": 1, "viscosity": ROCK | {"weakening": {"strain": [0, 1], "friction": 0.5}}}
    case = fem_convect.load(
        SI | {"composition": {"crust": crust}, "study": {"end_time": 1, "kind": "transient"}}
    )
    (path := tmp_path / "again.toml").write_text(case.to_toml())
    assert fem_convect.load(path).to_toml() == case.to_toml()
    assert [*settings_of(case).composition.sources] == ["plastic_strain"]
    assert model_of(case, 2).equations.dual_stress


@pytest.mark.long
@pytest.mark.parametrize(("sign", "size"), [(1, [10, 10]), (-1, [10, 10]), (-1, [10, 10, 10])])
def test_a_layer_in_pure_shear_yields_at_the_closed_form(sign, size, tmp_path):
    """The cohesion is low enough to keep the probe far from rock in tension."""
    settings = {"parameters.pull": sign, "viscosity.friction_angle": 20, "mesh.resolution": 3}
    settings |= {"viscosity.cohesion": "0.01 MPa", "domain.size": [f"{each} km" for each in size]}
    probe = {"quantity": "stress_si", "at": [0.5] * len(size)}
    result = solve("uniform-yield", tmp_path, settings | {"diagnostics.probes": {"bears": probe}})
    sine, cosine = sin(radians(20)), cos(radians(20))
    wanted = (1e4 * cosine + 2700 * 10 * 5e3 * sine) / (1 + sign * sine)
    assert result.summary["diagnostics"]["bears"] == pytest.approx(wanted, rel=1e-4)
    assert not result.summary["warnings"]  # it has no damper, but no band either


@pytest.mark.long
def test_strain_heals_where_the_rock_no_longer_yields(tmp_path):
    settings = {"viscosity.cohesion": 1e8, "composition.plastic_strain.initial": 2}
    found = solve("healing", tmp_path, settings | {"mesh.resolution": 2}).summary["diagnostics"]
    assert found["strain"] == pytest.approx(2 * exp(-2), rel=1e-5)


@pytest.mark.long
def test_strain_grows_and_weakens_the_rock_until_healing_matches_it(tmp_path):
    settings = {"viscosity.weakening.healing_time": 0.25, "mesh.resolution": 2}
    found = solve("healing", tmp_path, settings).summary["diagnostics"]
    strain = 0.25 * (1 - exp(-4))
    assert (found["strain"], found["mean_stress"]) == pytest.approx((strain, 4 - strain), rel=1e-5)
