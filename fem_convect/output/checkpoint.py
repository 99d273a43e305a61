"""Checkpoints: all that a march needs to go on, on any number of ranks."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from fem_convect.case.case import from_toml
from fem_convect.errors import CaseError
from fem_convect.model.geometry import Level, block
from fem_convect.model.shapes import geometry_of
from fem_convect.model.state import State
from fem_convect.model.unstructured import Unstructured
from fem_convect.output import meshes
from fem_convect.output.folder import CHECKPOINTS
from fem_convect.output.streaming import new_file, write_rows
from fem_convect.timing import timed

# Version 3 may hold split steps and a level with its own grading. From version 2 on, a mesh that
# came from a file is carried, where version 1 has only its digest.
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Progress:
    """Where a march is. `times` are those of its latest states, newest first.

    `first_row` of the series is the first on this mesh. A march that only looks for the regime has
    its own step tolerance, `search`, and `solved` marks a steady state that Newton's method gave.
    """

    times: list[float]
    order: int = 1
    step: float | None = None
    rows: int = 0
    first_row: int = 0
    snapshots: int = 0
    search: float | None = None
    solved: bool = False
    overshoot: float = 0.0
    stepper: dict[str, float] | None = None
    #: What else the study that wrote it needs in order to go on.
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def preliminary(self) -> bool:
        """Whether the march only looks for the regime."""
        return self.search is not None


@dataclass(frozen=True)
class Checkpoint:
    """The states at the times of `progress`. Those of a stepper's memory follow them."""

    states: list[State]
    progress: Progress


@timed("output")
def write(
    comm: MPI.Intracomm, folder: Path, checkpoint: Checkpoint, settings: str, law: str
) -> None:
    """Write a checkpoint, and keep the one before it."""
    latest, previous = (folder / name for name in CHECKPOINTS)
    geometry = checkpoint.states[0].geometry
    mesh = geometry.mesh if isinstance(geometry, Unstructured) else None
    header = {
        "format_version": FORMAT_VERSION,
        "case": settings,
        "law": law,
        "states": len(checkpoint.states),
        "mesh": mesh.digest if mesh else "",
        "level": asdict(checkpoint.states[0].level),
        "progress": asdict(checkpoint.progress),
    }
    with new_file(comm, latest, previous) as file:
        for index, state in enumerate(checkpoint.states):
            write_rows(comm, file, f"state-{index}", state.table, checksum=True)
        if comm.rank == 0:
            if mesh:
                header["carried_mesh"] = meshes.embed(file, mesh)
            text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
            file.create_dataset("header", data=text, fletcher32=True)


def _readable(folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    for path in (folder / name for name in CHECKPOINTS):
        try:
            with h5py.File(path, "r", locking=False) as file:
                header = json.loads(file["header"][:].tobytes())
                if header["format_version"] not in range(1, FORMAT_VERSION + 1):
                    raise CaseError(f"{path} is of a later format. Upgrade fem-convect.")
                names = [f"state-{index}" for index in range(header["states"])]
                names += meshes.DATASETS if "carried_mesh" in header else ()
                for dataset in (file[name] for name in names):
                    # A damaged index would otherwise read as zeros.
                    if not dataset.fletcher32 or not all(
                        dataset[chunk].any() for chunk in dataset.iter_chunks()
                    ):
                        raise OSError
        except CaseError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError):
            continue
        yield path, header


def find(folder: Path) -> tuple[Path, dict[str, Any]] | None:
    """The newest checkpoint whose checksums hold, and its header."""
    found = next(_readable(folder), None)
    if not found and any((folder / name).exists() for name in CHECKPOINTS):
        raise CaseError(f"every checkpoint in {folder} is damaged. Start again with --overwrite.")
    return found


def level_of(header: dict[str, Any]) -> Level:
    """The level on which a checkpoint was written."""
    return Level(**header["level"] | {"cells": tuple(header["level"]["cells"])})


def read(comm: MPI.Intracomm, path: Path, header: dict[str, Any]) -> Checkpoint:
    """Read a checkpoint that `find` gave. Each rank reads its own block of cells."""
    level, progress = level_of(header), Progress(**header["progress"])
    if not header["mesh"]:
        geometry = geometry_of(from_toml(header["case"], str(path), ["domain", "mesh"]))
    elif mesh := meshes.mesh_of(path, header):
        geometry = Unstructured(mesh)
    else:  # enough for a start; a resume has already been refused
        return Checkpoint([meshes.state_in_fields(comm, path.parent, header)], progress)
    mine = block(geometry.cell_count(level), comm.rank, comm.size)
    rows = slice(mine[0], mine[-1] + 1) if len(mine) else slice(0)
    with h5py.File(path, "r", locking=False) as file:
        tables = [file[f"state-{index}"][rows] for index in range(header["states"])]
    return Checkpoint([State(geometry, level, table, comm.size) for table in tables], progress)


def discard(folder: Path) -> None:
    """Remove the checkpoints of a march that is given up."""
    for name in reversed(CHECKPOINTS):
        (folder / name).unlink(missing_ok=True)
