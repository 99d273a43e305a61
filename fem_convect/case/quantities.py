"""Settings that are written with a unit, as in "4.5 Gyr", and their dimensionless values."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fem_convect.case.schema import Settings
from fem_convect.case.units import GAS_CONSTANT, YEAR, derived_settings, scales_of


class Quantity(NamedTuple):
    """The keys that hold it, and each of its units in SI."""

    keys: str
    units: Mapping[str, float]


_WALL = r"heat\.\w+"
_YEARS = {
    f"{prefix}{name}": YEAR * 1000**power
    for name in ("yr", "a")
    for power, prefix in enumerate(("", "k", "M", "G"))
}
_PASCALS = {f"{prefix}Pa": 1000.0**power for power, prefix in enumerate(("", "k", "M", "G"))}
_KELVINS = {"K": 1.0, "°C": 1.0}
_QUANTITIES = {
    "time": Quantity(
        r"study\.(end_time|average_from)|time\.(step|snapshot_interval)|physics\.half_life"
        r"|diagnostics\.ratios\.\w+\.time",
        {"s": 1.0, **_YEARS},
    ),
    "surface": Quantity(r"physics\.surface_temperature", _KELVINS),
    "temperature": Quantity(
        rf"{_WALL}(\.temperature)?|phases\.[^.]+\.temperature|viscosity\.reference_temperature"
        r"|initial\.(interior_)?temperature",
        _KELVINS,
    ),
    "flux": Quantity(rf"{_WALL}\.flux", {"W/m2": 1.0, "mW/m2": 1e-3}),
    "capacity": Quantity(rf"{_WALL}\.core_capacity", {"J/m2/K": 1.0, "J/m3/K": 1.0}),
    "speed": Quantity(
        r"boundaries\.\w+\.velocity",
        {"m/s": 1.0, "m/yr": 1 / YEAR, "cm/yr": 0.01 / YEAR, "mm/yr": 1e-3 / YEAR},
    ),
    "length": Quantity(
        r"phases\.[^.]+\.(depth|width)|viscosity\.reference_depth|initial\.boundary_layer"
        r"|composition\.[^.]+\.entrainment_height",
        {"m": 1.0, "km": 1e3},
    ),
    "slope": Quantity(r"phases\.[^.]+\.clapeyron", {f"{u}/K": v for u, v in _PASCALS.items()}),
    "jump": Quantity(r"(phases|composition)\.[^.]+\.buoyancy", {"kg/m3": 1.0, "g/cm3": 1e3}),
    "diffusivity": Quantity(r"composition\.[^.]+\.diffusivity", {"m2/s": 1.0}),
    "fraction": Quantity(r"composition\.[^.]+\.initial", {"%": 0.01}),
    "energy": Quantity(r"viscosity\.\w+_energy", {"J/mol": 1.0, "kJ/mol": 1e3}),
    "volume": Quantity(r"viscosity\.\w+_volume", {"m3/mol": 1.0, "cm3/mol": 1e-6}),
    "stress": Quantity(r"viscosity\.\w+_stress", _PASCALS),
    "gradient": Quantity(r"viscosity\.yield_gradient", {"Pa/m": 1.0, "kPa/m": 1e3, "MPa/km": 1e3}),
    "viscosity": Quantity(
        r"viscosity\.(\w+_viscosity|plastic_floor|formula)|material\.viscosity", {"Pa s": 1.0}
    ),
    "expansivity": Quantity(r"material\.expansivity", {"1/K": 1.0, "/K": 1.0}),
    "conductivity": Quantity(r"material\.conductivity", {"W/m/K": 1.0, "W/mK": 1.0}),
    "density": Quantity(
        r"material\.density|physics\.(core|ocean)_density", {"kg/m3": 1.0, "g/cm3": 1e3}
    ),
    "heating": Quantity(
        r"(material|composition\.[^.]+)\.heating|physics\.internal_heating",
        {"W/kg": 1.0, "pW/kg": 1e-12, "W/m3": 1.0, "μW/m3": 1e-6, "uW/m3": 1e-6},
    ),
}
# The quantities whose zero depends on their unit.
_TEMPERATURES = ("surface", "temperature")
_ZERO_CELSIUS = 273.15
# Names that a formula may use as numbers, as in `time > 100 * Myr`.
_NAMED = re.compile(r"\b(km|Myr|Gyr)\b")


def _spelt(unit: str) -> str:
    """One spelling for W m⁻² K⁻¹, W/(m^2 K) and W/m2/K."""
    text = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"\^|\*\*", "", re.sub("degC|ºC|oC", "°C", text.strip())).replace("year", "yr")
    text = re.sub(r"[\s·⋅*.]+", " ", text)
    text = re.sub(r"/ ?\((.*)\)", lambda found: "/" + "/".join(found[1].split()), text)
    text = re.sub(r" ?([A-Za-z]+)-(\d)", lambda f: f"/{f[1]}{f[2] * (f[2] != '1')}", text)
    return re.sub(" ?/ ?", "/", text).replace("Pas", "Pa s")


def _kind(key: str) -> str | None:
    return next((name for name, each in _QUANTITIES.items() if re.fullmatch(each.keys, key)), None)


def _parted(text: str, kind: str) -> tuple[str, str] | None:
    """The amount and its unit. A space parts them, unless the amount is a number."""
    number = re.match(r"\s*[-+−]?[\d.]+([eE][-+]?\d+)?", text)
    for place in [
        *(found.start() for found in re.finditer(r"\s", text)),
        *([number.end()] if number else []),
    ]:
        amount, unit = text[:place].strip(), _spelt(text[place:])
        if amount and amount[-1] not in "+-*/^(<>=" and unit in _QUANTITIES[kind].units:
            return amount, unit
    if number and re.fullmatch(r"\s+[A-Za-z°μ][^+(]*", text[number.end() :]):
        units = ", ".join(_QUANTITIES[kind].units)
        raise ValueError(f"is {text!r}, but its unit must be one of {units}.")
    return None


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
        if not isinstance(value, str) or len(value) > 10_000 or not (kind := _kind(key)):
            return value
        amount, unit = _parted(value, kind) or (value, "")
        amount = _NAMED.sub(lambda found: repr(self._named(found[1])), amount)
        if not unit:
            return amount
        factor, offset = self._line(kind, unit)
        try:
            return float(amount.replace("\N{MINUS SIGN}", "-")) * factor + offset
        except ValueError:
            if re.fullmatch(r"[-+\d.,eE]+", amount):
                raise ValueError("must have a decimal point, and no commas.") from None
            return f"({amount}) * {factor!r}" + f" + {offset!r}" * bool(offset)

    def swept(self, key: str, given: Any) -> Any:
        """The values that a study gives another setting."""
        key = re.sub(r"\.\d+$", "", key)
        if not isinstance(given, dict):
            return self(key, given)
        found = {name: self(key, entry) for name, entry in given.items()}
        if _kind(key) in _TEMPERATURES and found.get("step") != given.get("step"):
            found["step"] -= self(key, re.sub(r"^[-+\d.eE]+", "0", given["step"]))
        return found

    def _named(self, unit: str) -> float:
        return self._line("length" if unit == "km" else "time", unit)[0]

    def _profile(self, key: str, table: dict[str, Any]) -> dict[str, Any]:
        table = dict(table)
        for column, name, kind in (
            ("depth", "depth_unit", "length"),
            ("values", "unit", _kind(key)),
        ):
            if name in table and kind:
                units, unit = _QUANTITIES[kind].units, str(table.pop(name))
                unit = next((each for each in units if each.upper() == unit), unit)
                if _spelt(unit) not in units:
                    raise ValueError(
                        f"has the {name} {unit!r}, which is none of {', '.join(units)}. "
                        f'Give `{name}`, as "" if there is none.'
                    )
                factor = self._line(kind, _spelt(unit))[0]
                if isinstance(numbers := table.get(column), list):
                    table[column] = [v * factor if type(v) in (int, float) else v for v in numbers]
        return table

    def _line(self, kind: str, unit: str) -> tuple[float, float]:
        """The dimensionless value is factor × amount + offset."""
        settings = self._scaling()
        if (scales := scales_of(settings)) is None:
            raise ValueError(f"is in {unit}, which needs the six scales of [units].")
        size, given = _QUANTITIES[kind].units[unit], settings.units
        if kind in _TEMPERATURES:
            offset = _ZERO_CELSIUS * (unit != "K") / scales.temperature
            if kind == "temperature":
                if settings.physics.surface_temperature is None:
                    raise ValueError(
                        f'is in {unit}, which needs physics.surface_temperature, as in "273 K".'
                    )
                offset -= settings.physics.surface_temperature
            return 1 / scales.temperature, offset
        rayleigh = derived_settings(settings).get("physics.rayleigh", settings.physics.rayleigh)
        if not rayleigh and kind in ("stress", "gradient", "viscosity"):
            raise ValueError(f"is in {unit}, which needs a Rayleigh number above 0.")
        stress, pressure = (
            scales.buoyancy / (rayleigh or 1),
            scales.density * scales.gravity * scales.depth,
        )
        if unit == "J/m3/K":
            size *= _core_thickness(settings) * scales.depth
        if unit.endswith("W/m3"):
            size /= scales.density
        one = {
            "time": scales.time,
            "flux": scales.heat_flux,
            "capacity": scales.density * given.heat_capacity * scales.depth,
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
        }
        return size / one[kind], 0.0


def _core_thickness(settings: Settings) -> float:
    """The volume of what the bottom encloses, over its area, in depths."""
    domain = settings.domain
    if domain.shape not in ("annulus", "shell"):
        raise ValueError("is for each m³, which needs an annulus or a shell. Give it in J/m2/K.")
    return domain.radius_ratio / (1 - domain.radius_ratio) / (2 if domain.shape == "annulus" else 3)
