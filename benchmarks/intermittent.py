"""A resolution study of a chaotic case:  python benchmarks/intermittent.py [NAME]...

It is Morra et al.'s with free slip, Ra 1e6 and Pr 100. Their means are over 0.1 time units, so this
takes ten such windows in a row. docs/validation.md holds the figures.
"""

import functools
import itertools

import numpy as np
import scipy
from measuring import FREE_SLIP, main, timed

SETTINGS = FREE_SLIP | {"physics.rayleigh": 1e6, "physics.prandtl": 100, "initial.noise": 1e-3}
SETTINGS |= {"study.average_from": 0.05, "study.end_time": 1.05, "study.mesh_error": "false"}
EDGES = np.linspace(0.05, 1.05, 11)
MESHES = {"coupled": (18, 27, 40), "stream-function": (96, 128)}


def windows(method: str, resolution: int) -> None:
    """The mean of all ten with its 95% interval, and each in order of size."""
    run = timed("morra", SETTINGS | {"solver.method": method, "mesh.resolution": resolution})
    print(f"{method}, resolution {resolution}: {run.seconds:.0f} s")
    for name in ("nusselt_top", "rms_velocity"):
        spans = (np.linspace(*ends, 10_000) for ends in itertools.pairwise(EDGES))
        means = [np.interp(span, run.series["time"], run.series[name]).mean() for span in spans]
        error = scipy.stats.sem(means) * scipy.stats.t.ppf(0.975, len(means) - 1)
        print(
            f"  {name}: {np.mean(means):.4g} ± {error:.2g};", *(f"{m:.4g}" for m in sorted(means))
        )


if __name__ == "__main__":
    runs = [(method, each) for method, resolutions in MESHES.items() for each in resolutions]
    main({f"{method}-{each}": functools.partial(windows, method, each) for method, each in runs})
