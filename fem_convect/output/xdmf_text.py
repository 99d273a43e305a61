"""The XML that describes fields in HDF5 files: one state, or a series of snapshots."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from fem_convect.output.atomic import naming
from fem_convect.output.folder import write_text
from fem_convect.output.names import SNAPSHOTS
from fem_convect.output.record import remove_written

#: The shape of each dataset, by name. `points` and `cells` are the mesh; the rest are fields.
type Shapes = Mapping[str, tuple[int, ...]]

# What begins each frame of a series, and what follows the last.
_FRAME = '<Grid Name="fields"'
_ENDING = b"</Grid>\n</Domain>\n</Xdmf>\n"


def _item(file: str, name: str, shape: Sequence[int], kind: str = "Float") -> str:
    return (
        f'<DataItem Format="HDF" DataType="{kind}" Precision="8" '
        f'Dimensions="{" ".join(map(str, shape))}">{file}:/{name}</DataItem>'
    )


def _document(body: str) -> str:
    return f'<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n{body}</Domain>\n</Xdmf>\n'


def grid(cell: str, shapes: Shapes, mesh_file: str, field_file: str, time: float | None) -> str:
    """The XML of one frame, whose mesh and fields are in these HDF5 files."""
    lines = [
        '<Grid Name="fields" GridType="Uniform">',
        *([] if time is None else [f'<Time Value="{time:.12g}"/>']),
        f'<Topology TopologyType="{cell.title()}" NumberOfElements="{shapes["cells"][0]}">'
        f"{_item(mesh_file, 'cells', shapes['cells'], 'Int')}</Topology>",
        f'<Geometry GeometryType="{"XYZ"[: shapes["points"][1]]}">'
        f"{_item(mesh_file, 'points', shapes['points'])}</Geometry>",
        *(
            f'<Attribute Name="{name}" AttributeType="{"Vector" if shape[1:] else "Scalar"}" '
            f'Center="Node">{_item(field_file, name, shape)}</Attribute>'
            for name, shape in shapes.items()
            if name not in ("points", "cells")
        ),
    ]
    return "\n".join([*lines, "</Grid>\n"])


def write_single(folder: Path, name: str, cell: str, shapes: Shapes) -> None:
    """Write NAME.xdmf, for the mesh and fields in NAME.h5."""
    # pyvista needs a grid to have a time, and meshio refuses one that does. So the grid
    # holds a copy with a time, to which VTK follows the reference and meshio does not.
    plain, timed = (grid(cell, shapes, f"{name}.h5", f"{name}.h5", time) for time in (None, 0.0))
    opening, _, body = plain.partition(">\n")
    text = _document(
        f'{opening} Reference="/Xdmf/Domain/Grid/Information/Grid">\n'
        f'<Information Name="timed" Value="">&lt;none/&gt;\n{timed}</Information>\n{body}'
    )
    write_text(folder / f"{name}.xdmf", text)


def _series(frames: Sequence[str]) -> str:
    opening = '<Grid Name="snapshots" GridType="Collection" CollectionType="Temporal">\n'
    return _document(opening + "".join(frames) + "</Grid>\n")


def frames_of(text: str) -> list[str]:
    """The whole frames of a series. A kill or a running job may leave a part of the last."""
    parts = (part.partition("</Grid>") for part in text.split(_FRAME)[1:])
    return [f"{_FRAME}{body}</Grid>\n" for body, closing, _ in parts if closing]


def _is_series(path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), path.open("rb", 0) as file:
        file.seek(max(0, path.stat().st_size - len(_ENDING)))
        return file.read() == _ENDING
    return False


def add_frame(folder: Path, frame: str) -> None:
    """Enter a frame at the end of snapshots.xdmf, in one write. A full disk leaves it as it was."""
    if not _is_series(path := folder / SNAPSHOTS):
        write_text(path, _series([frame]))
        return
    with naming(path), path.open("r+b", 0) as file:
        end, rest = file.seek(-len(_ENDING), os.SEEK_END), frame.encode() + _ENDING
        try:
            while rest:
                rest = rest[file.write(rest) :]
            os.fsync(file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                os.pwrite(file.fileno(), _ENDING, end)
                file.truncate(end + len(_ENDING))
            raise


def keep_snapshots(folder: Path, count: int) -> None:
    """Drop the frames after the first `count`, which a resumed run will write again."""
    text = path.read_text("utf-8", "replace") if (path := folder / SNAPSHOTS).is_file() else ""
    if frames := frames_of(text)[:count]:  # a new file, so that no hard-linked backup grows too
        write_text(path, _series(frames))
    found = (re.fullmatch(r"(\d{6,})\.h5(\.partial)?", p.name) for p in folder.glob("snapshots/*"))
    later = {f"snapshots/{each[1]}.h5" for each in found if each and int(each[1]) >= count}
    remove_written(folder, [SNAPSHOTS] * bool(text and not frames) + sorted(later))
