"""Compiling forms into a cache that many ranks, runs and machines can share."""

import contextlib
import fcntl
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError


@functools.cache
def _flags() -> list[str]:
    """The flags are part of a kernel's name, so a CPU never loads one that it cannot run."""
    with contextlib.suppress(OSError):
        if {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split()):
            return ["-O3", "-g0", "-fno-math-errno", "-mavx2", "-mfma"]
    return ["-O3", "-g0", "-fno-math-errno"]


@contextlib.contextmanager
def _cache() -> Iterator[dict[str, Any]]:
    """One process at a time uses the cache. The system frees the lock of one that is killed."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fem-convect"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise SolveError(
            f"compiled forms cannot be kept in {folder}: {error.strerror}. Set XDG_CACHE_HOME."
        ) from None
    try:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            # FFCx takes a source file without its marker for a compilation that is under way.
            names = set(os.listdir(folder))
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        yield {"cache_dir": folder, "timeout": 600, "cffi_extra_compile_args": _flags()}
    finally:
        os.close(lock)


def compile_form(form: ufl.Form) -> Any:
    """Compile a form that is not yet tied to a mesh."""
    with _cache() as options:
        return fem.compile_form(MPI.COMM_SELF, form, jit_options=options)


def compile_expression(expression: ufl.core.expr.Expr, points: Floats) -> fem.Expression:
    """Compile an expression for these points of the reference cell."""
    with _cache() as options:
        return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)
