"""The layer at rest: its conductive state, and the heat that a drop of temperature drives."""

import math

import numpy as np
import ufl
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
    conditions, zero = model.boundary_conditions, np.zeros(layout.size)
    held, values = np.isin(layout.temperature, layout.fixed), w[layout.temperature]
    low, high = model.extremes(values[held])
    # A weak condition that fixes the level reads the temperature, and so belongs in the matrix.
    is_mixed = any(b.heat.fixes_level and not b.is_held for b in conditions.boundaries.values())
    form = model.equations.jacobian(HEAT, HEAT) if is_mixed else model.equations.diffusion
    with model.heating_scaled(0.0 if high > low else 1.0):
        load = -model.assemble("heat_residual", zero)[layout.temperature]
        if conditions.floats:  # what the layer gains is stored evenly
            volumes = model.capacities
            load -= volumes * model.total(load.sum()) / model.total(volumes.sum())
        model.linearise(zero)
        w[layout.temperature] = _solved(model, form, held, values, load, conditions.floats)[0]
    if conditions.floats:  # and its top has a mean of 0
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
    held, values = nodes[first] | nodes[second], nodes[first].astype(float)
    return _solved(model, model.equations.diffusion, held, values, np.zeros(len(values)))[1]


def dispersed(model: Model, field: Field) -> Floats:
    """Return the nodal values of a composition at rest, between its Dirichlet conditions."""
    layout = model.layout
    values = layout.impose(np.zeros(layout.size))[rows := layout.rows[field]]
    held = np.isin(rows, layout.held)
    return _solved(model, model.equations.dispersion, held, values, np.zeros(len(rows)))[0]


def _solved(
    model: Model, form: ufl.Form, held: Mask, values: Floats, load: Floats, floats: bool = False
) -> tuple[Floats, float]:
    """Return the solution of −∇·k∇T = load, and its ∫ k |∇T|².

    It has these `values` on the nodes that are `held`. If it `floats`, nothing fixes its level.
    """
    # Thin cells defeat the iterations. Only 2-D meshes have them, where a direct solve is cheap.
    is_direct = bool(model.level.ramps or model.level.seams)
    if is_direct and floats:  # any one node may then set the level
        held, floats = (np.arange(len(held)) == 0) & (model.comm.rank == 0), False
    free = model.layout.subspace(HEAT)._replace(fixed=np.zeros(0, dtype=int))
    fixed = free._replace(fixed=np.flatnonzero(held))
    whole, matrix = (model.matrix(form, s, s) for s in (free, fixed))
    if floats:
        matrix.setNullSpace(PETSc.NullSpace().create(constant=True, comm=model.comm))
    x, b = matrix.createVecs()
    x.array[:] = values * held
    whole.mult(x, b)
    b.array[:] = np.where(held, 0, load - b.array_r)
    ksp = PETSc.KSP().create(model.comm)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12)
    ksp.getPC().setType("bjacobi" if floats else "gamg")
    if is_direct:
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(b, x)
    if ksp.getConvergedReason() < 0:
        raise SolveError("the conductive state could not be found")
    x.array[held] = values[held]
    whole.mult(x, b)
    return np.array(x.array_r), float(x.dot(b))
