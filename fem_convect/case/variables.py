"""The variables of a formula, which are dimensionless, and the signs that it took them for SI ones.

There are three such signs. A variable meets a constant that lies only in its range in SI, as in
`T - 1600`. Or, in a formula that has a unit, the values are absurd, or a variable has no effect on
them, and that is mended by reading the variables in SI.
"""

import ast
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula
from fem_convect.case.quantities import MULTIPLES, SI_NAMES, VARIABLES, Converter
from fem_convect.case.scales import YEAR
from fem_convect.case.schema import Settings
from fem_convect.case.units import expansion_of

# The units that each quantity may have been meant in, with their sizes in SI, largest first.
_TAKEN_FOR = {
    "temperature": {"K": 1.0},
    "length": {"km": 1e3, "m": 1.0},
    "time": {"Gyr": 1e9 * YEAR, "Myr": 1e6 * YEAR, "yr": YEAR, "s": 1.0},
    "rate": {"1/s": 1.0},
    "stress": {"Pa": 1.0},
    "viscosity": {"Pa s": 1.0},
    "density": {"kg/m3": 1.0},
    "heat_capacity": {"J/kg/K": 1.0},
}
# A formula of time may be written for a planet's whole life, and be run for only a part of it.
_LIFE = 5e9 * YEAR
# A constant this many times a variable's greatest value is beyond its reach.
_BEYOND = 30
# No strain rate in 1/s is as large as this, and no dimensionless one that matters is as small.
_SLOWEST = 1e-10
# The dimensionless pressure is about as large as one in Pa, so that its range tells nothing. In a
# formula with a unit, a constant of this size beside it is far more likely to be in Pa.
_PASCALS = 1e6
# A variable has no effect if it changes the value by less than this part.
_FAINT = 0.01
# The dimensionless sizes that a quantity's values can soundly have, by default and by its name.
_SOUND = {"": 1e8, "viscosity": 1e6, "temperature": 5, "expansivity": 100, "conductivity": 100}
_LOGARITHMIC = ("strain_rate", "stress", "viscosity")
_SAMPLES, _MOST_READINGS = 256, 500

#: For each variable, the unit that it is read in. One that is absent is dimensionless.
type Reading = Mapping[str, str]


