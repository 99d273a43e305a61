"""Compiling forms, each in a folder of its own, and then sharing them through the cache."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import re
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from cffi import VerificationError  # type: ignore[import-untyped]
from dolfinx import default_scalar_type, fem
from ffcx.naming import compute_signature
from ffcx.options import get_options
from mpi4py import MPI
from ufl.algorithms.analysis import extract_constants

from fem_convect.arrays import Floats, Indices
from fem_convect.assembly import cache, compiler, coverage
from fem_convect.assembly.kernels import source
from fem_convect.errors import CaseError, Interrupted, MachineError
from fem_convect.runtime import interrupts

#: Compiles or loads a module, given DOLFINx's `jit_options`.
type Build[T] = Callable[[dict[str, Any]], T]

_ROOM_TO_COMPILE = 16 * 2**20
#: By module: folders that stand in for a cache that cannot serve it, until this process ends.
_KEPT: dict[str, Path] = {}


def _flags() -> list[str]:
    """The compiler's flags. FFCx names a module by them, so they include its identity."""
    return [*compiler.flags(), compiler.REORDER, f"-DFEM_CONVECT_COMPILER={compiler.identity()}"]


def _options(folder: Path) -> dict[str, Any]:
    flags = {"cffi_extra_compile_args": _flags(), "cffi_debug": False}
    return {"cache_dir": folder, "timeout": 1, **flags}


def _module_name(kind: str, compiled: Any) -> str:
    """The name that FFCx will give a module. It has no way to look one up without compiling."""
    options = sorted(get_options({"scalar_type": default_scalar_type}).items())
    tag = (options, _flags(), False, *sysconfig.get_config_vars("CFLAGS", "SOABI"))
    return f"libffcx_{kind}_{compute_signature([compiled], ''.join(map(str, tag)))}"


@contextlib.contextmanager
def _variable(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for a while."""
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before


@contextlib.contextmanager
def _contained(folder: Path) -> Iterator[None]:
    """Keep the compiler's temporary files and its messages in a folder."""
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("wb"))
        stack.callback(os.close, stderr := os.dup(2))
        stack.callback(os.dup2, stderr, 2)
        os.dup2(log.fileno(), 2)
        stack.enter_context(_variable("TMPDIR", str(folder)))
        # FFCx takes over the root logger, and does not give it back after a failure.
        stack.callback(setattr, logging.root, "handlers", logging.root.handlers)
        yield


def _compile[T](build: Build[T], folder: Path) -> T:
    """Compile a module. MachineError blames the compiler, and OSError invites another try."""
    command, advice = compiler.command()[0], compiler.ADVICE
    if not shutil.which(command):
        raise MachineError(f"the C compiler {command} is not installed. {advice}")
    try:
        with _contained(folder):
            return build(_options(folder))
    except VerificationError as error:
        if number := interrupts.pending():  # the signal has ended the compiler too
            raise Interrupted(number) if MPI.COMM_WORLD.size == 1 else InterruptedError from None
        (folder / "room").write_bytes(os.urandom(_ROOM_TO_COMPILE))
        lines = (folder / "log").read_text(errors="replace").splitlines()
        silent = re.sub(r"\[.*\]", command, str(error))  # without its many arguments
        said = next((line for line in lines if "error" in line), lines[0] if lines else silent)
        raise MachineError(f"the C compiler failed: {said.strip(' .')}. {advice}") from None


def _scratch_places(shared: Path | None) -> Iterator[Path]:
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir())
    yield from filter(None, (shared, Path("/var/tmp")))


def _copied_or_compiled[T](name: str, build: Build[T], shared: Path | None, folder: Path) -> T:
    """Load a copy of a cached module whose disk is noexec, or compile a missing or damaged one."""
    was_there = shared is not None and cache.holds(shared, name)
    if shared and was_there and cache.publish(name, shared, folder):
        with contextlib.suppress(ImportError):
            return build(_options(folder))
        for damaged in folder.iterdir():
            damaged.unlink()
    result = _compile(build, folder)
    if shared and (was_there or not cache.holds(shared, name)):
        cache.publish(name, folder, shared)
    return result


