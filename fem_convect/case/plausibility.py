"""Checks that a case says what its author meant. They bind new runs, and not stored results."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem_convect.case import formula, names
from fem_convect.case.boundary_conditions import every_boundary, key_of
from fem_convect.case.consistency import FOLLOWING, is_continuable
from fem_convect.case.formula import LEVEL
from fem_convect.case.layers import Merged
from fem_convect.case.local_density import studied
from fem_convect.case.plain_numbers import misread, parameters_of
from fem_convect.case.quantities import SI_NAMES, Converter, amounts, kind_of, parted, units_of
from fem_convect.case.schema import Settings
from fem_convect.case.stand_ins import lacking_scale
from fem_convect.case.units import scales_of
from fem_convect.case.values import INSULATING, Profile

# The drops of temperature, and the conductivity, beyond which the solvers' tolerances lose sense.
_DROPS, _LEAST_CONDUCTIVITY = (1e-4, 1e6), 1e-3


def check(settings: Settings, merged: Merged, stand_ins: Mapping[str, Any], since: int = 0) -> None:
    """Raise CaseError for the first name, formula or number that a new run must not have.

    With `since`, only the values that this layer or a later one gave are checked.
    """
    convert, has_scales = Converter(lambda: settings), scales_of(settings) is not None
    for owner, key, given in _amounts(settings, merged):
        if merged.age(owner) < since:
            continue
        where = key if key.startswith(owner) else f"{owner} for {key}"
        if isinstance(value := formula.filled(convert(key, given), settings.parameters.named), str):
            value = value.replace("\N{MINUS SIGN}", "-")
            with contextlib.suppress(ValueError):  # a number in quotes is no formula
                value = float(value)
        if isinstance(value, str):
            try:
                formula.check_limits(value, parameters_of(settings, key))
            except ValueError as error:
                raise merged.error(where, f"cannot be read: {error}") from None
        is_plain = not isinstance(value, str) and value and not parted(key, given)[1]
        is_plain = is_plain and not (isinstance(given, str) and SI_NAMES.search(given))
        if is_plain and (scale := lacking_scale(stand_ins, key)):
            raise merged.error(
                where,
                f"is a plain number, which has no meaning without {scale}. Give its unit, such as "
                f"{' or '.join(units_of(key))}.",
            )
        if has_scales and (problem := misread(settings, convert, key, given, value)):
            raise merged.error(where, problem)
    for name, each in settings.composition.named.items():
        if each.rayleigh and lacking_scale(stand_ins, key := f"composition.{name}.rayleigh"):
            raise merged.error(key, "needs units.thermal_diffusivity. Give buoyancy, in kg/m3.")
    if not since:
        names.check(settings, merged)
        _check_thermal_scales(settings, merged)
        _check_one_viscosity(settings, merged)
        _check_smooth(settings, merged)


def _check_smooth(settings: Settings, merged: Merged) -> None:
    """Refuse continuation in a parameter that has no derivative."""
    study = settings.study
    for owner in ("parameter", "second_parameter") if study.kind in FOLLOWING else ():
        if (key := getattr(study, owner)) and not is_continuable(settings, key):
            raise merged.error(
                f"study.{owner}",
                f"names {key}, which moves a jump, so that nothing has a derivative by it. "
                "Sweep over it, or smooth the jump with tanh.",
            )


def _check_thermal_scales(settings: Settings, merged: Merged) -> None:
    """Refuse a drop of temperature or a conductivity that is far from 1, which tolerances and
    verdicts assume.
    """
    boundaries, initial = every_boundary(settings), settings.initial
    held = {
        n: boundary.temperature
        for n, boundary in boundaries.items()
        if isinstance(boundary.temperature, float)
    }
    has_others = any(
        not boundary.insulates for name, boundary in boundaries.items() if name not in held
    )
    has_others |= bool(settings.physics.internal_heating or settings.material.heating)
    has_others |= bool(settings.terms.heating)
    has_others |= bool(initial.start or initial.temperature or initial.interior_temperature)
    if held:
        name, drop = max(held, key=lambda n: abs(held[n])), float(np.ptp([*held.values()]))
        is_faint = 0 < drop <= _DROPS[0] and settings.physics.rayleigh * drop > 1 and not has_others
        if is_faint or drop > _DROPS[1]:
            raise merged.error(
                key_of(settings, "heat", name),
                f"makes a drop of {drop:.2g} times the scale of temperature. Divide the "
                "temperatures by that number, and multiply physics.rayleigh by it.",
            )
    given = settings.material.conductivity
    if not given or (isinstance(given, str) and {*formula.variables_of(given)} - {*LEVEL}):
        return
    depth = np.linspace(0, 1, 101)
    place = {"depth": depth, "height": 1 - depth}
    values = given.values if isinstance(given, Profile) else formula.evaluate(str(given), place)
    if (most := np.max(values)) < _LEAST_CONDUCTIVITY:
        raise merged.error(
            "material.conductivity",
            f"is about {most:.2g} times its scale. If that is in SI, give its unit. If not, divide "
            "it and physics.rayleigh by that number.",
        )


def _check_one_viscosity(settings: Settings, merged: Merged) -> None:
    """Refuse two viscosities in Pa s, since `material.viscosity` multiplies the law."""
    if not parted(key := "material.viscosity", merged.values.get(key))[1]:
        return
    heirs = [f"composition.{n}." for n, law in settings.composition.laws.items() if law.inherits]
    keys = [f"{t}viscosity.{n}" for t in ("", *heirs) for n in ("formula", "diffusion_viscosity")]
    for _, other, given in _amounts(settings, merged):
        if other in keys and parted(other, given)[1]:
            raise merged.error(
                key,
                f"is a factor on {other}, so they cannot both have a unit. Write one of them "
                "as a plain ratio.",
            )


def _amounts(settings: Settings, merged: Merged) -> Iterator[tuple[str, str, Any]]:
    """Yield each value as it was written, with the key that holds it and the setting that it is
    for.
    """
    own = ((owner, *each) for owner, v in merged.values.items() for each in amounts(owner, v))
    for owner, key, given in (*own, *studied(merged, settings)):
        is_word = isinstance(given, str) and given.strip().lower() == INSULATING
        if kind_of(key) and given is not None and not is_word:
            yield owner, key, given
