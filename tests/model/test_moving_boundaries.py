"""Periodic sides and driven boundaries."""

import numpy as np
import pytest
from building import cli, model_of, plain, sets, solve, summary_of
from meshing import MESHES, case_on, grid, saved

from fem_convect import CaseError
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable
from fem_convect.timestepping.stepper import consistent

PERIODIC = {"boundaries.sides": "periodic", "domain.size": [2, 1]}
SQUARE = {"nusselt_top": 4.884409, "rms_velocity": 42.864947}  # Blankenbach et al. 1989, case 1a


def numbers(summary, names=SQUARE):
    return {name: summary["diagnostics"][name] for name in names}


@pytest.mark.long
def test_a_periodic_box_of_twice_the_width_is_the_walled_one(tmp_path):
    """It starts off centre, and may rest anywhere."""
    start = {"initial.temperature": "depth + 0.01 * cos(pi * x - 0.7) * sin(pi * y)"}
    result = solve(plain(PERIODIC | start), tmp_path)
    assert (result.regime, result.summary["confirmed"]) == ("steady", True)
    assert numbers(result.summary) == pytest.approx(SQUARE, rel=1e-4)
    assert result.summary["growth_rate"] < -1
    mesh = result.mesh()
    assert mesh.area == pytest.approx(2)
    left, right = (mesh["temperature"][np.isclose(mesh.points[:, 0], x)] for x in (0, 2))
    assert np.sort(left) == pytest.approx(np.sort(right), abs=0)


@pytest.mark.parametrize("linear", ["mumps", "matrix-free"])
@pytest.mark.long
def test_it_is_so_on_three_ranks(linear, tmp_path):
    settings = PERIODIC | {"solver.ranks": "all", "solver.linear": linear, "mesh.resolution": 12}
    settings |= {"study.kind": "transient", "study.end_time": 0.004, "initial.amplitude": 0.2}
    settings |= {"study.mesh_error": "false", "time.step": 2e-3}
    done = cli("blankenbach-1a", *sets(settings), "--output", tmp_path / "three", ranks=3)
    assert done.returncode == 0, done.stderr
    walled = settings | {
        "boundaries.sides": "free-slip",
        "mesh.grading": 0.6,
        "initial.modes": [[2]],
    }
    expected = solve(plain(walled), tmp_path / "walled").summary["final"]
    found = summary_of(tmp_path / "three")["final"]
    assert [found[n] for n in SQUARE] == pytest.approx([expected[n] for n in SQUARE], rel=1e-3)


def test_a_box_that_is_periodic_both_ways_has_the_exact_growth_rate():
    settings = {"domain.size": [2, 2, 1], "physics.rayleigh": 2000, "mesh.cell_aspect": 1.4}
    model = model_of(plain(PERIODIC | settings | {"mesh.degree": 3}), 3)
    squares = np.pi**2 * np.array([1, 2])  # along an axis, and along a diagonal
    exact = (2000 * squares / (squares + np.pi**2) ** 2 - squares - np.pi**2).max()
    assert least_stable(System(model), conduction(model)).leading == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("law", "count"),
    [
        ("exp((0.5 - T) * (2 + depth))", 1),
        ("exp((0.5 - T) * (2 + cos(pi * x)))", 0),
        ("strain_rate^(0.1 * cos(pi * x))", 0),
        ("1 + (T > 0.8) * (x < 1)", 0),
        ("1 + (c - 0.5) * cos(pi * x)", 0),
    ],
)
def test_a_pattern_may_slide_only_if_the_law_is_the_same_at_every_x(law, count):
    settings = PERIODIC | {"initial.modes": [[2]]}
    settings |= {"composition.c": {"initial": "height", "diffusivity": 1}}
    assert len(model_of(plain(settings | {"viscosity.formula": law}), 3).symmetries) == count


@pytest.mark.long
def test_a_branch_that_breaks_a_symmetry_has_the_drift_among_its_modes(tmp_path):
    """The case's own amplitude is 0. The drift's rate is in proportion to a small one."""
    settings = PERIODIC | {"initial.modes": [[2]], "boundaries.bottom": "no-slip"}
    settings |= {"viscosity.formula": "exp(a * cos(pi * x))", "viscosity.parameters": {"a": 0.0}}
    settings |= {"physics.rayleigh": 3000, "mesh.resolution": 6, "study.kind": "branches"}
    settings |= {"study.parameter": "viscosity.parameters.a", "study.range": [0.1, 0.2]}
    rates = solve(plain(settings), tmp_path).table("branches")["growth_rate"]
    assert rates[-1] / rates[0] == pytest.approx(2, rel=0.03)


@pytest.mark.long
def test_the_sides_of_a_gmsh_file_are_joined(tmp_path):
    """One whole wave in a unit box is two cells of half the width."""
    settings = {"boundaries.sides": "periodic", "physics.rayleigh": 2e4}
    summary = solve(case_on(MESHES / "periodic.msh", settings), tmp_path / "file").summary
    half = solve(plain({"physics.rayleigh": 2e4, "domain.size": [0.5, 1]}), tmp_path / "box")
    assert summary["regime"] == "steady"
    assert numbers(summary) == pytest.approx(numbers(half.summary), rel=5e-3)
    assert not [text for text in summary["warnings"] if "Periodic" in text]


