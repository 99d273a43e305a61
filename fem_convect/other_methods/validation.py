"""Whether a method can take a case. A setting that it is not known to honour is refused."""

import importlib.util
from collections.abc import Mapping
from typing import Any

from fem_convect.case import Case, stand_ins
from fem_convect.case.case import effective, overridden, single, toml_of
from fem_convect.case.files import built_in_cases
from fem_convect.case.layers import Merged, merge
from fem_convect.case.schema import KEYS, NAMED, TABLES
from fem_convect.case.sweeps import points_of
from fem_convect.case.values import INSULATING
from fem_convect.errors import CaseError
from fem_convect.other_methods.method import ANY, method_named

_STUDY = ("each", "end_time", "average_from", "cycles", "mean_tolerance", "mesh_error")
_TIME = ("max_steps", "snapshot_interval", "checkpoint_interval", "wall_limit")
#: What the driver honours for every method, as in `Method.honours`.
DRIVEN: Mapping[str, tuple[Any, ...] | None] = {
    **{key: ANY for key in KEYS if key.startswith(("initial.", "units."))},
    **{f"study.{key}": ANY for key in (*_STUDY, "parameters", "resolutions", "ensemble")},
    **{f"time.{key}": ANY for key in _TIME},
    **{f"heat.{side}": (INSULATING,) for side in ("left", "right", "front", "back")},
    "initial.start": (),
    "physics.surface_temperature": ANY,  # only for results in kelvin, where all else is honoured
    "mesh.resolution": ANY,
    "study.kind": ("steady", "transient", "sweep", "convergence"),
    "study.coarse_start": (False,),
    "solver.method": ANY,
    "solver.ranks": ANY,
}
#: Settings that say how to solve, and not what. Their defaults are those of the finite elements.
_MEANS = ("mesh.", "time.", "solver.", "study.coarse_start")

#: An element holds several nodes, so a count of cells that suits them is too few for other methods.
_RESOLUTION = "mesh.resolution"


def _honours(name: str) -> dict[str, tuple[Any, ...] | None]:
    method = method_named(name)
    staged = {"mesh.coarsest": ANY, "study.coarse_start": ANY} if method.coarsest else {}
    return {**DRIVEN, **staged, **method.honours}


def foreign_means(name: str) -> list[str]:
    """The keys of other methods' meshes, steps and solvers, which mean nothing to this one."""
    honours = _honours(name)
    absent = [key for key in KEYS if key.startswith(_MEANS) and key not in honours]
    return absent + ["study.coarse_start"] * (honours["study.coarse_start"] is not ANY)


def settings_text(case: Case) -> str:
    """The case file of a run, without the keys that mean nothing to its method."""
    return toml_of(case, dict.fromkeys(foreign_means(case["solver.method"])))


def _is_inherited(merged: Merged, key: str) -> bool:
    """Whether a setting was meant for another method.

    A user's own probes and resolution are wanted from this one too, but not a built-in case's.
    """
    if key not in merged.values or merged.age(key) >= merged.age("solver.method"):
        return False
    if key == _RESOLUTION or key.startswith("diagnostics."):
        built_in = [path.resolve() for path in built_in_cases().values()]
        if merged.layers[merged.age(key)].path in built_in:
            return True
    return key.startswith(_MEANS) and key != _RESOLUTION


def _default(key: str) -> Any:
    table, name = key.split(".")
    return None if table in NAMED else TABLES[table].model_fields[name].default


def _refusal(key: str, value: Any, values: tuple[Any, ...]) -> str:
    """A phrase that names a refused setting, and the values that would do in its place."""

    def text(each: Any) -> str:
        return f"{each:g}" if isinstance(each, float) else str(each).replace("True", "true")

    shown = f" = {text(value)}"[:60] if isinstance(value, str | float | int) else ""
    if key.startswith("terms."):
        shown = f" ({', '.join(value)})"
    choices = [text(each) for each in values if isinstance(each, str | float)]
    return key + shown + f" (it takes {' or '.join(choices)})" * bool(choices)


def _unhonoured(case: Case) -> tuple[list[str], list[str]]:
    """The keys that are left out as inherited, and a phrase for each that is refused."""
    merged, honours = merge(case._layers), _honours(case["solver.method"])
    stand_ins.take(merged, case._stand_ins)  # which may switch off buoyancy or conduction
    left_out, refused = [], []
    for key, value in effective(case).items():
        # Formulas already hold the values of the parameters, and read the data themselves.
        values = ANY if key.startswith(("parameters.", "data.")) else honours.get(key, ())
        if values is ANY or case[key] in values:
            left_out += [key] * (key == _RESOLUTION and _is_inherited(merged, key))
            continue
        if key not in merged.values and (key.startswith(_MEANS) or key not in honours):
            continue
        if _is_inherited(merged, key):
            left_out.append(key)
        elif key in honours or key.startswith(_MEANS):
            refused.append(_refusal(key, value, values))
        elif key.split(".")[0] in NAMED or case[key] != _default(key):
            refused.append(_refusal(key, value, (_default(key),)))
    return left_out, refused


def objections(case: Case) -> list[str]:
    """Why the case's method cannot take it: a phrase for each reason, starting with a key."""
    left_out, refused = _unhonoured(case)
    if refused:
        return refused
    case = overridden(case, "solver.method", dict.fromkeys(left_out))
    if case["study.kind"] == "sweep":
        every: list[dict[str, Any]] = points_of(case["study.parameters"])
    elif case["study.kind"] == "convergence":
        every = [{"mesh.resolution": each} for each in case["study.resolutions"] or (None,)]
    else:
        return method_named(case["solver.method"]).objections(case)
    return next(filter(None, (objections(single(case, point)) for point in every)), [])


def lacking(name: str) -> str:
    """What must be installed before a method can run, as a sentence, or nothing."""
    if absent := [each for each in method_named(name).needs if not importlib.util.find_spec(each)]:
        return (
            f"The {name} method needs {' and '.join(absent)}. Install the package's extra: "
            'pip install "fem-convect[methods]".'
        )
    return ""


def validated(case: Case) -> tuple[Case, list[str]]:
    """Drop what a case inherits for another method, and list those keys, or raise CaseError."""
    name = case["solver.method"]
    if reasons := objections(case):
        raise CaseError(f"{case.name}: solver.method = {name} cannot take {'; '.join(reasons)}.")
    if advice := lacking(name):
        raise CaseError(advice)
    left_out = _unhonoured(case)[0]
    return overridden(case, "solver.method", dict.fromkeys(left_out)), left_out
