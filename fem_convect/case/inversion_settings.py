"""What the table [inversion] names, and the checks of it that need no model."""

import contextlib
import hashlib
import tomllib
from pathlib import Path
from typing import Any

from fem_convect.case.files import suggestion
from fem_convect.case.layers import Merged
from fem_convect.case.schema import Settings

#: The two unknowns that are more than one number.
FIELD, PROFILE = "initial.temperature", "material.viscosity"
_KINDS = ("steady", "transient", "instantaneous")


def sources_of(settings: Settings) -> dict[str, float | str]:
    """Return for each thing to fit its result folder, the name of its data, or its value."""
    observed, fit = settings.inversion.observed, settings.inversion.fit
    if isinstance(observed, dict):
        return {name: observed[name] for name in fit or observed}
    return dict.fromkeys(fit or (), observed or "")


def is_folder(source: Any) -> bool:
    """Return whether what is observed is a result folder. Loading makes such a path absolute."""
    return isinstance(source, str) and Path(source).is_absolute()


def observed_folders(settings: Settings) -> list[Path]:
    """Return the result folders that an inversion fits."""
    return [*dict.fromkeys(Path(str(s)) for s in sources_of(settings).values() if is_folder(s))]


def digest_of_observed(settings: Settings) -> str:
    """Return a text that changes if one of those folders is run again."""
    found = ""
    for folder in observed_folders(settings):
        with contextlib.suppress(OSError):
            found += hashlib.sha256((folder / "summary.json").read_bytes()).hexdigest()
    return found


def implied(merged: Merged) -> dict[str, Any]:
    """Return the kind of an inversion's model where that is instantaneous without saying so: if
    its base is, or else the result that it fits."""
    if merged.values.get("study.kind") != "inversion" or "study.end_time" in merged.values:
        return {}
    kinds = [each.settings.get("study.kind") for each in merged.layers]
    observed = merged.values.get("inversion.observed")
    for source in observed.values() if isinstance(observed, dict) else [observed]:
        with contextlib.suppress(OSError, ValueError, KeyError):
            if is_folder(source):
                tables = tomllib.loads(Path(str(source), "case.toml").read_text("utf-8"))
                kinds.insert(0, tables["study"]["kind"])
    last = next((kind for kind in reversed(kinds) if kind in _KINDS), None)
    return {"study.each": last} if last == "instantaneous" else {}


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError if the entries of [inversion] do not go together."""
    given, study = settings.inversion, settings.study
    if study.kind != "inversion":
        return
    for key in ("unknowns", "observed", *["fit"] * (not isinstance(given.observed, dict))):
        if not getattr(given, key):
            raise merged.error("study.kind", f'is "inversion", which needs inversion.{key}.')
    unknowns = given.unknowns or ()
    if study.each == "transient" and not study.end_time:
        raise merged.error("study.each", 'is "transient", so the inversion needs study.end_time.')
    for key, names in (("unknowns", unknowns), ("fit", given.fit or ())):
        if twice := [name for name in names if names.count(name) > 1]:
            raise merged.error(f"inversion.{key}", f"names {twice[0]} twice.")
    if isinstance(given.observed, dict) and (lacking := {*(given.fit or ())} - {*given.observed}):
        raise merged.error("inversion.fit", f"names {min(lacking)}, which is not observed.")
    tables = ("uncertainties", "fit", [*sources_of(settings)]), ("bounds", "unknowns", unknowns)
    for key, owner, known in tables:
        for name in (name for name in getattr(given, key) if name not in known):
            problem = f"names {name!r}, which inversion.{owner} does not.{suggestion(name, known)}"
            raise merged.error(f"inversion.{key}", problem)
    if FIELD in unknowns and study.each == "steady":
        raise merged.error(
            "inversion.unknowns",
            f"names {FIELD}, on which a steady state does not depend. Give study.end_time, or set "
            'study.each = "instantaneous".',
        )
    layers = given.layers or ()
    if layers and PROFILE not in unknowns:
        raise merged.error("inversion.layers", f"would be ignored: {PROFILE} is not an unknown.")
    if [*layers] != sorted({*layers}) or max(layers, default=0) >= 1:
        raise merged.error(
            "inversion.layers",
            'must be rising depths inside the layer. A plain number is dimensionless; or "660 km".',
        )
    if given.smoothing and not {FIELD, PROFILE} & {*unknowns}:
        raise merged.error(
            "inversion.smoothing", "would be ignored: it needs a field or a profile."
        )
    if given.degrees and not {"geoid", "topography"} & {*sources_of(settings)}:
        raise merged.error("inversion.degrees", "would be ignored: it is of geoid and topography.")
    if given.degrees and not 1 <= given.degrees[0] <= given.degrees[1] <= 64:
        raise merged.error("inversion.degrees", "must be a lowest and a highest, from 1 to 64.")
