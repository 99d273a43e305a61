"""Dynamic topography and the geoid in metres, against values that are worked out in SI."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from building import model_of, plain, solve
from stokes_modes import G, response

import fem_convect
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.output.maps import write_maps
from fem_convect.post.map_figures import MAP_FIGURES
from fem_convect.post.maps import Atlas
from fem_convect.solvers.linear import System
from fem_convect.timestepping.stepper import consistent

DEPTH, DENSITY, GRAVITY, DROP, ALPHA = 2.89e6, 4400, 10, 2500, 2e-5
EARTH = {
    "units.depth": DEPTH,
    "units.density": DENSITY,
    "units.gravity": GRAVITY,
    "units.temperature_drop": DROP,
    "units.thermal_expansivity": ALPHA,
    "units.thermal_diffusivity": 1e-6,
    "physics.rayleigh": 1,
}
SHELL = EARTH | {
    "domain.shape": "shell",
    "domain.wedge": 90,
    "domain.hemisphere": True,
    "initial.modes": [[2, 0]],
    "initial.amplitude": 0.02,
}
RADII = DEPTH * 0.55 / 0.45, DEPTH / 0.45
NAMES = ("topography_top", "topography_bottom", "geoid")
# Di = α g D / c_p, with the default heat capacity.
DISSIPATION = ALPHA * GRAVITY * DEPTH / 1250


def flow_of(settings, resolution):
    model = model_of(plain(settings), resolution)
    return model, consistent(System(model), initial_vector(model, None))


def probed(settings, resolution, at):
    """The topography and the geoid at a point of a box's top."""
    probes = {name: {"quantity": name, "at": at} for name in ("topography", "geoid")}
    model, w = flow_of(EARTH | settings | {"diagnostics.probes": probes}, resolution)
    numbers = Diagnostics(model)(w)
    return np.array([numbers[name] for name in probes])


def mapped(settings, resolution, folder):
    model, w = flow_of(settings, resolution)
    write_maps(model, folder, w, None)
    with Atlas.opened(folder) as atlas:
        return [atlas.map(name) for name in NAMES]


def rms(maps, degree):
    return [np.sqrt(shown.spectrum[degree]) for shown in maps]


def geoid_of_modes(k, amplitudes):
    """That of the temperature Σ θ cos kx sin πz in an isoviscous free-slip layer, at x = 0."""
    unit = 2 * np.pi * G * DENSITY * ALPHA * DROP * DEPTH**2 / GRAVITY
    return unit * np.sum(amplitudes * 2 * np.pi * k * (1 + np.exp(-k)) / (k**2 + np.pi**2) ** 2)


@pytest.mark.parametrize(
    ("width", "sides", "place"),
    [(2, "free-slip", 0.5), (12, "free-slip", 0.5), (20, "free-slip", 0.5), (9, "periodic", 0.3)],
)
def test_the_geoid_over_a_narrow_sheet_is_right_in_a_box_of_any_width(width, sides, place):
    sheet = f"conductive + 0.1 * exp(-((x - {place * width}) / 0.1)^2) * sin(pi * y)"
    settings = {"domain.size": [width, 1], "boundaries.sides": sides, "mesh.grading": 0}
    k = 2 * np.pi / width * np.arange(1, 400)
    amplitudes = 0.1 * 2 / width * 0.1 * np.sqrt(np.pi) * np.exp(-((0.05 * k) ** 2))
    found = probed(settings | {"initial.temperature": sheet}, 16, [place])[1]
    assert found == pytest.approx(geoid_of_modes(k, amplitudes), rel=3e-3)


@pytest.mark.long
def test_the_geoid_of_a_long_3d_box_holds_more_than_64_waves():
    pattern = f"conductive + 0.1 * cos({70 / 60} * pi * x) * cos(pi * y) * sin(pi * z)"
    settings = {"domain.size": [60, 1, 1], "initial.temperature": pattern, "mesh.grading": 0}
    wanted = geoid_of_modes(np.pi * np.hypot(70 / 60, 1), 0.1)
    assert probed(settings, 3, [0, 0])[1] == pytest.approx(wanted, rel=0.03)


def thermal(depth, density=DENSITY, alpha=ALPHA):
    """The density anomaly of a temperature of 0.02 ΔT sin(π height)."""
    return -density * alpha * 0.02 * DROP * np.sin(np.pi * depth / DEPTH)


def adiabatic(depth):
    return DENSITY * np.exp(DISSIPATION * depth / DEPTH)


def uniform(depth):
    return DENSITY + 0 * depth


def layered(depth):
    return 3300 + 2200 * depth / DEPTH


def deflected_phase(depth):
    """Warm rock lifts a jump of 300 kg/m³ whose slope is −2 MPa/K. The profile is conductive."""
    slope = -2e6 / (adiabatic(DEPTH / 2) * GRAVITY)  # metres for each kelvin
    beyond = (depth - DEPTH / 2) * (1 - slope * DROP / DEPTH)
    sinking = slope * 0.02 * DROP * np.sin(np.pi * depth / DEPTH)
    return -300 * sinking / (2 * 100e3) / np.cosh(beyond / 100e3) ** 2


