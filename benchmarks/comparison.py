"""Running one case by this code, by the release and by G-ADOPT.

RELEASE is a checkout of commit 66da777. It is run in this environment.
PEER_PYTHON is the Python that has G-ADOPT.
"""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numpy as np
from measuring import Timed, peer, show, timed
from mpi4py import MPI

from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.material.properties import law_of
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.model import Model

FIRST_STEPS = {"study.kind": "transient", "study.end_time": 1e-7}


def path_of(name: str) -> str:
    path = Path(__file__).resolve().parent / "vigorous" / f"{name}.toml"
    return str(path) if path.exists() else name


def released(name: str, settings: Mapping[str, Any] | None = None, ranks: int = 1) -> Timed:
    return timed(path_of(name), settings, ranks, os.environ["RELEASE"])


def both(name: str, settings: Mapping[str, Any] | None = None) -> tuple[Timed, Timed]:
    """Ours and the release's, each after a few steps in which it compiles its forms."""
    few = {**(settings or {}), **FIRST_STEPS}
    for stabilisation in ("none", "supg"):
        timed(path_of(name), few | {"mesh.stabilisation": stabilisation})
        released(name, few | {"mesh.stabilisation": stabilisation})
    ours, old = timed(path_of(name), settings), released(name, settings)
    show(f"{name}: seconds, for {ours.summary['steps']} steps", ours.seconds)
    show(f"  at 66da777, for {old.summary['steps']} steps", old.seconds)
    print("  ", {part: round(seconds, 1) for part, seconds in ours.summary["timings"].items()})
    return ours, old


def theirs_of(
    name: str, resolution: int, courant: float, *words: str
) -> tuple[float, dict[str, Any]]:
    """G-ADOPT on our mesh, from our first temperature, once it has compiled its forms."""
    case = fem_convect.load(path_of(name))
    geometry = geometry_of(case)
    model = Model(case, geometry.level(resolution, 2), MPI.COMM_SELF)
    across, *_, up = geometry.edges(model.level)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            path := Path(folder, "model.npz"),
            across=across * geometry.extent()[0],
            up=up,
            inner=geometry.inner_radius or 0,
            nodes=model.layout.x,
            temperature=initial_vector(model, None)[model.layout.temperature],
            law=json.dumps(law_of(case)[1]),
            rayleigh=case["physics.rayleigh"],
            heating=case["physics.internal_heating"],
        )
        peer("peer_vigorous.py", path, "--end=1e-7")
        end = case["study.end_time"]
        return peer("peer_vigorous.py", path, f"--end={end}", f"--courant={courant}", *words)


def error_of(series: Mapping[str, Any], exact: Mapping[str, Any]) -> float:
    """The mean distance of u_rms from that of a run with far shorter steps, over its mean."""
    times = np.linspace(0, exact["time"][-1], 2000)
    speed, truth = (np.interp(times, s["time"], s["rms_velocity"]) for s in (series, exact))
    return float(np.abs(speed - truth).mean() / truth.mean())
