"""The machine's failures, told apart from the solver's and each named in one line."""

import errno
import os
import sys

from fem_convect.errors import MachineError, SolveError

MORE_MEMORY = "Give the job more memory, or use fewer ranks or cells."
_MORE_SPACE = "Free some space, and add --resume to go on."
_CAUSES = {
    errno.ENOSPC: ("the disk is full", _MORE_SPACE),
    errno.EDQUOT: ("the disk quota is used up", _MORE_SPACE),
    errno.EFBIG: ("a file is too large for this disk or for `ulimit -f`", ""),
    errno.ENOMEM: ("out of memory", MORE_MEMORY),
}
_PETSC_OUT_OF_MEMORY = 55


class RunFailed(SolveError):
    """The machine's failure, as the caller of `run` sees it."""


class _SystemFailed(RunFailed, OSError):
    pass


class _MemoryFailed(RunFailed, MemoryError):
    pass


def for_caller(failure: MachineError) -> RunFailed:
    """A SolveError, which is also an OSError or a MemoryError if the failure began as one."""
    if isinstance(failure.origin, OSError):
        error = _SystemFailed(str(failure))
        error.errno = failure.origin.errno
        return error
    return (_MemoryFailed if failure.origin else RunFailed)(str(failure))


def named(error: BaseException) -> BaseException:
    """A MachineError for an error that is the machine's, and otherwise the error itself."""
    # petsc4py wraps the error of a callback, and Python wraps one that C code left pending.
    while (isinstance(error, SystemError) or _is_petsc(error)) and error.__cause__:
        error = error.__cause__
    if isinstance(error, RunFailed | BrokenPipeError):
        return error
    if _is_petsc(error):
        text = _petsc_text(error)
    elif isinstance(error, OSError):
        text = _system_text(error)
    elif isinstance(error, MemoryError):
        text = f"out of memory{f' ({error})' if str(error) else ''}. {MORE_MEMORY}"
    elif isinstance(error, ImportError) and "failed to map segment" in str(error):
        text = f"out of memory, or a library is on a disk mounted noexec ({error})."
    else:
        return error
    failure = MachineError(" ".join(text.split()))
    if isinstance(error, OSError):
        failure.origin = OSError(error.errno, error.strerror)
    elif isinstance(error, MemoryError):
        failure.origin = MemoryError()
    return failure


def silence(descriptor: int) -> None:
    """Send all further output on a file descriptor to the null device."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _is_petsc(error: BaseException) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    return isinstance(error, getattr(petsc, "Error", ()))


def _petsc_text(error: BaseException) -> str:
    code, lines = getattr(error, "ierr", None), str(error).splitlines()
    if code == _PETSC_OUT_OF_MEMORY:
        return f"PETSc ran out of memory. {MORE_MEMORY}"
    calls = [line for line in lines if "() at " in line]
    words = [line.partition("] ")[2].strip(" .") for line in lines if line not in calls]
    return f"PETSc failed: {'. '.join(filter(None, words)) or f'error code {code}'}."


def _system_text(error: OSError) -> str:
    if not error.errno:
        return str(error)
    place, reason = f"{error.filename}: " if error.filename else "", os.strerror(error.errno)
    if error.errno not in _CAUSES:
        return f"{place}{reason}."
    cause, remedy = _CAUSES[error.errno]
    return f"{place}{cause} ({reason}). {remedy}"
