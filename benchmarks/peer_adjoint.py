"""A plume's past, beside G-ADOPT:  PEER_PYTHON=... python benchmarks/peer_adjoint.py [NAME]...

The problem is that of its adjoint tutorial (Ghelichkhan et al. 2024, GMD 17, 5057): the last 10 of
80 steps are inverted, from the horizontal mean. The peer makes its five iterations, and we make as
many as reach its objective J. Each code makes its own data, which is not timed, and then runs as a
whole process on one core. The peer's environment needs `pyroltrilinos` too.
"""

import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from measuring import main, peer, show, timed

import fem_convect as fc

STEP, STEPS, INVERTED = 4e-6, 80, 10
START = "(erf(3 * (1 - y)) - erf(3 * y) + 1) / 2 + 0.1 * exp(-((x - 0.5)^2 + (y - 0.2)^2) / 0.02)"
# The misfit of data with no uncertainty, if the model predicts nothing.
WHOLE = 1e4


def _mean(values: np.ndarray) -> float:
    """The mean over the unit square of values on an even grid."""
    return float(np.trapezoid(np.trapezoid(values)) / np.prod(np.subtract(values.shape, 1)))


def _gridded(result: fc.Result, name: str) -> np.ndarray:
    """A final field by height and x."""
    mesh = result.mesh()
    order = np.lexsort(mesh.points[:, :2].round(6).T)
    side = round(len(order) ** 0.5)
    return np.asarray(mesh[name], float)[order].reshape(side, side, -1)[..., 0]


def _case_file(cells: int, folder: Path) -> tuple[Path, float]:
    """Write the inversion whose misfit is the tutorial's J over a factor, and return that too."""
    tables = {
        "physics": {"rayleigh": 1e6},
        "mesh": {"resolution": cells, "grading": 0},
        "time": {"step": STEP},
        "study": {"kind": "transient", "end_time": INVERTED * STEP, "mesh_error": False},
    }
    first = {"initial.temperature": START, "study.end_time": (STEPS - INVERTED) * STEP}
    before = fc.run(fc.load(tables, first), folder / "before", quiet=True)
    last = {"initial.start": before.folder, "time.snapshot_interval": STEP}
    truth = fc.run(fc.load(tables, last), folder / "truth", quiet=True)
    final, start = _gridded(truth, "temperature"), _gridded(before, "temperature")
    mean = np.trapezoid(start, axis=1) / (2 * cells)
    np.savetxt(folder / "mean.txt", np.column_stack([np.linspace(0, 1, len(mean)), mean]))
    # These make each term of the misfit that of J.
    on_top = [m["velocity"][m.points[:, 1] > 1 - 1e-6, 0] for m in map(truth.snapshot, range(11))]
    # The temperature's is `whole` ∫ ΔT² / ∫ T², since it is weighed by its lateral variation.
    whole = WHOLE * _mean(final**2) / final.var(axis=1).mean()
    variance = STEPS * np.square(on_top[-1]).sum() / (0.1 * whole)
    weight = 1e-3 * whole / ((WHOLE + np.square(on_top).sum() / variance) / 2)
    slopes = [
        sum(np.square(np.diff(each, axis=axis)).mean() for axis in (0, 1))
        for each in (np.outer(mean, np.ones(len(mean))), final)
    ]
    tables |= {
        "data": {"mean": {"file": "mean.txt", "axes": ["y"]}},
        "initial": {"temperature": "mean"},
        "study": tables["study"] | {"kind": "inversion"},
        "inversion": {
            "unknowns": ["initial.temperature"],
            "observed": "truth",
            "fit": ["final_temperature", "surface_velocity"],
            "uncertainties": {"surface_velocity": float(variance**0.5)},
            "damping": float(weight),
            "smoothing": float(weight * slopes[0] / slopes[1]),
        },
    }
    (path := folder / "past.toml").write_text(tomli_w.dumps(tables))
    return path, _mean(final**2) / whole


def _compare(cells: int, faster: float | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        data, driver = Path(folder, "peer.npz"), "peer_adjoint_driver.py"
        for size, iterations in ((8, 1), (cells, 5)):  # the first only compiles
            peer(driver, "truth", size, INVERTED, data)
            seconds, answer = peer(driver, "invert", size, iterations, data)
        goal, reached = min(answer["history"])
        seconds -= answer["seconds"] - reached
        path, factor = _case_file(cells, Path(folder))
        for most in (3, 10, 30):  # which compiles ours
            trial = timed(str(path), {"inversion.iterations": most})
            ours = factor * np.array(trial.summary["inversion"]["misfit"])
            if ours[-1] <= goal:
                break
        count = max(1, int(np.argmax(ours <= goal))) if ours[-1] <= goal else len(ours) - 1
        run = timed(str(path), {"inversion.iterations": count})
    print(
        f"{cells} × {cells} cells. First J: its {answer['history'][0][0]:.4g}, ours {ours[0]:.4g}"
    )
    show("  its least J, in five iterations", goal)
    show(f"  our J, in {count}", factor * run.summary["inversion"]["misfit"][-1], at_most=goal)
    show("  its seconds to that J", seconds)
    show("  ours, with every file written", run.seconds)
    show("  its time over ours", seconds / run.seconds, at_least=faster)


def tutorial() -> None:
    """Both codes on the tutorial's mesh."""
    _compare(150, faster=5)


def small() -> None:
    """A quick check that both codes pose the same problem."""
    _compare(16, faster=None)


if __name__ == "__main__":
    main({each.__name__: each for each in (tutorial, small)})
