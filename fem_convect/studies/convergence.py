"""One case on a sequence of meshes: observed order and Richardson's extrapolation."""

from fem_convect.case.references import numbers_of
from fem_convect.diagnostics.accuracy import richardson
from fem_convect.diagnostics.budget import headline
from fem_convect.runs.run import Run, Summary
from fem_convect.settling import batch

_ROUNDING = 1e-9


def _judged(resolutions: list[int], values: list[float], degree: int) -> Summary:
    """Asymptotic means a plausible order, which the three meshes before the last confirm."""
    if abs(values[-1] - values[-2]) <= _ROUNDING * max(1, abs(values[-1])):
        return {"order": None, "extrapolated": values[-1], "asymptotic": True}
    order, limit = richardson(resolutions[-3:], values[-3:])
    asymptotic = order is not None and 1 <= order <= 2 * degree + 1
    if order is not None and asymptotic:
        earlier = richardson(resolutions[-4:-1], values[-4:-1]).order if values[3:] else 2 * degree
        asymptotic = earlier is not None and abs(order - earlier) <= 0.25 * order
    return {"order": order, "extrapolated": limit, "asymptotic": asymptotic}


def study(run: Run) -> Summary:
    """The convergence study."""
    summary = batch.tabulated(run, batch.run_points(run))
    done = [point for point in summary["points"] if "error" not in point]
    alike = [point for point in done if point["regime"] == done[-1]["regime"]]
    if len(alike) < 3:
        run.warn("The sequence is not yet asymptotic: fewer than three meshes agree on the regime.")
        return summary | {"convergence": {}}
    resolutions, numbers = [p["resolution"] for p in alike], [numbers_of(p) for p in alike]
    names = [
        name for name in (*headline(numbers[-1]), "period") if all(name in each for each in numbers)
    ]
    summary["convergence"] = judged = {
        name: _judged(resolutions, [each[name] for each in numbers], run.case["mesh.degree"])
        for name in names
    }
    if doubtful := [name for name in names if not judged[name]["asymptotic"]]:
        run.warn(
            f"The sequence is not yet asymptotic in {', '.join(doubtful)}, so do not trust that "
            "extrapolation. Add finer meshes."
        )
    return summary