def _privately[T](name: str, build: Build[T], shared: Path | None) -> T:
    """Make a module in the first place that will hold it and run it."""
    refusals = []
    for place in _scratch_places(shared):
        try:
            if not cache.runs_code(place):
                raise OSError("mounted noexec")
            with contextlib.ExitStack() as stack:
                scratch = tempfile.TemporaryDirectory(
                    prefix="fem-convect-", dir=place.absolute(), ignore_cleanup_errors=True
                )
                result = _copied_or_compiled(
                    name, build, shared, Path(stack.enter_context(scratch))
                )
                if not (shared and cache.holds(shared, name) and cache.runs_code(shared)):
                    _KEPT[name] = Path(scratch.name)
                    atexit.register(stack.pop_all().close)
                return result
        except (OSError, ImportError) as error:
            refusals.append(f"{place} ({getattr(error, 'strerror', None) or error})")
    raise MachineError(
        f"forms cannot be compiled in {' or '.join(refusals)}. Set TMPDIR to a folder with room."
    )


def _compiled[T](name: str, build: Build[T]) -> T:
    if name in _KEPT and cache.holds(_KEPT[name], name):
        return build(_options(_KEPT[name]))
    shared = cache.folder()
    with cache.turn(shared, name):
        if shared and cache.holds(shared, name):
            with contextlib.suppress(ImportError, OSError):
                return build(_options(shared))
        return _privately(name, build, shared)


def _by_ffcx[T](name: str, whole: Any, build: Build[T]) -> T:
    """Load or compile the module of `whole`, which is a form or an expression."""

    def checked(options: dict[str, Any]) -> T:
        if cache.holds(options["cache_dir"], name):
            return build(options)
        compiler.check(compiler.command_of_ffcx(), options["cache_dir"])
        # FFCx takes no flags for the linker, whose command setuptools ends with CPPFLAGS.
        with _variable("CPPFLAGS", " ".join([os.environ.get("CPPFLAGS", ""), *compiler.EXACT])):
            return build(options)

    try:
        return _compiled(name, checked)
    except (ValueError, RuntimeError, KeyError, AssertionError, NotImplementedError) as error:
        if type(error).__module__ != "builtins":
            raise
        if not (names := " or ".join(coverage.geometric_quantities(whole))):
            raise
        raise CaseError(f"FFCx cannot compile {names} on these cells ({error}).") from None


def compile_form(form: ufl.Form) -> Any:
    """Compile a form that is not yet tied to a mesh."""
    form = coverage.for_ffcx(form)
    return _by_ffcx(
        _module_name("forms", form),
        form,
        lambda options: fem.compile_form(MPI.COMM_SELF, form, jit_options=options),
    )


def compile_expression(expression: ufl.core.expr.Expr, points: Floats) -> fem.Expression:
    """Compile an expression for these points of the reference cell."""
    expression = coverage.for_ffcx(expression)
    return _by_ffcx(
        _module_name("expressions", (expression, points)),
        expression,
        lambda options: fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options),
    )


