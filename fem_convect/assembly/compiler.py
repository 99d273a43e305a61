"""The C compiler: its command, the flags that keep arithmetic exact, and a check that they do."""

import contextlib
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from cffi import VerificationError  # type: ignore[import-untyped]

from fem_convect.errors import MachineError
from fem_convect.runtime import interrupts

ADVICE = "Forms compile at run time, with the compiler that CC names: see docs/installing.md."
#: These follow the user's flags, and undo -Ofast and -ffast-math, also where it is the default.
#: The linker needs them too, or it adds code that sets the processor to drop very small numbers.
EXACT = ("-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations")
#: Lets sums be reordered, so that they vectorise.
REORDER = "-fassociative-math"

# What setuptools reads as it compiles FFCx's code. The project's own C takes CC alone.
_VARIABLES = ("CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
_CALL_FAULT = (
    "import ctypes, sys; fault = ctypes.CDLL(sys.argv[1]).fault;"
    "fault.restype = ctypes.c_char_p; sys.exit(fault().decode() or 0)"
)
_TRUSTED: set[tuple[str, ...]] = set()


def command() -> list[str]:
    """The compiler, with any flags that CC gives it."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def command_of_ffcx() -> list[str]:
    """The compiler, with the flags that CC gives it and those that setuptools adds for FFCx."""
    given = {"CFLAGS": sysconfig.get_config_var("CFLAGS") or "", **os.environ}
    added = " ".join(given.get(name, "") for name in ("LDFLAGS", "CFLAGS", "CPPFLAGS"))
    return [*command(), *shlex.split(added)]


@functools.cache
def _features() -> frozenset[str]:
    """The instruction sets of this processor, where the system lists them as Linux does."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        listed = (line for line in lines if line.startswith(("flags", "Features")))
        return frozenset(next(listed, "").split())
    return frozenset()


def flags() -> list[str]:
    """The project's own flags, under which sums keep their order and NaN keeps its meaning."""
    vectors = ["-mavx2", "-mfma"] if {"avx2", "fma"} <= _features() else []
    return [*EXACT, "-g0", "-fno-math-errno", "-fno-signed-zeros", "-fno-trapping-math", *vectors]


def identity() -> str:
    """A digest of the compiler's program and of the user's flags, for the name of what it makes."""
    words = [*command(), *(os.environ.get(name, "") for name in _VARIABLES)]
    programs = map(os.stat, filter(None, map(shutil.which, command())))
    # Whole seconds, since the layers of a container's image keep no more.
    versions = [(program.st_size, int(program.st_mtime)) for program in programs]
    processor = sorted(_features()) if any("=native" in word for word in words) else []
    return hashlib.sha256(repr((words, versions, processor)).encode()).hexdigest()[:16]


def link(words: list[str], source: Path, library: Path) -> None:
    """Compile one file of C into a shared library."""
    words = [*words, "-fPIC", "-shared", str(source), "-lm", "-o", str(library)]
    if status := subprocess.call(words):
        raise VerificationError(f"command {words} failed with exit code {status}")


def check(words: list[str], folder: Path) -> None:
    """Refuse a compiler that gets arithmetic wrong in spite of `flags`, before it compiles a form.

    The trial runs in a process of its own, since merely loading a bad library can do harm.
    """
    if (key := (identity(), *words)) in _TRUSTED:
        return
    library = folder / "arithmetic.so"
    link([*words, *flags()], Path(__file__).with_name("arithmetic.c"), library)
    trial = [sys.executable, "-I", "-S", "-c", _CALL_FAULT, str(library)]
    done = subprocess.run(trial, capture_output=True, text=True, errors="replace")
    if done.returncode and interrupts.pending():
        raise VerificationError("a signal ended the trial")
    if done.returncode:
        said = done.stderr.strip().splitlines()
        fault = said[-1] if said else f"its code crashes, with status {done.returncode}"
        given = [f"{name}={os.environ[name]!r}" for name in _VARIABLES if name in os.environ]
        shown = " with ".join([shlex.join(command()), *given])
        raise MachineError(
            f"the C compiler {shown} is refused: {fault}. Leave out the flag that causes this, or "
            f"use gcc or clang. {ADVICE}"
        )
    _TRUSTED.add(key)
