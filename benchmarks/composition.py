"""Compositions against their targets:  python benchmarks/composition.py [NAME]...

`rayleigh_taylor` needs PEER_PYTHON. The figures are in docs/composition.md.
"""

from collections.abc import Mapping
from typing import Any

import fem_convect  # isort: skip  # noqa: F401  (it caps the threads of BLAS)
import numpy as np
from comparison import path_of
from measuring import main, peer, show, timed, warm

from fem_convect.case.references import numbers_of
from fem_convect.diagnostics.regime import peaks

#: Case 1a's first peak of u_rms and its time, and its entrainment by time.
PEAK, WHEN = 3.093e-3, 208.5
ENTRAINED = {500: 0.557, 1000: 0.726, 1500: 0.777, 2000: 0.802}
FIRST_PEAK = {"study.end_time": 230, "study.mesh_error": "false"}
COMPARED = ("peak_rms_velocity", "peak_time", "rms_velocity", "entrainment_light")


def _rising(initial: str, contrast: float, end: float) -> tuple[str, dict[str, Any]]:
    rock = {"initial": initial, "viscosity_contrast": contrast, "entrainment_height": 0.5}
    settings = {f"composition.light.{key}": value for key, value in rock.items()}
    return "van-keken-1a", settings | {"study.end_time": end}


CONTRASTS = {
    "case 1b": ("van-keken-1b", {}),
    "case 1c": ("van-keken-1c", {}),
    "a stiff block": _rising("(abs(x - 0.4) < 0.14) * (abs(height - 0.27) < 0.12)", 50, 200),
    "a weak drop": _rising("(x - 0.5)^2 + (height - 0.25)^2 < 0.03", 0.02, 90),
    "a thick layer": _rising("height < 0.35 + 0.04 * cos(pi * x / 0.9142)", 0.05, 100),
}


def _error_of_peak(series: Mapping[str, Any]) -> float:
    """The greater of the relative errors in its height and in its time."""
    times, heights = peaks(np.array(series["time"]), np.array(series["rms_velocity"]))
    return float(max(abs(heights.max() / PEAK - 1), abs(times[heights.argmax()] / WHEN - 1)))


def rayleigh_taylor() -> None:
    """Case 1a to its first peak, by G-ADOPT's level sets on ever finer meshes, and by us."""
    peer("peer_level_set.py", 8, "--end=1")
    for theirs, ours in ((32, 16), (64, 32)):
        run = warm("van-keken-1a", FIRST_PEAK | {"mesh.resolution": ours})
        show(f"van-keken-1a at resolution {ours}: seconds", run.seconds)
        show("  our error", error := _error_of_peak(run.series))
        seconds, answer = peer("peer_level_set.py", theirs, "--end=230")
        show(f"  G-ADOPT at {theirs}, {len(answer['time'])} steps: seconds", seconds)
        show("  its error", _error_of_peak(answer), at_least=error)
        show("  its time over ours", seconds / run.seconds, at_least=5)


def step() -> None:
    """A dense layer in `overturn`. Each cost is the middle one of three runs, taken in turn."""
    plain = {"study.mesh_error": "false"}
    layer = plain | {"composition.dense.initial": "height < 0.1", "composition.dense.buoyancy": 0.5}
    every = [plain, layer, layer | {"composition.dense.diffusivity": 1}]
    runs = [[warm(path_of("overturn"), each).summary for each in every] for _ in range(3)]
    costs = np.median([[r["timings"]["total"] / r["steps"] for r in row] for row in runs], axis=0)
    show(f"overturn, {runs[0][0]['steps']} steps: milliseconds a step", 1e3 * costs[0])
    for index, name in enumerate(("by particles", "that diffuses"), start=1):
        text = f"  what a composition {name} adds, in {runs[0][index]['steps']} steps"
        show(text, costs[index] / costs[0] - 1, at_most=0.6)


def transports() -> None:
    """The three candidates, on the whole of case 1a at resolution 32."""
    from transports import LevelSet, Limited, integrated

    ours = warm("van-keken-1a", {"mesh.resolution": 32, "study.mesh_error": "false"})
    found = {"particles": ours.series | {"seconds": ours.summary["timings"]["total"], "excess": 0}}
    found |= {kind.__name__: integrated(kind, 32) for kind in (Limited, LevelSet)}
    for name, series in found.items():
        entrained = np.interp([*ENTRAINED], series["time"], series["entrainment_light"])
        show(f"{name}, {len(series['time'])} steps: seconds", series["seconds"])
        show("  error in the first peak", _error_of_peak(series))
        show("  greatest error in entrainment", np.abs(entrained - [*ENTRAINED.values()]).max())
        show(
            "  greatest drift of mass",
            np.abs(series["mass_light"] / series["mass_light"][0] - 1).max(),
        )
        show("  greatest excess over the bounds", np.max(series["excess"]))


def errors() -> None:
    """Where viscosity jumps: the errors of three meshes, against the numbers on 96 cells."""
    covered = total = 0
    for name, (case, settings) in CONTRASTS.items():
        alone = {"mesh.resolution": 96, "study.mesh_error": "false"}
        truth = numbers_of(timed(case, settings | alone).summary)
        for cells in (24, 32, 48):
            summary = timed(case, settings | {"mesh.resolution": cells}).summary
            found, claimed = numbers_of(summary), summary["errors"]
            misses = [abs(found[key] - truth[key]) / claimed[key] for key in COMPARED]
            print(f"{name} on {cells} cells: true errors over claimed", np.round(misses, 2))
            covered, total = covered + sum(miss <= 1 for miss in misses), total + len(misses)
    show(f"errors that cover the truth, of {total}", covered, at_least=0.95 * total)


if __name__ == "__main__":
    main({each.__name__: each for each in (rayleigh_taylor, step, transports, errors)})
