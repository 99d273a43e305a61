"""Cases that differ a little in one physical setting, from which its derivatives are taken.

Each goes the whole way from the settings to the model, and so covers units and lengths too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fem_convect.case import Case
from fem_convect.case.case import overridden, unmixed_settings
from fem_convect.case.consistency import is_continuable
from fem_convect.case.relevance import unmet
from fem_convect.errors import CaseError
from fem_convect.material.properties import Makeup, numbers_of
from fem_convect.model.model import Model
from fem_convect.model.validation import validate

# Relative. It leaves errors of truncation and of rounding that are both near 1e-10.
_STEP = 1e-5
# The same for a difference of first order.
_NUDGE = 3e-7
# The size that a setting is taken to have if it is nearer zero, where its unit is the layer's own.
_LEAST = 0.1
# The relative change by which a setting is tried against the balances of heat and mass.
_PROBE = 0.1


@dataclass(frozen=True)
class Variation:
    """A difference of second order: each case, with its change of the setting and its weight."""

    key: str
    value: float
    stencil: list[tuple[Case, float, float]]


def _floats(key: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, float) and math.isfinite(value):
        yield key, value
    elif isinstance(value, dict | list | tuple) and not key.startswith("material."):  # a table
        for name, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _floats(f"{key}.{name}", entry)


def physical_settings(case: Case) -> dict[str, float]:
    """Return the physical settings that hold one finite number, and have an effect."""
    settings = unmixed_settings(case)
    return {
        key: value
        for table, entries in settings.model_dump(exclude={"description"}).items()
        for name, entry in entries.items()
        if not unmet(settings, f"{table}.{name}")
        for key, value in _floats(f"{table}.{name}", entry)
        if is_continuable(settings, key)
    }


def _moved(case: Case, key: str, value: float) -> Case | None:
    """Return the case with this value, unless it may not take it or would need other code."""
    try:
        moved = overridden(case, "the sensitivities", {key: value})
    except CaseError:
        return None
    return moved if Makeup.of(moved) == Makeup.of(case) else None


def _size(case: Case, key: str, value: float) -> float:
    """Return the size of a setting, which for a zero in SI comes from the numbers that it sets."""
    if not (key.startswith(("viscosity.", "units.")) or ".viscosity." in key):
        return max(abs(value), _LEAST)
    if value or not (moved := _moved(case, key, _STEP)):
        return abs(value) or _LEAST
    old, new = numbers_of(case), numbers_of(moved)
    return _LEAST * _STEP / max(_STEP, *(abs(new[name] - old[name]) for name in old))


def variations(case: Case) -> list[Variation]:
    """Return a variation for each of the `physical_settings` that can be varied."""
    found = []
    for key, value in physical_settings(case).items():
        step = _STEP * _size(case, key, value)
        up, down = (_moved(case, key, value + change) for change in (step, -step))
        step = step if up else -step
        if up and down:
            stencil = [(up, step, 0.5), (down, -step, -0.5)]
        elif (near := up or down) and (far := _moved(case, key, value + 2 * step)):
            stencil = [(case, 0.0, -1.5), (near, step, 2.0), (far, 2 * step, -0.5)]
        else:
            continue
        found.append(Variation(key, value, [(c, h, weight / step) for c, h, weight in stencil]))
    return found


def nudged(case: Case, key: str, value: float) -> tuple[Case, float] | None:
    """Return a case for a difference of first order in a setting, and its change of that setting.

    Such a difference takes half the work of a `Variation`, and is good to about 1e-6.
    """
    step = _NUDGE * _size(case, key, value)
    moves = ((_moved(case, key, value + change), change) for change in (step, -step))
    return next(((moved, change) for moved, change in moves if moved), None)


def upsets_balance(model: Model, variation: Variation) -> bool:
    """Return whether a setting, changed alone, lets in heat or rock that has no way out."""
    if not (model.boundary_conditions.is_driven or model.boundary_conditions.floats):
        return False
    case, key, value = model.case, variation.key, variation.value
    change = _PROBE * _size(case, key, value)
    if not (moved := _moved(case, key, value + change) or _moved(case, key, value - change)):
        return False
    try:
        model.retune(moved)
        validate(model)
    except CaseError:
        return True
    finally:
        model.retune(case)
    return False
