"""A case is a stack of layers: its bases, its own file, then overrides. This merges them."""

import keyword
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_convect.case.files import built_in_cases, locate, suggestion
from fem_convect.case.formula import as_written
from fem_convect.case.schema import FORMAT_VERSION, KEYS, NAMED, TABLES
from fem_convect.case.values import Profile
from fem_convect.errors import CaseError

_TOP_KEYS = ("base", "description", "format_version")
# The tables whose values may be tables themselves, which a longer key reaches into.
_NESTED = ("boundaries", "heat", *NAMED)
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_EXAMPLES = {"phases": "spinel", "composition": "dense", "data": "tomography"}


@dataclass(frozen=True)
class Layer:
    """The settings from one source, by dotted key. `source` is how messages name it."""

    source: str
    settings: Mapping[str, Any]
    description: str = ""
    path: Path | None = None
    #: The files of the tables that it read.
    tables: tuple[Path, ...] = ()
    #: In a study's own layer, the scales that the case lacks, which all its runs must share.
    stand_ins: Mapping[str, Any] | None = None
    #: What the user should know of how its file was translated.
    note: str = ""


@dataclass
class Merged:
    """The value that wins for each key, and the index of the layer that gave it."""

    layers: Sequence[Layer]
    values: dict[str, Any] = field(default_factory=dict)
    origin: dict[str, int] = field(default_factory=dict)
    #: What has been read from the files of [data], which stays in memory for as long as this does.
    held: dict[str, Any] = field(default_factory=dict)

    def error(self, key: str, problem: str) -> CaseError:
        """Return an error that names the source of a key, the key and its problem."""
        index = self.origin.get(".".join(key.split(".")[:2]), -1)
        return CaseError(f"{self.layers[index].source}: {key} {as_written(problem)}")

    def age(self, key: str) -> int:
        """Return the index of the layer that set a key, or last touched a table, or -1 for a
        default.
        """
        if key in NAMED:
            return max((age for k, age in self.origin.items() if k.startswith(key)), default=-1)
        return self.origin.get(key, -1)


def file_layer(content: dict[str, Any], label: str, path: Path | None) -> Layer:
    """Return the layer that the tables of one file make, or with no `path` those of a dict."""
    version = content.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise CaseError(
            f"{label}: format_version is {version!r}, and this release reads {FORMAT_VERSION}. "
            "Upgrade fem-convect."
        )
    for key in ("base", "description"):
        if not isinstance(content.get(key, ""), str):
            raise CaseError(f"{label}: {key} must be text in quotes.")
        if "\ufffd" in content.get(key, ""):
            raise CaseError(f"{label}: {key} is not valid Unicode. Save the file as UTF-8.")
    settings: dict[str, Any] = {}
    for table, keys in content.items():
        if table in _TOP_KEYS:
            continue
        if table not in TABLES:
            hint = _home_of(table) or suggestion(table, [*TABLES, *_TOP_KEYS])
            raise CaseError(f"{label}: there is no table or top-level key {table!r}.{hint}")
        if not isinstance(keys, dict):
            raise CaseError(f"{label}: {table} must be a table, headed [{table}].")
        settings |= {f"{table}.{key}": value for key, value in keys.items()}
        for key in keys:
            _require_key(table, str(key), label)
    # What a result names may since have gone. That matters only if the case is run again.
    is_record = "format_version" in content and path is not None and path.name == "case.toml"
    folder = path.parent if path else Path()
    if is_record and isinstance(named := settings.get("domain.file"), str):
        from fem_convect.case.meshfile import as_recorded

        settings["domain.file"] = as_recorded(named, folder)
    layer = override_layer(label, settings, folder, must_exist=not is_record)
    return Layer(label, layer.settings, content.get("description", ""), path, layer.tables)


