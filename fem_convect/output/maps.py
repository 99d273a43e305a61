"""maps.npz: a round layer's samples, which pass through the first rank one height at a time.

| Array | Holds |
|---|---|
| `index` | for each latitude and longitude, or each longitude of a ring, the number of its sample |
| `period` | the degrees of longitude that `index` spans |
| `heights`, `degree` | where temperature is sampled, and that of the polynomials in between |
| `temperature_N`, `density_N` | the samples at the Nth height; the second is of the anomaly |
| `heat_flux_BOUNDARY`, `lift_BOUNDARY` | upward heat flux, and the stress that lifts the boundary |
| `contrast_BOUNDARY` | the density below the boundary, less that above it |
| `reference_density` | with self-gravitation: ρ̄ at even heights, from the bottom to the top |
| `gravity` | its strength at those heights |
| `observed_geoid` | the harmonics of the case's own, if it names one |
| `scale_QUANTITY` | what 1 stands for in SI, if the case has units |
| `error_MAP` | the rms error in each degree, if other meshes gave one; by height for temperature |

Version 2 has no errors, no scale of gravity anomalies, and a gravity of 1.
Version 1 has no densities, contrasts or self-gravitation. Its `no_geoid` names the setting for
which temperature alone does not give the density, if there is one.
"""

import contextlib
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.observed_geoid import observed_geoid
from fem_convect.case.units import scales_of
from fem_convect.diagnostics.geoid import BOUNDARIES
from fem_convect.diagnostics.layers import Layers, has_maps
from fem_convect.diagnostics.planet import planet_of
from fem_convect.model.model import Model
from fem_convect.output.atomic import atomically
from fem_convect.output.folder import MAPS_VERSION
from fem_convect.output.names import MAPS
from fem_convect.runtime.ranks import together


def write_maps(model: Model, folder: Path, w: Floats, rate: Floats | None) -> None:
    """Write maps.npz, if the domain has maps."""
    if not has_maps(model):
        return
    comm, path, file = model.comm, folder / MAPS, None
    with contextlib.ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                file = stack.enter_context(stack.enter_context(atomically(path)).open("wb"))
        write_samples(model, file, w, rate)
        with together(comm):
            stack.close()


def write_samples(model: Model, file: IO[bytes] | None, w: Floats, rate: Floats | None) -> None:
    """Write what maps.npz holds into a file, which the first rank alone has open."""
    layers, comm = Layers(model, w, rate), model.comm
    with contextlib.ExitStack() as stack:
        with together(comm):
            if file:
                archive = stack.enter_context(zipfile.ZipFile(file, "w"))
                _add(archive, _header(model, layers))
        for name, samples in layers.samples():
            blocks = comm.gather(samples.astype(np.float32))
            with together(comm):
                if blocks:
                    _add(archive, {name: np.concatenate(blocks)})
        with together(comm):
            stack.close()


def add_errors(folder: Path, errors: Mapping[str, Floats]) -> None:
    """Add the errors of some maps, by their names, to the maps.npz that has just been written."""
    with atomically(path := folder / MAPS) as partial:
        shutil.copyfile(path, partial)
        with zipfile.ZipFile(partial, "a") as archive:
            _add(archive, {f"error_{name}": each for name, each in errors.items()})


def _header(model: Model, layers: Layers) -> dict[str, Any]:
    planet = planet_of(model.case, layers.inner)
    header = {
        "format_version": MAPS_VERSION,
        "index": layers.index.astype(np.int32),
        "period": layers.period,
        "heights": layers.heights,
        "degree": model.level.degree,
        "inner_radius": layers.inner,
        "rayleigh": model.rayleigh,
        "gravity": planet.gravity,
    }
    header |= {f"contrast_{n}": each for n, each in zip(BOUNDARIES, planet.contrasts, strict=True)}
    if planet.attraction:
        header["reference_density"] = planet.density
    if scales := scales_of(settings_of(model.case)):
        header |= {"scale_temperature": scales.temperature, "scale_heat_flux": scales.heat_flux}
    if scales and scales.gravity:
        header |= {"scale_topography": scales.topography, "scale_geoid": scales.geoid}
        header["scale_gravity_anomaly"] = scales.gravity_anomaly
    if (observed := observed_geoid(model.case)) is not None:
        header["observed_geoid"] = observed
    return header


def _add(archive: zipfile.ZipFile, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        with archive.open(f"{name}.npy", "w") as file:
            np.save(file, array)
