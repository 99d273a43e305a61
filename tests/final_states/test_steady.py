"""Steady studies, against published, converged and exact values."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
import pyvista
from building import cli, plain, sets, solve, summary_of

import fem_convect
from fem_convect.solvers.frontal import Frontal

HEADLINE = ("nusselt_top", "nusselt_bottom", "rms_velocity", "mean_temperature")
# From an independent prototype at degree 4.
CONVERGED = {
    "case1": (3.4245983, 3.4245983, 249.80528, 0.7760527),
    "case2": (8.5595447, 8.5595447, 140.77845, 0.6036630),
    "case3": (3.0348706, 3.0348706, 100.14606, 0.7275050),
    "case4": (6.6154241, 6.6154241, 79.088977, 0.5275819),
}


@pytest.mark.parametrize("name", CONVERGED)
def test_the_tosi_cases_are_right_and_know_their_errors(name, finished):
    summary = finished(name).summary
    assert summary["regime"] == "steady"
    assert summary["lid"] == ("mobile" if name in ("case2", "case4") else "stagnant")
    assert summary["diagnostics"]["energy_imbalance"] < 1e-4
    assert not summary["warnings"]
    for key, value in zip(HEADLINE, CONVERGED[name], strict=True):
        assert abs(summary["diagnostics"][key] - value) <= summary["errors"][key] <= 1e-4 * value


def test_case4_has_the_known_growth_rate_and_all_eleven_codes_beside_it(finished):
    summary = finished("case4").summary
    assert summary["growth_rate"] == pytest.approx(-18.1, abs=0.05)
    published = summary["comparisons"][0]["values"]
    assert len(published["nusselt_top"]) == 11
    for name in ("surface_rms_velocity", "surface_max_velocity", "min_viscosity", "dissipation"):
        others = [value for code, value in published[name].items() if code != "MC3D"]
        assert min(others) <= summary["diagnostics"][name] <= max(others)


def test_meshio_and_pyvista_read_every_node_of_every_field(finished):
    result = finished("case4")
    nodes, path = (2 * result.summary["resolution"] + 1) ** 2, result.folder / "fields.xdmf"
    names = {"temperature", "velocity", "pressure", "viscosity", "strain_rate", "stress"}
    by_meshio, by_pyvista = meshio.read(path), pyvista.read(path)
    assert len(by_meshio.points) == by_pyvista.n_points == nodes
    assert set(by_meshio.point_data) == set(by_pyvista.point_data) == names
    mean = by_pyvista.integrate_data()["temperature"][0]
    assert mean == pytest.approx(CONVERGED["case4"][3], rel=1e-3)


def test_profiles_integrate_to_the_volume_means(finished):
    profiles = finished("case4").table("profiles")
    mean = np.trapezoid(profiles["temperature"], profiles["height"])
    speed = np.sqrt(np.trapezoid(profiles["rms_velocity"] ** 2, profiles["height"]))
    assert (speed, mean) == pytest.approx(CONVERGED["case4"][2:], rel=1e-3)


def test_blankenbach_1a_has_its_topography_and_geoid(finished):
    numbers = finished("blankenbach-1a").diagnostics
    assert (numbers["nusselt_top"], numbers["rms_velocity"]) == pytest.approx(
        (4.884409, 42.864947), rel=2e-4
    )
    probes = [
        numbers[f"{name}_{side}"] for name in ("topography", "geoid") for side in ("left", "right")
    ]
    assert probes == pytest.approx([2254.021, -2903.221, 54.822, -62.622], rel=1e-3)


@pytest.mark.long
def test_a_case_reaches_a_named_branch_from_another_cases_result(tmp_path):
    assert solve("blankenbach-1c", tmp_path).diagnostics["nusselt_top"] == pytest.approx(
        21.972465, rel=2e-4
    )


def test_heated_conduction_below_onset_is_an_ordinary_answer(tmp_path):
    result = solve(plain({"physics.rayleigh": 100, "physics.internal_heating": 3}), tmp_path)
    top, bottom, speed, mean = (result.diagnostics[name] for name in HEADLINE)
    assert [top, bottom, mean] == pytest.approx([2.5, -0.5, 0.75], abs=1e-7)
    # Quadratic temperatures are exact, but the cubic pressure that holds them up is not.
    assert speed <= result.summary["errors"]["rms_velocity"] < 1e-5
    assert result.regime == "steady"
    assert not result.summary["comparisons"]


def test_heat_made_inside_leaves_through_the_top(tmp_path):
    settings = {
        "physics.internal_heating": 2,
        "domain.size": [2.4, 2],
        "boundaries.left": "no-slip",
    }
    numbers = solve(plain(settings), tmp_path).diagnostics
    assert numbers["nusselt_top"] - numbers["nusselt_bottom"] == pytest.approx(2, abs=1e-4)
    assert numbers["rms_velocity"] > 10


@pytest.mark.long
def test_an_unstable_state_is_never_called_steady(tmp_path):
    result = solve(plain({"initial.amplitude": 0}), tmp_path)
    assert result.diagnostics["nusselt_top"] == pytest.approx(4.884409, rel=1e-4)
    assert "unstable steady state" in result.summary["warnings"][0]


def test_a_coarse_result_says_that_it_is_under_resolved(tmp_path):
    summary = solve("case3", tmp_path, {"mesh.resolution": 12}).summary
    assert "Under-resolved" in summary["warnings"][0]
    assert abs(summary["diagnostics"]["nusselt_top"] - 3.0348706) < summary["errors"]["nusselt_top"]


@pytest.mark.long
def test_a_first_mesh_that_is_too_coarse_is_left_for_a_finer(tmp_path):
    result = solve("case3", tmp_path, {"mesh.coarsest": 3})
    assert result.diagnostics["nusselt_top"] == pytest.approx(3.0348706, rel=1e-4)
    assert result.summary["levels"][0]["resolution"] > 3


@pytest.mark.long
def test_the_papers_method_reaches_the_same_state(tmp_path):
    case = fem_convect.load("blankenbach-1a", {"solver.method": "paper"})
    assert (case["mesh.resolution"], case["mesh.grading"], case["time.order"]) == (80, 0, 1)
    result = solve(case, tmp_path, {"mesh.resolution": 12, "diagnostics.probes": {}})
    assert result.table("timeseries")["nusselt_top"][-1] == pytest.approx(4.884409, rel=2e-3)
    assert result.diagnostics["nusselt_top"] == pytest.approx(4.884409, rel=2e-3)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return solve("case3", tmp_path_factory.mktemp("serial"), {"mesh.resolution": 18})


@pytest.mark.long
@pytest.mark.parametrize(
    ("ranks", "settings"),
    [
        (2, {"solver.ranks": "all"}),
        pytest.param(4, {}, marks=pytest.mark.long),
        pytest.param(1, {"solver.linear": "fieldsplit"}, marks=pytest.mark.long),
        (2, {"solver.linear": "fieldsplit", "solver.ranks": "all"}),
        pytest.param(
            2, {"solver.linear": "matrix-free", "solver.ranks": "all"}, marks=pytest.mark.long
        ),
    ],
)
def test_results_are_the_same_on_any_ranks_with_either_solver(ranks, settings, serial, tmp_path):
    done = cli("case3", "--resolution", 18, "--output", tmp_path, *sets(settings), ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Steady and stable") == 1
    summary = summary_of(tmp_path)
    assert summary["ranks"] == ranks
    assert summary["working_ranks"] == ranks or "solver.ranks" not in settings
    assert summary["diagnostics"] == pytest.approx(serial.diagnostics, rel=1e-7, abs=1e-9)
    assert summary["growth_rate"] == pytest.approx(serial.summary["growth_rate"], rel=1e-3)
    mesh, expected = fem_convect.open_result(tmp_path).mesh(), serial.mesh()
    assert mesh.points == pytest.approx(expected.points)
    assert mesh["temperature"] == pytest.approx(expected["temperature"], abs=1e-7)


@pytest.mark.long
def test_three_ranks_share_a_steady_study(tmp_path):
    settings = {"mesh.resolution": 5, "solver.ranks": "all", "physics.rayleigh": 2000}
    alone = solve("blankenbach-1a", tmp_path / "1", settings).summary
    done = cli("blankenbach-1a", *sets(settings), "--output", tmp_path / "3", ranks=3)
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path / "3")
    assert summary["working_ranks"] == 3
    assert summary["diagnostics"] == pytest.approx(alone["diagnostics"], rel=1e-7, abs=1e-9)
    assert summary["growth_rate"] == pytest.approx(alone["growth_rate"], rel=1e-3)


@pytest.mark.long
def test_petsc_options_pass_through_and_unread_ones_are_named(tmp_path):
    settings = {"mesh.resolution": 12, "solver.linear": "fieldsplit"}
    result = solve(plain(settings | {"solver.petsc_options": {"ksp_typo": 1}}), tmp_path / "a")
    assert "ksp_typo" in result.summary["warnings"][-1]
    starved = {"mesh.resolution": 14, "solver.petsc_options": {"ksp_max_it": 1}}
    with pytest.raises(fem_convect.SolveError, match="stopped after 1 iterations"):
        solve(plain(settings | starved), tmp_path / "b")


@pytest.mark.long
def test_a_narrow_box_is_refined_across_its_width_too(tmp_path):
    """The conductive growth rate is Ra k²/(k² + π²)² − k² − π², with k = π/width."""
    k2 = (np.pi / 0.12) ** 2
    onset = (k2 + np.pi**2) ** 3 / k2
    case = plain({"domain.size": [0.12, 1], "study.kind": "onset", "physics.rayleigh": 0.8 * onset})
    summary = solve(case, tmp_path).summary
    assert (
        abs(summary["critical_value"] - onset) < summary["errors"]["critical_value"] < 1e-4 * onset
    )


@pytest.mark.long
def test_a_state_that_single_precision_cannot_refine_is_solved_by_mumps(tmp_path, monkeypatch):
    solve_roughly, spoiled = Frontal.solve, []

    def backward_on_fine_meshes(solver, b, tolerance):
        spoiled.append(len(b) > 5000)
        return solve_roughly(solver, b, tolerance) * (-1 if spoiled[-1] else 1)

    monkeypatch.setattr(Frontal, "solve", backward_on_fine_meshes)
    numbers = solve("case4", tmp_path).diagnostics
    assert any(spoiled)
    assert numbers["nusselt_top"] == pytest.approx(CONVERGED["case4"][0], rel=1e-5)


@pytest.mark.long
def test_single_precision_leaves_no_trace_in_a_steady_state(finished, tmp_path):
    exact = solve("case4", tmp_path, {"solver.linear": "mumps"}).diagnostics
    assert finished("case4").diagnostics == pytest.approx(exact, rel=1e-9, abs=1e-10)


@pytest.mark.long
def test_a_steady_run_loads_none_of_scipys_subpackages(tmp_path):
    """They would add a sixth to the time of case 4."""
    script = (
        "import sys, fem_convect; fem_convect.run('case4', sys.argv[1], quiet=True); "
        "print([n for n in ('linalg', 'special', 'sparse') if 'scipy.' + n in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.stdout == "[]\n"
