"""Compositions, against linear theory, conservation laws and van Keken et al. 1997."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from building import cli, model_of, plain, sets, solve, summary_of

import fem_convect
from fem_convect import CaseError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.runs import mesh_sequence
from fem_convect.solvers.linear import System
from fem_convect.timestepping.stepper import consistent

SQUARE = Path(__file__).parents[1] / "meshes/plain.msh"
TIMED = {"study.kind": "transient", "study.mesh_error": False}
PILE = TIMED | {
    "physics.rayleigh": 1e5,
    "initial.amplitude": 0.3,
    "composition.dense": {"initial": "height < 0.2", "buoyancy": 0.3, "entrainment_height": 0.3},
    "study.end_time": 0.004,
    "mesh.resolution": 8,
}


def rayleigh_taylor(contrast, height, k=np.pi / 0.9142):
    """The exact rate of growth of a light layer between rigid plates."""

    def conditions(z, viscosity):
        columns = []
        for a in (k, -k):
            for w in ([a**n for n in range(4)], [z * a**n + n * a ** (n - 1) for n in range(4)]):
                stresses = viscosity * (w[2] + k * k * w[0]), viscosity * (w[3] - 3 * k * k * w[1])
                columns.append(np.exp(a * z) * np.array([w[0], w[1], *stresses]))
        return np.array(columns).T

    none = np.zeros((2, 4))
    matrix = np.block(
        [
            [conditions(0, contrast)[:2], none],
            [none, conditions(1, 1)[:2]],
            [-conditions(height, contrast), conditions(height, 1)],
        ]
    )
    return conditions(height, 1)[0] @ np.linalg.solve(matrix, k * k * np.eye(8)[7])[4:]


def test_that_theory_has_the_published_rate():
    assert rayleigh_taylor(1, 0.2) == pytest.approx(0.01094019, rel=1e-6)


@pytest.mark.parametrize(
    ("contrast", "height", "size"), [(1, 0.2, 1e-4), (0.01, 0.2, 1e-7), (100, 0.37, 1e-4)]
)
def test_a_disturbance_far_smaller_than_a_cell_grows_at_its_true_rate(
    contrast, height, size, tmp_path
):
    rate = rayleigh_taylor(contrast, height)
    light = {"initial": f"height < {height} + {size} * cos(pi * x / 0.9142)"}
    settings = {"composition.light": light | {"viscosity_contrast": contrast}}
    settings |= {"study.end_time": 1 / rate, "mesh.resolution": 32}
    speed = solve("van-keken-1a", tmp_path, TIMED | settings).table("timeseries")["rms_velocity"]
    assert np.log(speed[-1] / speed[0]) == pytest.approx(1, rel=0.01)


@pytest.mark.long
def test_van_keken_1a_with_its_errors_and_its_pictures(tmp_path):
    settings = {"study.end_time": 500, "mesh.resolution": 32, "time.snapshot_interval": 250}
    result = solve("van-keken-1a", tmp_path, settings)
    summary, errors = result.summary, result.summary["errors"]
    assert summary["regime"] == "evolving"
    assert summary["peak_rms_velocity"] == pytest.approx(3.093e-3, abs=errors["peak_rms_velocity"])
    assert errors["peak_rms_velocity"] < 6e-5
    assert summary["peak_time"] == pytest.approx(208.5, abs=2)
    assert result.diagnostics["entrainment_light"] == pytest.approx(0.557, abs=0.005)
    assert result.diagnostics["energy_imbalance"] < 1e-5
    for mesh in (result.mesh(), result.snapshot(1)):
        assert 0 <= mesh["light"].min() <= mesh["light"].max() <= 1
        assert mesh.integrate_data()["light"][0] == pytest.approx(0.2 * 0.9142, rel=1e-3)
    profiles = result.table("profiles")
    assert np.trapezoid(profiles["light"], profiles["height"]) == pytest.approx(0.2, rel=0.02)
    assert "entrainment" in [axes.get_ylabel() for axes in result.figure("composition").axes]
    assert result.report().read_text().count("<img") == 6
    assert result.animate(tmp_path / "a.gif").stat().st_size > 1000


@pytest.mark.long
def test_a_run_is_the_same_on_three_ranks_and_resumed_on_one(tmp_path):
    settings = PILE | {"time.step": 1e-4, "boundaries.sides": "periodic", "initial.modes": [[2]]}
    settings |= {"composition.dense.viscosity_contrast": 5, "solver.ranks": "all"}
    settings |= {"composition.salt": {"initial": "x < 0.3", "diffusivity": 2, "rayleigh": 1e4}}
    (path := tmp_path / "case.toml").write_text(plain(settings).to_toml())
    done = cli(path, *sets({"study.end_time": 0.003}), "--output", tmp_path / "parts", ranks=3)
    assert done.returncode == 0, done.stderr
    solve(path, tmp_path / "parts", resume=True)
    whole, parts = solve(path, tmp_path / "whole").diagnostics, summary_of(tmp_path / "parts")
    assert whole["entrainment_dense"] > 0.05
    for name in ("rms_velocity", "entrainment_dense", "mass_dense", "mass_salt"):
        assert parts["diagnostics"][name] == pytest.approx(whole[name], rel=1e-6)
    assert whole["mass_salt"] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.long
def test_a_result_starts_another_run_on_a_finer_mesh_with_its_compositions(tmp_path):
    first = solve(plain(PILE), tmp_path / "first").diagnostics
    later = {"initial.start": tmp_path / "first", "mesh.resolution": 20, "study.end_time": 1e-6}
    series = solve(plain(PILE), tmp_path / "later", later).table("timeseries")
    assert series["mass_dense"] == pytest.approx(0.2, rel=1e-9)
    assert series["entrainment_dense"][0] == pytest.approx(first["entrainment_dense"], abs=0.01)
    later |= {"composition.new.initial": "x", "mesh.resolution": 8}
    found = solve(plain(PILE), tmp_path / "more", later).diagnostics
    assert found["mass_new"] == pytest.approx(0.5, rel=1e-3)
    assert found["entrainment_dense"] == pytest.approx(first["entrainment_dense"], abs=0.03)


@pytest.mark.long
def test_compositions_go_with_a_march_to_a_finer_mesh(tmp_path, monkeypatch):
    """The flow is hotter, and so faster, than the first mesh is chosen for."""
    monkeypatch.setitem(mesh_sequence._WITH_PARTICLES, 2, 8)
    settings = {"mesh.resolution": None, "physics.internal_heating": 1000, "physics.rayleigh": 1e4}
    settings |= {"composition.salt": {"initial": "x < 0.3", "diffusivity": 1}}
    series = solve(plain(PILE | settings), tmp_path, {"study.end_time": 0.03}).table("timeseries")
    moves = np.flatnonzero(np.diff(series["resolution"]))
    assert len(moves)
    assert np.abs(np.diff(series["entrainment_dense"])[moves]).max() < 0.02
    assert np.abs([series["drift_dense"], series["drift_salt"]]).max() < 1e-10


@pytest.mark.long
def test_a_composition_heats_by_its_mass_in_an_anelastic_wedge(tmp_path):
    settings = {"domain.shape": "annulus", "domain.wedge": 45, "composition.dense.heating": 30}
    settings |= {"physics.approximation": "anelastic", "physics.dissipation_number": 0.5}
    result = solve(plain(PILE | settings | {"mesh.resolution": 12}), tmp_path)
    found = result.diagnostics
    assert found["heat_production"] == pytest.approx(30 * found["mass_dense"])
    assert abs(found["drift_dense"]) < 1e-10
    assert result.summary["heat_budget"]["imbalance"] < 0.01


def test_a_mesh_from_a_file_carries_particles(tmp_path):
    mesh = {"domain.shape": "file", "domain.file": str(SQUARE), "mesh.resolution": None}
    own, built = (
        solve(plain(PILE | settings), tmp_path / name).diagnostics
        for name, settings in (("own", mesh), ("built", {"mesh.resolution": 16}))
    )
    assert own["mass_dense"] == pytest.approx(0.2, rel=1e-4)
    assert own["rms_velocity"] == pytest.approx(built["rms_velocity"], rel=0.03)
    assert own["entrainment_dense"] == pytest.approx(built["entrainment_dense"], abs=0.03)


def weakened(temperature, depth, strain_rate, *, dense, contrast):
    return ufl.exp(ufl.ln(contrast) * dense)


@pytest.mark.long
def test_laws_and_formulas_read_a_composition(tmp_path):
    case = plain(PILE | {"composition.dense.diffusivity": 0.5, "study.end_time": 1e-6})
    built_in, formula, law = (
        solve(each, tmp_path / str(index)).diagnostics
        for index, each in enumerate(
            [
                case.with_settings({"composition.dense.viscosity_contrast": 0.1}),
                case.with_settings({"viscosity.formula": "0.1^dense"}),
                case.with_viscosity(weakened, contrast=0.1),
            ]
        )
    )
    assert built_in["min_viscosity"] == pytest.approx(0.1, rel=1e-2)
    for found in (formula, law):
        assert found["rms_velocity"] == pytest.approx(built_in["rms_velocity"], rel=1e-6)


@pytest.mark.long
def test_rock_that_is_all_one_composition_has_its_strength(tmp_path):
    settings = TIMED | {"study.end_time": 1e-6, "mesh.resolution": 6, "initial.amplitude": 0.3}
    rock = {"initial": 1, "yield_contrast": 3, "viscosity_contrast": 0.2, "rayleigh": 50}
    mixed, pure = (
        solve("case4", tmp_path / str(len(more)), settings | more).table("timeseries")
        for more in (
            {"composition.rock": rock},
            {"viscosity.yield_stress": 3, "material.viscosity": 0.2},
        )
    )
    assert mixed["rms_velocity"][0] == pytest.approx(pure["rms_velocity"][0], rel=1e-6)


SALT = {"initial": "depth", "top": 0, "bottom": 1}


@pytest.mark.long
@pytest.mark.parametrize(
    ("diffusivity", "weight", "onset"),
    [(2, 1000, 8 * np.pi**4 + 500), (0.1, 500, 8.8 * np.pi**4 + 500)],
)
def test_the_onset_of_double_diffusion(diffusivity, weight, onset, tmp_path):
    """Steady at Ra₀ + Rb/D, and oscillating at (1 + D) Ra₀ + Rb, whichever is the less."""
    settings = {"composition.salt": SALT | {"diffusivity": diffusivity, "rayleigh": weight}}
    settings |= {"study.kind": "onset", "study.range": [1200, 1500], "mesh.resolution": 12}
    summary = solve(plain(settings), tmp_path).summary
    assert summary["critical_value"] == pytest.approx(onset, rel=1e-4)
    assert (summary["kind"] == "hopf") == (diffusivity < 1)


@pytest.mark.long
def test_the_iterative_solver_takes_a_composition_in_few_iterations():
    salt = SALT | {"diffusivity": 0.3, "rayleigh": 5e3, "viscosity_contrast": 5, "heating": 2}
    model = model_of(plain({"composition.salt": salt, "initial.amplitude": 0.2}), 16)
    direct, iterative = System(model), System(model, "matrix-free")
    w = consistent(direct, initial_vector(model, None))
    for system in (direct, iterative):
        system.shift, system.offset = 100.0, -100 * w
        system.linearise(w)
    exact, found = (each.solve(direct.residual(w), 1e-8) for each in (direct, iterative))
    assert model.norm(found - exact, model.weights(w)) < 1e-6
    assert iterative.krylov_iterations[-1] < 50


def test_a_composition_that_no_wall_holds_ends_evenly_mixed(tmp_path):
    settings = {"composition.c": {"initial": "height < 0.3", "diffusivity": 0.5, "rayleigh": 2e3}}
    result = solve("blankenbach-1a", tmp_path, settings)
    assert result.regime == "steady"
    assert result.summary["growth_rate"] < -1
    assert result.diagnostics["nusselt_top"] == pytest.approx(4.884409, rel=1e-4)
    assert result.mesh()["c"] == pytest.approx(0.3, abs=1e-6)


def test_one_that_diffuses_like_heat_cancels_its_buoyancy(tmp_path):
    settings = {"composition.salt": SALT | {"diffusivity": 1, "rayleigh": 2e4}}
    found = solve(plain(settings | {"physics.rayleigh": 3e4}), tmp_path).diagnostics
    assert found["nusselt_top"] == pytest.approx(4.884409, rel=1e-4)


def test_its_settings_can_be_in_si():
    rock = {"initial": "height < 156 * km", "buoyancy": "83.125 kg/m3", "heating": "11 pW/kg"}
    rock |= {"diffusivity": "1e-7 m2/s", "entrainment_height": "780 km"}
    case = fem_convect.load(Path(__file__).parents[2] / "examples/mars-cooling.toml")
    case = case.with_settings({"composition.rock": rock})
    found = [case[f"composition.rock.{key}"] for key in [*rock][1:]]
    assert found == pytest.approx([0.5, case["physics.internal_heating"], 0.1, 0.5])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"study.end_time": None}, "does not diffuse.*no steady state"),
        ({"study.kind": "onset"}, "does not diffuse"),
        ({"time.scheme": "coupled"}, "need split steps"),
        ({"composition.dense.rayleigh": 1}, "both rayleigh and buoyancy"),
        ({"physics.rayleigh": 0}, "is over Ra, which is 0"),
        ({"composition.dense.top": 0}, "without composition.dense.diffusivity"),
        ({"composition.dense.yield_contrast": 2}, "no yield stress"),
        ({"composition.dense.initial": "hight < 1"}, "height"),
        ({"composition.dense.initial": "log(x - 0.5)"}, "not finite"),
        ({"composition.depth.initial": 1}, "taken"),
        ({"composition.initial": "x"}, r"plain name, as in \[composition.dense\]"),
        ({"composition.crust.rayleigh": 1}, "crust.initial is missing"),
        ({"boundaries.sides": {"velocity": [1, 0]}}, "needs its `inflow`"),
    ],
)
def test_what_cannot_work_is_refused(settings, cause, tmp_path):
    with pytest.raises(CaseError, match=cause):
        solve(plain(PILE), tmp_path, settings)


@pytest.mark.long
def test_the_error_of_a_weak_layers_peak_covers_van_kekens(finished):
    """Its meshes of 24 and 48 cells agree by chance, 6% below his 0.0145."""
    summary = finished("van-keken-1c").summary
    peak, error = summary["peak_rms_velocity"], summary["errors"]["peak_rms_velocity"]
    assert abs(peak - 0.0145) < error < 0.2 * peak
