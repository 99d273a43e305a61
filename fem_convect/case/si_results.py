"""The numbers of a result and their errors in physical units, in a case with [units]."""

import math
from collections.abc import Iterator, Mapping

from fem_convect.case import standard_diagnostics as table
from fem_convect.case.measurements import PURE, UNITS, unit_of
from fem_convect.case.scales import Scales
from fem_convect.case.schema import Settings
from fem_convect.case.standard_diagnostics import Unit, standard
from fem_convect.case.units import scales_of


def dimensional(
    settings: Settings, numbers: Mapping[str, float], are_errors: bool = False
) -> dict[str, float]:
    """Return numbers in physical units, under names that end in the unit.

    A pure number keeps its name. A number whose unit is not known, as that of a user's function,
    is left out. A temperature is also given as an absolute one, if that of the surface is known.
    """
    scales, found = scales_of(settings), {}
    assert scales
    for name, value in numbers.items():
        for suffix, factor, zero in _conversions(settings, scales, name.rpartition(".")[2]):
            if math.isfinite(factor):
                found[f"{name}_{suffix}" if suffix else name] = value * factor + (
                    0 if are_errors else zero
                )
    return found


def _conversions(
    settings: Settings, scales: Scales, name: str
) -> Iterator[tuple[str, float, float]]:
    """Yield the ending of the name, the factor and the zero of each unit that a number takes."""
    if unit := _unit_of(settings, name):
        factor = unit.factor(scales) * (_top_radius(settings) if name == "drift_speed" else 1)
        yield unit.suffix, factor, 0.0
        if unit is table.TEMPERATURE and scales.surface is not None:
            yield "K", factor, scales.surface


def _unit_of(settings: Settings, name: str) -> Unit | None:
    """Return the unit of a number. A user's diagnostic is never converted by its name."""
    own = settings.diagnostics
    if name in own.probes or name in own.means:
        return unit_of(settings, name)
    if name in settings.terms.diagnostic:
        return None
    if name in own.ratios or name.partition("_")[2] in settings.composition.named:
        return PURE
    row = standard(name)
    return (row.unit or PURE) if row and name != "critical_value" else None


def _top_radius(settings: Settings) -> float:
    """Return what turns a drift into a speed along the top. In a round domain it is an angle."""
    domain = settings.domain
    if domain.is_round:
        return 1 / (1 - domain.radius_ratio)
    if domain.shape == "file" and domain.gravity == "radial":
        from fem_convect.case.meshfile import read_mesh

        return 1 + (read_mesh(domain).inner_radius or 0)
    return 1.0


def suffix_of(symbol: str) -> str:
    """Spell a unit such as `mW/m²` as the ending of a name, which is `_mW_per_m2`."""
    text = symbol.removeprefix("1").replace("/", " per ").replace(" the ", " ")
    return "".join(f"_{word}" for word in text.replace("²", "2").replace("³", "3").split())


def with_unit(name: str, converted: Mapping[str, float]) -> tuple[str, str] | None:
    """Return a number's name among the `converted`, and the unit as it is written, if any."""
    units = (each.unit for each in table.DIAGNOSTICS if each.unit)
    suffixes = ["K", *(unit.suffix for unit in (*units, *UNITS))]
    if name == "critical_value":  # which has the unit of any setting
        suffixes = [key.removeprefix(f"{name}_") for key in converted]
    for suffix in suffixes:
        if (key := f"{name}_{suffix}") in converted:
            return key, f"_{suffix}".replace("_per_", "/").replace("_", " ").strip()
    return None
