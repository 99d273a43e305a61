"""Maps and spectra of shells and annuli."""

import shutil

import assess
import meshio
import numpy as np
import pytest
from building import cli, model_of, plain, sets, solve
from meshing import case_on, grid, saved
from scipy.special import sph_harm_y

import fem_convect
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.conduction import conduction
from fem_convect.output.folder import MAPS_VERSION
from fem_convect.output.maps import write_maps
from fem_convect.post.map_figures import MAP_FIGURES
from fem_convect.post.maps import NAMES, Atlas
from fem_convect.solvers.linear import System
from fem_convect.timestepping.stepper import consistent

INNER, OUTER, POWER = 1.22, 2.22, 2
ANNULUS = {"domain.shape": "annulus", "domain.radius_ratio": INNER / OUTER}
SHELL = ANNULUS | {"domain.shape": "shell"}
OCTANT = SHELL | {"domain.wedge": 90, "domain.hemisphere": True, "initial.modes": [[2, 2]]}
UNITS = {
    "units.depth": 2e6,
    "units.density": 4000,
    "units.gravity": 10,
    "units.temperature_drop": 2500,
    "units.thermal_expansivity": 2e-5,
    "units.thermal_diffusivity": 1e-6,
}
#: It ends while its boundary layers are still forming.
MARCH = ANNULUS | {
    "study.kind": "transient",
    "study.end_time": 0.002,
    "time.step": 2e-4,
    "mesh.resolution": 4,
    "mesh.stabilisation": "none",
    "initial.interior_temperature": 0.3,
    "initial.boundary_layer": 0.3,
    "initial.noise": 0.05,
}


def maps_in(folder, depth=0.37):
    with Atlas.opened(folder) as atlas:
        return {name: atlas.map(name, depth if name == "temperature" else None) for name in NAMES}


def directions(shown):
    phi = np.radians(shown.longitude)
    if shown.latitude is None:
        return np.column_stack([np.cos(phi), np.sin(phi)])
    up, phi = np.meshgrid(np.radians(shown.latitude), phi, indexing="ij")
    return np.stack([np.cos(up) * np.cos(phi), np.cos(up) * np.sin(phi), np.sin(up)], axis=-1)


def mean(shown):
    return np.sum(shown.values * shown.area)


def driven_by(exact, case, resolution, folder):
    """The maps of the flow that an exact solution's density drives."""
    model = model_of(case, resolution)
    w = conduction(model)
    w[model.layout.temperature] -= [exact.delta_rho_cartesian(x) for x in model.layout.x]
    w = consistent(System(model), w)
    w[model.layout.pressure] += 1e3 * case["physics.rayleigh"]  # which must change nothing
    write_maps(model, folder, w, None)
    return maps_in(folder)


def errors(exact, maps, degree):
    """Relative rms errors of both topographies and of the geoid, for density of one harmonic.

    The geoid is Newton's law summed over the masses at a far point, and continued down from there.
    """
    x, area = directions(maps["geoid"]), maps["geoid"].area
    pattern = np.apply_along_axis(exact.delta_rho_cartesian, -1, OUTER * x)
    peak = np.unravel_index(pattern.argmax(), pattern.shape)
    pattern, is_shell = pattern / pattern[peak], x.shape[-1] == 3
    top = -exact.radial_stress_cartesian(OUTER * x[peak])
    bottom = exact.radial_stress_cartesian(INNER * x[peak])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    sheets = [(OUTER, top), (INNER, bottom)] + [
        (r, weight / 2 * exact.delta_rho_cartesian(r * x[peak]))
        for r, weight in zip(INNER + (nodes + 1) / 2, weights, strict=True)
    ]
    far = 0
    for r, density in sheets:
        distance = np.linalg.norm(2 * OUTER * x[peak] - r * x, axis=-1)
        pull = 4 * np.pi * r * r / distance if is_shell else -4 * np.pi * r * np.log(distance)
        far += np.sum(density * pattern * area * pull)
    geoid = far * 2 ** (degree + is_shell) / (2 * np.pi)
    wanted = {"topography_top": top, "topography_bottom": bottom, "geoid": geoid}
    squares = [np.sum(area * (maps[name].values / a - pattern) ** 2) for name, a in wanted.items()]
    return np.sqrt(np.array(squares) / np.sum(area * pattern**2))


