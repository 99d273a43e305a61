"""One cycle on ever finer meshes and steps, until its numbers are known, and its result."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fem_convect.case.references import numbers_of
from fem_convect.cycling.sites import Site, measured, series_of
from fem_convect.diagnostics.accuracy import error_estimate
from fem_convect.diagnostics.budget import scales
from fem_convect.diagnostics.numbers import Gauge
from fem_convect.diagnostics.regime import Series
from fem_convect.errors import SolveError
from fem_convect.marching.closing import LENIENCE, RUNG, arc_of, room
from fem_convect.model.geometry import Level
from fem_convect.model.model import Model
from fem_convect.output.folder import SERIES, write_table
from fem_convect.output.xdmf import FieldWriter
from fem_convect.output.xdmf_text import keep_snapshots
from fem_convect.ranks import together
from fem_convect.runs.ladder import Ladder
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import Stage, noted
from fem_convect.solvers.orbits.floquet import Multipliers
from fem_convect.solvers.orbits.orbit import Orbit

_MAX_REFINEMENTS = {2: 4, 3: 2}
# A cycle on another mesh is the same one if its period is this near.
_SAME_PERIOD = 0.2


@dataclass(frozen=True)
class _Solved:
    site: Site
    numbers: Summary
    multipliers: Multipliers

    @property
    def level(self) -> Level:
        return self.site.states[0].level


def refined(run: Run, site: Site) -> Summary:
    """The summary of the cycle near a site. Its fields, series and checkpoint are written."""
    ladder, level = Ladder(run), site.states[0].level
    most = None if ladder.fixed else _MAX_REFINEMENTS[run.geometry.dimension]
    finer, found = list(itertools.islice(ladder.above(level), most)), [_on(run, site, level, 0)]
    tolerance = LENIENCE * run.case["mesh.tolerance"]
    for rung, level in enumerate(finer, start=1):
        if room(run, level) < RUNG * len(found[-1].site.lengths) and not ladder.fixed:
            break
        found.append(_on(run, found[-1].site, level, rung))
        if not ladder.fixed and _worst(found) <= tolerance:
            break
    if len(found) == 1:
        found = [*_beside(run, found[0]), _on(run, found[0].site, found[0].level, 2)]
    if len(found) > 1 and (worst := _worst(found)) > tolerance:
        run.warn(f"Under-resolved: on {found[-1].level} the cycle's error is up to {worst:.0e}.")
    last, doubt = found[-1], _doubt(found)
    if doubt:
        run.warn(f"The cycle's stability is not confirmed: {doubt}.")
    return {
        "regime": "periodic",
        "stable": not last.multipliers.unstable,
        "confirmed": not doubt,
        "resolution": last.level.resolution,
        "degree": last.level.degree,
        "steps": len(last.site.lengths),
        **last.numbers,
        "window": [0.0, last.numbers["period"]],
        "time": last.numbers["period"],
        "multipliers": last.multipliers.listed,
        "errors": _errors(found) if len(found) > 1 else {},
    }


def _on(run: Run, guess: Site, level: Level, rung: int) -> _Solved:
    stage = Stage.of(run, "cycle", repr((level, rung)), run.case)
    if kept := stage.kept():
        notes = kept.progress.notes
        site = Site.from_notes(notes["site"], iter(kept.states))
        return _Solved(site, notes["numbers"], Multipliers.from_notes(notes["multipliers"]))

    def task(model: Model) -> _Solved:
        count = round(len(guess.lengths) * RUNG ** bool(rung))
        point = arc_of(run, model, rung).solved(guess.on(model)[0], count=count)
        assert point.multipliers
        if not math.isclose(point.orbit.period, sum(guess.lengths), rel_tol=_SAME_PERIOD):
            raise SolveError("Newton's method went to another cycle")
        orbit = point.orbit.ending_at(int(np.argmax([*map(model.speed, point.orbit.states)])))
        _write(run, model, orbit, series := series_of(Gauge(model), orbit))
        site, numbers = (
            Site.of(model, orbit),
            measured(series) | {"unknowns": model.layout.unknowns},
        )
        notes = {"site": site.as_notes(), "multipliers": point.multipliers.as_notes()}
        stage.save(model.comm, noted(site.states, **notes, numbers=numbers))
        return _Solved(site, numbers, Multipliers.from_notes(notes["multipliers"]))

    run.say(f"Solving for the cycle on {level}")
    try:
        solved = run.on(level, task, guess.states[0])
    except SolveError as error:
        raise SolveError(f"the cycle was not found on {level}: {error}") from None
    period, leading = solved.numbers["period"], abs(solved.multipliers.values[0])
    run.say(f"  period {period:.8g} in {len(solved.site.lengths)} steps, multiplier {leading:.4g}")
    return solved


def _beside(run: Run, only: _Solved) -> list[_Solved]:
    """The cycle on a level that was not on the way, from which to judge its error."""
    why = "there is no other mesh"
    for level in Ladder(run).beside(only.level):
        try:
            return [_on(run, only.site, level, 0)]
        except SolveError as error:
            why = str(error)
    run.warn(f"The cycle's error is not known: {why}.")
    return []


def _errors(found: list[_Solved]) -> dict[str, float]:
    """An extreme is no surer than the mean."""
    fineness, errors = [each.level.fineness for each in found], dict[str, float]()
    numbers = [numbers_of(each.numbers) for each in found]
    for each, solved in zip(numbers, found, strict=True):
        each["multiplier"] = float(abs(solved.multipliers.values[0]))
    for name in numbers[-1]:
        error = error_estimate(fineness, [each[name] for each in numbers], found[-1].level.degree)
        errors[name] = max(error, errors.get(name.rpartition(".")[2], 0))
    return errors


def _worst(found: list[_Solved]) -> float:
    """The greatest relative error of the period and the headline means."""
    numbers, errors = found[-1].numbers, _errors(found)
    sizes = scales(numbers["diagnostics"]) | {"period": numbers["period"]}
    return max(errors[name] / size for name, size in sizes.items())


def _doubt(found: list[_Solved]) -> str:
    last = found[-1].multipliers
    if len(found) < 2:
        return "it was found on one mesh alone"
    if not last.is_complete and not last.unstable:
        return "too many multipliers crowd the unit circle to rule out one beyond it"
    if abs(abs(last.values[0]) - 1) < _errors(found)["multiplier"]:
        return f"its largest multiplier, {abs(last.values[0]):.4g}, is within its error of 1"
    return ""


def _write(run: Run, model: Model, orbit: Orbit, series: Series) -> None:
    """The series and any snapshots of one period, and the fields and a checkpoint of its end."""
    if not (folder := run.folder):
        return
    with together(model.comm):
        if model.comm.rank == 0:
            table = {**series, "resolution": 0 * series["time"] + (model.level.resolution or 0)}
            rows = zip(*(column.tolist() for column in table.values()), strict=True)
            write_table(folder / SERIES, [dict(zip(table, row, strict=True)) for row in rows])
            keep_snapshots(folder, 0)
    if interval := run.case["time.snapshot_interval"]:
        writer, times = FieldWriter(model, folder), np.arange(0, orbit.period, interval)
        for index, time in enumerate(times.tolist()):
            writer.snapshot(index, time, orbit.at(np.array([time]))[0][0])
    run.write_state(model, orbit.states[-1], orbit.rates[-1, -1])
    run.save(model.comm, noted([model.layout.state(orbit.states[-1])]))
