"""Time case5b-regimes, and check its diagram against studies that share none of its search.

    python benchmarks/regimes.py [diagram] [curves] [cycles] [regions]

With REGIMES_FOLDER set, the diagram in that result folder is checked, and none is made.
"""

import functools
import json
import os
from pathlib import Path

import numpy as np
from measuring import main, show, timed, warm

STRESS, RAYLEIGH = "viscosity.yield_stress", "physics.rayleigh"


@functools.cache
def summary() -> dict:
    """Return the summary of the diagram."""
    if folder := os.environ.get("REGIMES_FOLDER"):
        return json.loads(Path(folder, "summary.json").read_text())
    run = warm("case5b-regimes", ranks=2)
    show("case5b-regimes, 2 ranks: seconds", run.seconds, at_most=900)
    return run.summary


def diagram() -> None:
    """Time the diagram, which must be confirmed."""
    show("warnings", len(summary()["warnings"]), at_most=0)


def _compare(kind: str, point: dict, error: float, other: str, value: float, its: float) -> None:
    print(
        f"{kind} at Ra {point[RAYLEIGH]:.6g}: {point[STRESS]:.5f} ± {error:.1e}; "
        f"with Ra held: {other} {value:.5f} ± {its:.1e}"
    )
    show("  difference over both errors", abs(value - point[STRESS]) / (error + its), at_most=1)
    show("  kinds that differ", other != kind, at_most=0)


def _stress_on(curves: list[dict], rayleigh: float) -> float:
    points = sorted((p[RAYLEIGH], p[STRESS]) for curve in curves for p in curve["points"])
    return float(np.interp(rayleigh, *zip(*points, strict=True)))


def _band(rayleigh: float) -> list[float]:
    """The yield stresses between which no steady state is stable."""
    curves = summary()["curves"]
    return sorted(_stress_on([c for c in curves if c["boundary"] == n], rayleigh) for n in (1, 2))


def curves() -> None:
    """Check three points of each curve of steady states, by onset studies at another degree."""
    for curve in (curve for curve in summary()["curves"] if curve["boundary"]):
        for index in (0, len(curve["points"]) // 2, -1):
            point, error = curve["points"][index], curve["errors"][index][STRESS]
            is_stagnant = point[STRESS] > np.mean(_band(point[RAYLEIGH]))
            ends = [point[STRESS] + step for step in ((0.4, -0.1) if is_stagnant else (-1, 0.1))]
            settings = {"study.kind": "onset", "study.parameter": STRESS, "study.range": ends}
            settings |= {"study.state": "settled", RAYLEIGH: point[RAYLEIGH]}
            onset = timed("case4", settings | {"mesh.degree": 4, "mesh.tolerance": 1e-3}).summary
            found = onset["kind"], onset["critical_value"], onset["errors"]["critical_value"]
            # At a corner, two modes cross together.
            is_corner = index <= 0 and curve["ends"][index] == "curve"
            _compare(found[0] if is_corner else curve["kind"], point, error, *found)


def cycles() -> None:
    """Check every fold of cycles, by studies of branches on their own, finer meshes."""
    folds = [
        pair
        for curve in summary()["curves"]
        for pair in zip(curve["points"], curve["errors"], strict=True)
        if not curve["boundary"]
    ]
    for rayleigh in sorted({point[RAYLEIGH] for point, _ in folds}):
        own = [(point, errors) for point, errors in folds if point[RAYLEIGH] == rayleigh]
        stresses = [point[STRESS] for point, _ in own]
        settings = {RAYLEIGH: rayleigh, "study.range": [min(stresses) - 0.2, max(stresses) + 0.4]}
        settings |= {"study.cycle_from": np.mean(_band(rayleigh)).item()}
        found = timed("case5b-branches", settings, ranks=2).summary["bifurcations"]
        for point, errors in own:
            other = min(found, key=lambda each: abs(each["value"] - point[STRESS]))
            about = other["kind"], other["value"], other["error"]
            _compare("cycle-fold", point, errors[STRESS], *about)


def _integrated(point: dict, stresses: list[float]) -> str:
    """The regime at the last of some yield stresses, each run starting from the one before."""
    settings = {"study.kind": "sweep", "study.parameters": f'{{"{STRESS}" = {stresses}}}'}
    settings |= {"study.start": "upward" if stresses[0] < stresses[-1] else "downward"}
    settings |= {RAYLEIGH: point[RAYLEIGH], "mesh.degree": 4, "mesh.resolution": 9}
    last = timed("case4", settings | {"study.mesh_error": "false"}).summary["points"][-1]
    return f"{last['regime']} {last['lid']} lid"


def regions() -> None:
    """Enter each region at another degree: from the episodic band, and from the other side."""
    for region in summary()["regions"]:
        point = region["probes"][-1]["point"]
        stress, (low, high) = point[STRESS], _band(point[RAYLEIGH])
        ways = [[stress]]
        if not low < stress < high:
            outside = stress - 0.6 if stress < low else stress + 0.6
            ways = [[(low + high) / 2, stress], np.linspace(outside, stress, 4).tolist()]
        found = {_integrated(point, way) for way in ways}
        print(
            f"at {point}: the diagram has {region['regimes']}, and simulations find {sorted(found)}"
        )
        show("  regimes that differ", len(found ^ set(region["regimes"])), at_most=0)


if __name__ == "__main__":
    main({each.__name__: each for each in (diagram, curves, cycles, regions)})
