"""The tables of [data] as a user gives them: paths that are relative, and arrays from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_convect.case.data.array_files import FROM_PYTHON, Variables, from_python


class _ArrayName(str):
    """The `file` of an array from Python, which keeps that array for as long as a case needs it."""

    array: Variables


def anchored(key: str, value: Any, folder: Path) -> Any:
    """Return a setting of [data] with absolute paths, and with plain lists. Raises ValueError."""
    entry = key.split(".")[2:]
    if isinstance(value, Mapping):
        return {name: anchored(f"{key}.{name}", each, folder) for name, each in value.items()}
    if value is None or (isinstance(value, str) and value.lower() == "none"):
        return value
    if not entry:  # a file alone stands for the whole table
        return anchored(key, {"file": value}, folder)
    if entry[0] not in ("file", "knots"):
        return value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | os.PathLike):
        is_array = str(value).startswith(FROM_PYTHON)
        return value if is_array else os.path.abspath(folder / os.path.expanduser(value))
    if isinstance(value, list | tuple) and all(isinstance(v, str | os.PathLike) for v in value):
        return [anchored(key, each, folder) for each in value]
    if not hasattr(value, "__len__"):
        raise ValueError("must name a file, in quotes.")
    text, array = from_python(value)
    name = _ArrayName(text)
    name.array = array
    return name