def override_layer(
    source: str, settings: Mapping[str, Any], folder: Path, must_exist: bool = True
) -> Layer:
    """Check the keys of a layer, and anchor its paths at `folder`."""
    checked, tables = {}, []
    for key, given in settings.items():
        if key.startswith("data."):
            from fem_convect.case.data.given_files import anchored

            try:
                given = anchored(key, given, folder)
            except ValueError as error:
                raise CaseError(f"{source}: {key} {error}") from None
        value = given.tolist() if hasattr(given, "tolist") else given
        table, _, rest = key.partition(".")
        if table not in TABLES or not rest:
            hint = suggestion(key, KEYS) if not _home_of(key) else _home_of(key, dotted=True)
            raise CaseError(f"{source}: there is no setting {key!r}.{hint}")
        _require_key(table, rest.split(".")[0], source)
        if isinstance(value, str) and "\ufffd" in value:
            raise CaseError(f"{source}: {key} is not valid Unicode. Save the file as UTF-8.")
        if key == "study.parameters" and isinstance(value, dict):
            value = dict(_flatten(value))
        if key == "inversion.bounds" and isinstance(value, dict):
            value = dict(_flatten(value))
        if key.startswith("inversion.observed"):
            value = _observed(value, folder)
        if key in ("domain.file", "initial.start") and isinstance(value, str | Path):
            value = _anchored(key, str(value), folder, source, must_exist)
        if key == "material.table":  # which is read only when a run needs it
            if isinstance(value, str | Path) and str(value).lower() != "none":
                tables.append((folder / os.path.expanduser(value)).resolve())
                value = str(tables[-1])
        elif (
            table == "material" and isinstance(value := _as_table(value), dict) and "file" in value
        ):
            from fem_convect.case.profiles import read_profile

            path = folder / os.path.expanduser(str(value["file"]))
            try:
                value = read_profile(path, value, rest)
            except ValueError as error:
                raise CaseError(f"{source}: {key} {error}") from None
            tables.append(path.resolve())
        checked[key] = value
    return Layer(source, checked, tables=tuple(tables))


def _as_table(value: Any) -> Any:
    """Return a property's value, with a table in the plain form that a case file can hold."""
    if isinstance(value, Path) or (isinstance(value, str) and value.lower().endswith(_SUFFIXES)):
        return {"file": value}
    if not isinstance(value, dict | Profile):
        return value
    return {key: v.tolist() if hasattr(v, "tolist") else v for key, v in dict(value).items()}


def _anchored(key: str, value: str, folder: Path, source: str, must_exist: bool) -> str | None:
    if not value:
        return None
    try:
        path = locate(value, folder)
    except CaseError:
        if key == "initial.start":  # a stopped run does not need it, so `check_runnable` asks
            return os.path.realpath(folder / value)
        if not must_exist:
            return str(folder / value)
        raise CaseError(f"{source}: {key}: there is no file {str(folder / value)!r}.") from None
    return path.stem if path in built_in_cases().values() else str(path.resolve())


def _observed(value: Any, folder: Path) -> Any:
    """Return `inversion.observed` with the whole path of each folder that it names."""
    if isinstance(value, dict):
        return {name: _observed(each, folder) for name, each in value.items()}
    if not (isinstance(value, str | Path) and value):
        return value
    path = folder / os.path.expanduser(value)
    return os.path.realpath(path) if os.path.isfile(path / "case.toml") else os.fspath(value)


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Undo TOML's nesting of an unquoted dotted key, down to the lists and ranges."""
    for key, value in table.items():
        if isinstance(value, dict) and any(isinstance(v, dict | list) for v in value.values()):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _home_of(key: str, dotted: bool = False) -> str:
    for table, model in TABLES.items():
        if key in model.model_fields and key not in TABLES and table != "terms":
            return f' Did you mean "{table}.{key}"?' if dotted else f" It belongs in [{table}]."
    return ""