COMPRESSIBLE = {"physics.approximation": "anelastic", "physics.surface_temperature": "273 K"}
HEAVY = {
    "composition.heavy": {
        "initial": "0.1 * (1 + cos(pi * x)) * depth^2",
        "buoyancy": "100 kg/m3",
        "diffusivity": 1,
    }
}
#: The settings, the reference density, and the anomaly beside that of pressure.
ROCKS = {
    "boussinesq": ({}, uniform, thermal),
    "extended, with an expansivity that jumps": (
        COMPRESSIBLE
        | {"physics.approximation": "extended", "material.expansivity": "1 - 0.6 * (depth > 0.4)"},
        uniform,
        lambda d: thermal(d, alpha=ALPHA * (0.7 - 0.3 * np.tanh((d / DEPTH - 0.4) * 300))),
    ),
    "truncated": (
        COMPRESSIBLE | {"physics.approximation": "truncated-anelastic"},
        adiabatic,
        lambda d: thermal(d, adiabatic(d)),
    ),
    "anelastic, with its own density and expansivity": (
        COMPRESSIBLE
        | {
            "material.density": "3300 + 2200 * depth kg/m3",
            "material.expansivity": "3e-5 - 2e-5 * depth 1/K",
        },
        layered,
        lambda d: thermal(d, layered(d), 3e-5 - 2e-5 * d / DEPTH),
    ),
    "anelastic, with a phase": (
        COMPRESSIBLE
        | {
            "phases.deep": {
                "depth": 0.5,
                "clapeyron": "-2 MPa/K",
                "buoyancy": "300 kg/m3",
                "width": "100 km",
            }
        },
        adiabatic,
        lambda d: thermal(d, adiabatic(d)) + deflected_phase(d),
    ),
    "boussinesq, with a composition": (
        HEAVY,
        uniform,
        lambda d: thermal(d) + 10 * (d / DEPTH) ** 2,
    ),
    "anelastic, with a composition": (
        COMPRESSIBLE | HEAVY,
        adiabatic,
        lambda d: thermal(d, adiabatic(d)) + 10 * (d / DEPTH) ** 2,
    ),
}


def in_a_box(density, anomaly, ocean, is_squeezed):
    """The topography and the geoid of an anomaly that goes as cos πx, from a very large shell."""
    shell = np.pi * 1e4, (1e4 - 0.5) * DEPTH, (1e4 + 0.5) * DEPTH, GRAVITY
    physics = {"is_squeezed": is_squeezed, "has_self_gravitation": False}
    return response(*shell, density, anomaly, (ocean, 9900), **physics)[[0, 2]]


@pytest.mark.parametrize("rock", ROCKS)
def test_probes_give_the_metres_of_any_rock_under_an_ocean(rock):
    settings, density, anomaly = ROCKS[rock]
    is_squeezed = settings.get("physics.approximation") == "anelastic"
    wanted = in_a_box(density, anomaly, ocean=1030, is_squeezed=is_squeezed)
    ocean = {"physics.ocean_density": "1030 kg/m3", "initial.amplitude": 0.02}
    # Half the difference of two sides leaves out what is even in the amplitude.
    left, right = (probed(settings | ocean, 24, [x]) for x in (0, 1))
    assert (left - right) / 2 == pytest.approx(wanted, rel=3e-3)


def test_a_run_gives_the_metres_of_a_wavy_layer_of_particles(tmp_path):
    """A ripple of 0.01 depths on an interface is a sheet of mass, here spread as a narrow bell."""
    layer = {"initial": "height < 0.3 + 0.01 * cos(pi * x)", "buoyancy": "100 kg/m3"}
    probes = {name: {"quantity": name, "at": [0]} for name in ("topography", "geoid")}
    settings = {"composition.heavy": layer, "diagnostics.probes": probes, "initial.amplitude": 0}
    brief = {"study.kind": "transient", "study.end_time": 1e-8, "study.mesh_error": False}
    case = plain(EARTH | settings | brief | {"mesh.resolution": 16})
    found = solve(case, tmp_path).summary["dimensional"]

    def sheet(depth):
        return 100 / np.sqrt(2 * np.pi) * np.exp(-(((depth / DEPTH - 0.7) / 0.01) ** 2) / 2)

    wanted = in_a_box(uniform, sheet, ocean=0, is_squeezed=False)
    assert [found["topography_m"], found["geoid_m"]] == pytest.approx(wanted, rel=0.02)


def test_a_shell_with_units_has_self_gravitation_unless_it_is_switched_off(tmp_path):
    """The values are from the exact flow of each sheet of mass (Kramer et al. 2021)."""
    assert rms(mapped(SHELL, 5, tmp_path), 2) == pytest.approx([279.6, 428.0, 53.8], rel=5e-3)
    without = mapped(SHELL | {"physics.self_gravitation": False}, 5, tmp_path)
    assert rms(without, 2) == pytest.approx([225.8, 374.0, 25.96], rel=5e-3)


