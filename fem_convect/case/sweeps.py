"""The points of a sweep, from lists and ranges."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from fem_convect.case.values import Real

MAX_POINTS = 10_000
_TOO_MANY = f"has more than the limit of {MAX_POINTS:,} points."


def values_of(given: Any) -> list[float]:
    """Expand a list, `{from, to, step}` or `{from, to, count}`. Raises ValueError."""
    if hasattr(given, "tolist") or isinstance(given, range | tuple):
        given = list(given)
    if isinstance(given, list) and given:
        if len(given) > MAX_POINTS:
            raise ValueError(_TOO_MANY)
        values = [math.inf if value in (math.inf, "inf") else _real(value) for value in given]
    elif isinstance(given, dict) and set(given) in (
        {"from", "to", "step"},
        {"from", "to", "count"},
    ):
        values = _range({key: _real(value) for key, value in given.items()})
    else:
        raise ValueError("must be a list of numbers, { from, to, step } or { from, to, count }.")
    if len(set(values)) < len(values):
        raise ValueError("has the same value twice.")
    return values


def _real(value: Any) -> float:
    try:
        return float(TypeAdapter(Real).validate_python(value))
    except ValidationError:
        raise ValueError(f"holds {value!r}, which is not a finite number.") from None


def _range(given: dict[str, float]) -> list[float]:
    first, span = given["from"], given["to"] - given["from"]
    if "count" in given:
        if given["count"] < 2 or given["count"] % 1:
            raise ValueError("needs a whole count of 2 or more.")
        intervals, step = given["count"] - 1, span / (given["count"] - 1)
    else:
        if given["step"] == 0:
            raise ValueError("needs a step that is not 0.")
        step = math.copysign(given["step"], span)
        intervals = span / step + 1e-9
    if not intervals < MAX_POINTS:
        raise ValueError(_TOO_MANY)
    values = (first + i * step for i in range(int(intervals) + 1))
    rounding = min(1e-9 * abs(step), abs(first))  # as is left of 0.3 - 3 * 0.1
    return [float(f"{value:.13g}") if abs(value) >= rounding else 0.0 for value in values]


def points_of(parameters: Mapping[str, Any]) -> list[dict[str, float]]:
    """Return every combination of values, the last parameter varying fastest. Raises ValueError."""
    axes = [values_of(given) for given in parameters.values()]
    if math.prod(map(len, axes)) > MAX_POINTS:
        raise ValueError(_TOO_MANY)
    return [dict(zip(parameters, values, strict=True)) for values in itertools.product(*axes)]
