"""The layers of a case that its file and its bases give. A base may be a file of ASPECT's."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_convect.case.files import built_in_cases, is_parameter_file, locate, read_toml
from fem_convect.case.layers import Layer, file_layer, override_layer
from fem_convect.errors import CaseError

MAX_BASES = 32


def file_layers(name: str) -> list[Layer]:
    """Return the layers of a built-in case, case file or result folder, deepest base first."""
    layers: list[Layer] = []
    path = locate(name, Path())
    while True:
        if path.is_dir():
            path = path / "case.toml"
        label = path.stem if path in built_in_cases().values() else str(path)
        if any(layer.path == path.resolve() for layer in layers):
            loop = " → ".join([layer.source for layer in layers] + [label])
            raise CaseError(f"{layers[-1].source}: base makes a loop: {loop}.")
        if len(layers) > MAX_BASES:
            raise CaseError(f"{layers[0].source}: base is more than {MAX_BASES} files deep.")
        if is_parameter_file(path):
            return [*_translated_layers(path, label), *layers[::-1]]
        content = read_toml(path, label)
        layers.append(file_layer(content, label, path.resolve()))
        if "base" not in content:
            return layers[::-1]
        try:
            path = locate(content["base"], path.parent)
        except CaseError as error:
            raise CaseError(f"{label}: base: {error}") from None


def _translated_layers(path: Path, label: str) -> list[Layer]:
    """Return the layers of a parameter file of ASPECT."""
    from fem_convect.case.aspect.translation import translate

    found = translate(path, label)
    own = file_layer(found.tables, label, path.resolve())
    own = replace(own, tables=own.tables + found.files, note=found.note)
    is_one_solve = own.settings["study.kind"] == "instantaneous"  # and so is each point of a sweep
    return [*[Layer(label, {"study.each": "instantaneous"})] * is_one_solve, own]


def dict_layers(content: Mapping[str, Any], label: str = "the case") -> list[Layer]:
    """Return the layers of a case that is given as the tables of a file, deepest base first.

    It may also hold dotted keys. Its paths are relative to the working directory.
    """
    tables: dict[str, Any] = {}
    dotted = {key: value for key, value in content.items() if "." in str(key)}
    for key, value in content.items():
        if key not in dotted:
            value = os.fspath(value) if isinstance(value, os.PathLike) else value
            tables[str(key)] = dict(value) if isinstance(value, Mapping) else value
    own, more = file_layer(tables, label, None), override_layer(label, dotted, Path())
    own = replace(own, settings={**own.settings, **more.settings}, tables=own.tables + more.tables)
    return [*(file_layers(tables["base"]) if "base" in tables else ()), own]
