"""The grammar of a parameter file: its lines, its sections and the files that it includes."""

import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import lark

from fem_convect.case.files import read_text, suggestion
from fem_convect.errors import CaseError

SOURCE_FOLDER = "ASPECT_SOURCE_DIR"
#: The most includes and characters that one model may have, and the most sections within others.
MAX_INCLUDES, MAX_CHARACTERS, MAX_NESTING = 50, 1_000_000, 20
_WORDS = ("set", "subsection", "end", "include")
_STATEMENT = r"""
    start: _SET KEY "=" [TEXT] -> set
         | _SUBSECTION TEXT    -> subsection
         | _INCLUDE TEXT       -> include
         | "end"i              -> end
    _SET: "set "i
    _SUBSECTION: "subsection "i
    _INCLUDE: "include "i
    KEY: /[^=]+/
    TEXT: /.+/
"""

#: The names of the sections that hold a parameter, and then its own.
type Name = tuple[str, ...]


class Entry(NamedTuple):
    """The value of a parameter as it was written, and the file and line where it was."""

    value: str
    place: str


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_STATEMENT, parser="lalr")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with the number of its first line.

    Lines are joined before comments are dropped, so a comment may go on to the next line.
    """
    first, parts = 1, list[str]()
    for number, line in enumerate([*re.split(r"\r*\n|\r", text), ""], start=1):
        line = re.sub(r"\s", " ", line).strip(" \ufeff\x1a")
        parts.append(line.removesuffix("\\"))
        if not line.endswith("\\"):
            if statement := "".join(parts).partition("#")[0].strip():
                yield first, statement
            first, parts = number + 1, []


def _parsed(statement: str, place: str) -> tuple[str, list[str]]:
    """Return the first word of a statement, and its other parts."""
    try:
        tree = _parser().parse(statement)
    except lark.UnexpectedInput:
        word = statement.split()[0][:40]
        hint = suggestion(word, _WORDS) if word.lower() not in _WORDS else ""
        raise CaseError(
            f"{place}: {statement[:60]!r} cannot be read. A line is `set NAME = VALUE`, "
            f"`subsection NAME`, `end` or `include FILE`.{hint}"
        ) from None
    return str(tree.data), [str(each or "").strip() for each in tree.children]


class ParameterFile:
    """The `entries` of a file and of those that it includes. Of two for one name, the last wins."""

    def __init__(self, path: Path, label: str) -> None:
        self.label, self._folder = label, path.resolve().parent
        self.entries: dict[Name, Entry] = {}
        #: Where each section is first opened.
        self.sections: dict[Name, str] = {}
        #: Every file that was read for it.
        self.files: list[Path] = []
        self._open: list[tuple[str, str]] = []
        self._characters = 0
        self._read(path, label, ())
        if self._open:
            name, place = self._open[-1]
            raise CaseError(f"{place}: the subsection {name[:60]!r} has no `end`.")

    def located(self, name: str) -> Path | None:
        """Return the file that a parameter names, if it exists.

        A relative path starts from the working folder, as in ASPECT, or else from the model's.
        Unless $ASPECT_SOURCE_DIR is set, it is the first folder above the model that has the file.
        """
        roots = [*filter(None, [os.environ.get(SOURCE_FOLDER)])]
        roots = roots or [str(each) for each in (self._folder, *self._folder.parents)]
        paths = [name.replace(f"${SOURCE_FOLDER}", root) for root in roots]
        paths.append(os.path.join(self._folder, name))
        return next((Path(each) for each in paths if os.path.isfile(each)), None)

    @staticmethod
    def absence(name: str) -> str:
        """Return the words for a file that `located` does not find."""
        is_unset = SOURCE_FOLDER in name and SOURCE_FOLDER not in os.environ
        hint = " (that variable is not set)" * is_unset
        return f"there is no file {name[:200]!r}{hint}"

    def _read(self, path: Path, label: str, including: tuple[Path, ...]) -> None:
        try:
            text = read_text(path)
        except ValueError as error:
            raise CaseError(f"{label}: cannot be read: {error}") from None
        self._characters += len(text)
        if self._characters > MAX_CHARACTERS:
            raise CaseError(f"{label}: the model is over the limit of {MAX_CHARACTERS} characters.")
        self.files.append(own := path.resolve())
        for number, statement in _statements(text):
            place, within = f"{label}, line {number}", tuple(name for name, _ in self._open)
            match _parsed(statement, place):
                case "set", [key, value]:
                    self.entries.pop((*within, key), None)
                    self.entries[*within, key] = Entry(value, place)
                case "subsection", [name] if len(within) < MAX_NESTING:
                    self._open.append((name, place))
                    self.sections.setdefault((*within, name), place)
                case "subsection", _:
                    raise CaseError(f"{place}: subsections are more than {MAX_NESTING} deep.")
                case "include", [name]:
                    self._include(name, place, (*including, own))
                case _ if self._open:
                    self._open.pop()
                case _:
                    raise CaseError(f"{place}: this `end` closes no subsection.")

    def _include(self, name: str, place: str, including: tuple[Path, ...]) -> None:
        if not (path := self.located(name)):
            raise CaseError(f"{place}: {self.absence(name)}.")
        if path.resolve() in including:
            loop = " → ".join(each.name for each in (*including, path))
            raise CaseError(f"{place}: the includes make a loop: {loop}.")
        if len(self.files) > MAX_INCLUDES:
            raise CaseError(f"{place}: the model has more than {MAX_INCLUDES} includes.")
        self._read(path, os.path.normpath(path), including)
