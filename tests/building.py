"""Short ways to a model, a solution and the command line, shared by the tests."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

import fem_convect
from fem_convect.case.case import from_toml
from fem_convect.errors import Interrupted
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.model import Model
from fem_convect.model.surroundings import surround
from fem_convect.runtime import interrupts

MPIRUN = str(path) if (path := Path(sys.executable).with_name("mpirun")).exists() else "mpirun"


def plain(settings=None):
    """The case with no base: a free-slip unit box at Ra 1e4."""
    return from_toml("", "plain").with_settings(settings or {})


def model_of(case, resolution):
    level = geometry_of(case).level(resolution, case["mesh.degree"])
    return surround(Model(case, level, MPI.COMM_SELF))


def jacobian(model, w):
    """The whole of F′(w)."""
    model.linearise(w)
    return model.matrix(
        model.equations.jacobian(), *[model.layout.subspace(model.structure.whole)] * 2
    )


def solve(case, folder, settings=None, **options):
    case = fem_convect.load(case) if isinstance(case, str | Path) else case
    return fem_convect.run(case.with_settings(settings or {}), folder, quiet=True, **options)


def l2_error(model, w, exact):
    """`exact` maps the position and the solution's parts to a difference."""
    model.load(w)
    difference = exact(ufl.SpatialCoordinate(model.grid.mesh), model._w)
    measure = ufl.dx(degree=2 * model.level.degree + 3)
    return np.sqrt(fem.assemble_scalar(fem.form(ufl.inner(difference, difference) * measure)))


def mpirun(ranks):
    """Two ranks go before the other worker, where that is allowed. They spin while they wait, so
    on two busy cores they would take three times as long."""
    priority = ["nice", "-n", "-15"] if ranks == 2 and os.geteuid() == 0 else []
    return [*priority, MPIRUN, "-n", str(ranks)]


def command(*words, ranks=1):
    launcher = mpirun(ranks) if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "fem_convect", *map(str, words)]


def sets(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def cli(*words, ranks=1, cwd=None):
    return subprocess.run(
        command(*words, ranks=ranks), capture_output=True, text=True, timeout=600, cwd=cwd
    )


def summary_of(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def stop_once_after(monkeypatch, count):
    """Interrupt a run when it has passed so many chances to stop."""
    calls = iter(range(1000))

    def stop(comm, can_save=False):
        if next(calls) == count:
            raise Interrupted(2)

    monkeypatch.setattr(interrupts, "stop_if_asked", stop)
