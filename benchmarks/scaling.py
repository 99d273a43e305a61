"""How the fieldsplit solver scales:  python benchmarks/scaling.py [NAME]...

Time is that of the finest mesh alone: the coarse search is the same at every size, and would
flatter the ratio. Memory is that of the whole process.
"""

from measuring import Timed, main, show, timed, warm

FIELDSPLIT = {"solver.linear": "fieldsplit", "mesh.degree": 2}


def _last(run: Timed, key: str) -> float:
    return run.summary["levels"][-1][key]


def _tenfold(case: str, resolutions: tuple[int, int]) -> None:
    small, large = (warm(case, FIELDSPLIT | {"mesh.resolution": n}) for n in resolutions)
    for key, limit in (("unknowns", None), ("krylov_iterations", 1.5), ("seconds", 15)):
        ends = _last(small, key), _last(large, key)
        show(f"{case}: {key} from {ends[0]:.6g} to {ends[1]:.6g}, ratio", ends[1] / ends[0], limit)
    show(f"{case}: GiB from {small.gib:.2f} to {large.gib:.2f}, ratio", large.gib / small.gib, 15)


def plane() -> None:
    """Case 4, over a tenfold rise in unknowns."""
    _tenfold("case4", (56, 179))


def box() -> None:
    """Busse's case 2, likewise."""
    _tenfold("busse-2", (8, 18))


def million() -> None:
    """A million unknowns in 3-D."""
    run = timed("busse-2", FIELDSPLIT | {"mesh.resolution": 31})
    show("busse-2 at resolution 31, 1 rank: unknowns", run.summary["unknowns"], at_least=1e6)
    show("  GiB in all", run.gib, at_most=12)
    show("  seconds", run.seconds)
    show("  of which the finest mesh", _last(run, "seconds"))
    show("  Krylov iterations in a solve", _last(run, "krylov_iterations"))
    show("  Nusselt number", run.summary["diagnostics"]["nusselt_top"])


def _speed_up(case: str, resolution: int) -> None:
    one, two = (warm(case, FIELDSPLIT | {"mesh.resolution": resolution}, n) for n in (1, 2))
    size = f"{one.summary['unknowns']:,} unknowns"
    show(f"{case} at resolution {resolution}, {size}, 1 rank: seconds", one.seconds)
    show("  speed-up on 2 ranks", one.seconds / two.seconds, at_least=1.6)


def plane_ranks() -> None:
    """A large 2-D solve, on 1 rank and on 2."""
    _speed_up("case4", 400)


def box_ranks() -> None:
    """A large 3-D solve, likewise."""
    _speed_up("busse-2", 24)


def agreement() -> None:
    """Fieldsplit on 1 and 2 ranks, and MUMPS on 2, against MUMPS on 1."""
    names = ("nusselt_top", "nusselt_bottom", "rms_velocity", "mean_temperature")
    for case in ("case1", "case2", "case3", "case4", "busse-1a"):
        first, *others = (
            timed(case, {"solver.linear": method}, ranks).summary["diagnostics"]
            for method in ("mumps", "fieldsplit")
            for ranks in (1, 2)
        )
        worst = max(abs(other[name] / first[name] - 1) for other in others for name in names)
        show(f"{case}: largest relative difference", worst, at_most=1e-7)


if __name__ == "__main__":
    every = (agreement, plane, box, million, plane_ranks, box_ranks)
    main({benchmark.__name__: benchmark for benchmark in every})
