"""The settings that an inversion seeks, as a vector of numbers near 1 that is 0 at the first guess.

A viscosity profile is a table like any other, some of whose rows share each unknown.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.case import overridden, unmixed_settings
from fem_convect.case.consistency import is_continuable
from fem_convect.case.inversion_settings import FIELD, PROFILE
from fem_convect.case.quantities import Converter
from fem_convect.case.relevance import lookup
from fem_convect.case.values import Profile
from fem_convect.errors import CaseError
from fem_convect.material.depth_tables import DepthTable
from fem_convect.material.properties import Makeup

# With no bounds, a positive setting stays within this factor of its first guess.
_REACH = 1e6
# The size that a dimensionless setting is taken to have if its first guess is 0.
_SIZE_OF_ZERO = 1.0
# Each value of a profile costs a solve in every iteration.
_MOST_LAYERS = 41
# Layers begin by differing by this part, so that the mesh is fitted to the jumps between them.
_APART = 1e-12
_SOURCE = "the inversion"


@dataclass(frozen=True)
class Unknown:
    """One number that is sought. Its name is a dotted key."""

    name: str
    first: float
    #: Whether the optimiser varies its logarithm, and not the value over its `size`.
    is_logarithmic: bool
    bounds: tuple[float, float]

    @property
    def size(self) -> float:
        """The usual size of the value."""
        return abs(self.first) or _SIZE_OF_ZERO

    def value(self, x: float) -> float:
        """Return the setting's value for the optimiser's variable."""
        return (
            self.first * math.exp(x) if self.is_logarithmic else self.first + float(x) * self.size
        )

    def slope(self, x: float) -> float:
        """Return the derivative of that."""
        return self.value(x) if self.is_logarithmic else self.size

    def variable(self, value: float) -> float:
        """Return the optimiser's variable for a value of the setting."""
        if self.is_logarithmic:
            return math.log(value / self.first) if value > 0 else -math.inf
        return (value - self.first) / self.size


