"""Settings that are written with a unit, as in "4.5 Gyr", and their dimensionless values."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from fem_convect.case import formula
from fem_convect.case.depths import by_depth
from fem_convect.case.relevance import lookup
from fem_convect.case.scales import GAS_CONSTANT, YEAR, Scales
from fem_convect.case.schema import Settings, declared
from fem_convect.case.state_variables import QUANTITY_OF, named_in
from fem_convect.case.sweeps import values_of
from fem_convect.case.unit_parser import Unit, read_unit
from fem_convect.case.units import SCALE_KEYS, scales_of


class Quantity(NamedTuple):
    """A quantity's usual units, the SI one first, and what a dimensionless 1 of it is in that."""

    units: tuple[str, ...]
    scale: Callable[[Scales], float]


#: A setting names one of these in the schema, as its `quantity`.
QUANTITIES = {
    "time": Quantity(("s", "yr", "Myr", "Gyr"), lambda s: s.time),
    "surface": Quantity(("K", "°C"), lambda s: s.temperature),
    "temperature": Quantity(("K", "°C"), lambda s: s.temperature),
    "perturbation": Quantity(("K",), lambda s: s.temperature),
    "flux": Quantity(("W/m2", "mW/m2"), lambda s: s.heat_flux),
    "capacity": Quantity(("J/m2/K", "J/m3/K"), lambda s: s.density * s.heat_capacity * s.depth),
    "speed": Quantity(("m/s", "cm/yr"), lambda s: s.depth / s.time),
    "acceleration": Quantity(("m/s2",), lambda s: s.gravity),
    "length": Quantity(("m", "km"), lambda s: s.depth),
    "slope": Quantity(("Pa/K", "MPa/K"), lambda s: s.pressure / s.temperature),
    "jump": Quantity(("kg/m3", "g/cm3"), lambda s: s.jump),
    "diffusivity": Quantity(("m2/s",), lambda s: s.depth**2 / s.time),
    "fraction": Quantity(("%",), lambda s: 1.0),
    "energy": Quantity(("J/mol", "kJ/mol"), lambda s: GAS_CONSTANT * s.temperature),
    "volume": Quantity(("m3/mol", "cm3/mol"), lambda s: GAS_CONSTANT * s.temperature / s.pressure),
    "stress": Quantity(("Pa", "MPa"), lambda s: s.stress),
    "stress_rate": Quantity(("Pa/s",), lambda s: s.stress / s.time),
    "gradient": Quantity(("Pa/m", "MPa/km"), lambda s: s.stress / s.depth),
    "viscosity": Quantity(("Pa s",), lambda s: s.viscosity),
    "expansivity": Quantity(("1/K",), lambda s: s.expansivity),
    "conductivity": Quantity(("W/m/K",), lambda s: s.heat_flux * s.depth / s.temperature),
    "heat_capacity": Quantity(("J/kg/K",), lambda s: s.heat_capacity),
    "density": Quantity(("kg/m3", "g/cm3"), lambda s: s.density),
    "heating": Quantity(
        ("W/kg", "pW/kg", "W/m3", "μW/m3"), lambda s: s.heat_flux / (s.density * s.depth)
    ),
    "rate": Quantity(("1/s",), lambda s: 1 / s.time),
}
# The quantities whose zero depends on their unit.
_TEMPERATURES = ("surface", "temperature")
#: The names that a formula may multiply by, as in `time > 100 * Myr`: their quantity, and SI size.
MULTIPLES = {
    **{"km": ("length", 1e3), "Myr": ("time", 1e6 * YEAR), "Gyr": ("time", 1e9 * YEAR)},
    **{"MPa": ("stress", 1e6), "GPa": ("stress", 1e9)},
}
#: The quantity of each variable of a formula. Each has a twin in SI, such as `T_si`.
VARIABLES = {
    **QUANTITY_OF,
    "conductive": "temperature",
    **dict.fromkeys(("x", "y", "z", "r", "height", "depth"), "length"),
    "time": "time",
}
#: The names in a formula that need the scales of [units].
SI_NAMES = re.compile(rf"\b({'|'.join(MULTIPLES)})\b|\b({'|'.join(VARIABLES)})_si\b")
_NUMBER = r"\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?"
# Where a unit may begin: after a space, a digit or a bracket, and not at an operator.
_UNIT_START = re.compile(r"(?<=[\s\d)])(?=[^\W\d_]|[°℃%/(]|(?<=\s)1\s*/|×)")
_LONGEST_UNIT = 40


def scale_names(settings: Settings) -> dict[str, float]:
    """Return the scales, under the names that they have in the `symbolic` text of a formula."""
    found: dict[str, float] = {}
    if scales := scales_of(settings):
        found["_zero"] = scales.surface or 0.0
        for kind, quantity in QUANTITIES.items():
            with contextlib.suppress(ZeroDivisionError):  # a stress has none at Ra = 0
                found[f"_{kind}"] = quantity.scale(scales)
    return found


