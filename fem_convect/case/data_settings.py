"""The table [data] among a case's settings: reading its files, and putting them into formulas.

The readers are imported only by a case that has data.
"""

import keyword
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_convect.case import formula, state_variables
from fem_convect.case.layers import Merged
from fem_convect.case.quantities import SI_NAMES
from fem_convect.case.schema import Domain, Settings, declared
from fem_convect.case.units import scales_of

if TYPE_CHECKING:
    from fem_convect.case.data.data_set import DataSet, Frame
    from fem_convect.case.data.formula_names import Reader

PREFIX = "data."
#: Gives the settings that some values make, or raises CaseError.
type Validate = Callable[[Merged, dict[str, Any]], Settings]

_TAKEN = (*state_variables.QUANTITY_OF, "conductive", "time", "velocity", "K", "inf", "nan")
# Two coordinates of a file that are nearer than this, in depths, are the two sides of a jump.
_HAIR = 1e-9
_OF_SHAPE = tuple(f"domain.{key}" for key in ("shape", "file", "gravity", "top", "bottom"))


def _shape_of(domain: Domain) -> tuple[int, float | None]:
    """Return the dimension, and the radius of the bottom in depths if the domain is round."""
    if domain.shape == "file" and domain.file:
        from fem_convect.case.meshfile import read_mesh

        return (mesh := read_mesh(domain)).dimension, mesh.inner_radius
    inner = domain.radius_ratio / (1 - domain.radius_ratio)
    return len(domain.widths) + 1, inner if domain.is_round else None


def frame_of(settings: Settings) -> "Frame":
    """Return what a data set must know of the domain."""
    from fem_convect.case.data.data_set import Frame

    scales = scales_of(settings)
    return Frame(
        *_shape_of(settings.domain), *((scales.depth, scales.time) if scales else [None] * 2)
    )


def read(merged: Merged, validate: Validate, is_as_run: bool) -> None:
    """Read each file, and note in its table what it holds. A result's own note is believed."""
    if not (keys := [key for key in merged.values if key.startswith(PREFIX)]):
        return
    from fem_convect.case.data.sources import source_of

    values = merged.values
    shape = {key: values[key] for key in _OF_SHAPE if key in values}
    shape |= {"domain.latitudes": [0, 1]} if "domain.latitudes" in values else {}
    if isinstance(size := values.get("domain.size"), list | tuple):  # which may still have units
        shape["domain.size"] = [1] * len(size)
    for key in keys:
        layer, table = merged.layers[merged.age(key)], values[key]
        is_record = is_as_run or bool(layer.path and layer.path.name == "case.toml")
        if not (is_record and "as_read" in (layer.settings.get(key) or ())):
            table = {name: each for name, each in table.items() if name != "as_read"}
            settings = validate(merged, shape | {key: table})
            (given,) = settings.data.named.values()
            first = table["file"] if isinstance(table["file"], str) else table["file"][0]
            held, asked = getattr(first, "held", {}), (given, frame_of(settings).usual_axes)
            try:
                source = held.get(repr(asked)) or source_of(*asked)
            except ValueError as error:
                raise merged.error(key, f"cannot be read: {error}") from None
            merged.held[key] = held[repr(asked)] = source
            values[key] = table | {"as_read": source.as_read.model_dump()}
    settings = validate(merged, {key: values[key] for key in keys})
    _check_names(merged, settings)
    dimension = _shape_of(validate(merged, shape).domain)[0]
    for key in [key for key in values if not key.startswith(PREFIX)]:
        values[key] = _with_vectors(values[key], merged, settings, dimension)


def _check_names(merged: Merged, settings: Settings) -> None:
    """Refuse a name that a formula could not hold, or in which it stands for something else."""
    own = merged.values.get("viscosity.parameters")
    others = [*own] if isinstance(own, dict) else []
    for table, _, name in (key.partition(".") for key in merged.values):
        others += [name] * (table in ("parameters", "composition"))
    for name, owner in settings.data.in_formulas.items():
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or keyword.iskeyword(name):
            problem = "needs a name of letters, digits and underscores, for formulas to use."
            raise merged.error(PREFIX + owner, problem)
        is_taken = name in (*_TAKEN, *others, *settings.data.named.keys() - {owner})
        if is_taken or formula.is_taken(name) or SI_NAMES.fullmatch(name):
            raise merged.error(
                PREFIX + owner, f"gives the name {name}, which is taken. Choose another."
            )