class Variables:
    """Samples the formulas of a case that has [units]. `numbers` are a formula's parameters."""

    def __init__(
        self, settings: Settings, convert: Converter, numbers: Mapping[str, float]
    ) -> None:
        self._convert, self._numbers = convert, numbers
        found = (
            (n, settings.data.named[own].as_read) for n, own in settings.data.in_formulas.items()
        )
        #: The range of each name of data, which is in the file's own unit.
        self._data = {name: (each.least, each.greatest) for name, each in found if each}
        self._surface = settings.physics.surface_temperature
        domain = settings.domain
        outer = 1 / (1 - domain.radius_ratio)
        sizes = [each / domain.size[-1] for each in domain.size]
        if domain.shape == "box":
            place = {name: (0.0, size) for name, size in zip("xyz", sizes, strict=False)}
            place["r"] = (0.0, float(np.linalg.norm(sizes)))
        elif domain.shape == "file":  # whose width is not known here
            place = {}
        else:
            place = dict.fromkeys("xyz", (-outer, outer)) | {"r": (outer - 1, outer)}
        life = max(settings.study.end_time or 0, _LIFE / convert.scale("time"))
        fastest = float(np.log10(max(settings.physics.rayleigh, 1e3)))
        #: The dimensionless range of each variable that is judged, or that of its logarithm.
        self._ranges = place | {"time": (0.0, life), "strain_rate": (0.0, fastest)}
        self._ranges |= dict.fromkeys(("T", "temperature", "conductive", "depth", "height"), (0, 1))
        state = {"viscosity": (-3.0, 6.0), "density": (1.0, 1.5), "heat_capacity": (0.5, 2.0)}
        if rayleigh := settings.physics.rayleigh:  # without which a stress has no scale
            weight = rayleigh / (expansion_of(settings) or 1)
            state |= {"stress": (0.0, fastest), "pressure": (0.0, weight)}
            own = (*settings.composition.named, *numbers)
            self._ranges |= {name: ends for name, ends in state.items() if name not in own}

    def values(self, text: str, reading: Reading | None = None, moved: str = "") -> Floats:
        """Return a formula at fixed random points.

        The variable that is `moved` takes other values.
        """
        place: dict[str, Floats | float] = {}
        for index, name in enumerate(formula.variables_of(text)):
            shares = np.random.default_rng([index, name == moved]).permutation(_SAMPLES)
            place[name] = self._read(name, shares / (_SAMPLES - 1), (reading or {}).get(name))
        return np.broadcast_to(formula.evaluate(text, place | dict(self._numbers)), _SAMPLES)

    def misread(self, text: str, kind: str, written: str | None) -> str:
        """Return why a dimensionless formula must have meant a variable in SI, or nothing.

        `written` is the formula as it stood before its unit, if it had one.
        """
        judged = [name for name in formula.variables_of(text) if name in self._ranges]
        for name, number in self._met(text, judged):
            if unit := self._unit_that_reaches(name, abs(number)):
                return self._advice(name, unit, f"sets {name} against {number:g}")
        if written is None:
            return ""
        # One who writes `km` or `T_si` knows that lengths or temperatures are dimensionless.
        known = {MULTIPLES[a][0] if a else VARIABLES[b] for a, b in SI_NAMES.findall(written)}
        judged = [name for name in judged if VARIABLES[name] not in known]
        for name, number in self._met(text, judged):
            if name == "pressure" and abs(number) >= _PASCALS:
                return self._advice(name, "Pa", f"sets {name} against {number:g}")
        is_sound = self._is_sound(self.values(text), kind)
        idle = [name for name in judged if not is_sound or self._effect(text, kind, name) < _FAINT]
        options = [["", *_TAKEN_FOR[VARIABLES[name]]] for name in idle]
        for units in itertools.islice(itertools.product(*options), 1, _MOST_READINGS):
            reading = {name: unit for name, unit in zip(idle, units, strict=True) if unit}
            if self._is_sound(self.values(text, reading), kind):
                for name, unit in reading.items():
                    if not is_sound:
                        return self._advice(name, unit, "has absurd values")
                    if self._effect(text, kind, name, reading) > 5 * _FAINT:
                        return self._advice(name, unit, f"hardly changes with {name}")
        return ""

    def _read(self, name: str, shares: Floats, unit: str | None) -> Floats:
        """Return a variable at these parts of its range, in a unit or else dimensionless."""
        low, high = (self._ranges | self._data).get(name, (0, 1))
        values = low + (high - low) * shares
        values = 10**values if name in _LOGARITHMIC else values
        if not unit:
            return values
        kind = VARIABLES[name]
        scale = self._convert.scale(kind)
        zero = (self._surface * scale if self._surface else 273.0) * (kind == "temperature")
        return (values * scale + zero) / _TAKEN_FOR[kind][unit]

    def _met(self, text: str, judged: list[str]) -> Iterator[tuple[str, float]]:
        """Yield each constant that a variable is added to, compared with, bounded or divided by."""
        for first, second, is_division in formula.operands(text):
            for one, other in [(first, second)] + [(second, first)] * (not is_division):
                if isinstance(one, ast.Name) and one.id in judged:
                    sizes = {name: max(ends, key=abs) for name, ends in self._data.items()}
                    written = formula.as_written(ast.unparse(other))
                    number = formula.constant(written, {**self._numbers, **sizes})
                    if number:
                        yield one.id, number

    def _unit_that_reaches(self, name: str, size: float) -> str:
        """Return the unit in which a variable has about this size, if it has not when
        dimensionless.
        """
        if name == "strain_rate":
            return "1/s" * (size < _SLOWEST and size * self._convert.scale("time") > 1e-2)
        if size <= max(1, _BEYOND * self._read(name, np.ones(1), None)[0]):
            return ""
        units = _TAKEN_FOR[VARIABLES[name]]
        return next((u for u in units if size <= 3 * self._read(name, np.ones(1), u)[0]), "")

    def _is_sound(self, values: Floats, kind: str) -> bool:
        most = _SOUND.get(kind, _SOUND[""])
        if not np.isfinite(values).all():
            return False
        if kind == "viscosity":
            return bool(0 < values.min() < most and values.max() > 1 / most)
        is_frozen = kind == "temperature" and np.median(values) < -(self._surface or 0) / 2
        return bool(np.abs(values).max() < most and not is_frozen)

    def _effect(self, text: str, kind: str, name: str, reading: Reading | None = None) -> float:
        """Return the most by which a variable changes the value: as a part of that, or else of
        ΔT.
        """
        one, other = self.values(text, reading), self.values(text, reading, moved=name)
        size = 1 if kind == "temperature" else np.maximum(abs(one), abs(other)) + 1e-300
        return float((abs(one - other) / size).max())

    def _advice(self, name: str, unit: str, sign: str) -> str:
        kind, (low, high) = VARIABLES[name], self._ranges[name]
        size = _TAKEN_FOR[kind][unit]
        twin = f"{name}_si" if size == 1 else f"({name}_si / {size:.6g})"
        twin = f"({name} / {unit})" if unit in MULTIPLES else twin
        span = f", from {low:g} to {high:.3g}" * (kind in ("temperature", "length"))
        scale = self._convert.scale(kind)
        surface = (self._surface or 0) * scale
        above = f"({name}_si - {surface:.6g})" if kind == "temperature" else f"{name}_si"
        return (
            f"{sign}, as if {name} were in {unit}. But a formula's {name} is dimensionless{span}. "
            f"For {name} in {unit}, write {twin}. If the dimensionless {name} is meant, write "
            f"({above} / {scale:.6g})."
        )
