"""The figures of a shell or an annulus: its maps, their spectra, and an observed geoid."""

from collections.abc import Callable

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError
from fem_convect.post.figure_style import PAGE, Picture, colour_of, legend, letter
from fem_convect.post.map import Map
from fem_convect.post.map_plot import PANELS, Coastlines, unit_label
from fem_convect.post.maps import Atlas

_DEPTHS = (0.1, 0.5, 0.9)
# A spectrum is drawn down to this part of its peak, and at least up to this degree.
_FAINTEST, _LEAST_DEGREE = 1e-4, 16
# The samples have single precision, so a part of the mean square below this is rounding.
_ROUNDING = 1e-14


def _boundary_maps(atlas: Atlas) -> dict[str, Map]:
    return {name: atlas.map(name) for name in PANELS if not atlas.lack(name)}


def _globes(atlas: Atlas, coastlines: Coastlines) -> Figure:
    panels = {n: atlas.map("temperature", depth) for n, depth in enumerate(_DEPTHS, 1)}
    places = dict(zip(PANELS, (4, 5, 7, 8, 9, 6), strict=True))
    panels |= {places[name]: shown for name, shown in _boundary_maps(atlas).items()}
    rows = 3 if places["topography_top"] in panels else 2
    figure = Picture(figsize=(1.25 * PAGE, 2.45 * rows), layout="constrained")
    for place, shown in sorted(panels.items()):
        axes = figure.add_subplot(rows, 3, place, projection="mollweide")
        shown.plot(axes, coastlines=coastlines)
        if shown.name == "temperature":
            axes.set_title(f"temperature at depth {_DEPTHS[place - 1]} D")
    letter(axes for axes in figure.axes if axes.name == "mollweide")
    return figure


def _rings(atlas: Atlas) -> Figure:
    rows = {"temperature": {f"depth {d} D": atlas.map("temperature", d) for d in _DEPTHS}}
    for name, shown in _boundary_maps(atlas).items():
        boundary = "bottom" if name.endswith("bottom") else "top"
        quantity = name.removesuffix(f"_{boundary}")
        rows.setdefault(quantity.replace("_", " "), {})[boundary] = shown
    figure = Picture(figsize=(PAGE, 1.8 * len(rows) + 0.6), layout="constrained")
    for axes, (quantity, lines) in zip(
        figure.subplots(len(rows), sharex=True), rows.items(), strict=True
    ):
        for index, (label, shown) in enumerate(lines.items()):
            axes.plot(shown.longitude, shown.values, label=label, color=colour_of(index))
        axes.set(ylabel=f"{quantity}\n({unit_label(shown.unit)})")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
        axes.grid(alpha=0.3)
    axes.set(xlabel="longitude (degrees)", xlim=(0, shown.longitude[[0, -1]].sum()))
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
    letter(figure.axes)
    return figure


def _maps(atlas: Atlas, coastlines: Coastlines = None) -> Figure:
    """Draw temperature at three depths, and the heat flux, topography and geoid."""
    if atlas.surface.latitude is None and coastlines is not None:
        raise CaseError("an annulus has no coastlines.")
    figure = _rings(atlas) if atlas.surface.latitude is None else _globes(atlas, coastlines)
    kind = "include" if atlas.has_self_gravitation else "have no"
    lack = atlas.lack("geoid")
    note = lack[:1].upper() + lack[1:] or f"The topographies and the geoid {kind} self-gravitation."
    figure.supxlabel(note, fontsize="small", wrap=True)
    return figure


def _edges(centres: Floats, low: float, high: float) -> Floats:
    return np.array([low, *(centres[1:] + centres[:-1]) / 2, high])


def _spectrum(atlas: Atlas) -> Figure:
    """Draw temperature's power by degree and depth, beside the spectra of the surface maps."""
    depths = np.linspace(0, 1, 101)
    layers = (atlas.map("temperature", depth).spectrum for depth in depths)
    power, degrees = np.array(list(layers)), atlas.surface.degrees
    peak = max(power[:, 1:].max(), _ROUNDING * power.max() / _FAINTEST)
    seen = degrees[(power > _FAINTEST * peak).any(axis=0)]
    shown = slice(1, max(4, int(np.sum(degrees <= seen.max(initial=_LEAST_DEGREE)))))
    degrees, half = degrees[shown], degrees[1] / 2
    label = "Fourier order" if atlas.surface.latitude is None else "harmonic degree"

    figure = Picture(figsize=(PAGE, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.25, 1], sharex=True)
    mesh = left.pcolormesh(
        _edges(degrees, half, degrees[-1] + half),
        _edges(depths, 0, 1),
        np.maximum(power[:, shown], _FAINTEST * peak),
        norm=LogNorm(_FAINTEST * peak, peak),
        cmap="magma",
        rasterized=True,
    )
    unit = atlas.map("temperature", 0).unit
    figure.colorbar(mesh, ax=left, label=f"power of temperature ({unit}²)", pad=0.03)
    left.set(xlabel=label, ylabel="depth / D", ylim=(1, 0))
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    boundaries = _boundary_maps(atlas)
    for name, marker in (("heat_flux_top", "o"), ("topography_top", "s"), ("geoid", "^")):
        if name in boundaries and (spectrum := boundaries[name].spectrum)[1:].any():
            share = spectrum[shown] / spectrum[1:].sum()
            kept = share > _FAINTEST
            right.plot(
                degrees[kept], share[kept], marker, markersize=4, ls=":", label=PANELS[name][0]
            )
    right.set(xlabel=label, ylabel="part of the variance", yscale="log", ylim=(_FAINTEST, 2))
    right.grid(alpha=0.3)
    if right.lines:
        legend(figure, right)
    letter([left, right])
    return figure


def against_observed(atlas: Atlas, coastlines: Coastlines = None) -> Figure:
    """Draw the geoid beside the observed one, in the degrees that both have."""
    correlation = atlas.geoid_correlation()
    assert correlation
    degrees = correlation.degrees.astype(int)
    ends = degrees[0], degrees[-1]
    maps = {"model": atlas.map("geoid", degrees=ends), "observed": atlas.observed_map(ends)}
    most = max(np.abs(each.values).max() for each in maps.values())
    same = {"vmin": -most, "vmax": most} if maps["model"].unit == "m" else {}
    figure = Picture(figsize=(PAGE, 5.2), layout="constrained")
    panels = [
        figure.add_subplot(2, 2, n, projection="mollweide" if n < 3 else None) for n in range(1, 5)
    ]
    for index, (label, shown) in enumerate(maps.items()):
        shown.plot(panels[index], coastlines=coastlines, **same)
        panels[index].set_title(f"{label} geoid, degrees {ends[0]} to {ends[1]}")
        panels[2].errorbar(
            degrees,
            np.sqrt(shown.spectrum[degrees]),
            None if shown.errors is None else shown.errors[degrees],
            fmt="o:",
            markersize=4,
            color=colour_of(index),
            label=label if same else f"{label} ({shown.unit})",
        )
    panels[2].set(ylabel="rms of the geoid" + " (m)" * bool(same), yscale="log")
    panels[2].legend(frameon=False)
    panels[3].plot(degrees, correlation.by_degree, "o:", markersize=4, color=colour_of(0))
    panels[3].set(ylabel="correlation", ylim=(-1.05, 1.05), title=f"{correlation.total:.3f} in all")
    for axes in panels[2:]:
        axes.set_xlabel("harmonic degree")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    letter(panels)
    return figure


MAP_FIGURES: dict[str, Callable[..., Figure]] = {"maps": _maps, "spectrum": _spectrum}
