"""A data set as its files give it. It is read once, and the ranks of a machine hold one copy."""

import functools
import hashlib
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_convect.case.data import array_files, axes, series, vectors
from fem_convect.case.data.array_files import FROM_PYTHON
from fem_convect.case.data.samples import GZIPPED, Interpolant, Samples
from fem_convect.case.schema.data import AsRead, DataFile
from fem_convect.errors import CaseError
from fem_convect.runtime.shared_memory import once_per_machine

# The settings that only some kinds of file take.
_OF_SAMPLES = ("interpolation", "missing", "fill_value")
_TAKEN_BY = {
    ".sph": ("degrees", "spline", "knots"),
    ".ab": ("degrees",),
    ".gpml": _OF_SAMPLES,
    "text": (*_OF_SAMPLES, "variable", "column", "axes", "vector"),
    "array": (*_OF_SAMPLES, "variable", "column", "axes", "vector", "coordinates"),
}
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# The settings that place a source in a domain, and have no part in reading it.
_PLACING = {"as_read", "origin", "surface_radius", "plane", "start"}


@dataclass(frozen=True, eq=False)
class Source:
    """The values of a data set by the files' own coordinates, and what was found in those."""

    interpolant: Interpolant
    as_read: AsRead
    #: Whether it is a vector by up, east and north.
    is_local: bool


class _File(NamedTuple):
    """One file that has been read."""

    interpolant: Interpolant
    #: For each axis, whether it is in SI.
    is_si: dict[str, bool]
    extremes: tuple[float, float]
    unit: str = ""
    vector: tuple[str, ...] | None = None
    age: float | None = None


_HELD: weakref.WeakValueDictionary[str, Source] = weakref.WeakValueDictionary()


def kind_of(name: str) -> str:
    """Return the suffix that tells a file's format, beneath that of its compression."""
    path = Path(name.lower().replace(".gpmlz", ".gpml.gz"))
    return (path.with_suffix("") if path.suffix in GZIPPED else path).suffix


def source_of(given: DataFile, usual: Sequence[str]) -> Source:
    """Return a data set as its files are now. Raises ValueError.

    `usual` are the axes that ASPECT's files have in the case's domain.
    """
    paths = series.files_of(given)
    if given.knots and given.knots.startswith(FROM_PYTHON):
        raise ValueError("`knots` must name a file.")
    stamps = [_stamp(path) for path in (*paths, *([Path(given.knots)] if given.knots else ()))]
    key = repr((given.model_dump(exclude=_PLACING), stamps, usual))
    if (found := _HELD.get(key)) is None:
        try:
            read = functools.partial(_read, given, paths, usual)
            is_held = given.file[0].startswith(FROM_PYTHON)  # by each rank already
            found = _HELD[key] = read() if is_held else once_per_machine(key, read)
        except CaseError as error:
            raise ValueError(str(error)) from None
    return found


def _stamp(path: Path) -> object:
    """Return what changes whenever a file does. Raises ValueError if there is none."""
    if str(path).startswith(FROM_PYTHON):
        if str(path) not in array_files.GIVEN:
            raise ValueError(
                "it is an array, which no case file holds. Give it with Case.with_data."
            )
        return str(path)
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}.")
    found = path.stat()
    return str(path), found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _digest(path: Path) -> tuple[str, str]:
    if str(path).startswith(FROM_PYTHON):
        return "array", str(path).removeprefix(FROM_PYTHON)
    with path.open("rb") as file:
        return path.name, hashlib.file_digest(file, "sha256").hexdigest()