@pytest.mark.parametrize(
    ("shape", "slip"), [("annulus", "free-slip"), ("annulus", "no-slip"), ("shell", "free-slip")]
)
def test_topography_and_geoid_converge_to_those_of_kramer_et_al(shape, slip, tmp_path):
    kind = {"free-slip": "FreeSlip", "no-slip": "ZeroSlip"}[slip]
    if shape == "shell":
        exact = getattr(assess, f"SphericalStokesSolutionSmooth{kind}")(2, 2, POWER, OUTER, INNER)
        settings, degree, resolutions, bound = OCTANT | {"mesh.cell_aspect": 1.35}, 2, (4, 6), 1e-2
    else:
        exact = getattr(assess, f"CylindricalStokesSolutionSmooth{kind}")(4, POWER, OUTER, INNER)
        settings, degree, resolutions, bound = ANNULUS | {"domain.wedge": 45}, 4, (8, 16), 2e-3
    case = plain(settings | {"boundaries.top": slip, "boundaries.bottom": slip})
    coarse, fine = (errors(exact, driven_by(exact, case, n, tmp_path), degree) for n in resolutions)
    assert fine.max() < bound
    assert np.log(coarse / fine).min() / np.log(resolutions[1] / resolutions[0]) > 1.7


def ring(path, angle=360):
    def bend(x):
        turn = np.radians(angle) * x[:, :1]
        return (INNER + x[:, 1:]) * np.hstack([np.sin(turn), np.cos(turn)])

    mesh = grid(angle // 3, 10, shape=bend)
    if angle == 360:
        tags = mesh.cell_data["gmsh:physical"]
        kept = tags[0] != 3
        data = {key: [tags[0][kept], tags[1]] for key in mesh.cell_data}
        cells = [("line", mesh.cells[0].data[kept]), mesh.cells[1]]
        mesh = meshio.Mesh(mesh.points, cells, cell_data=data, field_data=mesh.field_data)
    return case_on(saved(mesh, path), {"domain.gravity": "radial"})


def test_a_mesh_file_has_maps_if_it_is_a_whole_ring(tmp_path):
    sector = model_of(ring(tmp_path / "sector.msh", 60), 1)
    write_maps(sector, tmp_path, conduction(sector), None)
    assert not (tmp_path / "maps.npz").exists()

    exact = assess.CylindricalStokesSolutionSmoothFreeSlip(4, POWER, OUTER, INNER)
    found = errors(exact, driven_by(exact, ring(tmp_path / "ring.msh"), 1, tmp_path), 4)
    assert found.max() < 0.02


@pytest.mark.parametrize(
    ("part", "mode"),
    [
        ({}, [3, -1]),
        ({"domain.wedge": 180, "domain.hemisphere": True}, [3, 1]),
        ({"domain.wedge": 90, "domain.hemisphere": True}, [4, 2]),
        ({"domain.symmetry": "tetrahedral"}, [3, 2]),
    ],
)
def test_any_part_of_a_shell_unfolds_to_its_harmonic(part, mode, tmp_path):
    settings = {"initial.modes": [mode], "initial.amplitude": 1, "mesh.cell_aspect": 0.6}
    model = model_of(plain(SHELL | part | settings), 4)
    write_maps(model, tmp_path, initial_vector(model, None), None)
    shown, (degree, order) = maps_in(tmp_path, 0.37)["temperature"], mode
    angles = np.radians(90 - shown.latitude)[:, None], np.radians(shown.longitude)
    harmonic = sph_harm_y(degree, abs(order), *angles) * (-1) ** order * 2**0.5
    size, background = np.sin(0.63 * np.pi), INNER * 0.37 / (INNER + 0.63)
    wanted = background + size * (harmonic.real if order > 0 else harmonic.imag)
    assert shown.values == pytest.approx(wanted, abs=0.01)
    assert shown.spectrum[[0, degree]] == pytest.approx(
        [background**2, size**2 / (4 * np.pi)], rel=0.01
    )
    assert np.delete(shown.spectrum, [0, degree]).sum() < 1e-5


def test_a_wedge_has_the_maps_of_the_whole_ring(tmp_path):
    exact = assess.CylindricalStokesSolutionSmoothFreeSlip(4, POWER, OUTER, INNER)
    whole, half = (
        driven_by(exact, plain(ANNULUS | {"domain.wedge": wedge}), 4, tmp_path)
        for wedge in (360, 180)
    )
    for name, shown in whole.items():
        assert half[name].values == pytest.approx(shown.values, abs=1e-5 * np.ptp(shown.values))


def test_a_wedge_that_does_not_tile_the_ring_stands_alone(tmp_path):
    settings = {"domain.wedge": 72, "initial.modes": [[5]], "initial.amplitude": 0.1}
    model = model_of(plain(ANNULUS | settings), 6)
    write_maps(model, tmp_path, initial_vector(model, None), None)
    shown = maps_in(tmp_path, 0.5)["temperature"]
    assert 0 < shown.longitude[0] < shown.longitude[-1] < 72
    wanted = 0.1 * np.cos(5 * np.radians(shown.longitude))
    assert shown.values - mean(shown) == pytest.approx(wanted, abs=1e-3)
    assert shown.degrees[:3] == pytest.approx([0, 2.5, 5])
    assert shown.spectrum[2] == pytest.approx(0.1**2 / 2, rel=1e-2)


@pytest.fixture(scope="module")
def marched(tmp_path_factory):
    return solve(plain(MARCH), tmp_path_factory.mktemp("marched"))


def test_the_heat_flux_of_a_changing_state_has_the_reported_mean(marched):
    for name in ("heat_flux_top", "heat_flux_bottom"):
        assert mean(marched.map(name)) == pytest.approx(marched.summary["final"][name], rel=1e-5)


def test_a_resume_that_makes_no_step_writes_the_same_maps(marched, tmp_path):
    shutil.copytree(marched.folder, tmp_path, dirs_exist_ok=True)
    for name in ("summary.json", "maps.npz"):
        (tmp_path / name).unlink()
    again = solve(plain(MARCH), tmp_path, resume=True).map("heat_flux_top")
    assert again.values == pytest.approx(marched.map("heat_flux_top").values, rel=1e-6)


@pytest.mark.long
def test_two_ranks_give_the_same_maps_and_units_scale_them(marched, tmp_path):
    (case := tmp_path / "ring.toml").write_text(plain(MARCH | UNITS).to_toml())
    done = cli(case, "--output", tmp_path / "out", *sets({"solver.ranks": "all"}), ranks=2)
    assert done.returncode == 0, done.stderr
    assert fem_convect.open_result(tmp_path / "out").summary["working_ranks"] == 2
    # α ΔT D is 100 km, and k = ρ c κ is 5 W/(m K).
    scales = {
        "temperature": (2500, "K"),
        "heat": (5 * 2500 / 2e6 * 1e3, "mW/m²"),
        "topography": (1e5, "m"),
        "geoid": (2 * np.pi * 6.673e-11 * 4000 * 1e5 * 2e6 / 10, "m"),
        "gravity": (2 * np.pi * 6.673e-11 * 4000 * 1e5 * 1e5, "mGal"),
    }
    alone = maps_in(marched.folder)
    for name, shown in maps_in(tmp_path / "out").items():
        scale, unit = scales[name.split("_")[0]]
        assert shown.unit == unit
        assert shown.values == pytest.approx(
            scale * alone[name].values, abs=1e-5 * np.ptp(shown.values)
        )


def test_the_report_holds_the_maps_and_does_without_them(marched, tmp_path):
    for name in ("case.toml", "summary.json", "maps.npz"):  # so no other figure is drawn
        shutil.copy(marched.folder / name, tmp_path)
    result = fem_convect.open_result(tmp_path)
    assert result.report().read_text().count("<img") == 2
    (tmp_path / "maps.npz").unlink()
    assert "geoid" not in result.report().read_text()
    with pytest.raises(fem_convect.CaseError, match="must be run again"):
        result.map("geoid")


@pytest.mark.parametrize("rayleigh", [0, 1e4])
def test_a_shell_is_drawn_in_mollweides_projection(rayleigh, tmp_path):
    model = model_of(plain(OCTANT | {"physics.rayleigh": rayleigh}), 2)
    write_maps(model, tmp_path, initial_vector(model, None), None)
    with Atlas.opened(tmp_path) as atlas:
        maps, spectrum = (draw(atlas) for draw in MAP_FIGURES.values())
    assert [axes.name for axes in maps.axes].count("mollweide") == (9 if rayleigh else 5)
    assert spectrum.axes[0].get_xlabel() == "harmonic degree"


@pytest.mark.parametrize(
    ("asked", "complaint"),
    [
        (("geiod",), 'Did you mean "geoid"'),
        (("temperature",), "needs a depth"),
        (("temperature", 660e3), "from 0"),
        (("geoid", 0.5), "takes no depth"),
    ],
)
def test_a_wrong_request_says_what_to_ask_for(marched, asked, complaint):
    with pytest.raises(fem_convect.CaseError, match=complaint):
        marched.map(*asked)


def test_a_later_or_damaged_file_is_refused(marched, tmp_path):
    np.savez(path := tmp_path / "maps.npz", format_version=MAPS_VERSION + 1)
    with pytest.raises(fem_convect.CaseError, match="Upgrade"):
        maps_in(tmp_path)
    path.write_bytes((marched.folder / "maps.npz").read_bytes()[:5000])
    with pytest.raises(fem_convect.CaseError, match="cannot be read"):
        maps_in(tmp_path)
