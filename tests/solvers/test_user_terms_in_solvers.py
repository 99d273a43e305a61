"""Every linear solver on terms that no built-in model has, against a plain DOLFINx solve.

As a script, it saves the steady states that its ranks find:  python THIS_FILE FOLDER
"""

import functools
import subprocess
import sys
from pathlib import Path

import fem_convect  # isort: skip  # noqa: F401  (it caps the threads of BLAS, before NumPy loads)
from mpi4py import MPI  # isort: skip  (DOLFINx needs it loaded)
import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import ufl
from dolfinx import fem

sys.path.insert(0, str(Path(__file__).parents[1]))
from building import model_of, mpirun, plain

from fem_convect.assembly import cache
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.conduction import conduction
from fem_convect.model.model import Model
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.stability import least_stable

RAYLEIGH, METHODS = 500, ["mumps", "fieldsplit", "matrix-free"]
RIGID = {f"boundaries.{name}": "no-slip" for name in ("top", "bottom", "sides")}


def position(expression):
    return ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(expression))


def stirring(velocity):
    x = position(velocity)
    return ufl.as_vector([600 * x[len(x) - 1] ** 2, *[200 * x[0]] * (len(x) - 1)])


def coriolis(velocity):
    """The rate of rotation varies, since in the plane a pressure would balance a uniform one."""
    turned = ufl.as_vector([velocity[1], -velocity[0], *[0] * (len(velocity) - 2)])
    return stirring(velocity) + 1000 * position(velocity)[0] * turned


def nonlinear_drag(velocity):
    return stirring(velocity) - 30 * ufl.dot(velocity, velocity) * velocity


def strong_drag(velocity):
    return 1e4 * stirring(velocity) - 1e6 * velocity


def unknown_to_the_kernels(velocity, temperature):
    size = ufl.CellDiameter(ufl.domain.extract_unique_domain(velocity))
    return stirring(velocity) * ufl.bessel_J(0, 2 * temperature) - 300 * size * velocity


def by_pressure(pressure, temperature):
    return 0.02 * pressure * temperature


def by_bessel(temperature):
    return 3 * ufl.bessel_J(1, temperature)


#: Each is a force and a source of heat.
TERMS = {
    "Coriolis": (coriolis, None),
    "nonlinear drag": (nonlinear_drag, None),
    "strong drag": (strong_drag, None),
    "pressure": (stirring, by_pressure),
    "FFCx": (unknown_to_the_kernels, by_bessel),
}


def case_of(name, dimension):
    force, source = TERMS[name]
    settings = RIGID | {"physics.rayleigh": RAYLEIGH, "domain.size": [1] * dimension}
    case = plain(settings).with_force(force)
    return case.with_heating(source) if source else case


def called(term, **known):
    code = term.__code__
    return term(*(known[name] for name in code.co_varnames[: code.co_argcount]))


