"""Geoid kernels, from the one call and from the finite elements.

The table is from a propagator-matrix solver that shares nothing with the product. Its second row
agrees with table 4 of Zhong et al. 2008, whose constants it has.
"""

import numpy as np
import pytest
from stokes_modes import response

import fem_convect as fc
from fem_convect.case.scales import GRAVITATIONAL_CONSTANT

RADIUS = 6370e3
DEPTH = 0.45 * RADIUS
# Only G / g enters, and the table has G = 6.67e-11 with g = 9.8.
GRAVITY = 9.8 * GRAVITATIONAL_CONSTANT / 6.67e-11
UNITS = {"depth": DEPTH, "density": 3300, "gravity": GRAVITY, "temperature_drop": 1000}
UNITS |= {"thermal_expansivity": 1e-5, "thermal_diffusivity": 1e-6, "viscosity": 1e25}
VISCOSITIES = {"uniform": 1.0, "layered": "1 + 49 * (depth > 0.25)"}
#: By viscosity, degree and load: U_t, U_b, H_t, H_b and K, then the last three with
#: self-gravitation. A load is a light sheet at that depth, or a sine of the height.
_ROWS = """
uniform 2 0.25 -0.0099488 0.0077091 0.69867 0.44512 0.023800 0.77163 0.56464 0.040579
uniform 2 0.5 -0.010064 0.011861 0.41919 0.77058 0.025791 0.49985 0.93126 0.044863
uniform 2 sine -0.0023656 0.0027861 0.12465 0.20642 0.0060458 0.14355 0.24408 0.010516
uniform 4 0.25 -0.0059692 0.0034495 0.71857 0.40901 0.026803 0.77924 0.47491 0.033747
uniform 4 0.5 -0.0052152 0.0057116 0.41462 0.73709 0.024261 0.46982 0.83745 0.030703
uniform 4 sine -0.0012682 0.0013859 0.12484 0.20096 0.0058827 0.13823 0.22525 0.0074446
uniform 8 0.25 -0.0021278 0.00044799 0.60949 0.14983 0.018041 0.64576 0.16293 0.020177
uniform 8 0.5 -0.0011704 0.00098905 0.24776 0.35156 0.010028 0.26793 0.37943 0.011219
uniform 8 sine -0.00033549 0.00028326 0.089640 0.11554 0.0028646 0.095401 0.12349 0.0032047
layered 2 0.25 -0.0022644 0.00059098 0.37837 1.1699 -0.026996 0.32044 1.5175 -0.032222
layered 2 0.5 -0.0014086 0.00050988 0.21812 1.2523 -0.0056083 0.21867 1.5695 0.00030633
layered 2 sine -0.00039460 0.00013017 0.069860 0.33497 -0.0025587 0.066733 0.41391 -0.0017394
layered 4 0.25 -0.00084767 0.00022049 0.16689 1.1866 -0.032103 0.096225 1.3980 -0.039304
layered 4 0.5 -0.00052185 0.00021951 0.091303 1.3003 -0.0099311 0.070436 1.5096 -0.011606
layered 4 sine -0.00015180 5.5176e-05 0.034812 0.34570 -0.0036757 0.026912 0.39765 -0.0043936
layered 8 0.25 -0.00015676 2.1498e-05 0.051539 0.35431 -0.014749 0.021896 0.38792 -0.016488
layered 8 0.5 -7.2408e-05 2.8512e-05 0.019905 0.49684 -0.0033531 0.013176 0.53959 -0.0037425
layered 8 sine -3.0615e-05 7.8689e-06 0.015891 0.15191 -0.0014681 0.012943 0.16356 -0.0016398
"""
TABLE = {
    (viscosity, int(degree), load): np.array(numbers, dtype=float)
    for viscosity, degree, load, *numbers in map(str.split, _ROWS.strip().splitlines())
}