def kind_of(key: str) -> str | None:
    """Return the name of the quantity that a dotted key holds, if it can have a unit."""
    return declared(key).quantity


def units_of(key: str) -> tuple[str, ...]:
    """Return the usual units of a dotted key. There are none if it is a pure number."""
    return QUANTITIES[kind].units if (kind := kind_of(key)) else declared(key).si_units


def amounts(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each number, formula or table of depths within a setting, with its own dotted key."""
    if isinstance(value, dict) and not key.startswith("material."):
        for name, entry in value.items():
            yield from amounts(f"{key}.{name}", entry)
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from amounts(key, entry)
    else:
        yield key, value


def parted(key: str, given: Any) -> tuple[Any, Unit | None]:
    """Return one of the `amounts` of a setting without its unit, and that unit.

    Raises ValueError.
    """
    if not (usual := units_of(key)):
        return given, None
    if isinstance(given, dict) and (text := str(given.get("unit", ""))):
        unit = read_unit(text)
        if not unit or not any(map(unit.measures, usual)):
            raise ValueError(
                f"has the unit {text!r}, but it needs one such as {' or '.join(usual)}. "
                'Give `unit`, as "" if there is none.'
            )
        return given, unit
    if not isinstance(given, str) or len(given) > 10_000:
        return given, None
    text = given.strip().replace("\N{MINUS SIGN}", "-")
    if formula.is_complete(text) and not re.search(r"/\s*K$", text):
        return given, None
    wrong = ""
    for start in _UNIT_START.finditer(text, max(0, len(text) - _LONGEST_UNIT)):
        amount, rest = text[: start.start()].strip(), text[start.start() :]
        is_number = re.fullmatch(rf"{_NUMBER}|[-+\d.,eE]+", amount)
        if is_number or (formula.is_complete(amount) and not re.match(r"[x×(]", rest)):
            if (unit := read_unit(rest)) and any(map(unit.measures, usual)):
                return amount, unit
            is_word = is_number and re.fullmatch(r"(?![eE][-+\d])[^\W\d][^+(]*|°.*", rest)
            wrong = wrong or (rest if unit or is_word else "")
    if wrong in MULTIPLES and re.search("[<>]", text):
        raise ValueError(f'compares with a unit. A formula multiplies by it: write "* {wrong}".')
    if wrong:
        raise ValueError(f"has the unit {wrong!r}, but it needs one such as {' or '.join(usual)}.")
    return given, None


def rests_on_density(key: str, unit: Unit) -> bool:
    """Return whether the density of the rock comes into the dimensionless value of an amount."""
    return kind_of(key) in ("slope", "jump", "volume") or unit.measures("W/m3")


class Converter:
    """Converts settings with units to dimensionless ones.

    `scaling` gives the settings that the scales rest on, and is called only if there is a unit.
    `written` are the case's values by dotted key, from which it takes the compositions' densities.
    """

    def __init__(
        self, scaling: Callable[[], Settings], written: Mapping[str, Any] | None = None
    ) -> None:
        self._scaling, self._written = scaling, written or {}

    def _own_density(self, key: str, unit: Unit | None) -> float:
        """Return the density by which a composition's own heating in W/kg is multiplied."""
        owner = self._written.get(key.removesuffix(".material.heating"))
        if not (unit and unit.measures("W/kg") and isinstance(owner, dict)):
            return 1.0
        given = owner.get("material", {}).get("density", 1.0)
        density = self(key.removesuffix("heating") + "density", given)
        try:
            return float(density)
        except (TypeError, ValueError):
            raise ValueError("is in W/kg, but its density is no number. Give it in W/m3.") from None

    def __call__(self, key: str, value: Any) -> Any:
        """Return a setting with no units left in it. Raises ValueError."""
        if isinstance(value, dict) and key.startswith("material."):
            return self._profile(key, value)
        if isinstance(value, dict):
            return {name: self(f"{key}.{name}", entry) for name, entry in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(self(key, entry) for entry in value)
        if not isinstance(value, str) or len(value) > 10_000 or not units_of(key):
            return value
        written, unit = parted(key, value)
        found = self._amount(key, SI_NAMES.sub(self._spelt_out, written), unit)
        if found == value or not (named_in(found) or "time" in formula.NAME.findall(str(found))):
            return found
        if not formula.is_complete(written) or formula.compares(written):
            return found  # a scale would move a jump, so that nothing has a derivative by it
        text = formula.Filled(found)
        text.symbolic = _by_scale_names(str(kind_of(key)), written, unit)
        if (density := self._own_density(key, unit)) != 1:
            text.symbolic += f" * {density!r}"
        return text

    def _amount(self, key: str, amount: str, unit: Unit | None) -> float | str:
        """Return the dimensionless value of a number or a formula in a unit."""
        if unit is None:
            return amount
        factor, offset = self.line(key, unit)
        try:
            return float(amount) * factor + offset
        except ValueError:
            if re.fullmatch(r"[-+\d.,eE]+", amount):
                raise ValueError("must have a decimal point, and no commas.") from None
        if (number := formula.constant(amount)) is not None:
            return number * factor + offset
        return f"({amount}) * {factor!r}" + f" + {offset!r}" * bool(offset)

    def swept(self, key: str, given: Any) -> Any:
        """Return the values that a study gives another setting."""
        if not isinstance(given, dict):
            return self(key, given)
        ends = [name for name in ("from", "to", "step") if name in given]
        found = given | {name: self(key, given[name]) for name in ends}
        if given.get("spacing") == "log" and (unit := parted(key, given.get("from"))[1]):
            zero = self.line(key, unit)[1]  # the ratios are to be equal in that unit
            shifted = {n: found[n] - zero for n in ends if isinstance(found[n], float)}
            return [value + zero for value in values_of(found | shifted)]
        if isinstance(found.get("step"), float) and (unit := parted(key, given["step"])[1]):
            found["step"] -= self.line(key, unit)[1]
        return found

    def line(self, key: str, unit: Unit) -> tuple[float, float]:
        """Return the factor and the offset that take an amount in this unit to the setting's
        value.
        """
        if declared(key).si_units:
            density = self._scales().density if unit.measures("W/m3") else 1.0
            return unit.size / density, 0.0
        kind, scales, size = str(kind_of(key)), self._scales(), unit.size
        size *= self._own_density(key, unit)
        if kind in _TEMPERATURES:
            offset = unit.zero / scales.temperature
            return size / scales.temperature, offset - (kind == "temperature" and self._surface())
        if kind == "capacity" and unit.measures("J/m3/K"):
            size *= _core_thickness(self._scaling()) * scales.depth
        if unit.measures("W/m3"):
            size /= scales.density
        return size / self.scale(kind), 0.0

    def scale(self, kind: str) -> float:
        """Return what a dimensionless 1 of a quantity is in SI, at the density of the top."""
        with contextlib.suppress(ZeroDivisionError):
            if size := QUANTITIES[kind].scale(self._scales()):
                return size
        if not self._scales().gravity:
            raise ValueError("acts by the lithostatic pressure, and units.gravity is 0.")
        raise ValueError("has a unit, which needs a Rayleigh number above 0.")

    def _scales(self) -> Scales:
        if (scales := scales_of(self._scaling())) is None:
            missing = [key for key in SCALE_KEYS if lookup(self._scaling(), key) is None]
            hint = f" It lacks {', '.join(missing)}." * (len(missing) < len(SCALE_KEYS))
            raise ValueError(f"is in SI, which needs the six scales of [units].{hint}")
        sizes = scales.time, scales.heat_flux, scales.buoyancy if scales.gravity else 1.0
        if not all(0 < each < math.inf for each in sizes):
            raise ValueError("is in SI, but the scales of [units] are too large or too small.")
        return scales

    def _surface(self) -> float:
        if (surface := self._scaling().physics.surface_temperature) is None:
            raise ValueError(
                "is an absolute temperature, or uses one, so it needs physics.surface_temperature, "
                'as in "273 K".'
            )
        return surface

    def _spelt_out(self, found: re.Match[str]) -> str:
        """Return one of the SI_NAMES, in terms of numbers and dimensionless variables."""
        if found[1]:
            kind, size = MULTIPLES[found[1]]
            return repr(size / self.scale(kind))
        name, kind = found[2], VARIABLES[found[2]]
        scale = self.scale(kind)
        zero = f" + {self._surface() * scale!r}" if kind == "temperature" else ""
        return f"({name} * {scale!r}{zero})"

    def _profile(self, key: str, table: dict[str, Any]) -> dict[str, Any]:
        table = by_depth(table, self._scaling)
        if unit := parted(key, {"unit": table.pop("unit", "")})[1]:
            factor = self.line(key, unit)[0]
            table["values"] = [value * factor for value in table["values"]]
        return table


def _by_scale_names(kind: str, written: str, unit: Unit | None) -> str:
    """Return a formula in SI as a dimensionless one, with the `scale_names` in it.

    Its forms then hold for any scales, so that a study can vary those.
    """

    def spelt_out(found: re.Match[str]) -> str:
        if found[1]:
            own, size = MULTIPLES[found[1]]
            return f"({size!r} / _{own})"
        own = VARIABLES[found[2]]
        return f"({found[2]} * _{own}{' + _zero' * (own == 'temperature')})"

    text = SI_NAMES.sub(spelt_out, written)
    if unit is None:
        return text
    zero = f" + {unit.zero!r} - _zero" * (kind == "temperature")
    return f"(({text}) * {unit.size!r}{zero}) / _{kind}" + " / _density" * unit.measures("W/m3")


def _core_thickness(settings: Settings) -> float:
    """Return the volume of what the bottom encloses, over its area, in depths."""
    domain = settings.domain
    if not domain.is_round:
        raise ValueError("is for each m³, which needs a round domain. Give it in J/m2/K.")
    return domain.radius_ratio / (1 - domain.radius_ratio) / (len(domain.widths) + 1)
