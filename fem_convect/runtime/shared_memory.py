"""Large values that one process makes, and that all the ranks of its machine then hold as one.

A case is loaded before MPI starts, and perhaps on some ranks only, so nothing here is collective.
The first process to ask makes the value and puts its arrays in a memory file, which Linux frees
with its last user, even after a kill. A small locked note tells the others where that file is.
"""

import contextlib
import ctypes
import fcntl
import hashlib
import io
import mmap
import os
import pickle
import sys
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from fem_convect.errors import CaseError
from fem_convect.runtime.siblings import sign_of_others
from fem_convect.version import __version__

_NOTES = Path("/dev/shm")
_REFUSED = b"refused: "
_ALIGNMENT, _COUNT_BYTES, _CLOSE_ON_EXEC = 64, 8, 1


def once_per_machine[T](key: object, make: Callable[[], T]) -> T:
    """Return what `make` gives, with read-only arrays, or raise its CaseError.

    The repr of `key` must determine the value. A process that runs alone, or where nothing can be
    shared, makes the value for itself.
    """
    with contextlib.ExitStack() as stack:
        try:
            path = _note_for(key) if sign_of_others() else None
            note = stack.enter_context(_locked(path)) if path else None
        except OSError:
            note = None
        if not (path and note):
            stack.close()
            return make()
        if (text := note.read()).startswith(_REFUSED):
            raise CaseError(os.fsdecode(text.removeprefix(_REFUSED)))
        with contextlib.suppress(OSError):  # its maker may have gone, and then this takes over
            memory = _mapped(os.fsdecode(text), path.name)
            stack.close()
            return cast(T, _loaded(memory))
        try:
            value = make()
        except BaseException as error:
            with contextlib.suppress(OSError):
                path.unlink()  # so only those that are already waiting hear of it
                if isinstance(error, CaseError):
                    _rewrite(note, _REFUSED + os.fsencode(str(error)))
            raise
        with contextlib.suppress(OSError):
            return cast(T, _loaded(_published(value, path, note)))
        _withdraw(path)
        return value


def _note_for(key: object) -> Path:
    """The path of a key's note, shared by processes of the same code that can see each other."""
    spaces = [os.readlink(f"/proc/self/ns/{kind}") for kind in ("pid", "user")]
    words = (key, spaces, os.getuid(), sys.prefix, __file__, __version__)
    return _NOTES / f"fem-convect-{hashlib.sha256(repr(words).encode()).hexdigest()[:32]}"


def _locked(path: Path) -> BinaryIO:
    with contextlib.ExitStack() as stack:
        handle = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        note = stack.enter_context(open(handle, "r+b", buffering=0))
        if os.fstat(handle).st_uid != os.getuid():
            raise PermissionError
        fcntl.flock(note, fcntl.LOCK_EX)
        stack.pop_all()
        return note


def _rewrite(note: BinaryIO, text: bytes) -> None:
    note.seek(0)
    note.truncate()
    note.write(text)


def _withdraw(path: Path, memory_file: BinaryIO | None = None) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
    if memory_file:
        memory_file.close()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Only a contiguous array is kept apart from the pickle, and loaded without a copy."""
        if type(value) is np.ndarray and not value.flags.c_contiguous:
            if backward := tuple(np.flatnonzero(np.array(value.strides) < 0).tolist()):
                return np.flip, (np.flip(value, backward), backward)
            return np.ascontiguousarray(value).__reduce_ex__(5)
        return NotImplemented


def _memory_file(name: str) -> int:
    """Open a file in memory. The Python of conda-forge has no `os.memfd_create`, but C has."""
    create = getattr(ctypes.CDLL(None, use_errno=True), "memfd_create", None)
    if (handle := create(name.encode(), _CLOSE_ON_EXEC) if create else -1) < 0:
        raise OSError(ctypes.get_errno(), "no file can be made in memory")
    return int(handle)


def _published(value: object, path: Path, note: BinaryIO) -> mmap.mmap:
    """Put a value in a memory file: its arrays, then its pickle, then where the pickle begins."""
    rest, places = io.BytesIO(), []
    arrays: list[pickle.PickleBuffer] = []
    _Pickler(rest, 5, buffer_callback=arrays.append).dump(value)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open(_memory_file(path.name), "w+b"))
        for array in arrays:
            start = file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR)
            places.append(slice(start, start + file.write(array.raw())))
        start = file.tell()
        pickle.dump((rest.getvalue(), places), file)
        file.write(start.to_bytes(_COUNT_BYTES))
        file.flush()
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        _rewrite(note, f"/proc/{os.getpid()}/fd/{file.fileno()}".encode())
        weakref.finalize(memory, _withdraw, path, file)
        stack.pop_all()
        return memory


def _mapped(address: str, name: str) -> mmap.mmap:
    """Map this user's memory file of that name. Raises OSError if it has left the address."""

    def check(link: str) -> None:
        if (
            not os.readlink(link).startswith(f"/memfd:{name}")
            or os.stat(link).st_uid != os.getuid()
        ):
            raise FileNotFoundError

    check(address)
    with open(address, "rb") as file:
        check(f"/proc/self/fd/{file.fileno()}")
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _loaded(memory: mmap.mmap) -> object:
    view = memoryview(memory)
    rest, places = pickle.loads(view[int.from_bytes(view[-_COUNT_BYTES:]) :])
    return pickle.loads(rest, buffers=[view[place] for place in places])
