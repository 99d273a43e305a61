"""One cycle, with ever more time steps and finer meshes until it is accurate, and its result."""

import contextlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from fem_convect.case.references import numbers_of
from fem_convect.continuation.critical_meshes import OnMeshes, refined
from fem_convect.continuation.cycles.step_count import enough_steps
from fem_convect.continuation.cycles.stored_cycle import StoredCycle, measured, series_of
from fem_convect.convergence.error_estimates import Spacing, discretisation_error
from fem_convect.convergence.point_errors import with_floor_at_points, with_gaps_between_nodes
from fem_convect.convergence.refinement import Solutions
from fem_convect.diagnostics.between_nodes import beyond_nodes
from fem_convect.diagnostics.budget import scales
from fem_convect.diagnostics.regime import Series
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import SolveError
from fem_convect.final_states.thin_layers import with_property_errors
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.output.folder import write_table
from fem_convect.output.names import SERIES
from fem_convect.output.xdmf import FieldWriter
from fem_convect.output.xdmf_text import keep_snapshots
from fem_convect.post.amounts import amount
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.profile_sampler import sample_cycle
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import Stage, cached, noted
from fem_convect.runtime.ranks import together
from fem_convect.simulation.nearby_cycle import LENIENCE, MORE_STEPS, arc_of, room
from fem_convect.solvers.orbits.floquet import Multipliers, with_neutral
from fem_convect.solvers.orbits.orbit import Orbit

# By dimension: the most meshes, beyond the first, on which a cycle is solved for.
_MAX_REFINEMENTS = {2: 4, 3: 2}
# A cycle on another mesh is the same one if its period is this near.
_SAME_PERIOD = 0.2
# The tolerance of the multiplier that ought to be 1.
_NEUTRAL = 2e-3
# The tolerance of the largest other multiplier, unless it is nearer to the unit circle.
_LEADING = 0.04


@dataclass(frozen=True)
class _Solved:
    """A cycle on one mesh, with its diagnostics and multipliers."""

    cycle: StoredCycle
    numbers: Summary
    multipliers: Multipliers
    #: What the nodes miss of each extreme in the last state, and that state's diagnostics.
    beyond_nodes: dict[str, float]
    final: dict[str, float]

    @property
    def level(self) -> Discretisation:
        return self.cycle.states[0].level

    @property
    def steps(self) -> int:
        return len(self.cycle.lengths)

    @property
    def flat(self) -> dict[str, float]:
        return numbers_of(self.numbers) | {"multiplier": float(abs(self.multipliers.values[0]))}


def converged_cycle(run: Run, cycle: StoredCycle) -> Summary:
    """Refine a cycle and return its summary. Its fields, series and checkpoint are written."""
    mesh_sequence, level = MeshSequence(run), cycle.states[0].level
    most = _MAX_REFINEMENTS[run.geometry.dimension] if mesh_sequence.is_auto else None
    finer = list(itertools.islice(mesh_sequence.toward_tolerance(level), most))
    if beside := None if finer else _beside(run, cycle):
        finer = [level]
    first, tolerance = beside or _on(run, cycle, level), LENIENCE * run.case["mesh.tolerance"]

    def again(old: _Solved) -> _Solved | None:
        count = round(MORE_STEPS * old.steps)
        return _on(run, old.cycle, old.level, count) if count <= room(run, old.level) else None

    def in_tolerances(found: Solutions[Spacing, _Solved]) -> float:
        errors, size = found.errors(lambda each: each.flat), found.last.flat["multiplier"]
        of_neutral = (found.error(lambda each: each.multipliers.neutral) or 0) / _NEUTRAL
        leeway = np.clip(abs(size - 1), 2 * _NEUTRAL, _LEADING * max(1, size))
        return float(
            max(_worst(found.last, errors) / tolerance, of_neutral, errors["multiplier"] / leeway)
        )

    steps = enough_steps(first, again, in_tolerances)
    found = Solutions.of(first.level, steps.last if steps else first)
    of_steps = steps.errors(lambda each: each.flat) if steps else {}

    def solve(level: Discretisation, known: OnMeshes[_Solved]) -> _Solved | None:
        fits = not mesh_sequence.is_auto or room(run, level) >= known.last.steps
        return _on(run, known.last.cycle, level, known.last.steps) if fits else None

    def witness(level: Discretisation, known: OnMeshes[_Solved]) -> _Solved | None:
        fits = known.previous and room(run, level) >= known.last.steps
        return _on(run, known.last.cycle, level, known.last.steps, False) if fits else None

    def is_converged(found: OnMeshes[_Solved]) -> bool:
        return mesh_sequence.is_auto and _worst(found.last, _errors(found, of_steps)) <= tolerance

    found = refined(mesh_sequence, found, solve, finer, is_converged, witness)
    last, errors = found.last, _errors(found, of_steps) if steps and found.previous else {}
    if steps and not found.previous:  # the folder holds the cycle that was solved last
        last = max(steps.solutions, key=lambda each: each.steps)
    if not errors:
        lack = "no second mesh has it" if steps else "memory allows no more steps"
        run.warn(f"The cycle's error is not known: {lack}.")
    elif (worst := _worst(last, errors)) > tolerance:
        run.warn(f"Under-resolved: on {last.level} the cycle's error is up to {worst:.0e}.")
    if errors:
        errors = with_floor_at_points(errors, last.flat, worst, run.case["diagnostics.probes"])
        errors = with_gaps_between_nodes(errors, last.flat, last.beyond_nodes, last.final)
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
    return with_property_errors(run, summary, last.cycle.states[0])