@functools.cache
def _generator() -> str:
    """A digest of the code that writes the kernels, so that their names change with it."""
    files = sorted(Path(source.__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def compile_kernels(
    form: ufl.Form, kind: source.Kind, is_aligned: bool, same: Mapping[Any, Any]
) -> ctypes.CDLL:
    """Load a form's generated kernels. Their C is written only if the cache lacks them."""
    functions = form.coefficients()
    same = {each: other for each, other in same.items() if {each, other} <= set(functions)}
    places = [[*map(functions.index, pair)] for pair in same.items()]
    # Reordered sums would spoil their exponential, and a higher level only takes longer.
    flags = [*(flag for flag in _flags() if flag != compiler.REORDER), "-O2"]
    tag = form.signature(), is_aligned, places, _generator()
    write = functools.partial(source.source_of, form, kind, is_aligned, same)
    return _library(f"kernels_{kind}", tag, write, flags)


class CompiledForms:
    """The code of some forms, each compiled or loaded when it is first asked for.

    Cells that are aligned are boxes along the axes. `same` names coefficients that always hold
    another's values.
    """

    def __init__(self, is_aligned: bool, same: Mapping[Any, Any]) -> None:
        #: Gives a form's module from FFCx.
        self.compiled = functools.cache(compile_form)
        #: Gives one `Kind` of a form's generated kernels.
        self.library = functools.cache(
            functools.partial(compile_kernels, is_aligned=is_aligned, same=same)
        )


def compile_file(path: Path, **macros: int) -> ctypes.CDLL:
    """Load or compile the library of a file of C that comes with the package."""
    text = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    text += path.read_text("utf-8")
    return _library(path.stem, text, lambda: text, _flags())


def _library(kind: str, tag: object, write: Callable[[], str], flags: list[str]) -> ctypes.CDLL:
    """Load or compile the C that `write` gives. `tag` tells the sources of one kind apart."""
    name = f"{kind}_{hashlib.sha256(repr((tag, flags, cache.LIBRARY)).encode()).hexdigest()[:40]}"

    def build(options: dict[str, Any]) -> ctypes.CDLL:
        stem = options["cache_dir"] / name
        if not cache.holds(stem.parent, name):
            stem.with_suffix(".c").write_text(write(), "utf-8")
            compiler.check(compiler.command(), stem.parent)
            words = [*compiler.command(), *flags]
            compiler.link(words, stem.with_suffix(".c"), Path(f"{stem}{cache.LIBRARY}"))
            stem.with_suffix(".c.cached").touch()
        try:
            return ctypes.CDLL(f"{stem}{cache.LIBRARY}")
        except OSError as error:
            raise ImportError(error) from None

    return _compiled(name, build)


def _facets(regions: Mapping[int, Indices], number: int) -> Indices:
    """The facets of one boundary, or of all where FFCx gives the number −1."""
    return regions[number] if number >= 0 else np.unique(np.vstack([*regions.values()]), axis=0)


def rebound(
    compiled: Any,
    spaces: Sequence[Any],
    cells: Indices,
    regions: Mapping[int, Indices],
    terminals: Mapping[Any, Any],
) -> Any:
    """Make a DOLFINx form in these spaces from a compiled form's kernels, on some cells.

    `regions` holds each boundary's facets, and `terminals` the value of each coefficient and
    constant. The form must have passed `coverage.require_measures`.
    """
    form, code, ffi = compiled.ufl_form, compiled.ufcx_form, compiled.module.ffi
    functions = [
        form.coefficients()[code.original_coefficient_positions[index]]
        for index in range(code.num_coefficients)
    ]
    integrals: dict[Any, list[Any]] = {}
    for index, kind in enumerate((fem.IntegralType.cell, fem.IntegralType.exterior_facet)):
        for at in range(code.form_integral_offsets[index], code.form_integral_offsets[index + 1]):
            integral, kernels = code.form_integrals[at], integrals.setdefault(kind, [])
            entities = _facets(regions, code.form_integral_ids[at]).ravel() if index else cells
            used = [i for i in range(len(functions)) if integral.enabled_coefficients[i]]
            address = int(ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            kernels.append(
                (len(kernels), address, entities.astype(np.int32), np.array(used, dtype=np.int8))
            )
    bound = fem.form_cpp_class(np.float64)(
        [space._cpp_object for space in spaces],
        integrals,
        [terminals[function]._cpp_object for function in functions],
        [terminals[constant]._cpp_object for constant in extract_constants(form)],
        False,
        [],
        spaces[0].mesh._cpp_object,
    )
    return fem.Form(bound, code, compiled.code, compiled.module)
