"""Finding case files and turning their bytes into tables."""

import difflib
import functools
import json
import re
import textwrap
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from fem_convect.errors import CaseError

# A result's case file holds its tables, and this has room for five of the longest.
MAX_FILE_BYTES = 64 << 20
BUILT_IN_FOLDER = Path(__file__).parent.parent / "cases"
REFERENCE_FILE = "references.toml"
MESH_COPY = "mesh-copy.npz"
# A title or a comment is too short to tell one old code page from another, so there is only one.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence naming the choice nearest to a misspelt word, or nothing."""
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.6)
    return f' Did you mean "{nearest[0]}"?' if nearest else ""


@functools.cache
@functools.cache
def built_in_cases() -> Mapping[str, Path]:
    """Return the file of each built-in case, by name."""
    files = (path for path in BUILT_IN_FOLDER.glob("*/*.toml") if path.name != REFERENCE_FILE)
    return {path.stem: path for path in sorted(files, key=lambda path: path.stem)}


def locate(name: str, folder: Path) -> Path:
    """Return the built-in case of this name, or else the path that it gives relative to
    `folder`.
    """
    if built_in := built_in_cases().get(name.strip().lower().replace("_", "-")):
        return built_in
    try:
        path = folder / Path(name).expanduser()
        if path.exists():
            return path
    except (OSError, RuntimeError):
        pass
    hint = suggestion(Path(name).name, built_in_cases()) or ' "list" shows the built-in cases.'
    raise CaseError(f"there is no built-in case or file {name!r}.{hint}")


def is_parameter_file(path: Path) -> bool:
    """Return whether a file is one of ASPECT's by its name, such as model.prm or model.prm.base."""
    return ".prm" in (each.lower() for each in path.suffixes) and path.suffix.lower() != ".toml"


def commented(note: str) -> str:
    """Return a note as comments at the head of a case file."""
    lines = ("".join(filter(str.isprintable, each)) for each in note.splitlines())
    return "".join(
        f"# {part}\n" for line in lines for part in textwrap.wrap(line, 98)
    ) + "\n" * bool(note)


def text_of(data: bytes) -> str:
    """Return the text in a user's file. A byte that fits no encoding becomes U+FFFD."""
    import chardet

    found = chardet.detect(data, max_bytes=MAX_FILE_BYTES, include_encodings=_ENCODINGS)
    return data.decode(found["encoding"] or "utf-8", errors="replace")


def _unicode_of(data: bytes) -> str:
    """Return the text of a TOML file, which is Unicode. Any other byte becomes U+FFFD.

    That is harmless in a comment. `text_of` would also read code pages, but takes 80 ms to load.
    """
    return data.decode(json.detect_encoding(data), errors="replace")


def read_text(path: Path, decode: Callable[[bytes], str] = text_of) -> str:
    """Return the text of a case file or a table. Raises ValueError."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    if "\0" in (text := decode(data)):
        raise ValueError("it is not plain text. Save it as UTF-8, and a workbook as CSV.")
    return text


def read_toml(path: Path, label: str) -> dict[str, Any]:
    """Parse one of the package's own files, or a user's as editors commonly save them."""
    if path.is_relative_to(BUILT_IN_FOLDER):
        return tomllib.loads(path.read_text("utf-8"))
    try:
        text = re.sub(r"\r+\n?", "\n", read_text(path, _unicode_of)).strip("\ufeff\x1a")
    except ValueError as error:
        raise CaseError(f"{label}: cannot be read: {error}") from None
    text = re.sub(r"(?m)^[ \t\xa0]+|[ \t\xa0]+$|\xa0+(?==)|(?<==)\xa0+", "", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise CaseError(f"{label}: its brackets are nested too deeply.") from None
    except ValueError as error:
        raise CaseError(f"{label}: {_explain(error, text)}") from None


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
