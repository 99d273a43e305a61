"""What a run takes from the one that it starts from, beside its fields: its core and its clocks.

Time is counted from 0 again. A setting that both runs share goes on from where the first left it,
and one that is new or changed means what it says at the new time 0.
"""

import functools
import re
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

from fem_convect.case import Case, custom_law, data_checks, data_settings, settings_of
from fem_convect.case.case import terms_of
from fem_convect.case.units import scales_of
from fem_convect.case.user_terms import UserTerm
from fem_convect.model.state import State

DECAY = "physics.half_life"
_TIME = re.compile(r"\btime(_si)?\b")


class Origin(TypedDict, total=False):
    """What a run has taken over. Checkpoints hold it, so a run resumes once its start has gone."""

    #: How long the decay, and each formula, term or series of data in time, has run, by its key.
    ages: dict[str, float]
    #: Whether the core goes on from the temperature that it had.
    keeps_core: bool


class Start(NamedTuple):
    """The state that `initial.start` names, and what else a run takes from it."""

    state: State
    origin: Origin


def _dotted(case_file: str) -> dict[str, Any]:
    tables = ((name, t) for name, t in tomllib.loads(case_file).items() if isinstance(t, dict))
    return {f"{name}.{key}": value for name, table in tables for key, value in table.items()}


def _decaying(settings: Mapping[str, Any]) -> list[Any]:
    """Return all the settings that give the heating at time 0, and its decay."""
    keys = DECAY, "physics.heating_shares", "physics.internal_heating", "material.heating"
    named = [table for key, table in settings.items() if key.startswith("composition.")]
    carried = (each.get("heating") for t in named for each in (t, t.get("material", {})))
    return [*map(settings.get, keys), *filter(None, carried)]


def _inner_clocks(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the compositions' formulas and the user's terms that read the time, by their keys.

    A term is known by its name and its variables, which are all that a case file says of it.
    """
    named = [(key, table) for key, table in settings.items() if key.startswith("composition.")]
    found = {f"{key}.{n}": table.get(n) for key, table in named for n in ("source", "inflow")}
    found |= {f"{key}.material.heating": t.get("material", {}).get("heating") for key, t in named}
    for key in ("terms.heating", "terms.force"):
        found |= {f"{key}.{name}": read for name, read in settings.get(key, {}).items()}
    return {key: value for key, value in found.items() if _later(value, 1.0, 1.0) != value}


def _first_core_temperature(settings: Mapping[str, Any]) -> Any:
    bottom = settings.get("heat.bottom")
    has_core = isinstance(bottom, dict) and "core_capacity" in bottom
    return bottom.get("temperature", 1.0) if bottom and has_core else None


def origin_of(case: Case, earlier: str, duration: float, ages: Mapping[str, float]) -> Origin:
    """Compare a case with `earlier`, the case file of its start, which began at these `ages`."""
    old, new = _dotted(earlier), _dotted(case.to_toml())
    shared = [
        key
        for key, value in new.items()
        if key.startswith(("heat.", "boundaries.", "material.", "stress."))
        and value == old.get(key)
        and _later(value, 1.0, 1.0) != value
    ]
    shared += (key for key, own in _inner_clocks(new).items() if own == _inner_clocks(old).get(key))
    for name, data in data_settings.data_sets(settings_of(case)).items():
        before, now = (data_settings.comparable(each.get(f"data.{name}")) for each in (old, new))
        shared += [f"data.{name}"] * ("time" in data.axes and before == now)
    if DECAY in new and _decaying(new) == _decaying(old):
        shared.append(DECAY)
    core = _first_core_temperature(new)
    return Origin(
        ages={key: ages.get(key, 0.0) + duration for key in shared},
        keeps_core=core is not None and core == _first_core_temperature(old),
    )


def _later(value: Any, age: float, seconds: float) -> Any:
    """Put forward the time of each formula in a setting. `seconds` is the unit of time."""
    if isinstance(value, dict):
        return {name: _later(entry, age, seconds) for name, entry in value.items()}
    if isinstance(value, list):
        return [_later(entry, age, seconds) for entry in value]
    if not isinstance(value, str):
        return value
    return _TIME.sub(lambda name: f"({name[0]} + {age * (seconds if name[1] else 1)!r})", value)


def continued(case: Case, origin: Origin) -> Case:
    """Return the case whose formulas, terms and data go on at time 0 from their ages."""
    if not (ages := {key: age for key, age in origin.get("ages", {}).items() if key != DECAY}):
        return case
    given, scales = _dotted(case.to_toml()), scales_of(settings_of(case))
    seconds = scales.time if scales else 1.0
    terms = [
        _later_term(term, ages.pop(f"terms.{term.kind}.{term.name}", 0.0), seconds)
        for term in terms_of(case)
    ]
    given |= _inner_clocks(given)
    case = Case(case.name, case._layers, custom_law(case), terms=terms)
    starts = {
        f"data.{name}.start": data.start_after(ages.pop(f"data.{name}"))
        for name, data in data_settings.data_sets(settings_of(case)).items()
        if f"data.{name}" in ages
    }
    later = {key: _later(given[key], age, seconds) for key, age in ages.items()}
    case = case.with_settings(later | starts)
    if starts:  # whose files may now end before the run does
        data_checks.check(case._settings, case._merged)
    return case


@functools.lru_cache(maxsize=64)  # a term that is made anew would have its forms made anew
def _later_term(term: UserTerm, age: float, seconds: float) -> UserTerm:
    """Return a user's term whose function is given the time put forward."""

    def function(**arguments: Any) -> Any:
        shifts = {"time": age, "time_si": age * seconds}
        later = {name: arguments[name] + shifts[name] for name in shifts if name in arguments}
        return term.function(**arguments | later)

    return term._replace(function=function) if age else term
