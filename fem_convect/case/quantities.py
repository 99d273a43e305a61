"""Settings that are written with a unit, as in "4.5 Gyr", and their dimensionless values."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fem_convect.case import formula
from fem_convect.case.depths import by_depth
from fem_convect.case.schema import Settings
from fem_convect.case.unit_parser import Unit, read_unit
from fem_convect.case.units import GAS_CONSTANT, YEAR, Scales, derived_settings, scales_of


class Quantity(NamedTuple):
    """The keys that hold a quantity, and its usual units. The first of those is the SI one."""

    keys: str
    units: tuple[str, ...]


_BOUNDARY = r"heat\.\w+"
QUANTITIES = {
    "time": Quantity(
        r"study\.(end_time|average_from)|time\.(step|snapshot_interval)|physics\.half_life"
        r"|diagnostics\.ratios\.\w+\.time",
        ("s", "yr", "Myr", "Gyr"),
    ),
    "surface": Quantity(r"physics\.surface_temperature|viscosity\.temperature_offset", ("K", "°C")),
    "temperature": Quantity(
        rf"{_BOUNDARY}(\.temperature)?|phases\.[^.]+\.temperature|viscosity\.reference_temperature"
        r"|initial\.(interior_)?temperature",
        ("K", "°C"),
    ),
    "perturbation": Quantity(r"initial\.(amplitude|noise)", ("K",)),
    "flux": Quantity(rf"{_BOUNDARY}\.flux", ("W/m2", "mW/m2")),
    "capacity": Quantity(rf"{_BOUNDARY}\.core_capacity", ("J/m2/K", "J/m3/K")),
    "speed": Quantity(r"boundaries\.\w+\.velocity", ("m/s", "cm/yr")),
    "length": Quantity(
        r"phases\.[^.]+\.(depth|width)|viscosity\.reference_depth|initial\.boundary_layer"
        r"|composition\.[^.]+\.entrainment_height|domain\.size",
        ("m", "km"),
    ),
    "slope": Quantity(r"phases\.[^.]+\.clapeyron", ("Pa/K", "MPa/K")),
    "jump": Quantity(r"(phases|composition)\.[^.]+\.buoyancy", ("kg/m3", "g/cm3")),
    "diffusivity": Quantity(r"composition\.[^.]+\.diffusivity", ("m2/s",)),
    "fraction": Quantity(r"composition\.[^.]+\.(initial|top|bottom)", ("%",)),
    "energy": Quantity(r"viscosity\.\w+_energy", ("J/mol", "kJ/mol")),
    "volume": Quantity(r"viscosity\.\w+_volume", ("m3/mol", "cm3/mol")),
    "stress": Quantity(r"viscosity\.\w+_stress", ("Pa", "MPa")),
    "gradient": Quantity(r"viscosity\.yield_gradient", ("Pa/m", "MPa/km")),
    "viscosity": Quantity(
        r"viscosity\.(\w+_viscosity|plastic_floor|formula)|material\.viscosity", ("Pa s",)
    ),
    "expansivity": Quantity(r"material\.expansivity", ("1/K",)),
    "conductivity": Quantity(r"material\.conductivity", ("W/m/K",)),
    "density": Quantity(r"material\.density|physics\.(core|ocean)_density", ("kg/m3", "g/cm3")),
    "heating": Quantity(
        r"(material|composition\.[^.]+)\.heating|physics\.internal_heating",
        ("W/kg", "pW/kg", "W/m3", "μW/m3"),
    ),
}
# The keys of [units], which stay in SI.
_SCALES = {
    "units.depth": ("m", "km"),
    "units.density": ("kg/m3", "g/cm3"),
    "units.gravity": ("m/s2",),
    "units.temperature_drop": ("K",),
    "units.thermal_expansivity": ("1/K",),
    "units.thermal_diffusivity": ("m2/s",),
    "units.heat_capacity": ("J/kg/K",),
    "units.viscosity": ("Pa s",),
    "units.yield_stress": ("Pa", "MPa"),
    "units.internal_heating": QUANTITIES["heating"].units,
}
# The quantities whose zero depends on their unit.
_TEMPERATURES = ("surface", "temperature")
#: The names that a formula may multiply by, as in `time > 100 * Myr`: their quantity, and SI size.
MULTIPLES = {"km": ("length", 1e3), "Myr": ("time", 1e6 * YEAR), "Gyr": ("time", 1e9 * YEAR)}
#: The quantity of each variable of a formula. Each has a twin in SI, such as `T_si`.
VARIABLES = {
    **dict.fromkeys(("T", "temperature", "conductive"), "temperature"),
    **dict.fromkeys(("x", "y", "z", "r", "height", "depth"), "length"),
    "time": "time",
    "strain_rate": "rate",
}
#: The names in a formula that need the scales of [units].
SI_NAMES = re.compile(rf"\b({'|'.join(MULTIPLES)})\b|\b({'|'.join(VARIABLES)})_si\b")
_NUMBER = r"\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?"
# Where a unit may begin: after a space, a digit or a bracket, and not at an operator.
_UNIT_START = re.compile(r"(?<=[\s\d)])(?=[^\W\d_]|[°℃%/(]|(?<=\s)1\s*/|×)")
_LONGEST_UNIT = 40


def kind_of(key: str) -> str | None:
    """The name of the quantity that a dotted key holds, if it can have a unit."""
    return next((name for name, each in QUANTITIES.items() if re.fullmatch(each.keys, key)), None)


def takes_formula(key: str) -> bool:
    """Return whether a dotted key may hold a formula."""
    keys = r"heat\.\w+(\.flux)?|boundaries\.\w+\.velocity|material\.\w+|viscosity\.formula"
    return bool(re.fullmatch(rf"{keys}|initial\.temperature|composition\.[^.]+\.initial", key))


def units_of(key: str) -> tuple[str, ...]:
    """The usual units of a dotted key. There are none if it is a pure number."""
    return QUANTITIES[kind].units if (kind := kind_of(key)) else _SCALES.get(key, ())


def amounts(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each number, formula or table of depths within a setting, with its own dotted key."""
    if isinstance(value, dict) and not key.startswith("material."):
        for name, entry in value.items():
            yield from amounts(f"{key}.{name}", entry)
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from amounts(key, entry)
    else:
        yield key, value


