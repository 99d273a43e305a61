"""How the fieldsplit solver scales:  python benchmarks/scaling.py [NAME]...

Time is that of the last level alone: the march before it is the same at every size, and would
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
    show("  of which the last level", _last(run, "seconds"))
    show("  Krylov iterations in a solve", _last(run, "krylov_iterations"))
    show("  Nusselt number", run.summary["diagnostics"]["nusselt_top"])


def two_ranks() -> None:
    """A large 3-D solve."""
    one, two = (warm("busse-2", FIELDSPLIT | {"mesh.resolution": 18}, n).seconds for n in (1, 2))
    show("busse-2 at resolution 18, 1 rank: seconds", one)
    show("  speed-up on 2 ranks", one / two, at_least=1.6)


if __name__ == "__main__":
    main({benchmark.__name__: benchmark for benchmark in (plane, box, million, two_ranks)})
