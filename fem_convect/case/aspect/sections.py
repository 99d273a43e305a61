"""Reading the values of parameters, and keeping account of what became of each."""

import difflib
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from fem_convect.case.aspect.parameter_file import Name, ParameterFile
from fem_convect.errors import CaseError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_FLAGS = {"true": True, "yes": True, "false": False, "no": False}


def nearest(word: str, choices: Iterable[str], likeness: float = 0.83) -> str:
    """Return a sentence that names the choice of which a word is a misspelling, or nothing."""
    lowered = {each.lower(): each for each in choices}
    found = difflib.get_close_matches(word[:200].lower(), lowered, n=1, cutoff=likeness)
    return f' Did you mean "{lowered[found[0]]}"?' if found else ""


@dataclass
class Account:
    """What has become of the parameters of one file. Any that is never `asked` for is refused."""

    file: ParameterFile
    #: The parameters that the translation knows, and the sections that it has looked into.
    asked: set[Name] = field(default_factory=set)
    opened: set[Name] = field(default_factory=set)
    #: The parameters and whole sections that have no effect on this model.
    idle: set[Name] = field(default_factory=set)
    #: Those that only choose how ASPECT solves it.
    numerical: set[Name] = field(default_factory=set)
    #: A line for each thing that is missing, and a sentence for each that is done in another way.
    missing: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


class Section:
    """One section of a parameter file. Each method that reads a value is given ASPECT's default."""

    def __init__(self, account: Account, name: Name = ()) -> None:
        self.account, self.name = account, name
        account.opened.add(name)

    def __truediv__(self, name: str) -> "Section":
        return Section(self.account, (*self.name, name))

    def has(self, key: str) -> bool:
        """Return whether the file sets a parameter."""
        self.account.asked.add((*self.name, key))
        return (*self.name, key) in self.account.file.entries

    def spelling(self, *keys: str) -> str:
        """Return whichever of the names of one parameter was set last, or else the first."""
        given = {(*self.name, key) for key in keys if self.has(key)}
        return next((n[-1] for n in reversed(self.account.file.entries) if n in given), keys[0])

    def text(self, key: str, default: str = "") -> str:
        """Return a value as it was written."""
        return self.account.file.entries[*self.name, key].value if self.has(key) else default

    def as_number(self, key: str, text: str) -> float:
        """Return the number in a part of a parameter's value."""
        if not _NUMBER.fullmatch(text := text.strip()) or math.isinf(float(text)):
            raise self.error(key, f"has {text[:40]!r} where a number is needed.")
        return float(text)

    def number(self, key: str, default: float, least: float = -math.inf) -> float:
        """Return a number."""
        value = self.as_number(key, self.text(key)) if self.has(key) else float(default)
        if value < least:
            raise self.error(key, f"is {value:g}, but must be at least {least:g}.")
        return value

    def positive(self, key: str, default: float) -> float:
        """Return a number above 0."""
        if (value := self.number(key, default)) <= 0:
            raise self.error(key, f"is {value:g}, but must be above 0.")
        return value

    def whole(self, key: str, default: int, least: int = 0, most: int = 2**32) -> int:
        """Return a whole number."""
        if (value := self.number(key, default, least)) % 1 or value > most:
            raise self.error(key, f"is {value:g}, but must be a whole number up to {most}.")
        return int(value)

    def flag(self, key: str, default: bool = False) -> bool:
        """Return true or false."""
        if (text := self.text(key, str(default)).lower()) not in _FLAGS:
            raise self.error(key, f"is {text[:40]!r}, but must be true or false.")
        return _FLAGS[text]

    def items(self, key: str, default: str = "") -> list[str]:
        """Return the parts of a list, which may end in a comma."""
        text = self.text(key, default).removesuffix(",")
        return [each.strip() for each in text.split(",")] if text.strip() else []

    def numbers(self, key: str, default: str = "") -> list[float]:
        """Return a list of numbers."""
        return [self.as_number(key, each) for each in self.items(key, default)]

    def pairs(self, key: str) -> list[tuple[str, str]]:
        """Return the parts of a list such as `left: 1, right: 2`."""
        parts = [each.partition(":") for each in self.items(key)]
        if lone := [name for name, colon, _ in parts if not colon]:
            raise self.error(key, f"has {lone[0][:40]!r}, but each part must be `NAME: VALUE`.")
        return [(name.strip(), value.strip()) for name, _, value in parts]

    def for_each[T](self, key: str, values: list[T], count: int) -> list[T]:
        """Return one value for each of several things, where a single one stands for all."""
        if len(values) not in (1, count):
            raise self.error(key, f"has {len(values)} values, but needs 1 or {count}.")
        return values * count if len(values) == 1 else values

    def is_among(self, key: str, word: str, translated: Collection[str], what: str) -> bool:
        """Return whether a word in a value is one that is translated, and if not, refuse it."""
        if word not in translated:
            others = (each for each in translated if f" {each} " not in f" {word} ")
            self.lack(key, f'the {what} "{word[:100]}".{nearest(word, others)}')
        return word in translated

    def choice(self, key: str, default: str, translated: Collection[str], what: str) -> str:
        """Return a word. One that is not translated is refused, and the first stands in for it."""
        if (word := self.text(key, default)) in ("", "unspecified"):
            raise self.error(key, f"must name a {what}, such as {next(iter(translated))}.")
        return word if self.is_among(key, word, translated, what) else next(iter(translated))

    def only(self, key: str, default: str, what: str) -> None:
        """Refuse any value of a parameter but its default, since that would need `what`."""
        if default in _FLAGS:
            is_default = self.flag(key, _FLAGS[default]) == _FLAGS[default]
        elif _NUMBER.fullmatch(default):
            parts = (each.rpartition(":")[2].split("|") for each in self.items(key))
            is_default = all(self.as_number(key, v) == float(default) for p in parts for v in p)
        else:
            is_default = self.text(key, default) == default
        if not is_default:
            self.lack(key, f"{what}.")

    def idle(self, *names: str) -> None:
        """Pass over parameters or sections that have no effect on this model."""
        self.account.idle.update((*self.name, name) for name in names)

    def numerical(self, *names: str) -> None:
        """Pass over parameters or sections that only choose a method, and list them in the note."""
        self.account.numerical.update((*self.name, name) for name in names)

    def remark(self, text: str) -> None:
        """Say in the note that something is done in another way than ASPECT's."""
        if text not in self.account.remarks:
            self.account.remarks.append(text)

    def lack(self, key: str, what: str) -> None:
        """Refuse the model, once all else that it lacks is known too."""
        self.has(key)
        if (line := f"{self._title(key)}: {what}") not in self.account.missing:
            self.account.missing.append(line)

    def error(self, key: str, problem: str) -> CaseError:
        """Return the error of a value that ASPECT could not run either."""
        return CaseError(f"{self._title(key)} {problem}")

    def _title(self, key: str) -> str:
        """Return the file, the line and the name of a parameter, or the line of its section."""
        file, name = self.account.file, (*self.name, key)
        around = (file.sections.get(name[:count]) for count in range(len(name), 0, -1))
        entry = file.entries.get(name)
        place = entry.place if entry else next(filter(None, around), file.label)
        return f"{place}: {'/'.join(name)}"
