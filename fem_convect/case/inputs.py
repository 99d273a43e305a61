"""The files that a case reads, and the same case with its initial condition read from elsewhere."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_convect.case.case import Case, files_of, load, settings_of
from fem_convect.case.inversion_settings import observed_folders
from fem_convect.case.layers import Layer


def start_path(case: Case) -> Path | None:
    """Return the folder or the case file that `initial.start` names. A built-in case has none."""
    start = case["initial.start"]
    return Path(start) if start and Path(start).is_absolute() else None


def inputs_of(case: Case) -> list[Path]:
    """Return the case's file, its bases, tables, data and mesh, and all that its initial condition
    reads.
    """
    paths = [*files_of(case), *(path for layer in case._layers for path in layer.tables)]
    paths += [Path(case["domain.file"])] if case["domain.file"] else []
    for given in settings_of(case).data.named.values():
        from fem_convect.case.data.series import files_of as series_of

        with contextlib.suppress(ValueError):  # a file that has gone needs no protection
            paths += series_of(given) + ([Path(given.knots)] if given.knots else [])
    for folder in observed_folders(settings_of(case)):
        paths += [folder / "case.toml", *folder.glob("checkpoint*.h5")]
    if (start := start_path(case)) and start.is_dir():
        paths += [start / "case.toml", *start.glob("checkpoint*.h5")]
    elif start and start.exists():
        paths += inputs_of(load(start))
    return [path.resolve() for path in paths]


def note_of(case: Case) -> str:
    """Return what the user should know of how the case's file, or its base, was translated."""
    return "\n".join(layer.note for layer in case._layers if layer.note)


def with_start_at(case: Case, start: Path | None) -> Case:
    """Return the case with `initial.start` at another path."""
    return with_path_at(case, "initial.start", start)


def with_path_at(case: Case, key: str, path: Path | None) -> Case:
    """Return the case with one of its inputs at another path.

    A new layer could drop other settings, as that of a start drops its perturbation.
    """
    moved = {key: path and str(path.absolute())}
    layers = [
        replace(layer, settings={**layer.settings, **moved}) if layer.settings.get(key) else layer
        for layer in case._layers
    ]
    return Case(case.name, layers, case._law, terms=case._terms)


def with_file_amended(case: Case, settings: Mapping[str, Any]) -> Case:
    """Return the case, as if its own file had ended with these settings.

    Later changes still win.
    """
    layers = list(case._layers)
    own = max((index for index, layer in enumerate(layers) if layer.path), default=0)
    layers.insert(own + 1, Layer(layers[own].source, settings))
    return Case(case.name, layers, case._law, terms=case._terms)
