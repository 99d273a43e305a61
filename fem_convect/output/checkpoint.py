"""Checkpoints: all that a run needs to go on, on any number of ranks."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_convect.case.case import from_toml
from fem_convect.errors import CaseError
from fem_convect.material.ramps import Ramp
from fem_convect.mesh.geometry import Discretisation, Seam, block
from fem_convect.mesh.shapes import geometry_of
from fem_convect.mesh.unstructured import Unstructured
from fem_convect.model.state import Particles, State
from fem_convect.output import meshes
from fem_convect.output.checksums import DAMAGE, are_whole, write_sealed
from fem_convect.output.hdf5_reader import check_readable, opened
from fem_convect.output.names import CHECKPOINTS
from fem_convect.output.parallel_hdf5 import new_file
from fem_convect.output.record import remove_written
from fem_convect.runtime.ranks import together
from fem_convect.runtime.timing import timed

# What each version adds. 2: a mesh that came from a file is carried, and not its digest alone.
# 3: split steps, and a level with its own grading. 4: checksums in the header, in place of HDF5's
# on each chunk. 5: compositions, particles, and a level's interfaces. 6: its seams and roughness.
# 7: each particle's cell, a level's ramps, and the note of what a start handed on.
# 8: the notes of a user's edits and updated settings, and the displacements of a moved mesh.
# 9: the note of the tracers, and steps that solve for several compositions together.
# 10: further fields among the compositions, as a free surface's height, and a level's cuts.
FORMAT_VERSION = 10

#: Whether each checkpoint that has been looked at is sound.
type Verdicts = Mapping[Path, bool]


@dataclass(frozen=True)
class Progress:
    """Where a run is. `times` are those of its latest states, newest first.

    `first_row` of the series is the first on this mesh. A run that only looks for the regime has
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
        """Whether the run only looks for the regime."""
        return self.search is not None


@dataclass(frozen=True)
class Checkpoint:
    """The states at the times of `progress`. Those of a stepper's memory follow them."""

    states: list[State]
    progress: Progress
    #: The case file of the run that wrote it, if it was read from a folder.
    settings: str = ""


@timed("output")
def write(
    comm: MPI.Intracomm, folder: Path, checkpoint: Checkpoint, settings: str, law: str
) -> None:
    """Write a checkpoint, and keep the one before it."""
    latest, previous = (folder / name for name in CHECKPOINTS)
    geometry = checkpoint.states[0].geometry
    mesh = geometry.mesh if isinstance(geometry, Unstructured) else None
    header: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "case": settings,
        "law": law,
        "states": len(checkpoint.states),
        "mesh": mesh.digest if mesh else "",
        "level": asdict(checkpoint.states[0].level),
        "progress": asdict(checkpoint.progress),
    }
    arrays = {f"state-{index}": state.table for index, state in enumerate(checkpoint.states)}
    for index, state in enumerate(checkpoint.states):
        if state.displacements is not None:
            arrays[f"displacements-{index}"] = state.displacements
    header["compositions"] = checkpoint.states[0].compositions
    if particles := checkpoint.states[0].particles:
        header["particles"], arrays["particles"] = particles
    if mesh:
        arrays |= meshes.share_of(mesh, comm.rank, comm.size)
        header["carried_mesh"] = meshes.described(mesh)
    with new_file(comm, latest, previous) as file:
        header["seals"] = {name: write_sealed(comm, file, name, arrays[name]) for name in arrays}
        if comm.rank == 0:
            text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
            file.hdf5.create_dataset("header", data=text, fletcher32=True)


def _header(path: Path) -> dict[str, Any] | None:
    with contextlib.suppress(*DAMAGE), opened(path) as file:
        header = json.loads(file["header"][:].tobytes())
        return dict(header) if "format_version" in header else None
    return None


def newest_header(folder: Path) -> dict[str, Any] | None:
    """The header of a folder's newest checkpoint that has one, whose states are not verified."""
    return next(filter(None, (_header(folder / name) for name in CHECKPOINTS)), None)


def _has_whole_chunks(path: Path, header: dict[str, Any]) -> bool:
    """Check a checkpoint of format 1, 2 or 3, which has HDF5's own checksums."""
    with contextlib.suppress(*DAMAGE), opened(path) as file:
        names = [f"state-{index}" for index in range(header["states"])]
        names += meshes.DATASETS if "carried_mesh" in header else ()
        # A damaged index would otherwise read as zeros.
        return all(
            dataset.fletcher32 and all(dataset[chunk].any() for chunk in dataset.iter_chunks())
            for dataset in (file[name] for name in names)
        )
    return False


