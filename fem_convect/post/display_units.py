"""The units in which a result is shown: km, Myr, K, cm/yr and Pa s if its case has [units].

Stored files are always dimensionless. Every conversion of a table, a field or an axis is here.
"""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.measurements import quantity_of
from fem_convect.case.quantities import QUANTITIES, VARIABLES, kind_of
from fem_convect.case.scales import YEAR, Scales
from fem_convect.case.schema import declared
from fem_convect.case.standard_diagnostics import TEMPERATURE, standard
from fem_convect.case.stored_values import few_settings
from fem_convect.case.unit_parser import read_unit
from fem_convect.case.units import SCALE_KEYS, scales_of
from fem_convect.errors import CaseError
from fem_convect.post.labels import label_of
from fem_convect.post.regular_grid import is_round

#: For each quantity, the unit that it is shown in and the size of that unit in SI.
_SHOWN_IN = {
    "length": ("km", 1e3),
    "time": ("Myr", 1e6 * YEAR),
    "temperature": ("K", 1.0),
    "perturbation": ("K", 1.0),
    "surface": ("K", 1.0),
    "speed": ("cm/yr", 1e-2 / YEAR),
    "viscosity": ("Pa s", 1.0),
    "stress": ("MPa", 1e6),
    "gradient": ("MPa/km", 1e3),
    "rate": ("1/s", 1.0),
    "flux": ("mW/m²", 1e-3),
    "heating": ("pW/kg", 1e-12),
    "energy": ("kJ/mol", 1e3),
    "conductivity": ("W/m/K", 1.0),
    "density": ("kg/m³", 1.0),
    "expansivity": ("1/K", 1.0),
    "heat_capacity": ("J/kg/K", 1.0),
    "capacity": ("J/m²/K", 1.0),
    "slope": ("MPa/K", 1e6),
    "jump": ("kg/m³", 1.0),
    "diffusivity": ("m²/s", 1.0),
    "volume": ("cm³/mol", 1e-6),
}
#: The quantities of the fields and coordinates that are not variables of formulas, by patterns.
_FIELDS = {
    "radius|surface_height": "length",
    "speed|velocity|velocity_(x|y|z|radial|east|north)|vertical_velocity": "speed",
    "(dynamic_)?pressure|(normal_)?stress|stress_[xyzrt]{2}": "stress",
    "heat_flux": "flux",
}
#: The settings that the scales rest on.
SCALING = (
    *SCALE_KEYS,
    "units.heat_capacity",
    "units.viscosity",
    "physics.rayleigh",
    "physics.surface_temperature",
)
_PREFIX = re.compile(r"^((minimum|maximum|errors|final)\.)+")
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S.*?)\s*")
_RELATIVE = "K above the surface"


class Unit(NamedTuple):
    """A unit in which a stored value is shown as `factor` × value + `offset`."""

    symbol: str = ""
    factor: float = 1.0
    offset: float = 0.0


@functools.lru_cache(maxsize=256)
def _scales(given: tuple[tuple[str, Any], ...]) -> Scales | None:
    """Return the scales from the few settings that decide them, so that no input file is read."""
    return scales_of(few_settings(dict(given)))


def _symbol(suffix: str) -> str:
    """Spell the ending of a name in SI, such as `mW_per_m2`, as a unit."""
    text = re.sub(r"^per_", "1/", suffix).replace("_per_", "/").replace("_", " ")
    return text.replace("m2", "m²").replace("m3", "m³")


def bare_name(name: str) -> str:
    """Return a column's name without a beginning such as `maximum.` or `errors.`."""
    return _PREFIX.sub("", name)


def in_common(units: Sequence[Unit]) -> list[Unit]:
    """Return units in which the numbers of several runs can stand on one axis.

    Temperatures are above the surface if any is. Numbers of unlike kinds stay as they are stored.
    """
    if len(symbols := {each.symbol for each in units}) < 2:
        return [*units]
    if symbols == {"K", _RELATIVE}:
        return [Unit(_RELATIVE, each.factor) for each in units]
    return [Unit()] * len(units)


