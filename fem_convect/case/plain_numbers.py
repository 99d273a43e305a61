"""Values that have no unit, and yet can only have been meant in SI.

With [units], a plain number is dimensionless. One that is absurd as that is refused, with how to
write either meaning.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fem_convect.case import formula
from fem_convect.case.brittle import laws_of
from fem_convect.case.quantities import QUANTITIES, SI_NAMES, Converter, kind_of, parted
from fem_convect.case.schema import Settings
from fem_convect.case.unit_parser import read_unit
from fem_convect.case.variables import Variables


class Bound(NamedTuple):
    """The range of a quantity's plain numbers.

    One is absurd below `least`, or above `most` if in SI it is above `most_si` too. `unit` is the
    one that it was most likely meant in.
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
    "heat_capacity": Bound("J/kg/K", most=100),
    "density": Bound("kg/m3", most=100),
    "heating": Bound("W/kg", least=1e-5),
    "rate": Bound("1/s", least=1e-9),
}
# No rock bears a greater stress than this, in Pa.
_STRONGEST = 1e9
# The most that a formula of order-one variables can come to. Samples could miss a narrow pulse.
_ENVELOPE: formula.Library = {
    **formula.NUMPY,
    **dict.fromkeys(("exp", "sin", "cos", "tanh", "erf", "<", "<=", ">", ">="), lambda *_: 1.0),
    **dict.fromkeys(("+", "-", "min", "max"), lambda a, b: abs(a) + abs(b)),
}


def parameters_of(settings: Settings, key: str) -> dict[str, float]:
    """Return the named numbers that a setting's formula may use."""
    return next((law.parameters for t, law in laws_of(settings) if key == f"{t}.formula"), {})


def misread(settings: Settings, convert: Converter, key: str, given: Any, value: Any) -> str:
    """Return what in a value was plainly meant in SI, and would be taken as dimensionless."""
    amount, unit = parted(key, given)
    kind = str(kind_of(key))
    if isinstance(value, str) and formula.constant(value) is None:
        variables = Variables(settings, convert, parameters_of(settings, key))
        if problem := variables.misread(value, kind, amount if unit else None):
            return problem
        sizes = np.abs(variables.values(value))
        ones = dict.fromkeys(formula.variables_of(value), 1.0) | parameters_of(settings, key)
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
    """Return the dimensionless bounds of a quantity in this case.

    A jump is less than half the density.
    """
    bound, scale = _BOUNDS[kind], convert.scale(kind)
    most = {
        "stress": min(settings.physics.rayleigh, _STRONGEST / scale),  # Ra is buoyancy's stress
        "jump": convert.scale("density") / 2 / scale,
    }.get(kind, bound.most_si / scale)
    return bound._replace(most=max(bound.most, most))


def _either_way(convert: Converter, key: str, given: Any, usual: str, size: float) -> str:
    """Return the refusal of a value of this dimensionless size, with how to write each meaning."""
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
        (factor, offset), also = convert.line(key, unit), ""
    except ValueError:  # a temperature, in a case that does not give the surface's
        factor, offset = 1 / convert.scale(kind), -273 / convert.scale(kind)
        also = ' Both need physics.surface_temperature, which is here taken as "273 K".'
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
            f'If it is dimensionless, write "{other} {usual}".{also}'
        )
    others = [each for each in QUANTITIES[kind].units if each != usual]
    return (
        f"is {text}, and a plain number is dimensionless, so that it stands for {meant}. If it is "
        f'in SI, give its unit, as "{text} {usual}"{f" (or {', '.join(others)})" * bool(others)}. '
        f'If the dimensionless {text} is meant, write "{"-" * text.startswith("-")}{meant}".{also}'
    )
