"""Compiled code is right under any compiler and flags, or the compiler is refused."""

import math
import os
import shutil
import sys
import tempfile

import numpy as np
import pytest
import ufl
from building import model_of, plain
from dolfinx import fem
from petsc4py import PETSc

from fem_convect.assembly import cache, compilation, compiler
from fem_convect.assembly.kernels import source
from fem_convect.errors import MachineError
from fem_convect.runtime import builds

# The system's own is the last on the PATH. Before version 13, gcc links code for fast math into a
# library, which changes the whole process.
SYSTEMS = shutil.which("cc", path=os.pathsep.join(reversed(os.get_exec_path())))
COMPILERS = sorted({SYSTEMS, *filter(None, map(shutil.which, ("cc", "clang")))})
EXPONENTIAL = source._HEAD + "\nvoid apply(Unaligned *values) { *values = exponential(*values); }"


@pytest.fixture(scope="module")
def model():
    return model_of(plain(), 1)


@pytest.fixture
def cold(model, tmp_path, monkeypatch):
    """An empty cache, and no flags of the user's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compilation, "_KEPT", {})
    monkeypatch.setattr(compiler, "_TRUSTED", set())
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp(dir=tmp_path))
    for name in ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED"):
        monkeypatch.delenv(name, raising=False)
    return cache.folder()


def by_ffcx(model, expression, x):
    """The value of a function of the coordinate x, on a mesh of one unit square."""
    mesh = model.grid.mesh
    value = expression(ufl.SpatialCoordinate(mesh)[0])
    compiled = compilation.compile_expression(value, np.array([[x, x]]))
    return compiled.eval(mesh, np.zeros(1, np.int32)).item()


def compile_kernel(model):
    """The library of the kernel that integrates exp(x) over each cell, times a test function."""
    mesh = model.grid.mesh
    test = ufl.TestFunction(fem.functionspace(mesh, ("Q", 1)))
    form = ufl.exp(ufl.SpatialCoordinate(mesh)[0]) * test * ufl.dx(degree=4)
    return compilation.compile_kernels(form, source.Kind.VECTOR, True, {})


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def keeps_tiny_numbers():
    return (np.float64(sys.float_info.min) / 2).view(np.int64) == 2**51


@pytest.mark.parametrize("name", COMPILERS)
@pytest.mark.parametrize("flags", ["-ffast-math", "-Ofast -funsafe-math-optimizations"])
def test_the_kernels_exponential_is_exact_under_fast_math(name, flags, model, cold, monkeypatch):
    monkeypatch.setenv("CC", f"{name} {flags}")
    monkeypatch.setattr(source, "source_of", lambda *arguments: EXPONENTIAL)
    exponents = [-700.0, -0.3, 0.336, 30.0]
    values = np.array(exponents)
    compile_kernel(model).apply(values.ctypes)
    assert values == pytest.approx([*map(math.exp, exponents)], rel=1e-15, abs=0)
    assert keeps_tiny_numbers()


@pytest.mark.parametrize("variable", ["CFLAGS", "LDFLAGS"])
def test_ffcx_sees_a_nan_and_leaves_the_processor_alone(variable, model, cold, monkeypatch):
    monkeypatch.setenv("CC", SYSTEMS)
    monkeypatch.setenv(variable, "-Ofast -ffast-math")

    def is_a_number(x):
        root = ufl.sqrt(x - 2)
        return ufl.conditional(ufl.eq(root, root), 1.0, 0.0)

    assert by_ffcx(model, is_a_number, 0.5) == 0
    assert keeps_tiny_numbers()
    assert "CPPFLAGS" not in os.environ


@pytest.mark.parametrize(
    ("last_flags", "fault"),
    [
        ("-ffast-math", "reorders sums"),
        ("-ffinite-math-only", "no value is infinite or NaN"),
        ("-freciprocal-math", "does not divide exactly"),
        ("-fshort-enums", "lays out structures"),
    ],
)
def test_a_compiler_that_overrules_our_flags_is_refused(
    last_flags, fault, model, cold, tmp_path, monkeypatch
):
    monkeypatch.setenv("CC", script(tmp_path / "wrapper", f'exec cc "$@" {last_flags}'))
    with pytest.raises(MachineError, match=f"wrapper is refused: .*{fault}"):
        compile_kernel(model)
    with pytest.raises(MachineError, match=fault):
        by_ffcx(model, ufl.exp, 0.5)
    assert not list(cold.glob("*.so"))
    assert keeps_tiny_numbers()


def test_a_refusal_names_the_flags(model, cold, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-fpack-struct")
    with pytest.raises(MachineError, match="with CFLAGS='-fpack-struct' is refused"):
        by_ffcx(model, ufl.exp, 0.5)


@pytest.mark.parametrize("make", [compile_kernel, lambda model: by_ffcx(model, ufl.exp, 0.5)])
def test_the_cache_tells_compilers_and_flags_apart(make, model, cold, tmp_path, monkeypatch):
    def libraries():
        make(model)
        return len(list(cold.glob("*.so")))

    monkeypatch.setenv("CC", script(tmp_path / "wrapper", 'exec cc "$@"'))
    assert [libraries(), libraries()] == [1, 1]
    monkeypatch.setenv("CFLAGS", "-O1")
    assert libraries() == 2
    script(tmp_path / "wrapper", 'exec cc -w "$@"')  # a new version under the old name
    assert libraries() == 3


@pytest.mark.parametrize(
    ("scalar", "words"), [(np.complex128, "complex numbers"), (np.float32, "float32")]
)
def test_a_petsc_for_other_numbers_is_refused_by_name(scalar, words, monkeypatch):
    builds.check_fenicsx()
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(MachineError, match=f"PETSc is built for .*{words}"):
        builds.check_fenicsx()


def test_a_missing_dolfinx_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    with pytest.raises(MachineError, match="dolfinx is not installed"):
        builds.check_fenicsx()