def _on(
    run: Run, guess: StoredCycle, level: Discretisation, count: int = 0, is_written: bool = True
) -> _Solved:
    """Solve for the cycle on one mesh, in at least `count` time steps, and write its files."""

    def task(model: Model) -> Checkpoint:
        point = (solver := arc_of(run, model)).solved(guess.on(model)[0], count=count)
        assert point.multipliers
        found = with_neutral(solver.problem, point.multipliers)
        if not math.isclose(point.orbit.period, sum(guess.lengths), rel_tol=_SAME_PERIOD):
            raise SolveError("Newton's method went to another cycle")
        orbit = point.orbit.ending_at(int(np.argmax([*map(model.speed, point.orbit.states)])))
        series = series_of(Diagnostics(model), orbit)
        if is_written:
            _write(run, model, orbit, series)
        cycle, numbers = StoredCycle.of(model, orbit), measured(series)
        numbers["unknowns"] = model.layout.unknowns
        notes = {"site": cycle.as_notes(), "multipliers": found.as_notes()}
        gaps = beyond_nodes(model, orbit.states[-1])
        final = {name: float(series[name][-1]) for name in gaps}
        return noted(cycle.states, **notes, numbers=numbers, beyond_nodes=gaps, final=final)

    run.say(f"Solving for the cycle on {level}")
    try:
        stage = Stage.of(run, "cycle", (level, count))
        saved = cached(stage, lambda: run.on(level, task, guess.states[0]))
    except SolveError as error:
        raise SolveError(f"the cycle was not found on {level}: {error}") from None
    notes = saved.progress.notes
    cycle = StoredCycle.from_notes(notes["site"], iter(saved.states))
    multipliers, gaps = Multipliers.from_notes(notes["multipliers"]), notes.get("beyond_nodes", {})
    solved = _Solved(cycle, notes["numbers"], multipliers, gaps, notes.get("final", {}))
    period, leading = solved.numbers["period"], abs(solved.multipliers.values[0])
    period_text = amount(run.case, "period", period, 8)
    run.say(f"  period {period_text} in {solved.steps} steps, multiplier {leading:.4g}")
    return solved


def _beside(run: Run, cycle: StoredCycle) -> _Solved | None:
    """Solve on a neighbouring mesh, to give an error to a cycle that has no finer one."""
    for level in MeshSequence(run).beside(cycle.states[0].level):
        with contextlib.suppress(SolveError):
            return _on(run, cycle, level)
    return None


def _errors(found: OnMeshes[_Solved], of_steps: dict[str, float]) -> dict[str, float]:
    """Add the errors of the mesh and of the time steps. An extreme is no surer than the mean."""
    numbers, errors = [each.flat for each in found.solutions], dict[str, float]()
    for name in numbers[-1]:
        error = discretisation_error(found.meshes, [each[name] for each in numbers])
        errors[name] = max(error + of_steps.get(name, 0), errors.get(name.rpartition(".")[2], 0))
    return errors


def _worst(solved: _Solved, errors: dict[str, float]) -> float:
    """Return the greatest relative error of the period and of the main diagnostics' means."""
    sizes = scales(solved.numbers["diagnostics"]) | {"period": solved.numbers["period"]}
    return max(errors[name] / size for name, size in sizes.items())


def _doubt(found: Multipliers, errors: dict[str, float]) -> str:
    """Say why the cycle's stability is not confirmed, or nothing if it is."""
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
    """Write the series and snapshots of one period, and the fields and checkpoint of its end."""
    if not (folder := run.folder):
        return
    with together(model.comm):
        if model.comm.rank == 0:
            table = {**series, "resolution": 0 * series["time"] + (model.level.resolution or 0)}
            rows = zip(*(column.tolist() for column in table.values()), strict=True)
            write_table(folder / SERIES, [dict(zip(table, row, strict=True)) for row in rows])
            keep_snapshots(folder, 0)
    sample_cycle(run, model, series, lambda time: orbit.at(np.array([time]))[0][0])
    if interval := run.case["time.snapshot_interval"]:
        writer, times = FieldWriter(model, folder), np.arange(0, orbit.period, interval)
        for index, time in enumerate(times.tolist()):
            writer.snapshot(index, time, orbit.at(np.array([time]))[0][0])
    run.write_state(model, orbit.states[-1], orbit.rates[-1, -1])
    run.save(model.comm, noted([model.layout.state(orbit.states[-1])]))
