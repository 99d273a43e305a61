"""Which settings of a compressible case rest on the density of the rock where it is.

A heating in W/m³, a jump in kg/m³, a Clapeyron slope and an activation volume are converted with
the density of the top. `physics.local_density` lists them, so that the model can put in ρ̄.
"""

import re
from collections.abc import Iterator
from typing import Any

from fem_convect.case.layers import Merged
from fem_convect.case.quantities import amounts, kind_of, parted, rests_on_density
from fem_convect.case.schema import Settings

KEY = "physics.local_density"
_KINDS = ("heating", "jump", "slope", "volume")


def studied(merged: Merged, settings: Settings) -> Iterator[tuple[str, str, Any]]:
    """Yield each value that a study gives a setting: the key that holds it, that setting, the
    value.
    """
    study, values = settings.study, merged.values
    axes = [("study.parameters", *each) for each in values.get("study.parameters", {}).items()]
    for owner, key in (
        ("study.range", study.parameter),
        ("study.cycle_from", study.parameter),
        ("study.second_range", study.second_parameter),
    ):
        axes += [(owner, str(key), values[owner])] if owner in values else []
    for owner, key, given in axes:
        if isinstance(given, dict):
            given = [given[end] for end in ("from", "to") if end in given]
        for _, value in amounts(re.sub(r"\.\d+$", "", key), given):
            yield owner, re.sub(r"\.\d+$", "", key), value


def keys_of(merged: Merged, settings: Settings) -> list[str]:
    """Return the settings for `physics.local_density`. Raises CaseError.

    A unit decides. A plain number stays listed only if the list was given with it or after it, as
    it is by a result's case file and by a study's own steps.
    """
    if not settings.physics.approximation.endswith("anelastic"):
        return []
    listed = settings.physics.local_density or ()
    for key in listed:
        if kind_of(key) not in _KINDS:
            raise merged.error(KEY, f"names {key!r}, which does not rest on the density.")

    def is_local(owner: str, key: str, value: Any) -> bool:
        if unit := parted(key, value)[1]:
            return rests_on_density(key, unit)
        return _twin(key) in listed and merged.age(KEY) >= merged.age(owner)

    found = {
        _twin(key): is_local(owner, key, value)
        for owner, given in merged.values.items()
        for key, value in amounts(owner, given)
        if kind_of(_twin(key)) in _KINDS
    }
    varied: dict[str, bool] = {}
    for owner, key, value in studied(merged, settings):
        if kind_of(name := _twin(key)) in _KINDS and value != 0:
            choice = is_local(owner, key, value)
            if varied.setdefault(name, choice) != choice or (
                settings.study.kind == "cycle" and found.get(name, choice) != choice
            ):
                raise merged.error(
                    owner,
                    f"gives {key} in units that differ by the density, which varies with depth. "
                    "Write all its values in one unit.",
                )
    return sorted(key for key, choice in (found | varied).items() if choice)


def _twin(key: str) -> str:
    """Return the dimensionless setting that a key of [units] sets, or the key itself."""
    return key.replace("units.internal_heating", "physics.internal_heating")