def shell(viscosity="uniform", pulls=True, **settings):
    physics = {"core_density": "8700 kg/m3", "self_gravitation": pulls}
    tables = {"units": UNITS, "domain": {"shape": "shell"}, "physics": physics}
    case = fc.load(tables | {"material": {"viscosity": VISCOSITIES[viscosity]}})
    return case.with_settings({key.replace("__", "."): value for key, value in settings.items()})


def expected(viscosity, degree, load, pulls):
    row = TABLE[viscosity, degree, load]
    return np.append(row[:2], row[5:] if pulls else row[2:5])


@pytest.mark.parametrize("pulls", [False, True])
@pytest.mark.parametrize("viscosity", VISCOSITIES)
def test_kernels_are_those_of_an_independent_solver(viscosity, pulls):
    found = fc.geoid_kernels(shell(viscosity, pulls), [2, 4, 8], depths := np.linspace(0, 1, 201))
    for row, degree in enumerate(found.degrees):
        columns = [found.velocity_top, found.velocity_bottom, found.topography_top]
        columns += [found.topography_bottom, found.geoid / (2 * degree + 1)]
        light = -np.array(columns)[:, row]
        sine = np.trapezoid(light * np.sin(np.pi * depths), depths) * DEPTH / RADIUS
        for load, values in {"0.25": light[:, 50], "0.5": light[:, 100], "sine": sine}.items():
            assert values == pytest.approx(expected(viscosity, degree, load, pulls), rel=5e-3)


def test_a_load_on_a_boundary_is_held_up_by_that_boundary_alone():
    found = fc.geoid_kernels(shell("layered", boundaries__top="no-slip"), [2, 200], [0, 1])
    assert found.topography_top == pytest.approx(np.array([[-1, 0]] * 2), abs=1e-8)
    assert found.topography_bottom == pytest.approx(np.array([[0, -1]] * 2), abs=1e-8)
    assert found.geoid == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("approximation", ["truncated-anelastic", "anelastic"])
def test_compressible_kernels_meet_an_integration_with_the_potential_inside(approximation):
    is_squeezed = approximation == "anelastic"
    case = shell(
        pulls=is_squeezed,
        physics__approximation=approximation,
        physics__surface_temperature="273 K",
        material__density="3300 + 2200 * depth kg/m3",
    )
    found = fc.geoid_kernels(case, [3])
    geoid = 4 * np.pi * GRAVITATIONAL_CONSTANT * RADIUS / (7 * GRAVITY) * found.geoid
    kernels = np.vstack([found.topography_top / 3300, found.topography_bottom / 3200, geoid])
    values = DEPTH * np.trapezoid(kernels * np.sin(np.pi * found.depths), found.depths)
    rock = (lambda d: 3300 + 2200 * d / DEPTH), (lambda d: np.sin(np.pi * d / DEPTH)), (0, 8700)
    flags = {"is_squeezed": is_squeezed, "has_self_gravitation": is_squeezed}
    assert values == pytest.approx(
        response(3, RADIUS - DEPTH, RADIUS, GRAVITY, *rock, **flags), 2e-3
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"material__viscosity": "2 + z / r"}, "depth alone"),
        ({"viscosity__law": "exponential", "viscosity__temperature_contrast": 10}, "depth alone"),
        ({"boundaries__top": {"velocity": [0, 0, 0]}}, "free-slip or no-slip"),
        ({"domain__shape": "annulus"}, "shell"),
    ],
)
def test_a_model_whose_harmonics_do_not_stay_apart_has_no_kernels(settings, cause):
    with pytest.raises(fc.CaseError, match=cause):
        fc.geoid_kernels(shell(**settings))


def solved(case, temperature, folder, resolution=None):
    """The instantaneous flow of a temperature, in an octant."""
    settings = {"study.kind": "instantaneous", "initial.temperature": temperature}
    settings |= {"domain.wedge": 90, "domain.hemisphere": True}
    settings |= {"mesh.resolution": resolution, "study.mesh_error": False} if resolution else {}
    return fc.run(case.with_settings(settings), output=folder, quiet=True)


