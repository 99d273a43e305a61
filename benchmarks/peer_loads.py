"""Beside G-ADOPT on a surface:  PEER_PYTHON=... python benchmarks/peer_loads.py [NAME]...

The models are those of G-ADOPT's own tests, for two times of relaxation. The error is relative, in
the relief that is then left. Times are the CPU's, of whole processes on one core. The peer gives no
estimate of its error, so ours is switched off.
"""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from measuring import main, peer, show, timed

DEPTH, WEIGHT, VISCOSITY, YEAR = 3e6, 4500 * 10, 1e21, 365.25 * 86400
HEIGHT = 1000.0


class Model(NamedTuple):
    """A box and a cosine on its top, in depths. With a shear modulus, the cosine is a load."""

    width: float
    wavelength: float
    modulus: float | None = None

    @property
    def relaxation(self) -> float:
        """The time in which a viscous layer's relief falls to 1/e, in units of η / ρ g D."""
        k = 2 * math.pi / self.wavelength
        return 2 * k * (k + math.sinh(2 * k) / 2) / math.sinh(k) ** 2

    @property
    def left(self) -> float:
        """The part of the relief that is left at the end."""
        share = self.relaxation / (self.relaxation + WEIGHT * DEPTH / (self.modulus or math.inf))
        return share * math.exp(-2 * share)


SURFACE, LOAD = Model(1, 1 / 2), Model(1 / 2, 1 / 8, 1e11)


def _measured(label: str, model: Model, run: Callable[[], float]) -> tuple[float, float]:
    """The seconds and the error of a run, which returns the greatest height over HEIGHT."""
    before = sum(os.times()[2:4])
    height = run()
    error = abs((1 - height if model.modulus else height) / model.left - 1)
    seconds = sum(os.times()[2:4]) - before
    print(f"{label}: {seconds:.1f} s, error {error:.1e}", flush=True)
    return seconds, error


def _theirs(model: Model, across: int, down: int, stretch: int, steps: int) -> tuple[float, float]:
    given = {"width": model.width, "wavelength": model.wavelength, "end": 2 * model.relaxation}
    given |= {"modulus": model.modulus / (WEIGHT * DEPTH)} if model.modulus else {}
    given |= {"across": across, "down": down, "stretch": stretch, "steps": steps}
    words = [f"--{name}={value}" for name, value in given.items()]
    label = f"G-ADOPT on {across}×{down}, {steps} steps"
    return _measured(label, model, lambda: peer("peer_surface.py", *words)[1]["highest"])


def _ours(model: Model, mesh: Mapping[str, Any]) -> tuple[float, float]:
    wave = f"cos({2 / model.wavelength} * pi * x)"
    end = 2 * model.relaxation * VISCOSITY / (WEIGHT * DEPTH * YEAR)
    settings = {
        "domain.size": [model.width, 1],
        "units.depth": DEPTH,
        "study.end_time": f"{end} yr",
    }
    settings |= {"mesh.degree": 4, "study.mesh_error": "false", **mesh}
    if model.modulus:
        settings["boundaries.sides"] = "periodic"  # the same model, with even cells along it
        load = f"{WEIGHT * HEIGHT} * {wave} Pa"
        settings["boundaries.top"] = f'{{ surface = "linearised", load = "{load}" }}'
    else:
        settings |= {
            "boundaries.top": '{ surface = "linearised" }',
            "viscosity.shear_modulus": "none",
        }
        settings["initial.topography"] = f"{HEIGHT} * {wave} m"

    def run() -> float:
        return timed("elastic-load", settings).series["max_topography"][-1] * DEPTH / HEIGHT

    return _measured(f"ours with {dict(mesh)}", model, run)


def _compare(ours: tuple[float, float], theirs: tuple[float, float], faster: float | None) -> None:
    show("  its time over ours", theirs[0] / ours[0], at_least=faster)
    show("  its error over ours", theirs[1] / ours[1], at_least=1)


def _mesh(resolution: int, aspect: float, tolerance: float) -> dict[str, float]:
    return {"mesh.resolution": resolution, "mesh.cell_aspect": aspect, "time.tolerance": tolerance}


def _compile(model: Model) -> None:
    print("Compiling both codes' forms:")
    _theirs(model, 4, 4, 2, 1)
    _ours(model, _mesh(4, 0.5, 1e-3))


def relaxation() -> None:
    """The peer on its test's mesh, and then at the cheapest settings that we found for two errors.

    At the looser of those, most of either code's time is that of starting Python.
    """
    _compile(SURFACE)
    ours = _ours(SURFACE, _mesh(10, 1, 3e-7))
    _compare(ours, _theirs(SURFACE, 80, 80, 2, 160), faster=5)
    _compare(ours, _theirs(SURFACE, 64, 16, 20, 250), faster=None)
    _compare(_ours(SURFACE, _mesh(15, 1, 1e-8)), _theirs(SURFACE, 128, 24, 20, 700), faster=5)


def load() -> None:
    """The same for the load, in which the peer's error falls only as fast as its step."""
    _compile(LOAD)
    graded = {"mesh.grading": 0.95}
    _compare(_ours(LOAD, _mesh(6, 0.25, 1e-4) | graded), _theirs(LOAD, 80, 80, 27, 160), faster=5)
    _compare(_ours(LOAD, _mesh(8, 0.3, 1e-5) | graded), _theirs(LOAD, 96, 14, 100, 1000), faster=5)


if __name__ == "__main__":
    main({each.__name__: each for each in (relaxation, load)})