class Unknowns:
    """The unknowns of a case. `case` is the one run that it inverts, at the first guess."""

    def __init__(self, given: Case) -> None:
        self._given, names = given, given["inversion.unknowns"]
        self.case = overridden(given, _SOURCE, {"study.kind": given["study.each"]})
        #: Whether the initial temperature is sought too.
        self.has_field = FIELD in names
        #: The least and the greatest depth of each value of a profile.
        self.layers: dict[str, tuple[float, float]] = {}
        self.each = [self._setting(name) for name in names if name not in (FIELD, PROFILE)]
        #: For each row of a profile's table, its depth and the name of its value.
        self._rows: list[tuple[float, str]] = []
        if PROFILE in names:
            self._add_profile()

    def _add_profile(self) -> None:
        """Add the values of a profile to the unknowns, and its table to the case."""
        given, cuts = (
            unmixed_settings(self.case).material.viscosity,
            self._given["inversion.layers"],
        )
        if isinstance(given, str):
            raise CaseError(
                f"inversion.unknowns names {PROFILE}, which is a formula. Give a number or a table "
                "as the first guess, or seek the [parameters] of the formula."
            )
        if not isinstance(given, Profile):
            given = Profile(depth=(0.0, 1.0), values=(given or 1.0,) * 2)
        depths, values = np.array(given.depth), np.array(given.values)
        if cuts:
            edges = np.array([0, *cuts, 1])
            values = DepthTable("viscosity", depths, values)((edges[1:] + edges[:-1]) / 2).repeat(2)
            depths = edges.repeat(2)[1:-1]
        # Two rows with one value make a layer, which keeps one value. A jump parts two layers.
        groups = np.cumsum([0, *((np.diff(values) != 0) | (np.diff(depths) == 0))])
        if groups[-1] >= _MOST_LAYERS:
            raise CaseError(
                f"{PROFILE} has {groups[-1] + 1} values, and at most {_MOST_LAYERS} can be sought. "
                "Give inversion.layers."
            )
        self._rows = [(d, f"{PROFILE}.{i}") for d, i in zip(depths.tolist(), groups, strict=True)]
        for group in range(groups[-1] + 1):
            name, rows = f"{PROFILE}.{group}", np.flatnonzero(groups == group)
            first = float(values[rows[0]] * (1 + group * _APART))
            self.each.append(self._bounded(name, first, self.bounds_of(PROFILE), True))
            top, bottom = depths[rows[[0, -1]]].clip(0, 1).tolist()
            self.layers[name] = top, bottom
        table = self._table({each.name: each.first for each in self.each})
        self.case = overridden(self.case, _SOURCE, table)

    def _table(self, values: Mapping[str, float]) -> dict[str, Any]:
        """Return the setting of a profile with these values, if one is sought."""
        table = {"depth": [d for d, _ in self._rows], "values": [values[n] for _, n in self._rows]}
        return {PROFILE: table} if self._rows else {}

    def _setting(self, key: str) -> Unknown:
        case, settings = self.case, unmixed_settings(self.case)
        first, subject = lookup(settings, key), f"inversion.unknowns names {key}"
        if not isinstance(first, float) or not math.isfinite(first):
            raise CaseError(f"{subject}, which needs a finite number as its first guess.")
        if not (key.startswith(("initial.", "study.end_time")) or is_continuable(settings, key)):
            raise CaseError(f"{subject}, on which the model does not depend smoothly.")
        moves = (self._moved(key, first + share * (abs(first) or 1)) for share in (1e-3, -1e-3))
        if not any(moved and Makeup.of(moved) == Makeup.of(case) for moved in moves):
            raise CaseError(
                f"{subject}, which cannot move from {first:g} without changing the form of the "
                "model. If that value switches a term off, give another first guess."
            )
        bounds = self.bounds_of(key)
        is_positive = first > 0 and ((bounds and bounds[0] > 0) or not self._moved(key, -first))
        if not (bounds or first or self._moved(key, -1e-3)):
            bounds = 0.0, math.inf
        return self._bounded(key, first, bounds, bool(is_positive))

    @staticmethod
    def _bounded(
        name: str, first: float, bounds: tuple[float, float] | None, is_positive: bool
    ) -> Unknown:
        if bounds and not bounds[0] - 1e-9 * abs(first) <= first <= bounds[1] + 1e-9 * abs(first):
            raise CaseError(f"the first guess of {name} is not within its inversion.bounds.")
        usual = (first / _REACH, first * _REACH) if is_positive else (-math.inf, math.inf)
        return Unknown(name, first, is_positive, bounds or usual)

    def _moved(self, key: str, value: float) -> Case | None:
        try:
            return overridden(self.case, _SOURCE, {key: value})
        except CaseError:
            return None

    def bounds_of(self, name: str) -> tuple[float, float] | None:
        """Return the dimensionless bounds that the user gives an unknown, if any."""
        if not (given := self._given["inversion.bounds"].get(name)):
            return None
        try:
            low, high = map(float, Converter(lambda: settings_of(self.case))(name, given))
        except ValueError as error:
            raise CaseError(f"inversion.bounds of {name} cannot be read: {error}") from None
        if not low < high:
            raise CaseError(f"inversion.bounds of {name} must be a least value and a greater one.")
        return low, high

    def values(self, x: Floats) -> dict[str, float]:
        """Return the settings by name, from the start of the optimiser's vector."""
        return {each.name: each.value(part) for each, part in zip(self.each, x, strict=False)}

    def vector(self, values: Mapping[str, float]) -> Floats:
        """Return the start of the optimiser's vector. A setting not given has its first guess."""
        return np.array([each.variable(values.get(each.name, each.first)) for each in self.each])

    def case_at(self, x: Floats) -> Case:
        """Return the case with those settings. Raises CaseError if it may not have them."""
        if not x[: len(self.each)].any():
            return self.case
        values = self.values(x)
        settings = {key: value for key, value in values.items() if key not in self.layers}
        case = overridden(self.case, _SOURCE, settings | self._table(values))
        if not Makeup.of(case).has_code_of(Makeup.of(self.case)):
            raise CaseError("these settings change the form of the model.")
        return case
