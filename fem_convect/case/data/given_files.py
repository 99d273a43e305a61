"""The tables of [data] as a user gives them: paths that are relative, and arrays from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_convect.case.data.array_files import FROM_PYTHON, from_python


class FileName(str):
    """The `file` of a case, which keeps what was read from it, or the array that it stands for.

    So every copy of the case has the same data, whatever happens to the file during a study.
    """

    def __init__(self, _: str) -> None:
        self.held: dict[str, Any] = {}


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
        if str(value).startswith(FROM_PYTHON):
            return value
        return FileName(os.path.abspath(folder / os.path.expanduser(value)))
    if isinstance(value, list | tuple) and all(isinstance(v, str | os.PathLike) for v in value):
        return [anchored(key, each, folder) for each in value]
    if not hasattr(value, "__len__"):
        raise ValueError("must name a file, in quotes.")
    text, array = from_python(value)
    (name := FileName(text)).held[text] = array
    return name
