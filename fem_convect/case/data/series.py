"""The files of a series, and the time of each."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_convect.case.data.axes import Coordinate
from fem_convect.case.schema.data import DataFile
from fem_convect.case.unit_parser import read_unit

_NUMBER = re.compile(r"%\d*d")


def amount(text: str, setting: str, unit: str) -> tuple[float, bool]:
    """Return a length or a time, and whether it is in SI or in the model's own scale."""
    found = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*(.*?)\s*", text)
    if found and not found[2]:
        return float(found[1]), False
    if found and (own := read_unit(found[2])) and own.measures(unit):
        return float(found[1]) * own.size, True
    example = "km" if unit == "m" else "Myr"
    raise ValueError(
        f"`{setting}` has {text!r}, but needs a number, with a unit such as {example}."
    )


def files_of(given: DataFile) -> list[Path]:
    """Return the file, or those of a series in the order of time. Raises ValueError."""
    pattern = Path(given.file[0])
    if len(given.file) > 1 or not _NUMBER.search(pattern.name):
        if given.numbers:
            raise ValueError("`numbers` would be ignored: `file` has no %d for them.")
        return [Path(each) for each in given.file]
    name = re.compile(r"(\d+)".join(map(re.escape, _NUMBER.split(pattern.name, maxsplit=1))))
    beside = sorted(pattern.parent.iterdir()) if pattern.parent.is_dir() else []
    found = {int(match[1]): path for path in beside if (match := name.fullmatch(path.name))}
    first, last = given.numbers or (min(found, default=0), max(found, default=0))
    between = (number for number in found if min(first, last) <= number <= max(first, last))
    numbers = sorted({first, last, *between}, reverse=last < first)
    if len(numbers) > 1 and given.interval:  # which is for files that are evenly numbered
        numbers = [*range(first, last, int(min(np.diff(numbers), key=abs)))[: len(numbers)], last]
    for number in (number for number in numbers if number not in found):
        lacking = _NUMBER.sub(lambda m: m[0] % number, pattern.name, count=1)  # noqa: B023
        raise ValueError(f"there is no file {str(pattern.with_name(lacking))!r}.")
    return [found[number] for number in numbers]


def times_of(given: DataFile, ages: Sequence[float | None]) -> Coordinate:
    """Return the times of files, which may state their `ages`. Raises ValueError."""
    if given.times and given.interval:
        raise ValueError("it has both `times` and `interval`. Keep one.")
    if given.times:
        if len(given.times) != len(ages):
            raise ValueError(f"it has {len(ages)} files, but {len(given.times)} `times`.")
        times, kinds = zip(*(amount(each, "times", "s") for each in given.times), strict=True)
        if len({is_si for time, is_si in zip(times, kinds, strict=True) if time}) > 1:
            raise ValueError("some of its `times` have a unit, and some have none.")
        found = Coordinate("time", np.array(times), any(kinds))
    elif given.interval:
        interval, is_si = amount(given.interval, "interval", "s")
        found = Coordinate("time", interval * np.arange(len(ages), dtype=float), is_si)
    elif len(known := {age for age in ages if age is not None}) == len(ages):
        return Coordinate("time", max(known) - np.array(ages, dtype=float))
    else:
        raise ValueError(
            f'its {len(ages)} files state no times. Give `interval`, as "1 Myr", or `times`.'
        )
    if (np.diff(found.values) <= 0).any():
        raise ValueError("its times must rise from each file to the next.")
    if (
        None not in ages
        and (np.diff(np.array(ages, dtype=float)) > 0).all()
        and not (given.numbers or len(given.file) > 1)
    ):
        raise ValueError(
            "its files grow older with their numbers, so the plates would go back in time. Give "
            "`numbers` as [oldest, youngest], or leave the times to the files."
        )
    return found
