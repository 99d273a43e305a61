"""The XML that describes fields in HDF5 files: one state, or a series of snapshots."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from fem_convect.output.folder import write_text

#: That of each dataset, by name. `points` and `cells` are the mesh, and the rest are fields.
type Shapes = Mapping[str, tuple[int, ...]]


def _item(file: str, name: str, shape: Sequence[int], kind: str = "Float") -> str:
    return (
        f'<DataItem Format="HDF" DataType="{kind}" Precision="8" '
        f'Dimensions="{" ".join(map(str, shape))}">{file}:/{name}</DataItem>'
    )


def _document(body: str) -> str:
    return f'<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n{body}</Domain>\n</Xdmf>\n'


def grid(cell: str, shapes: Shapes, mesh_file: str, field_file: str, time: float | None) -> str:
    """One frame."""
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
    """NAME.xdmf, for the mesh and fields in NAME.h5."""
    # pyvista needs a grid to have a time, and meshio refuses one that does. So the grid
    # holds a copy with a time, to which VTK follows the reference and meshio does not.
    plain, timed = (grid(cell, shapes, f"{name}.h5", f"{name}.h5", time) for time in (None, 0.0))
    opening, _, body = plain.partition(">\n")
    text = _document(
        f'{opening} Reference="/Xdmf/Domain/Grid/Information/Grid">\n'
        f'<Information Name="timed" Value="">&lt;none/&gt;\n{timed}</Information>\n{body}'
    )
    write_text(folder / f"{name}.xdmf", text)


def frames_in(folder: Path) -> list[str]:
    """Those of snapshots.xdmf."""
    path, opening = folder / "snapshots.xdmf", '<Grid Name="fields"'
    parts = path.read_text("utf-8").split(opening)[1:] if path.exists() else []
    return [opening + part[: part.index("</Grid>")] + "</Grid>\n" for part in parts]


def write_frames(folder: Path, frames: list[str]) -> None:
    """Write snapshots.xdmf."""
    opening = '<Grid Name="snapshots" GridType="Collection" CollectionType="Temporal">\n'
    write_text(folder / "snapshots.xdmf", _document(opening + "".join(frames) + "</Grid>\n"))


def keep_snapshots(folder: Path, count: int) -> None:
    """Drop the frames after the first `count`, which a resumed run will write again."""
    if frames := frames_in(folder)[:count]:
        write_frames(folder, frames)
    else:
        (folder / "snapshots.xdmf").unlink(missing_ok=True)
    for path in (folder / "snapshots").glob("[0-9][0-9][0-9][0-9][0-9][0-9].h5*"):
        if int(path.name.split(".")[0]) >= count:
            path.unlink()
