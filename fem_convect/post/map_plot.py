"""One map on one pair of axes."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.projections.geo import GeoAxes
from matplotlib.ticker import MaxNLocator

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError
from fem_convect.post.coastlines import read_coastlines

#: A file of lines to draw over maps, if any.
type Coastlines = str | os.PathLike[str] | None

#: Map: its title, and its colours. Those that diverge are centred on zero.
PANELS = {
    "heat_flux_top": ("heat flux at the top", "viridis"),
    "heat_flux_bottom": ("heat flux at the bottom", "viridis"),
    "topography_top": ("topography of the top", "RdBu_r"),
    "topography_bottom": ("topography of the bottom", "RdBu_r"),
    "geoid": ("geoid", "RdBu_r"),
    "gravity_anomaly": ("free-air gravity anomaly", "RdBu_r"),
}


class Drawn(NamedTuple):
    """What is drawn of a map."""

    name: str
    values: Floats
    unit: str
    longitude: Floats
    latitude: Floats | None
    error: float | None


def unit_label(unit: str) -> str:
    """Return a map's unit as a figure gives it."""
    return "K above the surface" if unit == "K" else unit


def plot_map(shown: Drawn, axes: Any, coastlines: Coastlines, options: Mapping[str, Any]) -> Any:
    """Draw a map about longitude 0, with its colour bar, or a ring's as a curve."""
    title, colours = PANELS.get(shown.name, (shown.name, "inferno"))
    if shown.latitude is None and coastlines is not None:
        raise CaseError("an annulus has no coastlines.")
    lines = None if coastlines is None else read_coastlines(coastlines)
    if axes is None:
        import matplotlib.pyplot as plt

        projection = None if shown.latitude is None else "mollweide"
        axes = plt.figure(layout="constrained").add_subplot(projection=projection)
    if shown.latitude is None:
        axes.plot(shown.longitude, shown.values, **options)
        axes.set(xlabel="longitude (degrees)", ylabel=f"{title} ({unit_label(shown.unit)})")
        return axes
    values = np.roll(shown.values, len(shown.longitude) // 2, axis=1)
    longitude = np.linspace(-180, 180, len(shown.longitude) + 1)
    latitude = np.array([-90, *(shown.latitude[1:] + shown.latitude[:-1]) / 2, 90])
    # Corners take the mean of the points around them, so that colours can be blended.
    values = np.pad(np.pad(values, [(0, 0), (1, 1)], "wrap"), [(1, 1), (0, 0)], "edge")
    corners = (values[1:, 1:] + values[1:, :-1] + values[:-1, 1:] + values[:-1, :-1]) / 4
    low, high = values.min(), values.max()
    if colours == "RdBu_r":
        low, high = -max(-low, high), max(-low, high)
    style = {"cmap": colours, "shading": "gouraud", "rasterized": True}
    style |= {} if "norm" in options else {"vmin": low, "vmax": high}
    # Matplotlib's own projections take radians.
    angle = np.pi / 180 if isinstance(axes, GeoAxes) else 1.0
    mesh = axes.pcolormesh(angle * longitude, angle * latitude, corners, **style | dict(options))
    if lines is not None:
        frame = {key: options[key] for key in ("transform",) if key in options}
        axes.plot(*angle * lines.T, color="0.1", linewidth=0.5, **frame)
    if isinstance(axes, GeoAxes):
        axes.set(xticks=np.radians(range(-120, 121, 60)), yticks=np.radians(range(-60, 61, 30)))
        axes.set(xticklabels=[], yticklabels=[])
        axes.grid(color="0.5", alpha=0.4, linewidth=0.5)
    axes.set_title(title)
    label = unit_label(shown.unit) + (
        "" if shown.error is None else f", with an rms error of {shown.error:.2g}"
    )
    bar = axes.figure.colorbar(mesh, ax=axes, location="bottom", shrink=0.7, label=label)
    bar.ax.xaxis.set_major_locator(MaxNLocator(4))
    return axes
