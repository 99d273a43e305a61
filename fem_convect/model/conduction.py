"""The layer at rest: its conductive state, and the heat that a drop of temperature drives."""

import functools
import math
from collections.abc import Callable
from typing import cast

import numpy as np
import ufl
from petsc4py import PETSc

from fem_convect.arrays import Floats, Mask
from fem_convect.case import formula, settings_of
from fem_convect.case.boundary_conditions import has_usual_heat
from fem_convect.case.heat_transfer import conducts, is_isothermal
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import HEAT, Field
from fem_convect.model.model import Model
from fem_convect.model.state_checks import unfit_state, with_initial_compositions

# The correction of temperature at which Newton's method ends, and the most of its iterations.
_CONVERGED, _MOST_ITERATIONS = 1e-10, 100
# The parts of a correction that are tried in turn, until one lowers the residual.
_PARTS = 0.5 ** np.arange(12)
# Between two temperatures that differ by less than this, the conductivity is that of one.
_EQUAL = 1e-6


def conduction(model: Model) -> Floats:
    """Return the conductive state. Heating is left out where the Dirichlet temperatures differ.

    Rock that conducts nothing has the state of one that does, with no heating.
    """
    layout, settings = model.layout, settings_of(model.case)
    w = layout.impose(np.zeros(layout.size))
    if has_usual_heat(settings) and settings.material.conductivity is None:
        w[layout.temperature] = model.geometry.conductive(layout.x)
        return layout.impose(w)
    conditions, zero = model.boundary_conditions, np.zeros(layout.size)
    held, values = np.isin(layout.temperature, layout.fixed), w[layout.temperature]
    low, high = model.extremes(values[held])
    if is_isothermal(settings) or not (conducts(settings) or low <= high):
        return w
    if not conducts(settings):
        w[layout.temperature] = _solved(
            model, model.equations.dispersion, held, values, 0 * values
        )[0]
        return w
    # A weak condition that fixes the level reads the temperature, and so belongs in the matrix.
    is_mixed = any(b.heat.fixes_level and not b.is_held for b in conditions.boundaries.values())
    form = model.equations.jacobian(HEAT, HEAT) if is_mixed else model.equations.diffusion
    if {"conductivity", "heating"} & {*model.structure.makeup.of_state}:
        w[layout.temperature] = np.where(held, values, (low + high) / 2 if low <= high else 0)
        w[layout.temperature] = _nonlinear(model, _at_rest(model, w), held, is_heated=high <= low)
        return w
    with model.heating_scaled(0.0 if high > low else 1.0):
        load = _gain(model, zero)
        model.linearise(zero)
        w[layout.temperature] = _solved(model, form, held, values, load, conditions.floats)[0]
    return _levelled(model, w)


def _gain(model: Model, w: Floats) -> Floats:
    """Return the heat that each node gains. Where the level is free, the sum is stored evenly."""
    load = -model.assemble("heat_residual", w)[model.layout.temperature]
    if model.boundary_conditions.floats:
        volumes = model.capacities
        load -= volumes * model.total(load.sum()) / model.total(volumes.sum())
    return load


def _levelled(model: Model, w: Floats) -> Floats:
    """Give the top a mean temperature of 0, in place, if no boundary fixes the level."""
    if model.boundary_conditions.floats:
        totals = model.integrals(w)
        w[model.layout.temperature] -= totals["top_temperature"] / totals["top_area"]
    return w


def _at_rest(model: Model, w: Floats) -> Floats:
    """Return a copy at rest, with the compositions as they start, or as their boundaries hold."""
    w, layout = with_initial_compositions(model, w.copy()), model.layout
    w[layout.velocity] = 0  # or a driven boundary would stir the cells beside it
    for field in model.structure.diffusing[1:]:
        if model.structure.makeup.holding(model.structure.makeup.compositions.index(field)):
            w[layout.rows[field]] = dispersed(model, field)
    return w


def _nonlinear(model: Model, w: Floats, held: Mask, is_heated: bool) -> Floats:
    """Return the conductive temperature where conductivity or heating depends on the state.

    A heating that runs away, or takes a property out of its range, has no such state, and is then
    left out.
    """
    equations, floats = model.equations, model.boundary_conditions.floats
    form = equations.diffusion if floats else equations.jacobian(HEAT, HEAT)
    gain = functools.partial(_gain, model)
    solve = functools.partial(_newton, model, held=held, gain=gain, form=form, floats=floats)
    for share in (1.0, 0.0) if is_heated else (0.0,):
        with model.heating_scaled(share):
            found = _sharpened(model, w, solve)
        if found is not None and not (share and unfit_state(model, found)):
            return np.asarray(found[model.layout.temperature])
    raise SolveError("the conductive state could not be found: check material.conductivity")