def _require_key(table: str, key: str, source: str) -> None:
    known = TABLES[table].model_fields
    if table == "parameters":
        if not re.fullmatch(r"[A-Za-z]\w{0,59}", key, re.ASCII) or keyword.iskeyword(key):
            raise CaseError(
                f"{source}: [parameters] has {key!r}, but a name is made of letters, digits and "
                "underscores, and is no keyword of Python."
            )
        return
    if table in NAMED:
        if not re.fullmatch(r"[^\W_][\w-]{0,59}", key) or key in NAMED[table].model_fields:
            kind, example = NAMED[table].__name__.lower(), _EXAMPLES[table]
            raise CaseError(f"{source}: each {kind} needs a plain name, as in [{table}.{example}].")
        return
    if key in known:
        return
    if key in _TOP_KEYS:
        hint = " It belongs at the top of the file, before any table."
    else:
        hint = _home_of(key) or suggestion(key, known) or f" Its keys are {', '.join(known)}."
    shown = key if key.isprintable() else repr(key)
    raise CaseError(f'{source}: [{table}] has no key "{shown}".{hint}')


def parse_assignment(text: str) -> tuple[str, Any]:
    """Read KEY=VALUE. The value is TOML, or else a bare word."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise CaseError(f"--set {text}: write it as KEY=VALUE, as in physics.rayleigh=1e5.")
    if key in ("initial.temperature", "initial.start", "domain.file", "viscosity.formula"):
        return key, value.strip("\"'")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def merge(layers: Sequence[Layer]) -> Merged:
    """Merge layers, of which the later win.

    None or "none" unsets a key, and a longer key sets one entry of a value.
    """
    merged = Merged(layers)
    for index, layer in enumerate(layers):
        for full_key, value in layer.settings.items():
            table, name, *entry = full_key.split(".", 2)
            key = f"{table}.{name}"
            known = TABLES[table].model_fields
            default = known[name].default if name in known else None
            merged.origin[key], current = index, merged.values.get(key, default)
            if table in NAMED and not entry and isinstance(value, dict):
                merged.values[key] = _with_table(current, value)
            elif entry and table in _NESTED:
                merged.values[key] = _with_path(current, entry[0], value, full_key, merged)
            elif entry and isinstance(current, str | None) and key == "inversion.observed":
                merged.values[key] = {entry[0]: value}
            elif entry:
                merged.values[key] = _with_entry(current, entry[0], value, full_key, merged)
            elif value is None or (default is None and str(value).lower() in ("none", "auto")):
                merged.values.pop(key, None)
            else:
                merged.values[key] = value
    return merged


def _with_table(current: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return a named table with these keys changed, also in the tables within it.

    A law that names its kind replaces the earlier one, whose keys would no longer fit.
    """
    found = dict(current) if isinstance(current, dict) else {}
    for name, value in given.items():
        if isinstance(value, dict):
            earlier = None if {"law", "formula"} & {*value} else found.get(name)
            found[name] = _with_table(earlier, value)
        elif str(value).lower() == "none":
            found.pop(name, None)
        else:
            found[name] = value
    return found


def _with_path(current: Any, path: str, value: Any, key: str, merged: Merged) -> Any:
    """Return a value with one inner entry set.

    A word or a number gives way to a table, as for heat.bottom.flux.
    """
    entry, _, rest = path.partition(".")
    current = current if isinstance(current, dict | list | tuple) else {}
    if rest:
        numbered = (
            current if isinstance(current, dict) else {str(i): v for i, v in enumerate(current)}
        )
        inner = numbered.get(entry)
        value = _with_path(inner, rest, value, key, merged)
    elif isinstance(current, dict) and str(value).lower() == "none":
        return {name: old for name, old in current.items() if name != entry}
    return _with_entry(current, entry, value, key, merged)


def _with_entry(current: Any, entry: str, value: Any, key: str, merged: Merged) -> Any:
    if isinstance(current, dict):
        return {**current, entry: value}
    if isinstance(current, list | tuple) and entry in map(str, range(len(current))):
        return [value if i == int(entry) else old for i, old in enumerate(current)]
    raise merged.error(key, f"names no entry of {current!r}. Entries of a list count from 0.")
