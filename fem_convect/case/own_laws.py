"""The viscosity laws that compositions have of their own: what they inherit, and their checks."""

from collections.abc import Callable, Mapping
from typing import Any

from fem_convect.case.layers import Merged
from fem_convect.case.relevance import unmet
from fem_convect.case.schema import Settings, Viscosity

_TABLE = "viscosity."


def _tables(values: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each composition's table of viscosity as it was written, by the composition's key."""
    return {
        key: each["viscosity"]
        for key, each in values.items()
        if key.startswith("composition.")
        and isinstance(each, dict)
        and isinstance(each.get("viscosity"), dict)
    }


def has_own_law(key: str, value: Any) -> bool:
    """Return whether a setting, as it was written, is a composition with a table of viscosity."""
    return bool(_tables({key: value}))


def completed(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return these dotted settings, with what each composition's law takes from [viscosity]."""
    common = {k.removeprefix(_TABLE): v for k, v in values.items() if k.startswith(_TABLE)}
    common.pop("averaging", None)
    found = dict(values)
    for key, own in _tables(values).items():
        inherits = own.get("inherits", not {"law", "formula"} & {*own})
        table = {"inherits": inherits} | (common if inherits else {})
        table |= ({"law": "formula"} if "formula" in own else {}) | own
        found[key] = values[key] | {"viscosity": table}
    return found


def with_law(settings: Settings, law: Viscosity) -> Settings:
    """Return the settings with this table in the place of [viscosity]."""
    units = settings.units.model_copy(update={"yield_stress": None})
    return settings.model_copy(update={"viscosity": law, "units": units})


def settled(
    values: Mapping[str, Any], validate: Callable[[dict[str, Any]], Settings], merged: Merged
) -> dict[str, Any]:
    """Return the values with each own law `completed`, with its defaults, and with nothing idle.

    Raises CaseError for an idle key that the law itself gives.
    """
    settings = validate(completed(values))
    background = with_law(settings, settings.viscosity)
    common = {_TABLE + name: value for name, value in settings.viscosity if value is not None}
    common = {key: value for key, value in common.items() if not unmet(background, key)}
    laws = completed(common | {key: values[key] for key in _tables(values)})
    found, settings = dict(values), validate({**values, **{k: laws[k] for k in _tables(laws)}})
    for key, written in _tables(merged.values).items():
        law, table = settings.composition.laws[key.partition(".")[2]], laws[key]["viscosity"]
        if "averaging" in written:
            raise merged.error(
                f"{key}.viscosity.averaging", "holds for all compositions. Give it in [viscosity]."
            )
        if law.law == "custom" and settings.viscosity.law != "custom":
            raise merged.error(f"{key}.viscosity.law", 'may be "custom" only if viscosity.law is.')
        rock = with_law(settings, law)
        idle = {n: unmet(rock, _TABLE + n) for n in table}
        if name := next((name for name in written if idle[name]), None):
            text = idle[name][0].text.replace(_TABLE, "its ")
            hint = " It takes nothing from [viscosity] unless inherits = true." * (not law.inherits)
            raise merged.error(
                f"{key}.viscosity.{name}", f"would be ignored: it is used only when {text}.{hint}"
            )
        defaults = {"viscoplastic": "yield_stress", "composite": "reference_temperature"}
        table = {name: value for name, value in table.items() if not idle[name]}
        table = ({defaults[law.law]: 1.0} if law.law in defaults else {}) | table
        found[key] = values[key] | {"viscosity": table}
    return found
