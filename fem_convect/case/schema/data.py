"""The settings of the files of data that formulas read by name."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer

from fem_convect.case.declarations import REQUIRED, Deferred, Table, setting
from fem_convect.case.values import Real, Text, Whole, Word

_Text = Annotated[str, Text]
_Degree = Annotated[Whole, Field(ge=0)]
_Component = Annotated[Literal["x", "y", "z", "up", "east", "north", "south"], Word]
_Listed = BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value)
_Single = PlainSerializer(lambda value: value[0] if value and len(value) == 1 else value)


def _by_name(value: Any) -> Any:
    """Return a list of axes as a table, by their numbers from 1."""
    value = [value] if isinstance(value, str) else value
    pairs = enumerate(value, start=1) if isinstance(value, list | tuple) else None
    if pairs is None and isinstance(value, dict):
        return {str(key): each for key, each in value.items()}
    return value if pairs is None else {str(number): each for number, each in pairs}


def _word_or_number(*words: str) -> BeforeValidator:
    def read(value: Any) -> Any:
        if value is None or value in words or type(value) in (int, float):
            return value
        raise ValueError(f"it must be a number, or {' or '.join(map(repr, words))}")

    return BeforeValidator(read)


class AsRead(Table):
    """What a data set was found to hold. A result keeps it, and so opens without the files."""

    #: The range of each coordinate, with its unit if it has one.
    axes: dict[str, str]
    #: The range of the values, or of a vector's components.
    least: float
    greatest: float
    unit: str = ""
    is_vector: bool = False
    #: The digest of each file, by its name.
    sha256: dict[str, str]


class DataFile(Table):
    """A file whose values any formula can use, by a name of your choice. See [Data](data.md)."""

    file: Annotated[tuple[str, ...], _Listed, _Single] = setting(
        REQUIRED,
        "relative to the case file; for a series, a list, or a name with `%d`",
        min_length=1,
    )
    variable: _Text | None = setting(None, "which one of a NetCDF or `.npz` file")
    column: Annotated[tuple[_Text, ...] | None, _Listed, _Single] = setting(
        None, "which one of a table, by its title or its number from 1; a list for a vector"
    )
    axes: Annotated[dict[str, str] | None, BeforeValidator(_by_name)] = setting(
        None, 'what the coordinates are, where the file does not say: `["longitude deg", ...]`'
    )
    coordinates: dict[str, tuple[Real, ...]] | None = setting(
        None, "for a bare array, each axis's values, or its first and last"
    )
    unit: str | None = setting(None, "of the values, in place of the file's own")
    vector: tuple[_Component, ...] | None = setting(
        None, "the direction of each column of values", min_length=1, max_length=3
    )
    interpolation: Annotated[Literal["nearest", "linear"] | None, Word] = setting(
        None, "linear by default"
    )
    outside: Annotated[Real | str | None, _word_or_number("nearest", "extrapolate")] = setting(
        None, 'the value beyond the file: a number, `"nearest"`, or for `.sph` `"extrapolate"`'
    )
    missing: Annotated[Real | str | None, _word_or_number("nearest")] = setting(
        None, 'what stands for a missing value: a number, or `"nearest"`'
    )
    fill_value: Real | None = setting(None, "a number that marks a missing value, such as -9999")
    origin: tuple[_Text, ...] | None = setting(None, "the file's x, y and z at the model's origin")
    surface_radius: _Text | None = setting(None, "the file's radius at the top of the domain")
    plane: tuple[tuple[Real, Real], tuple[Real, Real]] | None = setting(
        None, "two points, as longitude and latitude, on the great circle that a 2-D ring follows"
    )
    degrees: tuple[_Degree, _Degree] | None = setting(None, "the first and last of harmonics")
    spline: Annotated[Literal["authors", "natural"] | None, Word] = setting(
        None, "the ends of the spline in radius of a `.sph` file"
    )
    knots: str | None = setting(None, "a file of that spline's knots, if they are not S40RTS's")
    numbers: tuple[Whole, Whole] | None = setting(None, "the first and last file of a series")
    interval: _Text | None = setting(None, "the time from one file to the next")
    times: tuple[_Text, ...] | None = setting(None, "the time of each file, in place of that")
    start: _Text | None = setting(None, "the model's time at the first file; 0 by default")
    as_read: AsRead | None = setting(None, "the ranges and digests that `show` and a result give")


class Data(Table):
    """Each `DataFile`, by its name."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[DataFile, Deferred(DataFile)]] = Field(init=False)

    @property
    def named(self) -> dict[str, DataFile]:
        """The files of data, in the order given."""
        return self.__pydantic_extra__

    @property
    def in_formulas(self) -> dict[str, str]:
        """The data set of each name that formulas may use. A vector has one for each component."""
        return {
            name + suffix: name
            for name, each in self.named.items()
            for suffix in (("_x", "_y", "_z") if each.as_read and each.as_read.is_vector else ("",))
        }
