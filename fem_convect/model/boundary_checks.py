"""Checks of the boundary conditions that need a mesh. Each raises CaseError on every rank."""

import math
from collections.abc import Iterable

import numpy as np

from fem_convect.arrays import Floats, Mask
from fem_convect.case import formula, settings_of
from fem_convect.case.boundary_conditions import (
    boundary_of,
    heating_compositions,
    inflows,
    key_of,
)
from fem_convect.case.boundary_types import Driven, Insulating
from fem_convect.case.relevance import heating_terms, is_instantaneous
from fem_convect.errors import CaseError
from fem_convect.model.given_flows import GLANCING, given_flows, on_facets, telling_times
from fem_convect.model.invariance import free_motions
from fem_convect.model.model import Model
from fem_convect.model.weak_conditions import BASE, COLUMN, OUTSIDE_TEMPERATURE

# The net inflow that is put down to its sum: parts of the gross one, and of the boundaries' speed.
_OF_GROSS, _OF_SPEED = 2e-3, 1e-5
# A region crosses a boundary at more than this part of its speed, and else runs along it.
_CROSSING = 0.02
# A net force that is less than this part of the gross one is put down to the quadrature.
_BALANCED = 1e-3


def check_boundaries(model: Model) -> None:
    """Refuse conditions that leave the flow undetermined or impossible, or an inflow unknown."""
    _check_parts(model)
    _check_regions(model)
    _check_determined(model)
    _check_start(model)
    conditions, grid = model.boundary_conditions, model.grid
    if not (conditions.is_driven or grid.is_open):
        return
    entering, leaving, most = given_flows(model.case, grid, on_facets(grid, conditions.driven))
    if not (grid.is_open or grid.has_interior):
        sums = model.total(np.sum([entering - leaving, entering + leaving, most], axis=-1))
        for time, (net, gross, speed) in zip(telling_times(model.case), sums.T, strict=True):
            if abs(net) > _OF_GROSS * gross + _OF_SPEED * speed:
                when = f" at t = {time:.3g}" * bool(time)
                raise CaseError(
                    f"{_keys(model, conditions.driven)}: the boundaries have a net inflow of "
                    f"{net:.3g}{when}. It must be 0, unless a boundary is open or stress-free."
                )
    if not is_instantaneous(settings_of(model.case)):
        is_inlet = conditions.passable & (entering > GLANCING * most).any(axis=0)
        _check_compositions(model, is_inlet)
        _check_temperature(model, is_inlet)


def _keys(model: Model, labels: Iterable[str]) -> str:
    settings = settings_of(model.case)
    return " and ".join(dict.fromkeys(key_of(settings, "boundaries", each) for each in labels))


def _check_parts(model: Model) -> None:
    """Refuse a part that has no facet on any of the boundaries that its key stands for."""
    found: dict[tuple[str, int], bool] = {}
    for name, boundary in model.boundary_conditions.boundaries.items():
        for table, parts in (("boundaries", boundary.flows), ("heat", boundary.heats)):
            for index, label in enumerate([*parts][:-1]):
                part = key_of(settings_of(model.case), table, name), index
                found[part] = found.get(part, False) or not model.grid.everywhere(
                    ~model.grid.on[label]
                )
    for key, index in (part for part, has_facets in found.items() if not has_facets):
        raise CaseError(
            f"{key}.{index}.where holds at the middle of no facet that is left on that boundary, "
            f"on {model.level}. Check the comparison, or raise mesh.resolution and mesh.coarsest."
        )


def _check_regions(model: Model) -> None:
    """Refuse a region inside that has no cell, or whose rock would cross a closed boundary."""
    grid, conditions = model.grid, model.boundary_conditions
    walls = ~grid.open & ~grid.among(conditions.driven)
    for index, region in enumerate(settings_of(model.case).boundaries.interior or ()):
        key = f"boundaries.interior.{index}"
        if grid.everywhere(grid.inside != index):
            raise CaseError(
                f"{key}.where holds at the middle of no cell that is left, on {model.level}. Check "
                "the comparison, or raise mesh.resolution and mesh.coarsest."
            )
        touching = walls & (grid.inside[grid.facets[:, 0]] == index)
        entering, leaving, most = given_flows(model.case, grid, [(region, touching)])
        if crossed := model.grid.having((entering + leaving > _CROSSING * most).any(axis=0)):
            raise CaseError(
                f"{key}.velocity carries rock through {_keys(model, crossed)}, which is closed. "
                'Make that part of the boundary "stress-free", or end the region before it.'
            )


def check_compartments(model: Model) -> None:
    """Refuse regions inside that drive rock into a compartment from which it has no way out.

    Where two velocities meet at a node, the mesh lets about that node's own flow through.
    """
    layout, conditions = model.layout, model.boundary_conditions
    for time in telling_times(model.case) if layout.compartments else ():
        model.at_time(time)
        flows = model.assemble("flow_residual", layout.impose(np.zeros(layout.size)))
        model.at_time(0.0)
        for rows in layout.compartments.closed if layout.compartments else ():
            net, gross = model.total(np.array([flows[rows].sum(), np.abs(flows[rows]).sum()]))
            most = model.greatest(np.abs(flows[rows]).max(initial=0))[0]
            speed = model.greatest(np.abs(layout.prescribed).max(initial=0))[0]
            if abs(net) > _OF_GROSS * gross + most / 2 + _OF_SPEED * speed:
                keys = " and ".join(
                    filter(None, ["boundaries.interior", _keys(model, conditions.driven)])
                )
                raise CaseError(
                    f"{keys}: the given velocities have a net inflow of {net:.3g} into rock that "
                    "has no way out. It must be 0, unless a boundary there is open or stress-free."
                )


