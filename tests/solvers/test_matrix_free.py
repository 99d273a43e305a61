"""The solver that stores no matrix of the flow, against MUMPS and dense algebra."""

import numpy as np
import pytest
from building import cli, model_of, plain, sets, solve, summary_of
from spectra import convecting, dense_spectrum

from fem_convect import SolveError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model import sizing
from fem_convect.model.sizing import GIB, Task
from fem_convect.solvers import linear, multigrid
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable
from fem_convect.timestepping.stepper import consistent

STIFF = {
    "viscosity.law": "exponential",
    "viscosity.temperature_contrast": 1e6,
    "viscosity.reference_temperature": 0.5,
    "initial.noise": 0.05,
}
BOX = STIFF | {"domain.size": [1.3, 0.8, 1], "boundaries.top": "no-slip"}
MODELS = {
    "box": BOX,
    "ring": STIFF | {"domain.shape": "annulus"},
    "wedge": STIFF | {"domain.shape": "annulus", "domain.wedge": 45, "mesh.degree": 3},
    "triangles": STIFF | {"mesh.cell": "triangle"},
    "half shell": STIFF
    | {"domain.shape": "shell", "domain.hemisphere": True, "initial.amplitude": 0},
}


@pytest.fixture
def lattices(monkeypatch):
    """Multigrid in mesh too, as if the model were large."""
    monkeypatch.setattr(multigrid, "_LATTICE_LIMIT", {2: 0, 3: 0})
    monkeypatch.setattr(multigrid, "_COARSEST", 100)


@pytest.mark.parametrize(
    ("name", "resolution"),
    [
        ("box", 5),
        ("ring", 7),
        ("wedge", 9),
        ("triangles", 11),
        pytest.param("half shell", 3, marks=pytest.mark.long),
    ],
)
def test_the_flow_is_that_of_mumps_at_a_contrast_of_a_million(name, resolution, lattices):
    model = model_of(plain(MODELS[name]), resolution)
    start = initial_vector(model, None)
    free, direct = (consistent(System(model, each), start) for each in ("matrix-free", "mumps"))
    assert model.speed(direct) > 1
    assert model.speed(free - direct) < 1e-7 * model.speed(direct)


def iterations(settings, resolution):
    model = model_of(plain(settings), resolution)
    system, w = System(model, "matrix-free", "stokes"), initial_vector(model, None)
    system.linearise(w)
    system.solve(system.residual(w), 1e-6)
    return system.solver.iterations


@pytest.mark.parametrize(
    ("name", "resolutions"),
    [pytest.param("box", (8, 18), marks=pytest.mark.long), ("ring", (12, 38))],
)
def test_ten_times_the_unknowns_need_few_more_iterations(name, resolutions, monkeypatch):
    monkeypatch.setattr(multigrid, "_LATTICE_LIMIT", {2: 0, 3: 0})
    small, large = (iterations(MODELS[name], each) for each in resolutions)
    assert large <= 1.3 * small


@pytest.mark.parametrize("domain", [{"domain.shape": "annulus"}, {"domain.size": [8, 1]}])
def test_a_thin_weak_layer_costs_few_more_iterations_than_one_viscosity(domain):
    uniform = iterations(domain | {"initial.noise": 0.05}, 12)
    assert iterations(domain | STIFF, 12) <= 1.5 * uniform


def test_a_round_slipping_boundary_costs_few_more_iterations_than_a_sticking_one():
    ring = {"domain.shape": "annulus", "initial.noise": 0.05}
    sticking = ring | {"boundaries.top": "no-slip", "boundaries.bottom": "no-slip"}
    assert iterations(ring, 8) <= 1.3 * iterations(sticking, 8)


def test_eigenvalues_are_those_of_dense_algebra():
    settings = STIFF | {"viscosity.temperature_contrast": 30, "initial.noise": 0}
    system, w = convecting(plain(settings | {"initial.amplitude": 0.1}), 8)
    found = least_stable(System(system.model, "matrix-free"), w, 2).values[:2]
    assert found.real == pytest.approx(dense_spectrum(system.model, w)[:2].real, rel=1e-4)


def test_mumps_takes_over_from_iterations_that_stall(monkeypatch):
    monkeypatch.setattr(linear, "_STALLED", 2)
    model = model_of(plain(STIFF), 6)
    start, system = (
        initial_vector(model, None),
        System(model, "matrix-free", "stokes", has_reserve=True),
    )
    found, direct = consistent(system, start, system), consistent(System(model), start)
    assert system.method == "mumps"
    assert model.speed(found - direct) < 1e-7 * model.speed(direct)


def test_a_state_that_is_not_finite_is_refused():
    model = model_of(plain(STIFF), 4)
    w = initial_vector(model, None)
    w[model.layout.temperature] = np.nan
    with pytest.raises(SolveError, match="not finite"):
        System(model, "matrix-free", "stokes").linearise(w)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, pytest.param(3, marks=pytest.mark.long)])
def test_steps_in_a_box_are_those_of_mumps_on_any_ranks(ranks, tmp_path):
    settings = BOX | {"viscosity.temperature_contrast": 1e3, "mesh.resolution": 4}
    settings |= {"study.kind": "transient", "study.end_time": 3e-4, "study.mesh_error": False}
    settings |= {"time.scheme": "split", "time.step": 1e-4, "solver.ranks": "all"}
    direct = solve(plain(settings | {"solver.linear": "mumps"}), tmp_path / "direct")
    words = [*sets({"solver.linear": "matrix-free"}), "--output", tmp_path / "free"]
    done = cli(direct.folder / "case.toml", *words, ranks=ranks)
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path / "free")
    assert summary["working_ranks"] == ranks
    assert summary["final"] == pytest.approx(direct.summary["final"], rel=1e-7, abs=1e-9)


def test_auto_suits_the_task_the_cells_and_the_memory():
    def chosen(settings, resolution, task, available=100 * GIB, **tuned):
        geometry = geometry_of(plain(settings))
        level = geometry.level(resolution, 2)
        return sizing.method_for(geometry, level, "auto", available, 1, task, **tuned)

    cube = {"domain.size": [1, 1, 1]}
    assert chosen(cube, 10, Task.FLOW) == "matrix-free"
    assert chosen(cube, 10, Task.EIGENVALUES) == "mumps"
    assert chosen(cube, 10, Task.EIGENVALUES, available=GIB / 2) == "matrix-free"
    assert chosen(cube | {"mesh.cell": "tetrahedron"}, 30, Task.FLOW) == "fieldsplit"
    assert chosen(cube, 30, Task.FLOW, is_tuned=True) == "fieldsplit"
    assert chosen({}, 100, Task.FLOW) == "mumps"