def _read(given: DataFile, paths: list[Path], usual: Sequence[str]) -> Source:
    """Read every file. Raises CaseError, which other ranks that wait for it are told of."""
    from fem_convect.case.data.interpolants import in_series

    files, digests, where = list[_File](), dict[str, str](), ""
    try:
        for path in paths:
            where = "" if str(path).startswith(FROM_PYTHON) else f"{path}: "
            files.append(_file(path, given, usual))
            name, digest = _digest(path)
            digests[f"{name} ({len(files)})" if name in digests else name] = digest
            if (files[-1].is_si, files[-1].unit) != (files[0].is_si, files[0].unit):
                raise ValueError("its axes or its units are not those of the first file.")
        first, where = files[0], ""
        digests |= dict([_digest(Path(given.knots))] if given.knots else [])
        found, is_si = first.interpolant, first.is_si
        if len(files) > 1:
            if "time" in is_si:
                raise ValueError("its files have times of their own. Join them into one.")
            times = series.times_of(given, [each.age for each in files])
            order = times.values.argsort()
            found = in_series(times.values[order], [files[i].interpolant for i in order])
            is_si = is_si | {"time": times.is_si}
        elif given.times or given.interval:
            raise ValueError("it has one file, so that its `interval` or `times` would be ignored.")
    except OSError as error:
        raise CaseError(f"{where}{error.strerror}.") from None
    except ValueError as error:
        raise CaseError(f"{where}{error}") from None
    as_read = AsRead(
        axes={w: axes.shown(w, k[0], k[-1], is_si[w]) for w, k in found.knots.items()},
        least=float(f"{min(each.extremes[0] for each in files):.7g}"),
        greatest=float(f"{max(each.extremes[1] for each in files):.7g}"),
        unit=first.unit if given.unit is None else given.unit,
        is_vector=bool(first.vector),
        sha256=digests,
    )
    return Source(found, as_read, bool(first.vector and vectors.is_local(first.vector)))


def _check_taken(given: DataFile, kind: str) -> None:
    for key in {key for keys in _TAKEN_BY.values() for key in keys} - {*_TAKEN_BY[kind]}:
        if getattr(given, key) is not None:
            raise ValueError(f"`{key}` would be ignored: a file of this kind does not take it.")
    if given.outside == "extrapolate" and kind != ".sph":
        raise ValueError('only the splines of a .sph file can be extrapolated. Give "nearest".')
    if given.variable and given.column:
        raise ValueError("it has both `variable` and `column`. Keep one.")


def _file(path: Path, given: DataFile, usual: Sequence[str]) -> _File:
    if (kind := kind_of(path.name)) in (".sph", ".ab"):
        from fem_convect.case.data.harmonics import read_ab, read_sph

        _check_taken(given, kind)
        harmonics = (read_sph if kind == ".sph" else read_ab)(path, given)
        return _File(harmonics, dict.fromkeys(harmonics.knots, True), harmonics.extremes())
    from fem_convect.case.data.interpolants import interpolant

    samples = _samples(path, kind, given, usual)
    if not samples.coordinates:
        raise ValueError("it has only one point.")
    axes.check_distinct([each.word for each in samples.coordinates])
    values = samples.values
    if given.fill_value is not None:
        values = np.where(values == values.dtype.type(given.fill_value), np.nan, values)
    is_given = np.isfinite(values)
    extremes = (
        values.min(initial=np.inf, where=is_given),
        values.max(initial=-np.inf, where=is_given),
    )
    samples, vector = samples._replace(values=values), given.vector or samples.vector
    del values, is_given
    if vector and isinstance(given.missing, float):  # for each component, as the file has them
        samples = samples._replace(values=np.nan_to_num(samples.values, nan=given.missing))
    if vector:
        samples = vectors.as_held(samples, vector)
    elif len(samples.values) > 1:
        raise ValueError("`column` names several, so `vector` must give the direction of each.")
    found = interpolant(samples, given.missing, given.interpolation == "nearest")
    is_si = {each.word: each.is_si for each in samples.coordinates}
    return _File(found, is_si, extremes, samples.unit, vector, samples.age)


def _samples(path: Path, kind: str, given: DataFile, usual: Sequence[str]) -> Samples:
    if kind == ".gpml":
        from fem_convect.case.data.gplates import read_gpml

        _check_taken(given, kind)
        return read_gpml(path)
    if str(path).startswith(FROM_PYTHON):
        _check_taken(given, "array")
        return array_files.samples_of(array_files.GIVEN[str(path)], given)
    with path.open("rb") as file:
        is_netcdf = file.read(4) in _NETCDF
    if is_netcdf or kind in (".npy", ".npz"):
        _check_taken(given, "array")
        with (array_files.netcdf if is_netcdf else array_files.numpy_file)(path) as variables:
            return array_files.samples_of(variables, given)
    from fem_convect.case.data.text_tables import read_table

    _check_taken(given, "text")
    return read_table(path, given, usual)
