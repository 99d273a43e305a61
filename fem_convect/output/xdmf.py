"""Fields as XDMF, on linear sub-cells that carry every node of the elements."""

import functools
from collections.abc import Mapping
from pathlib import Path

from fem_convect.arrays import Floats, Indices
from fem_convect.diagnostics.nodal_fields import Numbering, nodal_fields
from fem_convect.model.model import Model
from fem_convect.output.parallel_hdf5 import new_file, write_rows
from fem_convect.output.record import remove_written
from fem_convect.output.xdmf_text import add_frame, grid, write_single
from fem_convect.runtime.ranks import together
from fem_convect.runtime.timing import timed


class FieldWriter:
    """Writes the fields of one model. Each HDF5 file is whole before any XDMF names it."""

    def __init__(self, model: Model, folder: Path, moves: int = 0) -> None:
        self._model, self._folder = model, folder
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._has_mesh = False
        # Each remeshing starts a new mesh file, since the earlier frames still need the old one.
        self._mesh_file = f"snapshots/mesh{f'-{moves}' * bool(moves)}.h5"

    def _write(self, file: str, arrays: Mapping[str, Floats | Indices]) -> None:
        comm = self._model.comm
        with new_file(comm, self._folder / file) as handle:
            for name, rows in arrays.items():
                self._shapes[name] = (write_rows(comm, handle, name, rows), *rows.shape[1:])

    @functools.cached_property
    def _numbering(self) -> Numbering:
        return Numbering(self._model)

    @timed("output")
    def single(self, name: str, w: Floats, is_mode: bool = False) -> None:
        """Write one state, or one eigenvector, as NAME.xdmf and NAME.h5."""
        self._single(name, nodal_fields(self._model, self._numbering, w, is_mode))

    @timed("output")
    def scalars(self, name: str, tables: Mapping[str, Floats]) -> None:
        """Write scalar fields as NAME.xdmf and NAME.h5, from values on this rank's cells."""
        averaged = self._numbering.averaged
        self._single(name, {key: averaged(each[..., None])[:, 0] for key, each in tables.items()})

    def _single(self, name: str, fields: Mapping[str, Floats]) -> None:
        self._shapes = {}
        if self._model.comm.rank == 0:
            remove_written(self._folder, [f"{name}.xdmf"])
        self._write(f"{name}.h5", {**self._numbering.mesh(), **fields})
        with together(self._model.comm):
            if self._model.comm.rank == 0:
                write_single(self._folder, name, self._model.geometry.cell, self._shapes)

    @timed("output")
    def snapshot(self, index: int, time: float, w: Floats) -> None:
        """Add a frame to snapshots.xdmf, which holds the `index` frames before it."""
        is_first, moves = self._model.comm.rank == 0, self._model.structure.moves_mesh
        if not self._has_mesh:
            with together(self._model.comm):
                if is_first:
                    (self._folder / "snapshots").mkdir(exist_ok=True)
            if not moves:
                self._write(self._mesh_file, self._numbering.mesh())
            self._has_mesh = True
        file = f"snapshots/{index:06}.h5"
        fields = nodal_fields(self._model, self._numbering, w, is_mode=False)
        self._write(file, {**self._numbering.mesh(), **fields} if moves else fields)
        mesh_file = file if moves else self._mesh_file
        frame = grid(self._model.geometry.cell, self._shapes, mesh_file, file, time)
        with together(self._model.comm):
            if is_first:
                add_frame(self._folder, frame)
