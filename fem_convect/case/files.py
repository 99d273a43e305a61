"""Finding case files and turning their bytes into tables."""

import codecs
import difflib
import functools
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fem_convect.errors import CaseError

MAX_FILE_BYTES = 1 << 20
BUILT_IN_FOLDER = Path(__file__).parent.parent / "cases"
REFERENCE_FILE = "references.toml"
MESH_COPY = "mesh-copy.npz"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the choice nearest to a misspelt word, or nothing."""
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.6)
    return f' Did you mean "{nearest[0]}"?' if nearest else ""


@functools.cache
def built_in_cases() -> dict[str, Path]:
    """The file of each built-in case, by name."""
    files = (path for path in BUILT_IN_FOLDER.glob("*/*.toml") if path.name != REFERENCE_FILE)
    return {path.stem: path for path in sorted(files, key=lambda path: path.stem)}


def locate(name: str, folder: Path) -> Path:
    """The built-in case of this name, or else the path that it gives relative to `folder`."""
    if built_in := built_in_cases().get(name.strip().lower().replace("_", "-")):
        return built_in
    try:
        path = folder / Path(name).expanduser()
        if path.exists():
            return path
    except (OSError, RuntimeError):
        pass
    hint = suggestion(name, built_in_cases()) or ' "list" shows the built-in cases.'
    raise CaseError(f"there is no built-in case or file {name!r}.{hint}")


def read_toml(path: Path, label: str) -> dict[str, Any]:
    """Parse a file in any encoding that editors commonly save."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise CaseError(f"{label}: cannot be read: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise CaseError(f"{label}: is larger than the limit of 1 MiB for a case file.")
    text = re.sub(r"\r+\n?", "\n", decoded(data)).rstrip("\x1a")
    text = re.sub(r"(?m)^[ \t\xa0]+|[ \t\xa0]+$|\xa0+(?==)|(?<==)\xa0+", "", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise CaseError(f"{label}: its brackets are nested too deeply.") from None
    except ValueError as error:
        raise CaseError(f"{label}: {_explain(error, text)}") from None


def decoded(data: bytes) -> str:
    """Bytes that are not Unicode become U+FFFD, which is harmless in a comment."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) // 8:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    return data.decode(encoding, errors="replace").lstrip("\ufeff")


def _explain(error: ValueError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    lines = text.split("\n")
    number = int(place[1]) if place else len(lines)
    line = lines[number - 1][:100]
    if re.search(r"=\s*[-+]?[\d.]*\d,\d", line):
        cause = "write numbers with a decimal point and no commas"
    elif re.search("[“”„‘’]", line):
        cause = "use straight quotes"
    elif "\\" in line:
        cause = "write paths with forward slashes, or in single quotes"
    elif re.search(r"=\s*[A-Za-z]", line) and "Invalid value" in str(error):
        cause = "put words in quotes, and write true, false and inf in lower case"
    else:
        cause = "not valid TOML: " + re.sub(r" \(at .*\)$", "", str(error))[:100]
    return f"line {number}, {line!r}: {cause}."
