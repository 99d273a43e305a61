"""Arrays with their axes: NetCDF, NumPy's files, and arrays that are given from Python."""

import contextlib
import hashlib
import warnings
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_convect.case.data import axes
from fem_convect.case.data.samples import Samples
from fem_convect.case.schema.data import DataFile

#: How the `file` of an array from Python begins. Its digest follows.
FROM_PYTHON = "<array from Python> "


@dataclass
class Variable:
    """An array, which is read when it is asked for, with the names of its dimensions."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    read: Callable[[], NDArray[Any]]
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def text(self, name: str) -> str:
        """Return one of its attributes, or nothing."""
        return str(self.attributes.get(name, "")).strip()

    def axis(self, name: str) -> axes.Axis | None:
        """Return the axis that it is, by its name and its attributes, if they say."""
        titles = (name, self.text("standard_name"), self.text("long_name"))
        found = (axes.axis_of(each, self.text("units"), self.text("positive")) for each in titles)
        return next(filter(None, found), None)


class Variables(dict[str, Variable]):
    """The arrays of one file, by name."""


def _reals(given: Any) -> NDArray[Any]:
    """Return an array as reals, in single precision if it is, with NaN where it is masked."""
    array = np.ma.getdata(given)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"it holds {array.dtype.name}, and not real numbers.")
    array = array.astype(np.float32 if array.dtype.str[1:] == "f4" else float, copy=False)
    if np.ma.is_masked(given):
        array = np.where(np.ma.getmaskarray(given), np.nan, array)
    return np.asarray(array)


def _bare(array: NDArray[Any], attributes: Mapping[str, Any] | None = None) -> Variable:
    return Variable(("",) * array.ndim, array.shape, lambda: array, attributes or {})


@contextlib.contextmanager
def netcdf(path: Path) -> Iterator[Variables]:
    """Open a NetCDF file of any version, with its fill values masked and its integers unpacked."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            if file.data_model.startswith("NETCDF3"):
                _check_whole(path, file)
            yield Variables(_variables_in(file))
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"it is truncated or damaged: {cause}.") from None


def _variables_in(group: Any) -> Iterator[tuple[str, Variable]]:
    for name, each in group.variables.items():
        read = lambda each=each: _reals(each[...])  # noqa: E731
        yield name, Variable(each.dimensions, each.shape, read, each.__dict__)
    for name, inner in group.groups.items():
        yield from (
            (k if k in inner.dimensions else f"{name}/{k}", v) for k, v in _variables_in(inner)
        )


def _check_whole(path: Path, file: Any) -> None:
    """Refuse a classic file that ends early, since NetCDF's library reads zeros beyond its end."""
    from scipy.io import netcdf_file

    needed = sum(each.size * each.dtype.itemsize for each in file.variables.values())
    try:
        if needed > path.stat().st_size:
            raise ValueError
        if file.data_model != "NETCDF3_64BIT_DATA":  # which SciPy cannot read
            with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
                netcdf_file(stream, mmap=True).close()
    except (ValueError, TypeError, IndexError):
        raise ValueError("it is truncated: it is shorter than its variables.") from None


@contextlib.contextmanager
def numpy_file(path: Path) -> Iterator[Variables]:
    """Open a `.npy` or `.npz` file. Nothing in it is unpickled."""
    try:
        with path.open("rb") as stream:
            found = np.load(stream, allow_pickle=False)
            arrays = {"": found} if isinstance(found, np.ndarray) else dict(found)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error):
            raise ValueError("it holds Python's objects. Save plain arrays of numbers.") from None
        raise ValueError(f"it is truncated or damaged: {error}") from None
    yield Variables({name: _bare(array) for name, array in arrays.items()})


#: The arrays from Python that a case still holds, by their `file`.
GIVEN: weakref.WeakValueDictionary[str, Variables] = weakref.WeakValueDictionary()


def from_python(array: Any) -> tuple[str, Variables]:
    """Return a `file` for a copy of an array or an `xarray.DataArray`, and that copy.

    The name serves for as long as the copy is held. Raises ValueError.
    """
    if hasattr(array, "data_vars"):
        raise ValueError("is a Dataset. Give one of its variables.")
    if hasattr(array, "dims"):
        import xarray

        array = xarray.decode_cf(array.to_dataset(name="*"), decode_times=False)["*"]
        own = {"*": array} | {name: array[name] for name in array.dims if name in array.coords}
        found = Variables(
            {n: _bare(np.array(_reals(v.values)), dict(v.attrs)) for n, v in own.items()}
        )
        for name, each in own.items():
            found[name].dimensions = tuple(map(str, each.dims))
    else:
        found = Variables({"": _bare(np.array(_reals(np.ma.asarray(array))))})
    digest = hashlib.sha256()
    for name, each in found.items():
        said = each.dimensions, each.shape, each.axis(name), each.text("units")
        digest.update(repr(said).encode())
        digest.update(np.ascontiguousarray(each.read()).data)
    name = FROM_PYTHON + digest.hexdigest()
    return name, GIVEN.setdefault(name, found)


