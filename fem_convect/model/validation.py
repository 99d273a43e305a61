"""Checks of a case that need its mesh. Each raises CaseError on every rank, before any solve."""

import basix
import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.case.boundary_conditions import evolving_key, key_of
from fem_convect.case.physics_checks import unfit
from fem_convect.case.state_variables import named_in
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import TEMPERATURE
from fem_convect.material.contrasts import check_gravity
from fem_convect.material.properties import (
    density_at,
    every_law,
    load_at,
    place_of,
    properties_of,
    values_of,
)
from fem_convect.material.rock_values import weight_of
from fem_convect.mesh.jumps import Formula
from fem_convect.model.model import Model
from fem_convect.model.state_checks import check_material

# By dimension, the pieces along each edge of a facet in which a flow through it is summed.
_PIECES = {2: 256, 3: 8}
# The net inflow that is put down to that sum: parts of the gross one, and of the boundaries' speed.
_OF_GROSS, _OF_SPEED = 2e-3, 1e-5
# The times of a run at which it is checked. They are out of step with any round period.
_TIMES = np.append(np.arange(24) * (5**0.5 - 1) / 2 % 1, 1)
# The part of its heat flow that a layer with no held temperature may gain, and yet be steady.
_BALANCED = 1e-3
# The solvers balance velocity against pressure for a viscosity near 1, and hold to this far off:
# the direct ones, which are the choice in the plane, and the iterative ones.
_FURTHEST_DIRECT, _FURTHEST = 1.01e12, 1.01e10


def validate(model: Model) -> None:
    """Raise CaseError for the first thing in a case that its mesh shows to be wrong."""
    check_gravity(model.case)
    settings = settings_of(model.case)
    times = (settings.study.end_time or 0) * np.sort(_TIMES if evolving_key(settings) else [0.0])
    _check_formulas(model, times)
    check_material(model)
    _check_viscosity_scale(model)
    if model.boundary_conditions.is_driven and not model.boundary_conditions.fixes_pressure_level:
        _check_inflow(model, times)
    check_balance(model)


def _check_formulas(model: Model, times: Floats) -> None:
    conditions, layout, settings = model.boundary_conditions, model.layout, settings_of(model.case)

    def require(key: str, name: str, values: Floats) -> None:
        if problem := max(model.comm.allgather(unfit(name, values))):
            raise CaseError(f"{key} {problem}")

    for name, given in properties_of(model.case).items():
        amount, _, boundary = name.partition(".")
        key = f"material.{name}"
        if boundary:
            is_thermal = amount in conditions.boundaries[boundary].heat.weak_amounts
            key = key_of(settings, "heat" if is_thermal else "boundaries", boundary)
        for time in times if isinstance(given, str) and not named_in(given) else ():
            require(
                key, name, conditions.at(given, conditions.nodes.get(boundary, slice(None)), time)
            )
    place = place_of(layout.x.T, model.geometry.height(layout.x))
    for name, each in settings.composition.named.items():
        place[name] = values = Formula(each.initial, model.geometry)(layout.x)
        require(f"composition.{name}.initial", "initial", values)
    for key, law, parameters, _ in every_law(model.case):
        if not isinstance(law, str):
            continue
        low, high = model.extremes(layout.prescribed[np.isin(layout.held, layout.temperature)])
        pressure = weight_of(settings) * load_at(model.case, place["depth"])
        place = {"pressure": pressure, "dynamic_pressure": 0 * pressure} | place
        for temperature in (low, high) if low <= high else (0.5,):
            state = {"T": temperature, "temperature": temperature, "strain_rate": 1.0}
            values = np.asarray(formula.evaluate(law, place | parameters | state))
            require(f"{key}.formula", "viscosity", values)


def _check_viscosity_scale(model: Model) -> None:
    """Refuse a viscosity that is nowhere near 1, whether by its law or by the factors on that.

    It is taken in a slow shear, at the lowest and the highest temperature of the boundaries.
    """
    layout, least, most = model.layout, np.inf, 0.0
    low, high = model.extremes(layout.prescribed[np.isin(layout.held, layout.temperature)])
    is_direct = model.geometry.dimension == 2 and model.case["solver.linear"] in ("auto", "mumps")
    furthest, w = _FURTHEST_DIRECT if is_direct else _FURTHEST, np.zeros(layout.size)
    w[layout.velocity[:, 0]] = layout.x[:, -1]
    for temperature in (max(high, low + 1), low) if low <= high else (1, 0):
        w[layout.temperature] = temperature
        found = model.extremes(model.derived(w)["viscosity"])
        least, most = min(least, found[0]), max(most, found[1])
        if not (least > furthest or most < 1 / furthest):
            return
    settings = settings_of(model.case)
    key = "viscosity.formula" if settings.viscosity.law == "formula" else "the viscosity law"
    key += " times material.viscosity" * (settings.material.viscosity is not None)
    raise CaseError(
        f"{key} is about {least if least > 1 else most:.2g} times its scale. If that is in SI, "
        "give its unit. If not, divide it and physics.rayleigh by that number, since only their "
        "ratio counts."
    )


