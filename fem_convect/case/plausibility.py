"""Checks that a case says what its author meant. They bind new runs, and not stored results.

With [units], a plain number is dimensionless. One that is absurd as that can only have been meant
in SI, and is refused with how to write either meaning.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fem_convect.case import formula, names
from fem_convect.case.layers import Merged
from fem_convect.case.local_density import studied
from fem_convect.case.quantities import QUANTITIES, SI_NAMES, Converter, amounts, kind_of, parted
from fem_convect.case.schema import Settings
from fem_convect.case.unit_parser import read_unit
from fem_convect.case.units import scales_of
from fem_convect.case.values import INSULATING
from fem_convect.case.variables import Variables
from fem_convect.case.walls import every_wall, key_of


class Bound(NamedTuple):
    """A plain number is absurd below `least`, or above `most` if in SI it is above `most_si` too.

    `unit` is the one that it was most likely meant in.
    """

    unit: str
    least: float = 0.0
    most: float = math.inf
    most_si: float = 0.0


# Each bound lies well beyond any dimensionless model, and short of the values that are typed in SI.
_BOUNDS = {
    "time": Bound("Myr", most=100),
    "surface": Bound("K", most=10, most_si=1e4),
    "temperature": Bound("K", most=10, most_si=1e4),
    "perturbation": Bound("K", most=3, most_si=3e3),
    "capacity": Bound("J/m2/K", most=1e5),
    "speed": Bound("m/s", least=1e-6),
    "slope": Bound("MPa/K", most=0.9),
    "jump": Bound("kg/m3", most=10),  # and see `_bound`
    "energy": Bound("kJ/mol", most=50, most_si=1.5e6),
    "volume": Bound("m3/mol", least=1e-4),
    "stress": Bound("Pa", most=1e5),  # and see `_bound`
    "viscosity": Bound("Pa s", most=1e13),
    "expansivity": Bound("1/K", least=1e-3),
    "density": Bound("kg/m3", most=100),
    "heating": Bound("W/kg", least=1e-5),
}
# The drops of temperature, and the conductivity, beyond which the solvers' tolerances lose sense.
_DROPS, _LEAST_CONDUCTIVITY = (1e-4, 1e6), 1e-3
# The most that a formula of order-one variables can come to. Samples could miss a narrow pulse.
_ENVELOPE: formula.Library = {
    **formula.NUMPY,
    **dict.fromkeys(("exp", "sin", "cos", "tanh", "erf", "<", "<=", ">", ">="), lambda *_: 1.0),
    **dict.fromkeys(("+", "-", "min", "max"), lambda a, b: abs(a) + abs(b)),
}


def check(settings: Settings, merged: Merged, since: int = 0) -> None:
    """Raise CaseError for the first name, formula or number that a new run must not have.

    With `since`, only the values that this layer or a later one gave are checked.
    """
    convert, has_scales = Converter(lambda: settings), scales_of(settings) is not None
    for owner, key, given in _amounts(settings, merged):
        if merged.age(owner) < since:
            continue
        where = key if key.startswith(owner) else f"{owner} for {key}"
        if isinstance(value := convert(key, given), str):
            value = value.replace("\N{MINUS SIGN}", "-")
            with contextlib.suppress(ValueError):  # a number in quotes is no formula
                value = float(value)
        if isinstance(value, str):
            try:
                formula.check_limits(value, _parameters(settings, key))
            except ValueError as error:
                raise merged.error(where, f"cannot be read: {error}") from None
        if has_scales and (problem := _misread(settings, convert, key, given, value)):
            raise merged.error(where, problem)
    if not since:
        names.check(settings, merged)
        _check_thermal_scales(settings, merged)
        _check_one_viscosity(merged)


def _check_thermal_scales(settings: Settings, merged: Merged) -> None:
    """Tolerances and verdicts take the temperature and the speed of conduction to be near 1."""
    walls, initial = every_wall(settings), settings.initial
    held = {n: wall.temperature for n, wall in walls.items() if isinstance(wall.temperature, float)}
    has_others = any(not wall.insulates for name, wall in walls.items() if name not in held)
    has_others |= bool(settings.physics.internal_heating or settings.material.heating)
    has_others |= bool(initial.start or initial.temperature or initial.interior_temperature)
    if held:
        name, drop = max(held, key=lambda n: abs(held[n])), float(np.ptp([*held.values()]))
        is_faint = 0 < drop <= _DROPS[0] and settings.physics.rayleigh * drop > 1 and not has_others
        if is_faint or drop > _DROPS[1]:
            raise merged.error(
                key_of(settings, "heat", name),
                f"makes a drop of {drop:.2g} times the scale of temperature. Divide the "
                "temperatures by that number, and multiply physics.rayleigh by it.",
            )
    given = settings.material.conductivity
    if given is None or formula.uses(given, *set(formula.PLACE) - set(formula.LEVEL)):
        return
    depth = np.linspace(0, 1, 101)
    place = {"depth": depth, "height": 1 - depth}
    values = formula.evaluate(given, place) if isinstance(given, str) else given
    if (most := np.max(getattr(values, "values", values))) < _LEAST_CONDUCTIVITY:
        raise merged.error(
            "material.conductivity",
            f"is about {most:.2g} times its scale. If that is in SI, give its unit. If not, divide "
            "it and physics.rayleigh by that number.",
        )


def _check_one_viscosity(merged: Merged) -> None:
    """`material.viscosity` multiplies the law, so only one of the two can be in Pa s."""
    keys = ("material.viscosity", "viscosity.formula", "viscosity.diffusion_viscosity")
    absolute = [key for key in keys if parted(key, merged.values.get(key))[1]]
    if len(absolute) > 1:
        raise merged.error(
            absolute[0],
            f"is a factor on {absolute[1]}, so they cannot both have a unit. Write one of them "
            "as a plain ratio.",
        )


def _amounts(settings: Settings, merged: Merged) -> Iterator[tuple[str, str, Any]]:
    """Each value as it was written, with the key that holds it and the setting that it is for."""
    own = ((owner, *each) for owner, v in merged.values.items() for each in amounts(owner, v))
    for owner, key, given in (*own, *studied(merged, settings)):
        is_word = isinstance(given, str) and given.strip().lower() == INSULATING
        if kind_of(key) and given is not None and not is_word:
            yield owner, key, given


def _parameters(settings: Settings, key: str) -> dict[str, float]:
    return settings.viscosity.parameters if key == "viscosity.formula" else {}


def _misread(settings: Settings, convert: Converter, key: str, given: Any, value: Any) -> str:
    """What in a value was plainly meant in SI, and would be taken as dimensionless."""
    amount, unit = parted(key, given)
    kind = str(kind_of(key))
    if isinstance(value, str) and formula.constant(value) is None:
        variables = Variables(settings, convert, _parameters(settings, key))
        if problem := variables.misread(value, kind, amount if unit else None):
            return problem
        sizes = np.abs(variables.values(value))
        ones = dict.fromkeys(formula.variables_of(value), 1.0) | _parameters(settings, key)
        peak = max(abs(formula.evaluate(value, ones, _ENVELOPE)), sizes.max())
    else:
        numbers = value.get("values") if isinstance(value, dict) else value
        numbers = formula.constant(numbers) if isinstance(numbers, str) else numbers
        sizes = np.abs(np.atleast_1d(np.array(numbers, dtype=float)))
        peak = sizes.max()
    if unit or kind not in _BOUNDS or not np.isfinite(sizes).all():
        return ""
    try:
        bound = _bound(settings, convert, kind)
    except ValueError:  # with Ra = 0 a stress has no scale, so that it can only be dimensionless
        return ""
    # A viscosity may span many powers of ten, so its least value tells its scale.
    size = float(sizes.min() if kind == "viscosity" else np.median(sizes))
    if 0 < peak < bound.least or size > bound.most:
        return _either_way(convert, key, given, bound.unit, size if size > bound.most else peak)
    return ""


def _bound(settings: Settings, convert: Converter, kind: str) -> Bound:
    """The dimensionless bounds of a quantity in this case."""
    bound, scale = _BOUNDS[kind], convert.scale(kind)
    most = {
        "stress": settings.physics.rayleigh,  # all that buoyancy can exert
        "jump": convert.scale("density") / 2 / scale,
    }.get(kind, bound.most_si / scale)
    return bound._replace(most=max(bound.most, most))


def _either_way(convert: Converter, key: str, given: Any, usual: str, size: float) -> str:
    kind = str(kind_of(key))
    if kind == "time" and size > 1e5:
        usual = "yr" if size < 1e11 else "s"
    elif kind == "heating" and size > 1e-9:
        usual = "W/m3"
    elif kind == "energy" and size > 1e4:
        usual = "J/mol"
    unit = read_unit(usual)
    assert unit
    try:
        factor, offset = convert.line(key, unit)
    except ValueError:  # there is no surface temperature, which the next message will ask for
        factor, offset = 1 / convert.scale(kind), 0.0
    meant = f"{(size - offset) / factor:.6g} {usual}"
    if isinstance(given, dict):
        return (
            f"has no unit, so it is dimensionless, and stands for about {meant}. If it is in SI, "
            f'give its unit, as unit = "{usual}". If not, write those large or small values in SI.'
        )
    text = f"{given:g}" if isinstance(given, int | float) else str(given)
    if isinstance(given, str) and formula.constant(text) is None:
        hint = " in which the variables in SI are T_si, depth_si and so on." * (
            not SI_NAMES.search(text)
        )
        other = f"({text}) * {1 / factor:.6g}" + f" + {-offset / factor:.6g}" * bool(offset)
        return (
            f"has no unit, so it is dimensionless, and stands for about {meant}. If it is in SI, "
            f'give its unit, as "{text} {usual}"{"," + hint if hint else "."} '
            f'If it is dimensionless, write "{other} {usual}".'
        )
    others = [each for each in QUANTITIES[kind].units if each != usual]
    return (
        f"is {text}, and a plain number is dimensionless, so that it stands for {meant}. If it is "
        f'in SI, give its unit, as "{text} {usual}"{f" (or {', '.join(others)})" * bool(others)}. '
        f'If the dimensionless {text} is meant, write "{"-" * text.startswith("-")}{meant}".'
    )