def _with_vectors(value: Any, merged: Merged, settings: Settings, dimension: int) -> Any:
    """Return a setting in which each `velocity = "NAME"` is a formula for each component."""
    if isinstance(value, list | tuple):
        return type(value)(_with_vectors(each, merged, settings, dimension) for each in value)
    if not isinstance(value, dict):
        return value
    found = {key: _with_vectors(each, merged, settings, dimension) for key, each in value.items()}
    for key in ("velocity", "traction"):
        if isinstance(name := value.get(key), str) and (given := settings.data.named.get(name)):
            assert given.as_read
            if not given.as_read.is_vector:
                raise merged.error(PREFIX + name, f"is a {key}, so it needs `vector`.")
            if (
                not (unit := given.as_read.unit)
                and given.unit is None
                and "units.depth" in merged.values
            ):
                problem = f'is a {key}, so it needs `unit`, or unit = "" if it is dimensionless.'
                raise merged.error(PREFIX + name, problem)
            found[key] = [f"{name}_{axis} {unit}".strip() for axis in "xyz"[:dimension]]
    return found


def data_sets(settings: Settings) -> dict[str, "DataSet"]:
    """Return each data set of a case, by its name."""
    if not settings.data.named:
        return {}
    from fem_convect.case.data.data_set import placed

    frame = frame_of(settings)
    return {name: placed(name, given, frame) for name, given in settings.data.named.items()}


def readers(settings: Settings) -> dict[str, "Reader"]:
    """Return what gives the values of each name of data that a formula may use."""
    found: dict[str, Reader] = {}
    for each in data_sets(settings).values():
        from fem_convect.case.data.formula_names import readers_of

        found |= readers_of(each, frame_of(settings).dimension)
    return found


def in_formula(settings: Settings, text: str) -> str:
    """Return a formula that can be evaluated, from one with the names of the case's data."""
    return formula.with_data(text, readers(settings))


def filled(merged: Merged, values: dict[str, Any], validate: Validate) -> dict[str, Any]:
    """Return dimensionless values, with each name of data in their formulas made a function."""
    if not any(key.startswith(PREFIX) for key in values):
        return values
    from fem_convect.case.data.data_set import placed

    own = (PREFIX, "domain.", "units.", "physics.rayleigh")
    settings = validate(merged, {key: v for key, v in values.items() if key.startswith(own)})
    for name, given in settings.data.named.items():
        try:
            source = merged.held.get(PREFIX + name)
            merged.held[name] = placed(name, given, frame_of(settings), source)
        except ValueError as error:
            raise merged.error(PREFIX + name, str(error)) from None
    merged.held[PREFIX] = known = readers(settings)
    # The formulas of diagnostics stay as they were written, since they name columns.
    kept = (PREFIX, "diagnostics.", "tracers.")
    return {key: v if key.startswith(kept) else _filled(key, v, known) for key, v in values.items()}


def _filled(key: str, value: Any, known: Mapping[str, "Reader"]) -> Any:
    if isinstance(value, dict) and not key.startswith("material."):
        return {name: _filled(f"{key}.{name}", each, known) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_filled(key, each, known) for each in value)
    if not (isinstance(value, str) and declared(key).variables):
        return value
    if not known.keys() & formula.NAME.findall(value):
        return value
    is_initial = "initial" in (key.split(".")[0], key.split(".")[-1])
    text, names = (
        formula.with_data(t, known, is_initial) for t in (value, formula.symbolic(value))
    )
    # Like any formula of place alone, it then keeps no names of scales, and may become a table.
    if all(name.startswith("_") for name in state_variables.named_in(names)) and "time" not in text:
        return text
    found = formula.Filled(text)
    found.symbolic = names
    return found


def jumps_in(text: str, most: int) -> list[str]:
    """Return comparisons of place that change where a formula's data jump, the greatest first."""
    found: dict[str, float] = {}
    for data in (formula.DATA[name] for name in formula.data_in(text)):
        for variable in sorted({*data.variables} - {"time"}):
            knots = data.knots(variable)
            at = knots[1:][(np.diff(knots) < _HAIR) & (knots[1:] > _HAIR)]
            at = at[at < 1 - _HAIR] if variable == "depth" else at
            ends = at + 2 * _HAIR * np.array([[-1], [1]])
            sides = data(*(ends if each == variable else 0.5 for each in data.variables))
            sizes = np.ptp(sides, axis=0) / (np.abs(sides).sum(axis=0) + 1e-300)
            found |= {f"{variable} > {a}": s for a, s in zip(at.tolist(), sizes, strict=True)}
    return sorted(found, key=found.__getitem__, reverse=True)[:most]


def comparable(value: Any) -> Any:
    """Return a setting as it would be wherever its files of data lay."""
    if isinstance(value, dict) and "as_read" in value:
        rest = {key: each for key, each in value.items() if key not in ("file", "knots", "as_read")}
        return rest | {"sha256": [*value["as_read"]["sha256"].values()]}
    if isinstance(value, dict):
        return {key: comparable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(comparable, value))
    return formula.as_written(value) if isinstance(value, str) else value


def change(before: Any, after: Any) -> str:
    """Say that a data set's files differ, given its two `comparable` tables, if they do."""
    digests = [each.get("sha256") if isinstance(each, dict) else None for each in (before, after)]
    return "has files whose content has changed" * (all(digests) and digests[0] != digests[1])
