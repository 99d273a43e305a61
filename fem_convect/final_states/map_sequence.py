"""The maps of one state on a sequence of meshes, from which the last one's errors follow."""

import contextlib
import itertools
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.convergence.error_estimates import error_from_changes
from fem_convect.diagnostics.layers import has_maps
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.output.maps import add_errors, write_samples
from fem_convect.output.names import MAPS
from fem_convect.post.maps import NAMES, Atlas
from fem_convect.runs.run import Run
from fem_convect.runtime.ranks import together

# The depths at which the error of temperature is kept.
_DEPTHS = np.linspace(0, 1, 21)
# The maps whose rms is a diagnostic.
_MEASURED = ("geoid", "gravity_anomaly", "topography_top", "topography_bottom")


class MapSequence:
    """Keeps the harmonics of each mesh's maps, on the first rank."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._harmonics: dict[Discretisation, dict[str, Floats]] = {}

    def add(self, model: Model, w: Floats, rate: Floats | None = None) -> dict[str, float]:
        """Take the maps of a solution, if it has any, and return the diagnostics that they give."""
        if not has_maps(model):
            return {}
        comm, numbers = model.comm, {}
        with contextlib.ExitStack() as stack:
            with together(comm):
                file = stack.enter_context(tempfile.TemporaryFile()) if comm.rank == 0 else None
            write_samples(model, file, w, rate)
            if file:
                atlas = Atlas(Path(MAPS), stack.enter_context(zipfile.ZipFile(file)), si=False)
                self._harmonics[model.level], numbers = _harmonics(atlas), _numbers(atlas)
        return dict(comm.bcast(numbers))

    def write_errors(self, meshes: Sequence[Discretisation]) -> dict[str, float]:
        """Add the errors to the maps that were written on the last of these meshes.

        Returns the bounds that they set on the errors of the maps' diagnostics.
        """

        def write() -> dict[str, float]:
            known = [each for each in meshes if each in self._harmonics]
            if len(known) < 2 or known[-1] != meshes[-1]:
                return {}
            found = [self._harmonics[each] for each in known]
            errors = {name: _errors(known, [each[name] for each in found]) for name in found[-1]}
            if self._run.folder:
                add_errors(self._run.folder, errors)
            return {f"rms_{n}": float(np.linalg.norm(errors[n])) for n in _MEASURED if n in errors}

        return self._run.team.first(write)


def _harmonics(atlas: Atlas) -> dict[str, Floats]:
    """Return each map's coefficients, in a stack of one, or for temperature of each depth."""
    names = (name for name in NAMES if not atlas.lack(name))
    depths = {name: _DEPTHS.tolist() if name == "temperature" else [None] for name in names}
    unit = np.sqrt(2 * np.pi if atlas.surface.latitude is None else 4 * np.pi)
    return {n: np.array([atlas.map(n, d).harmonics / unit for d in at]) for n, at in depths.items()}


def _numbers(atlas: Atlas) -> dict[str, float]:
    numbers = {f"rms_{name}": atlas.map(name).rms for name in _MEASURED if not atlas.lack(name)}
    if correlation := atlas.geoid_correlation():
        numbers["geoid_correlation"] = correlation.total
    return numbers


def _errors(meshes: Sequence[Discretisation], stacks: Sequence[Floats]) -> Floats:
    """Return the rms error in each degree of the last of some stacks of maps.

    The usual rule takes the norms of the changes, and gives the whole error. Each degree has the
    share of it that it has of the last change.
    """
    shapes = np.array([each.shape for each in stacks])
    lacking = (shapes.max(axis=0) - shapes).tolist()
    padded = [np.pad(a, [(0, n) for n in more]) for a, more in zip(stacks, lacking, strict=True)]
    order = np.argsort([each.fineness for each in meshes], kind="stable").tolist()

    def apart(one: int, other: int) -> Floats:
        return np.asarray(np.sqrt(np.square(padded[one] - padded[other]).sum(axis=(1, 3))))

    changes = [apart(*pair) for pair in itertools.pairwise(order)]
    sizes, ordered = np.linalg.norm(changes, axis=2), [meshes[index] for index in order]
    factors = [each[-1] and error_from_changes(ordered, each) / each[-1] for each in sizes.T]
    errors = np.array(factors)[:, None] * changes[-1] + apart(-1, order[-1])
    count = stacks[-1].shape[2]
    errors[:, count - 1] = np.linalg.norm(errors[:, count - 1 :], axis=1)  # with all that it lacks
    return np.asarray(errors[:, :count].squeeze())