def _check_determined(model: Model) -> None:
    """Refuse boundaries through which all the rock could move as one, with nothing to resist it."""
    case, motions = model.case, model.grid.escapes
    if not motions or (math.isfinite(case["physics.prandtl"]) and case["study.end_time"]):
        return
    if forces := model.equations.body_forces:
        loads = lambda w, _: model.assemble("force_loads", w)  # noqa: E731
        motions = free_motions(case, motions, model.layout, forces, loads)
    if len(motions) > len(model.free_motions):
        keys = _keys(model, model.grid.having(model.grid.open))
        raise CaseError(
            f"{keys}: the flow is undetermined, since all "
            "the rock could move through these boundaries as one rigid body, with nothing to "
            "resist it. Make another boundary no-slip, or give the velocity across one of these."
        )


def _check_start(model: Model) -> None:
    """Refuse to guess the rock outside from a stored state, which has moved on from it."""
    settings, weak = settings_of(model.case), model.structure.weak
    given = settings.initial.temperature
    is_stored = settings.initial.start and (given is None or formula.uses(given, "conductive"))
    if not is_stored or settings.heat.outside is not None:
        return
    is_buoyant = model.rayleigh and settings.material.expansivity != 0
    if not (is_buoyant or _temperature_counts(model)):
        return
    is_floating = weak.reads(BASE) and len(model.grid.having(model.grid.open)) > 1
    if weak.reads(OUTSIDE_TEMPERATURE, COLUMN) or is_floating:
        raise CaseError(
            "initial.start does not say what lies beyond the open boundaries. Give the temperature "
            "there as heat.outside, such as the initial.temperature of the earlier run."
        )


def missing_inflow(model: Model, name: str, boundaries: Iterable[str], verb: str) -> CaseError:
    """Return the error for a composition that has no value in the rock that enters."""
    return CaseError(
        f"rock {verb} through {_keys(model, boundaries)}, so composition.{name} needs its `inflow` "
        'there: a number, a formula of place and time, or "initial".'
    )


def _check_compositions(model: Model, is_inlet: Mask) -> None:
    """Where the flow decides whether rock enters, particles find that out as the run goes."""
    settings, grid = settings_of(model.case), model.grid
    for name, each in settings.composition.named.items():
        if name in inflows(settings):
            continue
        held = grid.among(n for n in ("top", "bottom") if getattr(each, n) is not None)
        if inlets := model.grid.having(is_inlet & ~held):
            raise missing_inflow(model, name, inlets, "enters")
        passable = model.boundary_conditions.passable & grid.open & ~held
        if each.diffusivity and (inlets := model.grid.having(passable)):
            raise missing_inflow(model, name, inlets, "may enter")


def _check_temperature(model: Model, is_inlet: Mask) -> None:
    """Refuse rock that is driven in with no temperature, unless that could have no effect."""
    grid, boundaries = model.grid, model.boundary_conditions.boundaries.values()
    bare = grid.among(k for b in boundaries for k, v in b.heats.items() if type(v) is Insulating)
    if not grid.is_open:  # where a velocity has always carried the temperature that it finds
        bare &= ~grid.among(
            k for b in boundaries for k, v in b.flows.items() if isinstance(v, Driven)
        )
    if (inlets := model.grid.having(is_inlet & bare)) and _temperature_counts(model):
        name = boundary_of(inlets[0])
        raise CaseError(
            f"rock enters through {_keys(model, inlets[:1])}, but has no temperature there. Give "
            f'heat.{name} as a temperature, as {{ inflow = ... }}, or as {{ inflow = "initial" }}.'
        )


def _temperature_counts(model: Model) -> bool:
    """Return whether the rock is heated, or else has temperatures that differ and move it."""
    settings, layout = settings_of(model.case), model.layout
    if settings.physics.internal_heating or settings.material.heating or settings.terms.heating:
        return True
    if heating_terms(settings) or heating_compositions(settings):
        return True
    low, high = model.extremes(layout.prescribed[np.isin(layout.held, layout.temperature)])
    if high <= low and not (settings.initial.temperature or model.structure.weak.heat):
        return False
    if model.rayleigh and settings.material.expansivity != 0:
        return True

    def viscosity(temperature: float) -> Floats:
        (w := np.zeros(layout.size))[layout.temperature] = temperature
        return model.derived(w)["viscosity"]

    return bool(model.total(int(not np.allclose(viscosity(0.25), viscosity(0.75), atol=0))))


def check_net_force(model: Model) -> None:
    """Refuse tractions that would drive all the rock along the boundaries, with no resistance."""
    if not (model.free_motions and any(load.kind for load in model.structure.weak.flow)):
        return
    layout, rest = model.layout, np.zeros(model.layout.size)
    for time in telling_times(model.case):
        model.numbers["time"].value = time
        loads = model.vector(model.equations.outside.traction_loads, rest)[layout.velocity]
        model.numbers["time"].value = 0.0
        for motion in model.free_motions:
            powers = (motion.velocity(layout.x) * loads).sum(axis=1)
            most = np.linalg.norm(motion.velocity(layout.x), axis=1) * np.linalg.norm(loads, axis=1)
            net, gross = model.total(np.array([powers.sum(), most.sum()]))
            if abs(net) > _BALANCED * gross:
                labels = (load.label for load in model.structure.weak.flow if load.kind)
                raise CaseError(
                    f"{_keys(model, labels)}: the traction drives all the rock along the "
                    "boundaries, and nothing resists that. Make a boundary no-slip."
                )