def test_sides_that_do_not_match_are_refused(tmp_path):
    mesh = grid(6, 6, shape=lambda x: np.column_stack([x[:, 0], x[:, 1] ** (1 + x[:, 0])]))
    saved(mesh, path := tmp_path / "uneven.msh")
    with pytest.raises(CaseError, match="not the same once moved"):
        solve(case_on(path, {"boundaries.sides": "periodic"}), tmp_path / "out")


@pytest.mark.long
def test_a_pattern_between_boundaries_that_move_together_travels_with_them(tmp_path):
    """By Galileo, it is the pattern between boundaries at rest."""
    boundaries = {f"boundaries.{boundary}": {"velocity": [7, 0]} for boundary in ("top", "bottom")}
    result = solve(plain(PERIODIC | boundaries), tmp_path / "moving")
    rigid = dict.fromkeys(boundaries, "no-slip")
    still = solve(plain(rigid), tmp_path / "still")
    assert (result.regime, result.summary["confirmed"]) == ("travelling", True)
    assert "Travelling at speed 7" in str(result)
    assert result.diagnostics["drift_speed"] == pytest.approx(7, rel=1e-6)
    assert result.diagnostics["nusselt_top"] == pytest.approx(
        still.diagnostics["nusselt_top"], rel=2e-4
    )


@pytest.mark.long
def test_a_travelling_speed_is_that_of_a_time_integration(tmp_path):
    """Under one moving plate no symmetry gives it. The march shows it at a probe."""
    settings = PERIODIC | {"boundaries.top": {"velocity": [20, 0]}, "boundaries.bottom": "no-slip"}
    settings |= {"mesh.resolution": 12, "physics.rayleigh": 5e3, "initial.amplitude": 0.2}
    probe = {"diagnostics.probes": {"mid": {"quantity": "temperature", "at": [0.5, 0.5]}}}
    timed = {"study.kind": "transient", "study.end_time": 1.2, "study.mesh_error": False}
    result = solve(plain(settings | probe | timed), tmp_path)
    series = result.table("timeseries")
    time, signal = series["time"], series["mid"] - 0.5
    rises = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))[-2:]
    crossings = [np.interp(0, signal[i : i + 2], time[i : i + 2]) for i in rises]
    assert result.regime == "travelling"
    assert result.diagnostics["drift_speed"] == pytest.approx(2 / np.diff(crossings)[0], rel=1e-3)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_plate_drives_the_exact_corner_flow(cell):
    """With a stream function sin πx (a sinh πy + b y cosh πy)."""
    settings = {"boundaries.top": {"velocity": ["sin(pi * x)", 0]}, "physics.rayleigh": 0}
    model = model_of(plain(settings | {"mesh.cell": cell}), 12)
    w, (x, y), pi = consistent(System(model), conduction(model)), model.layout.x.T, np.pi
    ends = [[np.sinh(pi), np.cosh(pi)], [pi * np.cosh(pi), np.cosh(pi) + pi * np.sinh(pi)]]
    a, b = np.linalg.solve(ends, [0, 1])
    rising = -pi * np.cos(pi * x) * (a * np.sinh(pi * y) + b * y * np.cosh(pi * y))
    assert w[model.layout.velocity[:, 1]] == pytest.approx(rising, abs=1e-3)


def test_a_lid_leaks_nothing_at_its_corners_and_its_work_is_dissipated(tmp_path):
    settings = {"boundaries.top": {"velocity": [30, 0]}, "mesh.resolution": 16}
    found = solve(plain(settings), tmp_path).diagnostics
    assert found["energy_imbalance"] < 1e-3
    assert found["nusselt_top"] == pytest.approx(found["nusselt_bottom"], rel=2e-3)


def test_an_oscillating_plate_gives_stokes_s_layer_across_a_resume(tmp_path):
    """u = Im(exp(iωt) sinh(k y)/sinh k), with k² = iω/Pr, once the start has died."""
    settings = PERIODIC | {"physics.rayleigh": 0, "physics.prandtl": 2, "mesh.resolution": 6}
    settings |= {"boundaries.top": {"velocity": ["sin(30 * time)", 0]}, "mesh.degree": 3}
    settings |= {"boundaries.bottom": "no-slip", "study.kind": "transient", "domain.size": [0.5, 1]}
    case = plain(settings | {"study.end_time": 0.31, "study.mesh_error": False})
    solve(case, tmp_path)
    result = solve(case, tmp_path, {"study.end_time": 0.7}, resume=True)
    mesh, k = result.mesh(), np.sqrt(15j)
    exact = (np.exp(21j) * np.sinh(k * mesh.points[:, 1]) / np.sinh(k)).imag
    assert result.regime == "evolving"
    assert mesh["velocity"][:, 0] == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"boundaries.top": {"velocity": [1, "-0.01 * x"]}},
        {
            "boundaries.left": {"velocity": ["time", 0]},
            "study.kind": "transient",
            "study.end_time": 1,
        },
        {"domain.shape": "annulus", "boundaries.top": {"velocity": ["x", "y"]}},
        {
            **{f"boundaries.{boundary}": {"velocity": [0, -1]} for boundary in ("top", "bottom")},
            **{"physics.approximation": "anelastic", "physics.dissipation_number": 0.1},
        },
    ],
)
def test_a_net_inflow_is_refused(settings, tmp_path):
    with pytest.raises(CaseError, match="net inflow"):
        solve(plain(settings), tmp_path)
