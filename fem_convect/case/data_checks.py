"""Checks that a case's data serve its formulas: in their units, and wherever they are needed."""

import re
from collections.abc import Iterator

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import data_settings, formula, measurements
from fem_convect.case.data_settings import PREFIX
from fem_convect.case.declarations import entries
from fem_convect.case.layers import Merged
from fem_convect.case.quantities import amounts, kind_of, parted, units_of
from fem_convect.case.schema import Settings
from fem_convect.case.unit_parser import read_unit

# The points along each horizontal axis, by dimension, and in depth, that stand for a domain.
_ACROSS, _DOWN = {2: 361, 3: 49}, 9
# The axis of the unit cube, counted from the last, and the end of it at which each boundary lies.
_ENDS = {"top": (-1, 1), "bottom": (-1, 0), "left": (0, 0), "right": (0, 1)}
_ENDS |= {"front": (1, 0), "back": (1, 1)}


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for data that have changed, or that lack a value which the run would need."""
    for data in data_settings.data_sets(settings).values():
        _ = data.source
    if not (known := data_settings.readers(settings)):
        return
    _check_units(settings, merged)
    needs = {}
    for key, text in _formulas(settings):
        table, name, *_ = key.split(".")
        boundary = name if table in ("boundaries", "heat") and name in _ENDS else ""
        for reader in (each for each in known.values() if formula.uses(text, each.function)):
            needs[reader.data, boundary, formula.uses(text, "time")] = key
    for (data, boundary, is_timed), key in needs.items():
        x, depth = _points(settings, boundary)
        times = np.array([[0.0], [is_timed * (settings.study.end_time or 0.0)]])
        places = data.places(dict(zip("xyz", x.T, strict=False)) | {"depth": depth, "time": times})
        rows = np.unique(np.round([places[0][word] for word in data.axes], 9), axis=1)
        if problem := data.flaw(dict(zip(data.axes, rows, strict=True)), is_region=True):
            raise merged.error(PREFIX + data.name, f"is used in {key}, but {problem}")


def _formulas(settings: Settings) -> Iterator[tuple[str, str]]:
    for key, given, declaration in entries(settings):
        if declaration.variables and isinstance(given, str) and formula.is_complete(given):
            yield key, given
    yield from measurements.dimensionless_formulas(settings)
    named = data_settings.readers(settings)
    for name in named.keys() & {*(settings.diagnostics.fields or ())}:
        yield "diagnostics.fields", formula.with_data(name, named)
    for kind, terms in settings.terms:
        for term, variables in terms.items():
            for name in named.keys() & variables:
                yield f"terms.{kind}.{term}", formula.with_data(name, named)


def _points(settings: Settings, boundary: str) -> tuple[Floats, Floats]:
    """Return points that span the domain or one of its boundaries, and their depths."""
    domain, (dimension, inner, *_) = settings.domain, data_settings.frame_of(settings)
    if domain.shape == "file":
        from fem_convect.case.meshfile import read_mesh

        x = read_mesh(domain).points[:, :dimension]
        height = x[:, -1] if inner is None else np.linalg.norm(x, axis=1) - inner
        return x, 1 - height
    lines = [np.linspace(0, 1, _ACROSS[dimension])] * (dimension - 1) + [np.linspace(0, 1, _DOWN)]
    if boundary:
        lines[_ENDS[boundary][0]] = np.array([float(_ENDS[boundary][1])])
    *across, height = (each.ravel() for each in np.meshgrid(*lines))
    if inner is None:
        return np.column_stack([*(np.transpose(across) * domain.widths).T, height]), 1 - height
    whole = (0.0, domain.wedge), (0.0 if domain.hemisphere else -90.0, 90.0)
    spans = zip(domain.spans if domain.shape == "chunk" else whole, across, strict=False)
    longitude, latitude = [*(np.radians(a + (b - a) * s) for (a, b), s in spans), 0 * height][:2]
    up = [
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    ]
    return np.transpose((inner + height) * np.array(up[:dimension])), 1 - height


def _check_units(settings: Settings, merged: Merged) -> None:
    """Refuse data in a unit of a setting's own quantity, if its formula takes them in another."""
    owners = settings.data.in_formulas
    written = (
        (key, given) for owner, v in merged.values.items() for key, given in amounts(owner, v)
    )
    for key, given in written if settings.units.depth else ():
        if not (isinstance(given, str) and kind_of(key)):
            continue
        amount, unit = parted(key, given)
        for name in owners.keys() & formula.NAME.findall(amount):
            as_read = settings.data.named[owners[name]].as_read
            own = read_unit(as_read.unit) if as_read and as_read.unit else None
            if not (as_read and own and own.dimension and any(map(own.measures, units_of(key)))):
                continue
            is_bare = re.fullmatch(rf"[-+(\s]*{name}[)\s]*", amount)
            is_divided = "/" in amount  # and so may have been made dimensionless
            if (unit is None and not is_divided) or (unit and is_bare and unit != own):
                raise merged.error(
                    key,
                    f'is "{given}", but {name} is in {as_read.unit}. Write "({amount}) '
                    f'{as_read.unit}". If that unit is false, give {PREFIX}{owners[name]}.unit.',
                )
