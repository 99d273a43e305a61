"""Checks of a case that need its mesh. Each raises CaseError on every rank, before any solve."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.case.boundary_conditions import boundary_of, key_of
from fem_convect.case.brittle import laws_of
from fem_convect.case.physics_checks import unfit
from fem_convect.case.state_variables import named_in
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import TEMPERATURE
from fem_convect.material.contrasts import check_gravity
from fem_convect.material.properties import (
    every_law,
    load_at,
    place_of,
    properties_of,
)
from fem_convect.material.rock_values import weight_of
from fem_convect.mesh.jumps import Formula
from fem_convect.model.boundary_checks import check_boundaries, check_compartments, check_net_force
from fem_convect.model.given_flows import telling_times
from fem_convect.model.model import Model
from fem_convect.model.state_checks import check_material
from fem_convect.model.surroundings import surround

# The part of its heat flow that a layer with no held temperature may gain, and yet be steady.
_BALANCED = 1e-3
# The solvers balance velocity against pressure for a viscosity near 1, and hold to this far off:
# the direct ones, which are the choice in the plane, and the iterative ones.
_FURTHEST_DIRECT, _FURTHEST = 1.01e12, 1.01e10


def validate(model: Model) -> None:
    """Raise CaseError for the first thing in a case that its mesh shows to be wrong.

    A model that passes is given the values beyond its open boundaries, which rest on those checks.
    """
    check_gravity(model.case)
    _check_formulas(model, telling_times(model.case))
    check_material(model)
    _check_viscosity_scale(model)
    check_boundaries(model)
    surround(model)
    check_compartments(model)
    check_net_force(model)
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
            heats = conditions.boundaries[boundary_of(boundary)].heats
            is_thermal = boundary in heats and amount in heats[boundary].weak_amounts
            key = key_of(settings, "heat" if is_thermal else "boundaries", boundary)
            if (index := amount.removeprefix("inflow")).isdigit():
                key = f"composition.{[*settings.composition.named][int(index)]}.inflow"
        for time in times if isinstance(given, str) and not named_in(given) else ():
            require(
                key, name, conditions.at(given, conditions.nodes.get(boundary, slice(None)), time)
            )
    place = place_of(layout.x.T, model.geometry.height(layout.x))
    for name, each in settings.composition.named.items():
        place[name] = values = Formula(each.initial, model.geometry)(layout.x)
        require(f"composition.{name}.initial", "initial", values)
    for key, table in laws_of(settings):
        if isinstance(modulus := table.shear_modulus, str):
            require(f"{key}.shear_modulus", "viscosity", conditions.at(modulus, slice(None), 0.0))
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
