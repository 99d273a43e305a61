"""One cycle on ever finer meshes and steps, until its numbers are known, and its result."""

import contextlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from fem_convect.case.references import numbers_of
from fem_convect.continuation.cycles.step_count import enough
from fem_convect.continuation.cycles.stored_cycle import Site, measured, series_of
from fem_convect.convergence.error_estimates import error_estimate
from fem_convect.diagnostics.budget import scales
from fem_convect.diagnostics.numbers import Diagnostics
from fem_convect.diagnostics.regime import Series
from fem_convect.errors import SolveError
from fem_convect.final_states.thin_layers import with_property_errors
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.output.folder import SERIES, write_table
from fem_convect.output.xdmf import FieldWriter
from fem_convect.output.xdmf_text import keep_snapshots
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import Stage, noted
from fem_convect.runtime.ranks import together
from fem_convect.simulation.nearby_cycle import LENIENCE, MORE_STEPS, arc_of, room
from fem_convect.solvers.orbits.floquet import Multipliers, with_neutral
from fem_convect.solvers.orbits.orbit import Orbit

_MAX_REFINEMENTS = {2: 4, 3: 2}
# A cycle on another mesh is the same one if its period is this near.
_SAME_PERIOD = 0.2
# The tolerance of the multiplier that ought to be 1.
_NEUTRAL = 2e-3
# That of the largest other, unless it is nearer to the unit circle.
_LEADING = 0.04


@dataclass(frozen=True)
class _Solved:
    site: Site
    numbers: Summary
    multipliers: Multipliers

    @property
    def level(self) -> Discretisation:
        return self.site.states[0].level

    @property
    def steps(self) -> int:
        return len(self.site.lengths)

    @property
    def flat(self) -> dict[str, float]:
        return numbers_of(self.numbers) | {"multiplier": float(abs(self.multipliers.values[0]))}


def refined(run: Run, site: Site) -> Summary:
    """The summary of the cycle near a site. Its fields, series and checkpoint are written."""
    mesh_sequence, level = MeshSequence(run), site.states[0].level
    most = None if mesh_sequence.fixed else _MAX_REFINEMENTS[run.geometry.dimension]
    finer = list(itertools.islice(mesh_sequence.above(level), most))
    if beside := None if finer else _beside(run, site):
        finer = [level]
    first, tolerance = beside or _on(run, site, level), LENIENCE * run.case["mesh.tolerance"]

    def again(old: _Solved) -> _Solved | None:
        count = round(MORE_STEPS * old.steps)
        return _on(run, old.site, old.level, count) if count <= room(run, old.level) else None

    def change(old: _Solved, new: _Solved) -> float:
        of_neutral = abs(new.multipliers.neutral - old.multipliers.neutral) / _NEUTRAL
        changes, size = _changes(old, new), new.flat["multiplier"]
        leeway = np.clip(abs(size - 1), 2 * _NEUTRAL, _LEADING * max(1, size))
        return float(
            max(_worst(new, changes) / tolerance, of_neutral, changes["multiplier"] / leeway)
        )

    steps = enough(first, again, change)
    found, of_steps = [steps.chosen if steps else first], dict[str, float]()
    if steps:
        of_steps = {n: steps.factor * c for n, c in _changes(steps.chosen, steps.other).items()}
    for level in finer:
        if room(run, level) < found[-1].steps and not mesh_sequence.fixed:
            break
        found.append(_on(run, found[-1].site, level, found[-1].steps))
        if not mesh_sequence.fixed and _worst(found[-1], _errors(found, of_steps)) <= tolerance:
            break
    if steps and not found[1:]:  # the folder holds the cycle that was solved last
        found = [max(steps.chosen, steps.other, key=lambda each: each.steps)]
    last, errors = found[-1], _errors(found, of_steps) if steps and found[1:] else {}
    if not errors:
        lack = "no second mesh has it" if steps else "memory allows no more steps"
        run.warn(f"The cycle's error is not known: {lack}.")
    elif (worst := _worst(last, errors)) > tolerance:
        run.warn(f"Under-resolved: on {last.level} the cycle's error is up to {worst:.0e}.")
    doubt = _doubt(last.multipliers, errors)
    if doubt:
        run.warn(f"The cycle's stability is not confirmed: {doubt}.")
    summary = {
        "regime": "periodic",
        "stable": not last.multipliers.unstable,
        "confirmed": not doubt,
        "resolution": last.level.resolution,
        "degree": last.level.degree,
        "steps": last.steps,
        **last.numbers,
        "window": [0.0, last.numbers["period"]],
        "time": last.numbers["period"],
        "multipliers": last.multipliers.listed,
        "errors": errors,
    }
    return with_property_errors(run, summary, last.site.states[0])


