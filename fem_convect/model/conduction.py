"""The layer at rest: its conductive state, and the heat that a drop of temperature drives."""

import math

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats, Mask
from fem_convect.case import settings_of
from fem_convect.case.boundary_conditions import has_usual_heat
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import HEAT, Field
from fem_convect.model.model import Model


def conduction(model: Model) -> Floats:
    """Return the conductive state. Heating is left out where the Dirichlet temperatures differ."""
    layout, settings = model.layout, settings_of(model.case)
    w = layout.impose(np.zeros(layout.size))
    if has_usual_heat(settings) and settings.material.conductivity is None:
        w[layout.temperature] = model.geometry.conductive(layout.x)
        return layout.impose(w)
    held, boundaries = np.isin(layout.temperature, layout.fixed), w[layout.temperature]
    low, high = model.extremes(boundaries[held])
    if high > low:
        model.numbers["decay"].value = 0.0
    load = -model.assemble("heat_residual", np.zeros(layout.size))[layout.temperature]
    model.numbers["decay"].value = model.decay
    if (
        model.boundary_conditions.floats
    ):  # what it gains is stored evenly, and its top has a mean of 0
        volumes = model.capacities
        load -= volumes * model.total(load.sum()) / model.total(volumes.sum())
    w[layout.temperature] = _solved(model, held, boundaries, load)[0]
    if model.boundary_conditions.floats:
        totals = model.integrals(w)
        w[layout.temperature] -= totals["top_temperature"] / totals["top_area"]
    return w


def conductance(model: Model, first: str, second: str) -> float:
    """Return the heat flow between two opposite boundaries that differ by 1, where the others
    insulate.
    """
    geometry, nodes = model.geometry, model.boundary_conditions.nodes
    if settings_of(model.case).material.conductivity is None and geometry.conductive_flow:
        if first == "bottom":
            return geometry.conductive_flow
        size = geometry.extent()
        return float(math.prod(size) / size[int(first == "front")] ** 2)
    boundaries = nodes[first].astype(float)
    return _solved(model, nodes[first] | nodes[second], boundaries, np.zeros(len(boundaries)))[1]


def dispersed(model: Model, field: Field) -> Floats:
    """Return the nodal values of a composition at rest, between its Dirichlet conditions."""
    layout = model.layout
    boundaries = layout.impose(np.zeros(layout.size))[rows := layout.rows[field]]
    held = np.isin(rows, layout.held)
    return _solved(model, held, boundaries, np.zeros(len(rows)), "dispersion")[0]


def _solved(
    model: Model, held: Mask, boundaries: Floats, load: Floats, form: str = "diffusion"
) -> tuple[Floats, float]:
    """Return the solution of −∇·k∇T = load, and its ∫ k |∇T|²."""
    # Thin cells defeat the iterations. Only 2-D meshes have them, where a direct solve is cheap.
    is_direct = bool(model.level.ramps or model.level.seams)
    if is_direct and not model.total(int(held.sum())):  # any one node may then set the level
        held = (np.arange(len(held)) == 0) & (model.comm.rank == 0)
    free = model.layout.subspace(HEAT)._replace(fixed=np.zeros(0, dtype=int))
    fixed = free._replace(fixed=np.flatnonzero(held))
    whole, matrix = (model.matrix(getattr(model.equations, form), s, s) for s in (free, fixed))
    if not model.total(int(held.sum())):
        matrix.setNullSpace(PETSc.NullSpace().create(constant=True, comm=model.comm))
    x, b = matrix.createVecs()
    x.array[:] = boundaries * held
    whole.mult(x, b)
    b.array[:] = np.where(held, 0, load - b.array_r)
    ksp = PETSc.KSP().create(model.comm)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12)
    ksp.getPC().setType("gamg" if model.total(int(held.sum())) else "bjacobi")
    if is_direct:
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(b, x)
    if ksp.getConvergedReason() < 0:
        raise SolveError("the conductive state could not be found")
    x.array[held] = boundaries[held]
    whole.mult(x, b)
    return np.array(x.array_r), float(x.dot(b))
