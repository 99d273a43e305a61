"""The kinds of value that a setting can have, and how each is read."""

import math
import re
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    FiniteFloat,
    PlainValidator,
    Tag,
)

from fem_convect.case.declarations import Table
from fem_convect.case.formula import Filled

MAX_FORMULA = 10_000
MAX_ROWS = 200_000
#: Starts the name that pydantic gives one branch of a union, which no message is to show.
BRANCH = "~"


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    if isinstance(value, str):
        if re.fullmatch(r"[-+]?[\d.]*\d,\d[\d,.]*([eE][-+]?\d+)?", value.strip()):
            raise ValueError("write numbers with a decimal point and no commas")
        try:
            value = float(value.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            raise ValueError("it must be a number") from None
    if isinstance(value, float) and math.isnan(value):
        raise ValueError("it must be a number, not NaN")
    return value


def _word(value: Any) -> Any:
    return re.sub(r"[\s_-]+", "-", value.strip().lower()) if isinstance(value, str) else value


def _automatic(value: Any) -> Any:
    return None if value is None or _word(value) == "auto" else value


def _names(value: Any) -> Any:
    names = [value] if type(value) in (str, int) else value
    is_list = isinstance(names, list | tuple)
    return [str(name) if type(name) is int else name for name in names] if is_list else names


def _amount(value: Any) -> float | str:
    """Return a number, or the text of a formula, which `physics_checks.check` reads."""
    if isinstance(value, Filled) and len(value.symbolic) <= MAX_FORMULA:
        return value
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("it must be a number, or a formula in quotes")
    try:
        number = float(str(value).replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        if len(text := str(value)) > MAX_FORMULA:
            raise ValueError(f"a formula may have {MAX_FORMULA} characters") from None
        return INSULATING if _word(text) == INSULATING else text.replace("\N{MINUS SIGN}", "-")
    if not math.isfinite(number):
        raise ValueError("it must be a finite number")
    return number


INSULATING, PERIODIC = "insulating", "periodic"
#: A component of the velocity that is not held, and the value that the initial condition has.
FREE, INITIAL = "free", "initial"
#: The value of a composition just inside a boundary.
INSIDE = "inside"
Number, Word, Auto = (BeforeValidator(each) for each in (_number, _word, _automatic))
Text = BeforeValidator(lambda value: repr(value) if type(value) in (int, float) else value)
Real = Annotated[float, Field(allow_inf_nan=False), Number]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), Number]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), Number]
Whole = Annotated[int, Number]
Count = Annotated[int, Field(ge=1), Number]
Resolution = Annotated[int, Field(ge=2, le=100_000), Number]
Names = Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(_names)]
Amount = Annotated[float | str, PlainValidator(_amount)]


class Profile(Table):
    """Values by depth, joined by straight lines. A depth that is given twice is a jump.

    `depths.by_depth` has checked the rows, and put them in order.
    """

    depth: tuple[FiniteFloat, ...] = Field(min_length=2, max_length=MAX_ROWS)
    values: tuple[FiniteFloat, ...]


def _branch(value: Any) -> str:
    """Choose by the shape of a value, so that an error speaks of the one form that was meant."""
    if isinstance(value, Table):
        value = dict(value)
    if isinstance(value, list | tuple):
        return "~list"
    return "~table" if isinstance(value, dict) else "~plain"


def _table_or_not(value: Any) -> str:
    return "~table" if _branch(value) == "~table" else "~plain"


def _list_or_not(value: Any) -> str:
    return "~list" if _branch(value) == "~list" else "~plain"


_Amount = Annotated[Amount, Tag("~plain")]
Property = Annotated[_Amount | Annotated[Profile, Tag("~table")], Discriminator(_table_or_not)]
Positives = Annotated[
    Annotated[Positive, Tag("~plain")]
    | Annotated[tuple[Positive, ...], Field(min_length=1, max_length=100), Tag("~list")],
    Discriminator(_list_or_not),
]