def _pieces(model: Model, facets: Floats) -> tuple[Floats, Floats]:
    """Return the middles of small pieces of these facets, and their outward areas."""
    geometry, mesh, d = model.geometry, model.grid.mesh, model.geometry.dimension
    cell, shape = (
        basix.CellType[geometry.cell],
        geometry.lagrange(geometry.order(model.level), True),
    )
    line = np.linspace(0, 1, _PIECES[d] + 1)
    lattice = np.stack(np.meshgrid(*[line] * (d - 1), indexing="ij"), axis=-1)
    if geometry.is_simplex and d == 3:
        lattice[..., 1] *= 1 - lattice[..., 0]
    middles, areas = [np.zeros((0, d))], [np.zeros((0, d))]
    for number, corners in enumerate(basix.topology(cell)[d - 1]):
        origin, *ends = basix.geometry(cell)[corners[:d]]
        points = origin + lattice @ (np.array(ends) - origin)
        basis = shape.tabulate(0, points.reshape(-1, d))[0, :, :, 0]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][facets[facets[:, 1] == number, 0]], :d]
        x = (basis @ nodes).reshape(len(nodes), *points.shape)
        if d == 2:
            middle, area = (x[:, 1:] + x[:, :-1]) / 2, np.diff(x, axis=1)[..., ::-1] * [1, -1]
        else:
            a, b, c, e = x[:, :-1, :-1], x[:, 1:, :-1], x[:, 1:, 1:], x[:, :-1, 1:]
            middle, area = (a + b + c + e) / 4, np.cross(c - a, e - b) / 2
        middle, area = (
            each.reshape(len(nodes), _PIECES[d] ** (d - 1), d) for each in (middle, area)
        )
        outward = ((middle.mean(axis=1) - nodes.mean(axis=1)) * area.sum(axis=1)).sum(axis=1)
        middles.append(middle.reshape(-1, d))
        areas.append((area * np.sign(outward)[:, None, None]).reshape(-1, d))
    return np.vstack(middles), np.vstack(areas)


def _check_inflow(model: Model, times: Floats) -> None:
    settings, grid = settings_of(model.case), model.grid
    driven = {
        name: boundary
        for name, boundary in model.boundary_conditions.boundaries.items()
        if boundary.velocity
    }
    sums = np.zeros((len(times), 3))
    for name, boundary in driven.items():
        x, areas = _pieces(model, grid.facets[grid.on[name]])
        place = place_of(x.T, model.geometry.height(x))
        areas *= density_at(model.case, place["height"])[:, None]
        for index, time in enumerate(times):
            u = np.column_stack(
                [values_of(each, place | {"time": time}) for each in boundary.velocity]
            )
            flows, speeds = (u * areas).sum(axis=1), np.abs(u).sum(axis=1)
            sums[index] += -flows.sum(), np.abs(flows).sum(), speeds @ np.abs(areas).sum(axis=1)
    for time, (net, gross, speed) in zip(times, model.total(sums), strict=True):
        when = f" at t = {time:.3g}" * bool(time)
        keys = " and ".join(dict.fromkeys(key_of(settings, "boundaries", n) for n in driven))
        if abs(net) > _OF_GROSS * gross + _OF_SPEED * speed:
            raise CaseError(
                f"{keys}: the boundaries have a net inflow of {net:.3g}{when}. It must be 0."
            )
        if settings.composition.named and gross > _OF_GROSS * speed:
            raise CaseError(
                f"{keys}: rock passes through the boundaries{when}, which a composition does not "
                "allow."
            )


def check_balance(model: Model) -> None:
    """Refuse a layer with no fixed temperature that gains heat, since no state of it can last."""
    is_brief = model.case["study.end_time"] or model.case["study.kind"] == "instantaneous"
    if TEMPERATURE not in model.boundary_conditions.floating or is_brief:
        return
    gains = model.assemble("heat_residual", np.zeros(model.layout.size))
    net, gross = model.total(np.array([-gains.sum(), np.abs(gains).sum()]))
    if abs(net) > _BALANCED * gross:
        raise CaseError(
            f"no boundary of [heat] fixes the temperature, and the fluxes and the heating sum to "
            f"{net:.3g}, so no state lasts. Make them balance, or give study.end_time."
        )