def _is_sound(comm: MPI.Intracomm, path: Path) -> bool:
    header = comm.bcast(None if comm.rank else _header(path))
    if not header or header["format_version"] not in range(1, FORMAT_VERSION + 1):
        return False
    if "seals" in header:
        return are_whole(comm, path, header["seals"])
    return bool(comm.bcast(comm.rank == 0 and _has_whole_chunks(path, header)))


def verify(comm: MPI.Intracomm, folder: Path) -> Verdicts:
    """Check a folder's checkpoints, down to the newest sound one. The ranks divide the reading.

    One that the system will not let be read is not judged: every rank raises that OSError.
    """
    verdicts = {}
    for path in (folder / name for name in CHECKPOINTS):
        verdicts[path] = _is_sound(comm, path)
        if not verdicts[path] and comm.bcast(path.exists()):
            with together(comm):
                if comm.rank == 0:
                    check_readable(path)
            verdicts[path] = _is_sound(comm, path)  # the system's failure may have passed
        if verdicts[path]:
            break
    return verdicts


def find(folder: Path, verdicts: Verdicts | None = None) -> tuple[Path, dict[str, Any]] | None:
    """The newest checkpoint whose checksums hold, and its header.

    Without the folder's `verdicts`, this rank checks them alone.
    """
    found = None
    for path, is_sound in (verdicts or verify(MPI.COMM_SELF, folder)).items():
        if header := _header(path):
            if header["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise CaseError(f"{path} is of a later format. Upgrade fem-convect.")
            found = (path, header) if is_sound else None
    if not found and any((folder / name).exists() for name in CHECKPOINTS):
        raise CaseError(f"every checkpoint in {folder} is damaged. Start again with --overwrite.")
    return found


def level_of(header: dict[str, Any]) -> Discretisation:
    """Return the discretisation on which a checkpoint was written."""
    lists = {key: tuple(header["level"].get(key, ())) for key in ("cells", "interfaces")}
    lists["seams"] = tuple(Seam(*each) for each in header["level"].get("seams", ()))
    lists["ramps"] = tuple(map(Ramp, header["level"].get("ramps", ())))
    lists["cuts"] = tuple(map(tuple, header["level"].get("cuts", ())))
    return Discretisation(**header["level"] | lists)


def read(comm: MPI.Intracomm, path: Path, header: dict[str, Any]) -> Checkpoint:
    """Read a checkpoint that `find` gave. Each rank reads its own block of cells."""
    # As text, since a NaN equals nothing.
    is_seen = comm.allgather(json.dumps(_header(path)) == json.dumps(header))
    if not all(is_seen):
        raise CaseError(
            f"rank {is_seen.index(False)} cannot read {path}, or finds another file there. Put "
            "the folder on a file system that all ranks share."
        )
    level, progress = level_of(header), Progress(**header["progress"])
    if not header["mesh"]:
        geometry = geometry_of(from_toml(header["case"], str(path), is_for_mesh=True))
    elif mesh := meshes.mesh_of(path, header):
        geometry = Unstructured(mesh)
    else:  # enough for a start; a resume has already been refused
        state = meshes.state_in_fields(comm, path.parent, header)
        return Checkpoint([state], progress, header["case"])
    mine = block(geometry.cell_count(level), comm.rank, comm.size)
    rows = slice(mine[0], mine[-1] + 1) if len(mine) else slice(0)
    with opened(path) as file:
        tables = [file[f"state-{index}"][rows] for index in range(header["states"])]
        names = tuple(header.get("compositions", ()))
        states = [State(geometry, level, table, comm.size, names) for table in tables]
        for index, state in enumerate(states):
            if (name := f"displacements-{index}") in file:
                states[index] = replace(state, displacements=file[name][rows])
        if carried := tuple(header.get("particles", ())):
            first, last = (len(file["particles"]) * (comm.rank + i) // comm.size for i in (0, 1))
            particles = Particles(carried, file["particles"][first:last])
            states[0] = replace(states[0], particles=particles)
    return Checkpoint(states, progress, header["case"])


def discard(folder: Path) -> None:
    """Remove the checkpoints of a run that is given up."""
    remove_written(folder, [name for name in reversed(CHECKPOINTS) if (folder / name).exists()])
