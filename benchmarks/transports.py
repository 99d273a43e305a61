"""The ways to carry a composition that were not taken, on van Keken's case 1a.

Both are discontinuous elements of degree 2 with upwind fluxes, in steps of order 3. They share the
product's mesh, its Stokes solver and its way from nodal values to buoyancy.
"""

import time as clock
from typing import Any

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numpy as np
import ufl
from mpi4py import MPI

from dolfinx import fem  # isort: skip

from fem_convect.forms.unknowns import VELOCITY
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.cell_edges import inverse_edges
from fem_convect.model.model import Model
from fem_convect.solvers.linear import System

_COURANT, _LONGEST = 0.18, 2.0
_FAST = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


class Limited:
    """Each cell is scaled toward its mean until it is within the bounds (Zhang and Shu)."""

    width = 0.15

    def __init__(self, model: Model) -> None:
        mesh = model.grid.mesh
        self.space = space = fem.functionspace(mesh, ("DG", 2))
        self.c, self.u = fem.Function(space), fem.Function(fem.functionspace(mesh, ("DG", 2, (2,))))
        self.dx, self.test = ufl.dx(degree=5), ufl.TestFunction(space)
        c, u, s = self.c, self.u, self.test
        out = ufl.dot(u, ufl.FacetNormal(mesh))("+")
        flux = out * ufl.conditional(out > 0, c("+"), c("-"))
        self.advection = self.form(
            c * ufl.dot(u, ufl.grad(s)) * self.dx - flux * ufl.jump(s) * ufl.dS(degree=5)
        )
        count = len(model.grid.cell_numbers)
        mass = fem.assemble_matrix(self.form(ufl.TrialFunction(space) * s * self.dx)).data
        self.inverse = np.linalg.inv(mass := mass.reshape(count, 9, 9))
        self.volumes, self.values = mass.sum(axis=2), c.x.array.reshape(count, 9)
        self.size = np.sqrt(self.volumes.sum() / count)
        x, y = ufl.SpatialCoordinate(mesh)
        below = (0.2 + 0.02 * ufl.cos(np.pi * x / 0.9142) - y) / (self.width * self.size)
        start = self.form((1 + ufl.tanh(below)) / 2 * s * ufl.dx(degree=30))
        self.values[:] = self.rate(start)
        self.above = self.form(ufl.conditional(y > 0.2, c, 0) * self.dx)
        self.limit()

    def form(self, form: Any) -> Any:
        return fem.form(form, jit_options=_FAST)

    def rate(self, form: Any) -> Any:
        return (self.inverse @ fem.assemble_vector(form).array.reshape(-1, 9, 1))[..., 0]

    def limit(self) -> None:
        mean = ((self.values * self.volumes).sum(axis=1) / self.volumes.sum(axis=1))[:, None]
        swing = self.values - mean
        room = np.where(swing > 0, 1 - mean, mean).clip(0) / (np.abs(swing) + 1e-300)
        self.values[:] = mean + room.min(axis=1, keepdims=True).clip(max=1) * swing

    def step(self, step: float) -> None:
        old = self.values.copy()
        for kept in (0, 3 / 4, 1 / 3):
            self.values[:] = kept * old + (1 - kept) * (
                self.values + step * self.rate(self.advection)
            )
            self.limit()


class LevelSet(Limited):
    """A tanh profile, which is restored after each step (Parameswaran and Mandal)."""

    width = 0.5

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        c, self._layout = self.c, model.layout
        self._smooth = fem.Function(model.layout.node_space)
        slope = ufl.sqrt(ufl.dot(ufl.grad(self._smooth), ufl.grad(self._smooth)))
        sharpening = (1 - 2 * c) * (self.width / 2 * self.size * slope - c * (1 - c))
        self.restoring = self.form(sharpening * self.test * self.dx)

    def limit(self) -> None:
        """It needs none."""

    def step(self, step: float) -> None:
        super().step(step)
        self._smooth.x.array[:] = self._layout.on_nodes(self.values[..., None])[:, 0]
        self.values += 0.05 * self.rate(self.restoring)


def integrated(kind: type[Limited], resolution: int) -> dict[str, Any]:
    """The series to t = 2000, in the flow that is extrapolated to the middle of each step."""
    case = fem_convect.load("van-keken-1a")
    model = Model(case, geometry_of(case).level(resolution, 2), MPI.COMM_SELF)
    layout, field, w = model.layout, kind(model), initial_vector(model, None)
    started, stokes = clock.perf_counter(), System(model, "frontal", "stokes")
    stokes.linearise(w)
    rows, before, step, edges = [], None, 1.0, inverse_edges(model)
    while not rows or rows[-1][0] < 2000:
        now = rows[-1][0] + step if rows else 0.0
        w[layout.carried] = layout.on_nodes(field.values[..., None])
        w -= stokes.solve(stokes.residual(w))
        totals, u = model.integrals(w), layout.table(w)[..., layout.column(VELOCITY)]
        mass, speed = (
            np.vdot(field.values, field.volumes),
            np.sqrt(totals["speed_squared"] / 0.9142),
        )
        excess = max(-field.values.min(), field.values.max() - 1, 0)
        rows.append((now, speed, fem.assemble_scalar(field.above) / mass, mass, excess))
        last, step = step, min(_COURANT / np.abs(u @ edges).sum(axis=-1).max(), _LONGEST)
        field.u.x.array[:] = (u if before is None else u + (u - before) * step / last / 2).ravel()
        field.step(step)
        before = u
    names = ("time", "rms_velocity", "entrainment_light", "mass_light", "excess")
    return dict(zip(names, np.transpose(rows), strict=True)) | {
        "seconds": clock.perf_counter() - started
    }