def _chosen(variables: Variables, given: DataFile) -> list[str]:
    """Return the names of the arrays that hold the values. Raises ValueError."""
    names = [*variables]
    if asked := given.column or ([given.variable] if given.variable else None):
        return [names[axes.place_among(each, names, "variable")] for each in asked]
    taken = {*(given.axes or ()), *(d for each in variables.values() for d in each.dimensions if d)}
    taken |= {word for each in variables.values() for word in each.text("bounds").split()}
    free = [name for name in names if name not in taken and variables[name].shape]
    if not free:
        raise ValueError("it holds no array of values.")
    rank = max(len(variables[name].shape) for name in free)
    free = [name for name in free if len(variables[name].shape) == rank]
    if len(free) > len(given.vector or "1"):  # some of which may be coordinates
        free = [name for name in free if not variables[name].axis(name)] or free
    if len(free) not in (1, len(given.vector or "1")):  # a vector may be along the last axis
        raise ValueError(
            f"its variables are {', '.join(map(repr, free))}: say which to take, with "
            f"`{'column' if given.vector else 'variable'}`."
        )
    return free


def samples_of(variables: Variables, given: DataFile) -> Samples:
    """Return the values that the case asks for, with their coordinates. Raises ValueError."""
    chosen = [variables[name] for name in _chosen(variables, given)]
    first = chosen[0]
    if 0 in first.shape:
        raise ValueError("its array is empty.")
    if any((each.dimensions, each.shape) != (first.dimensions, first.shape) for each in chosen):
        raise ValueError("the components of its vector are on different grids.")
    values = _reals(first.read())[None] if len(chosen) == 1 else _reals([c.read() for c in chosen])
    names, shape = [*first.dimensions], first.shape
    if given.vector and len(chosen) == 1 and shape[-1:] == (len(given.vector),):
        values, names, shape = np.moveaxis(values[0], -1, 0), names[:-1], shape[:-1]
    beside = {n: v for n, v in variables.items() if not any(v is each for each in chosen)}
    listed = {n: v for n, v in beside.items() if v.shape == shape and v.dimensions == (*names,)}
    keys = [*(given.axes or ())]
    listed = {n: v for n, v in listed.items() if n in keys or (not keys and v.axis(n))}
    if len(listed) > 1 and not {*names} & {*variables}:  # each value has coordinates of its own
        own = axes.stated(given.axes, [*listed])
        found = [
            axes.coordinate(axis, _reals(each.read()).ravel())
            for index, (name, each) in enumerate(listed.items())
            if (axis := axes.completed(own.get(index), each.axis(name)))
        ]
        return Samples(found, values.reshape(len(values), -1), False, first.text("units"))
    if not any(names):
        names = _unnamed(beside, shape, given)
    own, long = axes.stated(given.axes, names), [i for i, count in enumerate(shape) if count > 1]
    if keys == [
        str(number + 1) for number in range(len(long))
    ]:  # a list may skip those of length 1
        own = dict(zip(long, own.values(), strict=True))
    for name in filter(None, names):  # whose coordinates may have another name
        along = [n for n, v in beside.items() if v.dimensions == (name,) and v.axis(n)]
        if name not in beside and len(along) == 1:
            names[names.index(name)] = along[0]
    found = [
        _coordinate(name, count, beside.get(name), own.get(index), given)
        for index, (name, count) in enumerate(zip(names, shape, strict=True))
        if count > 1
    ]
    values = values.reshape(len(values), *(count for count in shape if count != 1))
    return Samples(found, values, True, first.text("units"))


def _unnamed(beside: Mapping[str, Variable], shape: tuple[int, ...], given: DataFile) -> list[str]:
    """Return for each dimension of a NumPy array the array of its coordinates, or no name."""
    keys, lists = [*(given.axes or ())], {n: v for n, v in beside.items() if len(v.shape) == 1}
    if keys and len(keys) != len(shape):
        raise ValueError(f"its array has the shape {shape}, but `axes` names {len(keys)}.")
    if keys and {*keys} <= {*lists}:
        sizes = [lists[key].shape[0] for key in keys]
        is_plain = len({*sizes}) == len(sizes) and sorted(sizes) == sorted(shape)
        return [keys[sizes.index(count)] for count in shape] if is_plain else keys
    found = []
    for index, count in enumerate(shape):
        fitting = [name for name, each in lists.items() if each.shape == (count,)]
        if own := (given.axes or {}).get(str(index + 1)):
            word = axes.parse(own).word
            named = [n for n in lists if (axis := lists[n].axis(n)) and axis.word == word]
            fitting = named or (fitting if shape.count(count) == 1 else [])
        elif shape.count(count) > 1:  # so the sizes do not tell the order
            fitting = []
        found.append(fitting[0] if len(fitting) == 1 else "")
    return found


def _coordinate(
    name: str, count: int, variable: Variable | None, own: axes.Axis | None, given: DataFile
) -> axes.Coordinate:
    """Return the coordinate of one dimension, from the case or the file. Raises ValueError."""
    axis = axes.completed(own, variable.axis(name) if variable else axes.axis_of(name))
    if axis is None:
        raise ValueError(
            f"it does not say what its dimension {f'{name!r} ' * bool(name)}of length {count} is. "
            'Name each in order, as in axes = ["depth km", "latitude deg", "longitude deg"].'
        )
    if variable and not axis.unit:
        axis = axis._replace(unit=variable.text("units"))
    listed = given.coordinates or {}
    if along := listed.get(axis.word, listed.get(name)):
        values = np.linspace(along[0], along[1], count) if len(along) == 2 else np.array(along)
    elif variable:
        values = _reals(variable.read())
    else:
        raise ValueError(
            f"it has no values of its {axis.word}. Give them all, or the first and the last, as in "
            f"coordinates = {{ {axis.word} = [first, last] }}."
        )
    if values.shape != (count,):
        raise ValueError(
            f"its {axis.word} has {values.size} values, but that axis of the array has {count}. "
            "Check the order of `axes`."
        )
    return axes.coordinate(axis, values)
