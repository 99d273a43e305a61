"""The settings that an inversion seeks, as a vector of numbers near 1 that is 0 at the first guess.

A viscosity profile becomes a formula with a parameter for each layer. So its forms compile once,
and it is differentiated as any other setting is.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, formula, settings_of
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
# A formula has room for no more values of a profile than this.
_MOST_LAYERS = 41
_SOURCE = "the inversion"


@dataclass(frozen=True)
class Unknown:
    """One number that is sought. The model has it as `key`, and the user knows it by `name`."""

    name: str
    key: str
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
        keys = {name: name for name in names if name not in (FIELD, PROFILE)}
        if PROFILE in names:
            keys |= self._add_profile()
        self.each = [self._unknown(name, key) for name, key in keys.items()]

    def _add_profile(self) -> dict[str, str]:
        """Put a profile's parameters into the case, and return their keys by their names."""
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
        settings: dict[str, Any] = {PROFILE: _formula(depths.tolist(), groups.tolist())}
        keys = {}
        for group in range(groups[-1] + 1):
            name, rows = f"{PROFILE}.{group}", np.flatnonzero(groups == group)
            keys[name] = f"parameters.profile_viscosity_{group}"
            settings[keys[name]] = float(values[rows[0]])
            top, bottom = depths[rows[[0, -1]]].clip(0, 1).tolist()
            self.layers[name] = top, bottom
        self.case = overridden(self.case, _SOURCE, settings)
        return keys

    def _unknown(self, name: str, key: str) -> Unknown:
        case, settings = self.case, unmixed_settings(self.case)
        first, subject = lookup(settings, key), f"inversion.unknowns names {name}"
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
        bounds = self.bounds_of(PROFILE if name in self.layers else name)
        if bounds and not bounds[0] <= first <= bounds[1]:
            raise CaseError(f"the first guess of {name} is not within its inversion.bounds.")
        if name in self.layers or (bounds and bounds[0] > 0):
            is_logarithmic = True
        else:
            is_logarithmic = first > 0 and not self._moved(key, -first)
        usual = (first / _REACH, first * _REACH) if is_logarithmic else (-math.inf, math.inf)
        if first == 0 and not self._moved(key, -1e-3):
            usual = 0.0, math.inf
        return Unknown(name, key, first, is_logarithmic, bounds or usual)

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
        settings = {each.key: each.value(part) for each, part in zip(self.each, x, strict=False)}
        case = overridden(self.case, _SOURCE, settings)
        if Makeup.of(case) != Makeup.of(self.case):
            raise CaseError("these settings change the form of the model.")
        return case


def _formula(depths: list[float], groups: list[int]) -> str:
    """Return a table's formula, in which each group of rows has a parameter as its value."""
    rows = itertools.pairwise(zip(depths, groups, strict=True))
    stretches = [(a, b, i, j) for (a, i), (b, j) in rows if b > a]
    terms = []
    for index, (top, bottom, upper, lower) in enumerate(stretches):
        first, last = f"profile_viscosity_{upper}", f"profile_viscosity_{lower}"
        factors = [first]
        if upper != lower:
            factors.append(f"exp(log({last} / {first}) * (depth - {top!r}) / {bottom - top!r})")
        factors += [f"(depth > {top!r})"] * (index > 0)
        factors += [f"(depth <= {bottom!r})"] * (index < len(stretches) - 1)
        terms.append(" * ".join(factors))
    text = " + ".join(terms)
    assert formula.is_complete(text)
    return text
