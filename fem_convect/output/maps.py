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
| `scale_QUANTITY` | what 1 stands for in SI, if the case has units |

Version 1 has no densities, contrasts or self-gravitation. Its `no_geoid` names the setting for
which temperature alone does not give the density, if there is one.
"""

import contextlib
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.units import scales_of
from fem_convect.diagnostics.layers import Layers, has_maps
from fem_convect.material.contrasts import density_contrasts, has_self_gravitation
from fem_convect.material.properties import density_at
from fem_convect.model.model import Model
from fem_convect.output.atomic import atomically, naming
from fem_convect.output.folder import MAPS_VERSION
from fem_convect.output.names import MAPS
from fem_convect.runtime.ranks import together

# For self-gravitation, the reference density rises in so many steps. On the Earth, more of them
# change the geoid by under 1e-4.
_DENSITY_STEPS = 64


def write_maps(model: Model, folder: Path, w: Floats, rate: Floats | None) -> None:
    """Write maps.npz, if the domain has maps."""
    if not has_maps(model):
        return
    layers, comm, path = Layers(model, w, rate), model.comm, folder / MAPS
    with contextlib.ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                partial = stack.enter_context(atomically(path))
                archive = stack.enter_context(zipfile.ZipFile(partial, "w"))
                with naming(path):
                    _add(archive, _header(model, layers))
        for name, samples in layers.samples():
            blocks = comm.gather(samples.astype(np.float32))
            with together(comm), naming(path):
                if blocks:
                    _add(archive, {name: np.concatenate(blocks)})
        with together(comm):
            stack.close()


def _header(model: Model, layers: Layers) -> dict[str, Any]:
    header = {
        "format_version": MAPS_VERSION,
        "index": layers.index.astype(np.int32),
        "period": layers.period,
        "heights": layers.heights,
        "degree": model.level.degree,
        "inner_radius": layers.inner,
        "rayleigh": model.rayleigh,
    }
    header |= {
        f"contrast_{boundary}": jump for boundary, jump in density_contrasts(model.case).items()
    }
    if has_self_gravitation(model.case):
        header["reference_density"] = density_at(model.case, np.linspace(0, 1, _DENSITY_STEPS + 1))
    if scales := scales_of(settings_of(model.case)):
        quantities = ("temperature", "heat_flux", "topography", "geoid")
        header |= {f"scale_{name}": getattr(scales, name) for name in quantities}
    return header


def _add(archive: zipfile.ZipFile, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        with archive.open(f"{name}.npy", "w") as file:
            np.save(file, array)