def _on(run: Run, guess: Site, level: Discretisation, count: int = 0) -> _Solved:
    stage = Stage.of(run, "cycle", repr((level, count)), run.case)
    if kept := stage.kept():
        notes = kept.progress.notes
        site = Site.from_notes(notes["site"], iter(kept.states))
        return _Solved(site, notes["numbers"], Multipliers.from_notes(notes["multipliers"]))

    def task(model: Model) -> _Solved:
        point = (arc := arc_of(run, model)).solved(guess.on(model)[0], count=count)
        assert point.multipliers
        found = with_neutral(arc.problem, point.multipliers)
        if not math.isclose(point.orbit.period, sum(guess.lengths), rel_tol=_SAME_PERIOD):
            raise SolveError("Newton's method went to another cycle")
        orbit = point.orbit.ending_at(int(np.argmax([*map(model.speed, point.orbit.states)])))
        _write(run, model, orbit, series := series_of(Diagnostics(model), orbit))
        site, numbers = Site.of(model, orbit), measured(series)
        numbers["unknowns"] = model.layout.unknowns
        notes = {"site": site.as_notes(), "multipliers": found.as_notes()}
        stage.save(model.comm, noted(site.states, **notes, numbers=numbers))
        return _Solved(site, numbers, Multipliers.from_notes(notes["multipliers"]))

    run.say(f"Solving for the cycle on {level}")
    try:
        solved = run.on(level, task, guess.states[0])
    except SolveError as error:
        raise SolveError(f"the cycle was not found on {level}: {error}") from None
    period, leading = solved.numbers["period"], abs(solved.multipliers.values[0])
    run.say(f"  period {period:.8g} in {solved.steps} steps, multiplier {leading:.4g}")
    return solved


def _beside(run: Run, site: Site) -> _Solved | None:
    """The cycle on a level that is not on the way, from which to judge its error."""
    for level in MeshSequence(run).beside(site.states[0].level):
        with contextlib.suppress(SolveError):
            return _on(run, site, level)
    return None


def _changes(old: _Solved, new: _Solved) -> dict[str, float]:
    before = old.flat
    return {name: abs(value - before[name]) for name, value in new.flat.items()}


def _errors(found: list[_Solved], of_steps: dict[str, float]) -> dict[str, float]:
    """Those of the mesh and of the steps together. An extreme is no surer than the mean."""
    fineness, errors = [each.level.fineness for each in found], dict[str, float]()
    numbers, level = [each.flat for each in found], found[-1].level
    for name in numbers[-1]:
        values = [each[name] for each in numbers]
        error = error_estimate(fineness, values, level.degree, level.is_rough)
        errors[name] = max(error + of_steps.get(name, 0), errors.get(name.rpartition(".")[2], 0))
    return errors


def _worst(solved: _Solved, errors: dict[str, float]) -> float:
    """The greatest relative error of the period and the headline means."""
    sizes = scales(solved.numbers["diagnostics"]) | {"period": solved.numbers["period"]}
    return max(errors[name] / size for name, size in sizes.items())


def _doubt(found: Multipliers, errors: dict[str, float]) -> str:
    if not errors:
        return "the error of its multipliers is not known"
    if abs(found.neutral - 1) > 10 * _NEUTRAL * max(1, abs(found.values[0])):
        return f"the multiplier that ought to be 1 is {found.neutral:.4g}"
    if not found.is_complete and not found.unstable:
        return "too many multipliers crowd the unit circle to rule out one beyond it"
    if abs(abs(found.values[0]) - 1) < errors["multiplier"]:
        return f"its largest multiplier, {abs(found.values[0]):.4g}, is within its error of 1"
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
