"""One field, drawn on one pair of axes."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.tri import LinearTriInterpolator, Triangulation

from fem_convect.arrays import Floats
from fem_convect.post.readers import Frame
from fem_convect.post.views import render

#: Field: its label, its colours, whether its scale is logarithmic, and its column in profiles.csv.
PANELS = {
    "temperature": ("temperature", "inferno", False, "temperature"),
    "viscosity": ("viscosity", "viridis", True, "viscosity"),
    "velocity": ("speed", "cividis", False, "rms_velocity"),
    "stress": ("stress", "magma", True, "stress"),
}
# Streamlines: their grid's points each way, the speed below which there is no flow, and the part of
# the greatest below which none is drawn.
_GRID, _STILL, _SLOW = 160, 1e-6, 0.005


def panel(name: str) -> tuple[str, str, bool, str]:
    """A field's entry in PANELS. A field that has none there is taken for a composition."""
    return PANELS.get(name, (name, "YlGnBu", False, name))


def values_of(frame: Frame, name: str) -> Floats:
    """The values of a field at the nodes, or the magnitudes of a vector field."""
    field = frame.fields[name]
    return np.linalg.norm(field, axis=1) if field.ndim == 2 else field


def scale_of(name: str, values: list[Floats]) -> Normalize:
    """A colour scale that covers all these values of a field."""
    low, high = min(v.min() for v in values), max(v.max() for v in values)
    if panel(name)[2] and high > 0:
        low = max(low, high * (1e-12 if name == "viscosity" else 1e-4))
        return LogNorm(low, high) if high > 1.01 * low else LogNorm(high / 10, high * 10)
    return Normalize(low, max(high, low + 1e-6))


def _streamlines(axes: Any, mesh: Triangulation, velocity: Floats) -> None:
    """Draw streamlines, as thick as the flow is fast. Rock that is almost at rest has none."""
    if not (fastest := np.linalg.norm(velocity, axis=1).max()) > _STILL:
        return
    x, y = (np.linspace(each.min(), each.max(), _GRID + 2)[1:-1] for each in (mesh.x, mesh.y))
    try:
        u, v = (LinearTriInterpolator(mesh, each)(*np.meshgrid(x, y)) for each in velocity.T[:2])
    except RuntimeError:  # the cells of a mesh file may overlap along a seam
        return
    speed, shape = np.ma.filled(np.hypot(u, v), 0) / fastest, np.ptp(x) / np.ptp(y)
    u, v = (np.ma.masked_where(speed < _SLOW, each) for each in (u, v))
    density = 0.7 * np.sqrt([min(shape, 8), min(1 / shape, 8)])
    style = {"color": "deepskyblue", "arrowsize": 0.7, "linewidth": 0.2 + 0.8 * speed}
    axes.streamplot(x, y, u, v, density=density, **style)


def draw_field(
    axes: Any,
    frame: Frame,
    name: str,
    scale: Normalize,
    is_signed: bool = False,
    has_flow: bool = False,
) -> Any:
    """Draw a 2-D field, or a rendering of a 3-D one, and return what its colour bar needs."""
    from matplotlib.cm import ScalarMappable

    colours = "RdBu_r" if is_signed else panel(name)[1]
    values = np.clip(values_of(frame, name), scale.vmin, scale.vmax)
    if frame.points.shape[1] == 3:
        surfaces = {"temperature": "hot and cold"}.get(name, "" if name in PANELS else "middle")
        axes.imshow(
            render(frame, np.asarray(scale(values)), colours, "" if is_signed else surfaces)
        )
        axes.set_axis_off()
    else:
        cells = frame.cells
        triangles = cells if cells.shape[1] == 3 else np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
        mesh = Triangulation(frame.points[:, 0], frame.points[:, 1], triangles)
        ends = np.linspace(-1e-9, 1 + 1e-9, 65)
        filled = axes.tricontourf(mesh, np.asarray(scale(values)), levels=ends, cmap=colours)
        filled.set_rasterized(True)  # in a PDF, the seams between bands would show
        if has_flow:
            _streamlines(axes, mesh, frame.fields["velocity"])
        axes.set(aspect="equal", xlabel="x", ylabel="y")
    return ScalarMappable(scale, colours)