#: The orthonormal zonal harmonics of degrees 2 and 4.
ZONAL = {2: "0.31539157 * (3 * (z/r)^2 - 1)", 4: "0.10578555 * (35 * (z/r)^4 - 30 * (z/r)^2 + 3)"}
BOTH = f"({ZONAL[2]} + {ZONAL[4]})"


@pytest.mark.long
@pytest.mark.parametrize(("viscosity", "pulls"), [("uniform", False), ("layered", True)])
def test_the_finite_elements_give_the_kernels_too(viscosity, pulls, tmp_path):
    case = shell(viscosity, pulls)
    result = solved(case, f"conductive + 0.1 * sin(pi * height) * {BOTH}", tmp_path, 10)
    load = 3300 * 1e-5 * 100 * RADIUS
    unit = 4 * np.pi * GRAVITATIONAL_CONSTANT * RADIUS / GRAVITY
    sizes = {"topography_top": load / 3300, "topography_bottom": load / 5400, "geoid": load * unit}
    rows = {degree: expected(viscosity, degree, "sine", pulls) for degree in ZONAL}
    for degree, row in rows.items():
        found = [result.map(name).harmonics[0, degree, 0] / size for name, size in sizes.items()]
        assert found == pytest.approx(row[2:], rel=5e-3)
    squares = sum(row[0] ** 2 * n * (n + 1) / (4 * np.pi) for n, row in rows.items())
    speed = squares**0.5 * load * GRAVITY * RADIUS / 1e25 * DEPTH / 1e-6
    assert result.diagnostics["surface_rms_velocity"] == pytest.approx(speed, rel=5e-3)


LAYERS = "300 * (depth < 0.03) + 1 - 0.9 * (depth > 0.14) * (depth < 0.23) + 60 * (depth > 0.23)"


@pytest.mark.long
@pytest.mark.parametrize("approximation", ["boussinesq", "anelastic"])
def test_a_coarse_shell_holds_thin_layers_and_a_load_that_jumps(approximation, tmp_path):
    settings = {"material.viscosity": LAYERS, "material.gravity": "1 + 0.2 * depth"}
    settings |= {"physics.approximation": approximation, "physics.surface_temperature": "273 K"}
    case = shell().with_settings(settings | {"mesh.cell_aspect": 3})
    # The mantle is isothermal, so that the pressure must bear far more than the anomaly.
    load = f"0.5 + 0.01 * cos(12 * depth) * (depth > 0.1) * {ZONAL[2]}"
    result, depths = solved(case, load, tmp_path, 9), np.linspace(0.1, 1, 301)
    kernels, dissipation = fc.geoid_kernels(case, [2], depths), case["physics.dissipation_number"]
    density = 3300 * np.exp((dissipation or 0) * (depths + 0.1 * depths**2))
    anomaly = -density * 1e-5 * 10 * np.cos(12 * depths)
    top, geoid = DEPTH * np.trapezoid(
        [kernels.topography_top[0], kernels.geoid[0]] * anomaly, depths
    )
    geoid *= 4 * np.pi * GRAVITATIONAL_CONSTANT * RADIUS / (5 * GRAVITY)
    found = [
        result.map(n).harmonics[0, 2, 0] for n in ("topography_top", "geoid", "gravity_anomaly")
    ]
    assert found == pytest.approx([top / 3300, geoid, 1e5 * GRAVITY * geoid / RADIUS], rel=0.02)
    slope = (
        DEPTH * np.trapezoid(kernels.velocity_top[0] * anomaly, depths) * GRAVITY * RADIUS / 1e25
    )
    speed = abs(slope) * np.sqrt(6 / (4 * np.pi)) * DEPTH / 1e-6
    assert result.diagnostics["surface_rms_velocity"] == pytest.approx(speed, rel=0.02)