class Plain:
    """The same equations on the model's mesh, by DOLFINx's assembler and SciPy's SuperLU."""

    def __init__(self, name, model):
        mesh, d = model.grid.mesh, model.geometry.dimension
        shapes = [(2, (d,)), (1, None), (2, None)]
        parts = [basix.ufl.element("P", mesh.basix_cell(), k, shape=s) for k, s in shapes]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        self.w, (v, q, s) = fem.Function(space), ufl.TestFunctions(space)
        (u, p, t), x, dx = ufl.split(self.w), ufl.SpatialCoordinate(mesh), ufl.dx(degree=5)
        force, source = TERMS[name]
        depth = 1 - x[d - 1]  # p leaves out the weight of the conducting layer, whose T this is
        known = {"velocity": u, "temperature": t, "pressure": p - RAYLEIGH * depth**2 / 2}
        form = ufl.inner(2 * ufl.sym(ufl.grad(u)), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
        form -= RAYLEIGH * (t - depth) * v[d - 1] + ufl.dot(called(force, **known), v)
        form += ufl.dot(u, ufl.grad(t)) * s + ufl.dot(ufl.grad(t), ufl.grad(s))
        form -= called(source, **known) * s if source else 0
        on_top = ufl.conditional(x[d - 1] > 1 - 1e-9, q, 0) * ufl.ds(degree=5)
        forms = [form * dx, ufl.derivative(form * dx, self.w), on_top]
        forms.append(ufl.split(ufl.TrialFunction(space))[2] * s * dx)
        options = {"cache_dir": cache.folder() / "plain", "cffi_extra_compile_args": ["-O0"]}
        self.residual, self.jacobian, on_top, self.mass = fem.form(forms, jit_options=options)
        self.top_mean = fem.assemble_vector(on_top).array

        nodes, (flow, pressure, self.heat) = (
            space.sub(2).collapse()[0],
            (np.ravel(space.sub(i).collapse()[1]) for i in range(3)),
        )
        self.x = nodes.tabulate_dof_coordinates()[:, :d]
        self.w.x.array[self.heat] = 1 - self.x[:, -1]
        x_flow = space.sub(0).collapse()[0].tabulate_dof_coordinates()[:, :d]
        self.flow = flow.reshape(-1, d)[in_order(x_flow)]
        held = [flow.reshape(-1, d)[(abs(x_flow - 0.5) > 0.5 - 1e-9).any(axis=1)].ravel()]
        held.append(self.heat[abs(self.x[:, -1] - 0.5) > 0.5 - 1e-9])
        self.free = np.setdiff1d(np.arange(len(self.top_mean)), np.concatenate(held))
        self.spare = pressure[0]  # its continuity equation gives way to a mean of 0 over the top
        for _ in range(12):
            b = fem.assemble_vector(self.residual).array
            b[self.spare] = self.top_mean @ self.w.x.array
            step = scipy.sparse.linalg.spsolve(self.matrix(), b[self.free])
            self.w.x.array[self.free] -= step
        assert abs(step).max() < 1e-11 * abs(self.w.x.array).max()

    def matrix(self):
        matrix = fem.assemble_matrix(self.jacobian).to_scipy().tolil()
        matrix[self.spare] = self.top_mean
        return matrix.tocsr()[self.free][:, self.free]

    def table(self):
        w = self.w.x.array
        return np.column_stack([w[self.flow], w[self.heat[in_order(self.x)]]])

    def growth_rate(self):
        mass = fem.assemble_matrix(self.mass).to_dense()[np.ix_(self.free, self.free)]
        inverses = np.linalg.eigvals(-np.linalg.solve(self.matrix().toarray(), mass))
        return (1 / inverses[abs(inverses) > 1e-4]).real.max()


def in_order(x):
    return np.lexsort(np.round(x, 9).T)


@functools.cache
def reference(name, dimension):
    model = model_of(case_of(name, dimension), {2: 6, 3: 3}[dimension])
    return model, Plain(name, model)


def steady(model, method):
    system = System(model, method)
    return system, newton(system, conduction(model), 1e-10, 30).w


def table_of(model, w):
    layout = model.layout
    rows = np.column_stack([layout.x, w[layout.velocity], w[layout.temperature]])
    x, values = np.hsplit(np.vstack(model.comm.allgather(rows)), [model.geometry.dimension])
    return values[in_order(x)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_steady_state_is_that_of_a_plain_solve(dimension, name, method):
    model, exact = reference(name, dimension)
    assert abs(exact.table()[:, 0]).max() > 0.1
    assert table_of(model, steady(model, method)[1]) == pytest.approx(exact.table(), abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["Coriolis", "pressure", "FFCx"])
def test_the_growth_rate_is_that_of_dense_algebra(name, method):
    model, exact = reference(name, 2)
    found = least_stable(*steady(model, method)).leading.real
    assert found == pytest.approx(exact.growth_rate(), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["Coriolis", "pressure"])
def test_a_transposed_solve_is_the_adjoint_of_a_solve(name, method):
    model = reference(name, 2)[0]
    system, w = steady(model, method)
    a, b = np.random.default_rng(0).normal(size=(2, len(w)))
    a[model.layout.fixed] = b[model.layout.fixed] = a[model.layout.pressure] = 0
    b[model.layout.pressure] = 0
    system.linearise(w)
    forward = a @ system.solve(b, 1e-10)
    (transposed := system.transposed()).linearise(w)
    assert b @ transposed.solve(a, 1e-10) == pytest.approx(forward, rel=1e-6)


@pytest.mark.parametrize("name", ["Coriolis", "strong drag"])
def test_a_strong_force_costs_few_more_iterations_than_none(name):
    def iterations(case):
        model = model_of(case, 24)
        system, w = System(model, "matrix-free", "stokes"), conduction(model)
        system.linearise(w)
        system.solve(system.residual(w), 1e-6)
        return system.solver.iterations

    assert iterations(case_of(name, 2)) < 3 * iterations(plain(RIGID).with_force(stirring))


@pytest.mark.long
def test_two_ranks_find_the_same_states(tmp_path):
    subprocess.run([*mpirun(2), sys.executable, __file__, tmp_path], check=True, timeout=600)
    for name in TERMS:
        for table in np.load(tmp_path / f"{name}.npy"):
            assert table == pytest.approx(reference(name, 2)[1].table(), abs=1e-8)


if __name__ == "__main__":
    for name in TERMS:
        case = case_of(name, 2)
        model = Model(case, geometry_of(case).level(6, 2), MPI.COMM_WORLD)
        tables = [table_of(model, steady(model, method)[1]) for method in METHODS]
        if model.comm.rank == 0:
            np.save(Path(sys.argv[1], f"{name}.npy"), tables)