def parted(key: str, given: Any) -> tuple[Any, Unit | None]:
    """One of the `amounts` of a setting without its unit, and that unit. Raises ValueError."""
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
    if wrong:
        raise ValueError(f"has the unit {wrong!r}, but it needs one such as {' or '.join(usual)}.")
    return given, None


def rests_on_density(key: str, unit: Unit) -> bool:
    """Whether the density of the rock comes into the dimensionless value of an amount."""
    return kind_of(key) in ("slope", "jump", "volume") or unit.measures("W/m3")


class Converter:
    """`scaling` gives the settings that the scales rest on. It is asked only if there is a unit."""

    def __init__(self, scaling: Callable[[], Settings]) -> None:
        self._scaling = scaling

    def __call__(self, key: str, value: Any) -> Any:
        """A setting with no units left in it. Raises ValueError."""
        if isinstance(value, dict) and key.startswith("material."):
            return self._profile(key, value)
        if isinstance(value, dict):
            return {name: self(f"{key}.{name}", entry) for name, entry in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(self(key, entry) for entry in value)
        if not isinstance(value, str) or len(value) > 10_000 or not units_of(key):
            return value
        amount, unit = parted(key, value)
        amount = SI_NAMES.sub(self._spelt_out, amount)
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
        """The values that a study gives another setting."""
        key = re.sub(r"\.\d+$", "", key)
        if not isinstance(given, dict):
            return self(key, given)
        found = {name: self(key, entry) for name, entry in given.items()}
        if isinstance(found.get("step"), float) and (unit := parted(key, given["step"])[1]):
            found["step"] -= self.line(key, unit)[1]
        return found

    def line(self, key: str, unit: Unit) -> tuple[float, float]:
        """The factor and the offset that take an amount in this unit to the setting's value."""
        if key in _SCALES:
            density = self._scales().density if unit.measures("W/m3") else 1.0
            return unit.size / density, 0.0
        kind, scales, size = str(kind_of(key)), self._scales(), unit.size
        if kind in _TEMPERATURES:
            offset = unit.zero / scales.temperature
            return size / scales.temperature, offset - (kind == "temperature" and self._surface())
        if kind == "capacity" and unit.measures("J/m3/K"):
            size *= _core_thickness(self._scaling()) * scales.depth
        if unit.measures("W/m3"):
            size /= scales.density
        return size / self.scale(kind), 0.0

    def scale(self, kind: str) -> float:
        """What a dimensionless 1 of a quantity is in SI, at the density of the top."""
        settings, scales = self._scaling(), self._scales()
        rayleigh = derived_settings(settings).get("physics.rayleigh", settings.physics.rayleigh)
        if not rayleigh and kind in ("stress", "gradient", "viscosity"):
            raise ValueError("has a unit, which needs a Rayleigh number above 0.")
        stress = scales.buoyancy / (rayleigh or 1)
        pressure = scales.density * scales.gravity * scales.depth
        return {
            **dict.fromkeys((*_TEMPERATURES, "perturbation"), scales.temperature),
            "time": scales.time,
            "rate": 1 / scales.time,
            "flux": scales.heat_flux,
            "capacity": scales.density * settings.units.heat_capacity * scales.depth,
            "speed": scales.depth / scales.time,
            "length": scales.depth,
            "diffusivity": scales.depth**2 / scales.time,
            "fraction": 1.0,
            "slope": pressure / scales.temperature,
            "jump": scales.buoyancy / (scales.gravity * scales.depth),
            "energy": GAS_CONSTANT * scales.temperature,
            "volume": GAS_CONSTANT * scales.temperature / pressure,
            "stress": stress,
            "gradient": stress / scales.depth,
            "viscosity": stress * scales.time,
            "expansivity": scales.buoyancy / (pressure * scales.temperature),
            "conductivity": scales.heat_flux * scales.depth / scales.temperature,
            "density": scales.density,
            "heating": scales.heat_flux / (scales.density * scales.depth),
        }[kind]

    def _scales(self) -> Scales:
        if (scales := scales_of(self._scaling())) is None:
            raise ValueError("is in SI, which needs the six scales of [units].")
        if not all(
            0 < each < math.inf for each in (scales.time, scales.heat_flux, scales.buoyancy)
        ):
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
        """One of the SI_NAMES, in terms of numbers and dimensionless variables."""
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


def _core_thickness(settings: Settings) -> float:
    """The volume of what the bottom encloses, over its area, in depths."""
    domain = settings.domain
    if domain.shape not in ("annulus", "shell"):
        raise ValueError("is for each m³, which needs an annulus or a shell. Give it in J/m2/K.")
    return domain.radius_ratio / (1 - domain.radius_ratio) / (2 if domain.shape == "annulus" else 3)