class Units:
    """The units of one run, from the tables of its case file. Without `si`, it converts nothing.

    A name is that of a field, a coordinate, a diagnostic or a setting's dotted key. It may begin
    with `minimum.`, `maximum.` or `errors.`.
    """

    def __init__(self, settings: Mapping[str, Any], si: bool = True) -> None:
        self._settings, self._si = settings, si and bool(settings.get("units"))
        found = ((k, settings.get(k.split(".")[0], {}).get(k.split(".")[1])) for k in SCALING)
        self._given = {key: value for key, value in found if value is not None}

    @functools.cached_property
    def scales(self) -> Scales | None:
        """The scales, or None if the numbers stay dimensionless."""
        return _scales(tuple(self._given.items())) if self._si else None

    def at(self, parameters: Mapping[str, Any]) -> "Units":
        """Return the units where a study has given these values to some settings."""
        if not (
            self._si and (own := {k: float(parameters[k]) for k in SCALING if k in parameters})
        ):
            return self
        units = Units(self._settings)
        units._given |= own
        if "physics.rayleigh" in own:
            units._given.pop("units.viscosity", None)
        return units

    def in_si(self) -> "Units":
        """Return the same units, but converting if the case has [units]."""
        return self if self._si else Units(self._settings)

    def unit(self, name: str) -> Unit:
        """Return the unit of a name. That of a pure number has no symbol."""
        try:
            found = self._unit(bare_name(name))
        except ZeroDivisionError:  # with no Rayleigh number, there is no scale of stress
            return Unit()
        is_difference = name.startswith("errors.")
        return Unit(found.symbol.replace(_RELATIVE, "K"), found.factor) if is_difference else found

    def _unit(self, name: str) -> Unit:
        own = self._settings.get("diagnostics", {})
        if name in (*own.get("ratios", ()), *self._settings.get("terms", {}).get("diagnostic", ())):
            return Unit()
        if entry := own.get("probes", {}).get(name) or own.get("means", {}).get(name):
            return self._of_measured(quantity_of(str(entry.get("quantity", entry.get("of")))))
        return Unit("m") if name == "topography_m" else self._of_standard(name)

    def _of_measured(self, kind: str | None) -> Unit:
        """Return the unit of a probe or a mean of this quantity."""
        if kind == "metres":
            return Unit("m")
        if kind == "frequency":
            return self._of_standard(kind)
        return self._of_kind(kind) if self.scales and kind in _SHOWN_IN else Unit()

    def _of_standard(self, name: str) -> Unit:
        if not (scales := self.scales):
            return Unit()
        if "." in name:
            return self._of_setting(name)
        kinds = (kind for pattern, kind in _FIELDS.items() if re.fullmatch(pattern, name))
        if (kind := next(kinds, VARIABLES.get(name))) in _SHOWN_IN:
            return self._of_kind(str(kind))
        if not ((row := standard(name)) and row.unit and math.isfinite(row.unit.factor(scales))):
            return Unit()
        if row.unit is TEMPERATURE:
            return self._of_kind("temperature")
        radius = 1.0
        if name == "drift_speed" and is_round(self._settings):  # an angle's rate, along the top
            if not (ratio := self._settings["domain"].get("radius_ratio")):
                return Unit()
            radius = 1 / (1 - ratio)
        return Unit(_symbol(row.unit.suffix), radius * row.unit.factor(scales))

    def _of_setting(self, key: str) -> Unit:
        try:
            kind, in_si = kind_of(key), declared(key).si_units
        except (LookupError, AttributeError):
            return Unit()
        if in_si:  # it is stored in SI
            return Unit(_symbol(in_si[0]))
        return self._of_kind(kind) if kind in _SHOWN_IN else Unit()

    def _of_kind(self, kind: str) -> Unit:
        assert self.scales
        symbol, size = _SHOWN_IN[kind]
        scale = QUANTITIES[kind].scale
        if kind != "temperature":
            return Unit(symbol, scale(self.scales) / size)
        surface = self.scales.surface
        return Unit(_RELATIVE if surface is None else symbol, scale(self.scales), surface or 0.0)

    def shown(self, name: str, values: Any) -> Floats:
        """Return stored values in the unit of their name."""
        unit = self.unit(name)
        return np.asarray(values, dtype=float) * unit.factor + unit.offset

    def label(self, name: str, text: str | None = None) -> str:
        """Return the label of an axis, with its unit, as text that is safe for Matplotlib."""
        symbol = self.unit(name).symbol or "diffusion times" * (
            name in ("time", "period", "diagnostics_period")
        )
        gap = "\n" if symbol == _RELATIVE else " "
        return (text or label_of(name)) + f"{gap}({symbol})" * bool(symbol)

    def text(self, name: str, value: float, digits: int = 4) -> str:
        """Return a stored value as text, with its unit."""
        return f"{self.shown(name, value):.{digits}g} {self.unit(name).symbol}".rstrip()

    def table(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Return a table's columns in their units. Each row has the scales of its own settings."""
        varied = [key for key in SCALING if key in columns] if self._si else []
        rows = zip(*(columns[key] for key in varied), strict=True)
        each_row = [self.at(dict(zip(varied, row, strict=True))) for row in rows]
        found = dict(columns)
        for name, column in columns.items():
            if np.asarray(column).dtype.kind == "f" and self.unit(name).symbol:
                by_row = [units.shown(name, x) for units, x in zip(each_row, column, strict=False)]
                found[name] = np.array(by_row) if varied else self.shown(name, column)
        return found

    def stored(self, name: str, given: float | str) -> float:
        """Return the dimensionless value of a user's number, or of a text such as "50 Myr"."""
        try:
            return float(given)
        except (TypeError, ValueError):
            amount = _AMOUNT.fullmatch(str(given))
        shown = self.in_si().unit(name)
        if not shown.symbol:
            raise CaseError(
                f"the {name} {given!r} must be a plain number: the case has no [units]."
            )
        unit, own = read_unit(amount[2]) if amount else None, read_unit(shown.symbol)
        if not (amount and unit and own and unit.measures(shown.symbol)):
            raise CaseError(
                f'the {name} {given!r} must be a dimensionless number, or as "10 {shown.symbol}".'
            )
        return float(amount[1]) * unit.size / own.size / shown.factor
