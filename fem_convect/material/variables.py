"""The variables that a user's term may name, as UFL, and the call of the user's function."""

import itertools
from collections.abc import Mapping

import ufl
from ufl.core.expr import Expr

from fem_convect.case.schema import Settings
from fem_convect.case.state_variables import QUANTITY_OF
from fem_convect.case.units import scales_of
from fem_convect.case.user_terms import QUANTITIES, UserTerm
from fem_convect.errors import CaseError

#: The prefixes of the Constants that hold the parameters, and the sizes of 1 in SI.
PARAMETER, SCALE = "parameters.", "scale."


def scale_numbers(settings: Settings) -> dict[str, float]:
    """Return what a dimensionless 1 of each quantity is in SI, if the case has the scales."""
    scales = scales_of(settings)
    if scales is None or not scales.has_stress:
        return {}
    stress = scales.stress
    sizes = {
        "temperature": scales.temperature,
        "length": scales.depth,
        "time": scales.time,
        "velocity": scales.depth / scales.time,
        "strain_rate": 1 / scales.time,
        "stress": stress,
        "stress_rate": stress / scales.time,
        "viscosity": scales.viscosity,
        "density": scales.density,
        "expansivity": scales.expansivity,
        "conductivity": scales.heat_flux * scales.depth / scales.temperature,
        "heat_capacity": scales.heat_capacity,
        "heating": scales.heat_flux / scales.depth,
        "force": stress / scales.depth,
    }
    return {SCALE + name: size for name, size in sizes.items()}


def completed(x: Expr, state: Mapping[str, Expr], numbers: Mapping[str, Expr]) -> dict[str, Expr]:
    """Return every variable, given the position, the state of the rock there, and the numbers.

    `strain_rate` is √(ε̇ : ε̇), as in a viscosity law. `stress` is the second invariant of the
    deviatoric stress, as in the output.
    """
    found = {**state, **dict(zip("xyz", x, strict=False))}
    found |= {"position": x, "r": ufl.sqrt(ufl.dot(x, x)), "theta": ufl.atan2(x[1], x[0])}
    found |= {"T": state["temperature"], "depth": 1 - state["height"]}
    found |= {"time": numbers["time"], "rayleigh": numbers["rayleigh"]}
    found.setdefault("stress", 2**0.5 * state["viscosity"] * state["strain_rate"])
    found["pressure_advection"] = ufl.dot(state["velocity"], ufl.grad(state["pressure"]))
    own = {"speed": "velocity", "rate": "strain_rate"}
    flow = {n: own.get(q, q) for n, q in QUANTITY_OF.items() if n not in QUANTITIES}
    for name, quantity in (QUANTITIES | flow).items():
        if name in found and SCALE + quantity in numbers:
            zero = numbers["surface_temperature"]
            value = found[name] + zero if quantity == "temperature" else found[name]
            found[f"{name}_si"] = numbers[SCALE + quantity] * value
    return found


def of_flow(velocity: Expr, stress: Expr, up: Expr) -> dict[str, Expr]:
    """Return the scalars by which a formula reads the velocity and the deviatoric stress."""
    axes = dict(zip("xyz", range(len(velocity)), strict=False))
    found = {
        "speed": ufl.sqrt(ufl.dot(velocity, velocity)),
        "vertical_velocity": ufl.dot(velocity, up),
    }
    found |= {f"velocity_{a}": velocity[i] for a, i in axes.items()}
    found |= {
        f"stress_{a}{b}": stress[i, j] for a, i in axes.items() for b, j in axes.items() if i <= j
    }
    local = {"r": up} | ({"t": ufl.perp(up)} if len(axes) == 2 else {})
    for (a, one), (b, other) in itertools.combinations_with_replacement(local.items(), 2):
        found[f"stress_{a}{b}"] = ufl.dot(one, ufl.dot(stress, other))
    return found


def called(term: UserTerm, variables: Mapping[str, Expr], numbers: Mapping[str, Expr]) -> Expr:
    """Return the dimensionless value of a term, for each unit of volume."""
    x = variables["position"]
    known = {**variables, "mesh": ufl.domain.extract_unique_domain(x)}
    arguments = {name: known[name] for name in term.variables}
    arguments |= {name: numbers[PARAMETER + name] for name in term.parameters}
    try:
        value = term.function(**arguments)
    except Exception as error:
        error.add_note(
            f"The arguments of {term} are UFL expressions. Build it from ufl.exp, ufl.ln, "
            "ufl.conditional and the like, not from math, numpy or `if`. x, y and z are scalars, "
            "and `position` is their vector."
        )
        raise
    value = _checked(term, value, x.ufl_shape if term.kind == "force" else ())
    if term.si_size is None:
        return value
    density = variables["density_si"] if term.is_per_mass else 1
    return term.si_size * density / numbers[SCALE + term.kind] * value


def _checked(term: UserTerm, value: object, shape: tuple[int, ...]) -> Expr:
    wanted = f"a UFL vector with {shape[0]} components" if shape else "a UFL scalar"
    try:
        is_listed = isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))
        found = ufl.as_vector([*value]) if is_listed else ufl.as_ufl(value)  # type: ignore[misc]
    except (ValueError, TypeError):
        found = None
    if not isinstance(found, Expr) or isinstance(found, ufl.classes.Condition):
        raise CaseError(f"{term} must return {wanted}, and not a {type(value).__name__}.")
    if found.ufl_shape != shape or found.ufl_free_indices:
        raise CaseError(f"{term} must return {wanted}, but its shape is {found.ufl_shape}.")
    return found