def _sharpened(model: Model, w: Floats, solve: Callable[..., Floats | None]) -> Floats | None:
    """Solve with any jump of the conductivity blurred widely, and then ever less.

    Newton's method follows such a jump only from within about its blur.
    """
    blur, found = model.numbers["blur"], cast(Floats | None, w)
    own, given = float(blur.value), settings_of(model.case).material.conductivity
    has_jump = formula.compares(given or 1.0, "T", "temperature")
    widths = np.geomspace(1, own, 2 - round(math.log2(own))) if has_jump else [own]
    for index, width in enumerate(widths):
        blur.value = width
        found = None if found is None else solve(found, is_cold=not index)
    blur.value = own
    return found


def _newton(
    model: Model,
    w: Floats,
    held: Mask,
    gain: Callable[[Floats], Floats],
    form: ufl.Form,
    floats: bool = False,
    is_cold: bool = True,
) -> Floats | None:
    """Return the state near `w` in which no free node gains heat, if Newton's method finds one.

    If it `is_cold`, its first step is Picard's, which makes a uniform temperature smooth.
    """
    rows, zero = model.layout.temperature, np.zeros(len(held))

    def size(load: Floats) -> float:
        return float(model.total(np.square(load[~held]).sum()))

    load = gain(w)
    for iteration in range(not is_cold, _MOST_ITERATIONS):
        model.linearise(w)
        try:
            matrix = form if iteration else model.equations.diffusion
            is_regular = iteration or floats or model.total(int(held.sum()))
            change = _solved(model, matrix if is_regular else form, held, zero, load, floats)[0]
        except SolveError:
            return None
        before, start = size(load), w
        for part in _PARTS:
            w = start.copy()
            w[rows] += part * change
            load = gain(w := _levelled(model, w) if floats else w)
            moved = model.extremes(np.abs(w - start))[1] / part
            if iteration and moved < _CONVERGED * max(1, model.extremes(np.abs(w[rows]))[1]):
                return w
            if size(load) < (before if iteration and not floats else math.inf):
                break
        else:
            return None
    return None


def conductance(model: Model, first: str, second: str) -> float:
    """Return the heat flow between two opposite boundaries that differ by 1, where the others
    insulate.

    A conductivity that depends on the state is that between the two boundaries' temperatures at
    time 0, and the flow is for each unit of their difference.
    """
    geometry, nodes = model.geometry, model.boundary_conditions.nodes
    if not settings_of(model.case).material.conductivity and geometry.conductive_flow:
        if first == "bottom":
            return geometry.conductive_flow
        if geometry.inner_radius is None:
            size = geometry.extent()
            return float(math.prod(size) / size[int(first == "front")] ** 2)
    held, values = nodes[first] | nodes[second], nodes[first].astype(float)
    if "conductivity" in model.structure.makeup.of_state:
        rows, (hot, cold) = model.layout.temperature, _temperatures(model, first, second)
        w = _at_rest(model, np.zeros(model.layout.size))
        w[rows] = np.where(held, cold + (hot - cold) * values, (hot + cold) / 2)
        if abs(hot - cold) > _EQUAL:

            def gain(w: Floats) -> Floats:
                return -model.assemble("conducted", w)[rows]

            form = model.equations.conducted_jacobian
            solve = functools.partial(_newton, model, held=held, gain=gain, form=form)
            found = _sharpened(model, w, solve)
            if found is None:
                raise SolveError("the conductive heat flow could not be found")
            return float(model.total(gain(found) @ values) / (cold - hot))
        model.load(w)
    form = (
        model.equations.diffusion
        if conducts(settings_of(model.case))
        else model.equations.dispersion
    )
    return _solved(model, form, held, values, np.zeros(len(values)))[1]


def _temperatures(model: Model, *names: str) -> list[float]:
    """Return the mean temperature of some boundaries, in the conductive state at time 0."""
    conditions, layout = model.boundary_conditions, model.layout
    given = [conditions.boundaries[name].temperature for name in names]
    if len(numbers := [each for each in given if isinstance(each, float)]) == len(names):
        return numbers
    w = np.zeros(layout.size)
    if None in given and not model.structure.evolves:
        w = conduction(model)
    for name, each in zip(names, given, strict=True):
        if each is not None:
            nodes = conditions.nodes[name]
            w[layout.temperature[nodes]] = conditions.at(each, nodes, 0.0)
    totals = model.integrals(w)
    return [totals[f"{name}_temperature"] / totals[f"{name}_area"] for name in names]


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
    # Thin cells defeat the iterations. In 2-D, where they are thinnest, a direct solve is cheap.
    is_direct = bool(model.level.ramps or model.level.seams) and model.geometry.dimension == 2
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