@pytest.mark.parametrize(
    ("settings", "density"),
    [({}, uniform), (COMPRESSIBLE | {"material.density": "3300 + 2200 * depth kg/m3"}, layered)],
)
def test_self_gravitation_feels_the_core_the_ocean_and_the_compression(settings, density, tmp_path):
    outside = {"physics.ocean_density": "1030 kg/m3", "physics.core_density": "9900 kg/m3"}
    wanted = response(
        2,
        *RADII,
        GRAVITY,
        density,
        lambda d: thermal(d, density(d)),
        (1030, 9900),
        is_squeezed=True,
        has_self_gravitation=True,
    )
    maps = mapped(SHELL | outside | settings, 5, tmp_path)
    pole = np.sqrt(5 / (4 * np.pi))
    assert rms(maps, 2) == pytest.approx(np.abs(wanted) / np.sqrt(4 * np.pi), rel=5e-3)
    assert [shown.values[-1].mean() for shown in maps] == pytest.approx(pole * wanted, rel=0.05)


def test_a_ring_can_have_self_gravitation(tmp_path):
    """Each sheet σ cos mθ at the radius a raises the potential 2πG σ a / m (r< / r>)^m."""
    ring = EARTH | {"domain.shape": "annulus", "domain.wedge": 90, "initial.modes": [[2]]}
    before, after = (
        np.array([shown.values[0] for shown in mapped(ring | given, 6, tmp_path)])
        for given in ({}, {"physics.self_gravitation": True})
    )
    rise = after - before
    pull = np.pi * G * DENSITY / GRAVITY * (RADII[1] * rise[0] + RADII[0] * 0.55**2 * rise[1])
    assert rise[[0, 2]] == pytest.approx([after[2], pull], rel=1e-3)


def test_the_bottom_of_a_compressible_layer_floats_on_a_core_twice_as_dense(tmp_path):
    """Under a thin, broad anomaly, isostasy gives α ∫ δT dz, whatever the density there."""
    settings = {
        "domain.shape": "annulus",
        "domain.radius_ratio": 0.9,
        "domain.wedge": 90,
        "physics.approximation": "truncated-anelastic",
        "heat.bottom": "insulating",
        "initial.temperature": "0.5 * cos(2 * theta) * exp(-height / 0.02) + 0.5 * depth",
        "mesh.grading": 0.9,
        "mesh.cell_aspect": 16,
    }
    bottom = mapped(EARTH | COMPRESSIBLE | settings, 16, tmp_path)[1]
    isostasy = ALPHA * 0.5 * DROP * 0.02 * DEPTH
    assert 0.95 < bottom.values[0] / isostasy < 1


def test_a_side_that_does_not_slip_leaves_the_corner_its_own_topography():
    """Simple shear u = (0, c x) has no normal stress, though it pulls on the sides."""
    shear = {"velocity": [0, "x - 0.5"]}
    settings = {f"boundaries.{boundary}": shear for boundary in ("top", "bottom", "sides")}
    found = probed(settings | {"initial.amplitude": 0}, 4, [0])
    assert found == pytest.approx([0, 0], abs=1e-3)


def test_a_body_whose_gravity_is_too_weak_for_its_mass_says_so(tmp_path):
    with pytest.raises(fem_convect.CaseError, match=r"units\.gravity is far too weak"):
        mapped(SHELL | {"units.gravity": 3}, 2, tmp_path)
    with Atlas.opened(tmp_path) as atlas:
        assert "too weak" in MAP_FIGURES["maps"](atlas).get_supxlabel()


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (EARTH | {"physics.self_gravitation": True}, "a shell or an annulus"),
        ({"domain.shape": "annulus", "physics.self_gravitation": True}, r"needs \[units\]"),
        (EARTH | COMPRESSIBLE | {"physics.core_density": "6000 kg/m3"}, "which is 6986.7 kg/m3"),
        (EARTH | {"physics.ocean_density": "4400 kg/m3"}, "less than the mantle's"),
    ],
)
def test_settings_that_give_no_topography_are_refused(settings, complaint, tmp_path):
    with pytest.raises(fem_convect.CaseError, match=complaint):
        solve(plain(settings), tmp_path)


def test_maps_of_version_1_give_what_their_release_gave(tmp_path):
    """Commit 82c4379 wrote the file for the shell above, on 2 cells, and read these values."""
    shutil.copy(Path(__file__).with_name("maps-version-1.npz"), tmp_path / "maps.npz")
    with Atlas.opened(tmp_path) as atlas:
        found = rms([atlas.map(name) for name in NAMES], 2)
        assert "no self-gravitation" in MAP_FIGURES["maps"](atlas).get_supxlabel()
    assert found == pytest.approx([226.255315, 374.546038, 25.731566], rel=1e-6)
