"""Vigorous flow against its targets:  python benchmarks/vigorous.py [NAME]...

It needs the variables that comparison.py names. The cases are in benchmarks/vigorous/, and the
figures in docs/performance.md.
"""

from collections.abc import Mapping
from typing import Any

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numpy as np
from comparison import both, error_of, path_of, released, theirs_of
from measuring import FREE_SLIP, main, show, timed, warm

#: The final u_rms of `overturn` on its own mesh, as the steps shrink.
CONVERGED = 594.55
MORRA = FREE_SLIP | {"physics.rayleigh": 1e6, "physics.prandtl": 10}


def overturn() -> None:
    """The middle one of three runs of each code, taken in turn."""
    warm(path_of("overturn"))
    pairs = [(timed(path_of("overturn")), theirs_of("overturn", 32, courant=1)) for _ in range(3)]
    ours, theirs = np.median([(run.seconds, seconds) for run, (seconds, _) in pairs], axis=0)
    run, (_, answer) = pairs[0]
    show("overturn: seconds", ours)
    print("  ", {part: round(seconds, 1) for part, seconds in run.summary["timings"].items()})
    show("  error in u_rms", abs(run.series["rms_velocity"][-1] / CONVERGED - 1), at_most=0.005)
    show("  G-ADOPT at Courant 1: seconds", theirs)
    show("  its error", abs(answer["rms_velocity"][-1] / CONVERGED - 1))
    show("  its time over ours", theirs / ours, at_least=4)
    alone = timed(path_of("overturn"), {"study.mesh_error": "false"}).seconds
    show("  the same without our second run, for the mesh's error", theirs / alone)


def _yielding(name: str) -> None:
    """The release's run, at a tolerance of 1e-6 on the same mesh, stands for the exact one."""
    ours, old = both(name)
    show("  its time over ours", old.seconds / ours.seconds, at_least=4)
    show("  our error", error := error_of(ours.series, old.series))
    seconds, answer = theirs_of(name, old.summary["resolution"], courant=0.4)
    show("  G-ADOPT at Courant 0.4: seconds", seconds)
    show("  its error", error_of(answer, old.series), at_least=error)
    show("  its time over ours", seconds / ours.seconds, at_least=10)


def plates() -> None:
    """A yielding lid in a wide box."""
    _yielding("plates")


def earth() -> None:
    """A yielding annulus, heated inside."""
    _yielding("earth")


def endings() -> None:
    """Open-ended runs, against the time of default case4 in the release."""
    unit = min(released("case4").seconds for _ in range(3))
    show("case4 at 66da777: seconds", unit)
    for name in ("heated", "lid", "weak-floor"):
        run = timed(path_of(name))
        means, errors = run.summary["diagnostics"], run.summary["errors"]
        show(f"{name}, {run.summary['regime']}: seconds", run.seconds)
        show("  over that of case4", run.seconds / unit, at_most=60)
        heating = fem_convect.load(path_of(name))["physics.internal_heating"]
        gap = abs(means["nusselt_top"] - means["nusselt_bottom"] - heating)
        print(f"   Nu = {means['nusselt_top']:.5g} ± {errors['nusselt_top']:.2g}")
        show(
            "  gap in its heat budget, over the error of Nu", gap / errors["nusselt_top"], at_most=1
        )


def seeds() -> None:
    """`heated` from one strong cell, on one small mesh: the error of sampling alone must do."""
    _coverage({"initial.amplitude": 0.3, "study.mean_tolerance": 0.03})


def seeds_of_two_patterns() -> None:
    """From noise, that mesh has two lasting patterns, and a run sees only one."""
    _coverage({})


def _coverage(changes: Mapping[str, Any]) -> None:
    settings = {"mesh.resolution": 8, "initial.noise": 0.01, "study.mesh_error": "false", **changes}
    runs = [
        timed(path_of("heated"), settings | {"initial.seed": seed}).summary for seed in range(20)
    ]
    show("seeds: runs that ended irregular", sum(run["regime"] == "irregular" for run in runs))
    print("  ", *(f"{run['regime']} {run['diagnostics']['rms_velocity']:.1f};" for run in runs))
    for name in ("nusselt_top", "nusselt_bottom", "rms_velocity", "mean_temperature"):
        means = np.array([run["diagnostics"][name] for run in runs])
        errors = np.array([run["errors"].get(name, 0) for run in runs])
        covered = (np.abs(means - means.mean()) <= errors).sum()
        show(f"  {name}: errors that cover the grand mean, of 20", covered, at_least=17)
        show("    the mean error over the scatter", errors.mean() / means.std(ddof=1))


def scaling() -> None:
    """The first overturn, at 50,000 and 500,000 unknowns. A step's cost includes the set-up."""
    settings = {"study.end_time": 1.5e-4, "study.mesh_error": "false"}
    small, large, shared = (
        warm(path_of("overturn"), settings | {"mesh.resolution": cells}, ranks)
        for cells, ranks in ((44, 1), (139, 1), (139, 2))
    )
    show(f"{large.summary['unknowns']:,} unknowns: seconds", large.seconds)
    show("  speed-up on 2 ranks", large.seconds / shared.seconds, at_least=1.6)
    costs = [run.summary["timings"]["total"] / run.summary["steps"] for run in (small, large)]
    show(f"  a step's cost over that at {small.summary['unknowns']:,}", costs[1] / costs[0], 15)


def _unchanged(ours: Mapping[str, Any], old: Mapping[str, Any]) -> float:
    names = ("nusselt_top", "rms_velocity", "mean_temperature")
    return max(abs(ours["diagnostics"][name] / old["diagnostics"][name] - 1) for name in names)


def case5a() -> None:
    """The periodic benchmark."""
    ours, old = both("case5a")
    show("  its time over ours", old.seconds / ours.seconds, at_least=2)
    show("  greatest change of a mean", _unchanged(ours.summary, old.summary))


def case5b() -> None:
    """Its sweep, on 2 ranks."""
    ours, old = timed("case5b", ranks=2), released("case5b", ranks=2)
    show("case5b: seconds", ours.seconds)
    show("  at 66da777", old.seconds)
    show("  its time over ours", old.seconds / ours.seconds, at_least=2)
    pairs = list(zip(ours.summary["points"], old.summary["points"], strict=True))
    show("  regimes that are the same", sum(a["regime"] == b["regime"] for a, b in pairs), None, 21)
    show("  greatest change of a mean", max(_unchanged(*pair) for pair in pairs))


def morra() -> None:
    """The slowest case of Morra et al.: free slip, Ra 1e6 and Pr 10. It is chaotic."""
    ours, old = both("morra", MORRA)
    show("  its time over ours", old.seconds / ours.seconds, at_least=5)
    for name in ("nusselt_top", "rms_velocity"):
        new, before = (run.summary["diagnostics"][name] for run in (ours, old))
        print(f"   {name}: {new:.5g} ± {ours.summary['errors'][name]:.2g}, and {before:.5g} before")


if __name__ == "__main__":
    every = [overturn, plates, earth, endings, seeds, seeds_of_two_patterns]
    every += [scaling, case5a, case5b, morra]
    main({benchmark.__name__: benchmark for benchmark in every})
