"""The sensitivities of a result in physical units.

A number in SI is its dimensionless value times a scale. A setting such as `units.depth` changes
both, so its derivative is not just the dimensionless one in another unit.
"""

from collections.abc import Mapping
from typing import Any

from fem_convect.case import Case
from fem_convect.case.references import numbers_of
from fem_convect.post.amounts import units_of
from fem_convect.post.display_units import SCALING

# The relative step of the central differences of the scales, which are products of powers.
_STEP = 1e-6

type BySetting = dict[str, dict[str, float]]


def si_sensitivities(case: Case, summary: Mapping[str, Any]) -> dict[str, BySetting]:
    """Return a summary's derivatives, their errors and their exponents, for numbers in SI."""
    units, numbers = units_of(case), numbers_of(summary)
    final = "final." if case["study.end_time"] else ""
    numbers = summary["final"] if final else numbers
    slopes: BySetting = {name: {} for name in summary["sensitivities"]}
    errors: BySetting = {name: {} for name in slopes}
    exponents: BySetting = {name: {} for name in slopes}
    for name in slopes:
        for key, slope in summary["sensitivities"][name].items():
            factor = units.unit(name).factor / units.unit(key).factor
            power, zero = _of_scale(case, name, key)
            slopes[name][key] = factor * (
                slope + power * numbers[name] / case[key] if power else slope
            )
            slopes[name][key] += zero / units.unit(key).factor
            if (error := summary["sensitivity_errors"].get(name, {}).get(key)) is not None:
                of_number = power and abs(
                    power * summary["errors"].get(final + name, 0) / case[key]
                )
                errors[name][key] = factor * (error + of_number)
            if (exponent := summary["exponents"].get(name, {}).get(key)) is not None:
                exponents[name][key] = exponent + power
    return {"sensitivities": slopes, "sensitivity_errors": errors, "exponents": exponents}


def _of_scale(case: Case, name: str, key: str) -> tuple[float, float]:
    """Return the power of a setting that a number's scale goes as, and the slope of its zero."""
    if key not in SCALING or not (value := case[key]):
        return 0.0, 0.0
    low, high = (units_of(case).at({key: value * (1 + s * _STEP)}).unit(name) for s in (-1, 1))
    power = round((high.factor - low.factor) / (high.factor + low.factor) / _STEP)
    return power, round((high.offset - low.offset) / (2 * _STEP), 4) / value
