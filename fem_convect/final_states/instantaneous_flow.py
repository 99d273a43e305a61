"""The flow that the initial condition drives, on finer meshes until it is known."""

import functools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.case.tectonics import is_tectonic
from fem_convect.convergence.point_errors import with_floor_at_points
from fem_convect.convergence.refinement import Solutions, corroborate, refine
from fem_convect.diagnostics import regime
from fem_convect.diagnostics.budget import SMALL
from fem_convect.diagnostics.net_rotation import net_rotations
from fem_convect.final_states.brittle_caveats import with_brittle_caveats
from fem_convect.final_states.map_sequence import MapSequence
from fem_convect.final_states.mesh_summary import mesh_summary
from fem_convect.final_states.search import background_of
from fem_convect.final_states.steady_state import measured
from fem_convect.final_states.stopping_rule import is_final, warn_if_short
from fem_convect.final_states.thin_layers import ThinLayers
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.material.properties import weights_of
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.conduction import conduction
from fem_convect.model.layer_projection import jumps_at_levels
from fem_convect.model.model import Model
from fem_convect.model.sizing import Task
from fem_convect.model.state import State
from fem_convect.model.surroundings import background_temperature
from fem_convect.model.weak_conditions import BASE, COLUMN
from fem_convect.output.checkpoint import level_of
from fem_convect.post.amounts import amount
from fem_convect.runs.mesh_sequence import MeshSequence
from fem_convect.runs.run import Outcome, Run
from fem_convect.runs.stages import noted, stored
from fem_convect.simulation.compositions import Mixture
from fem_convect.simulation.instant_rate import instant_rate
from fem_convect.simulation.notes import Notes
from fem_convect.simulation.origin import DECAY, Origin, continued
from fem_convect.timestepping.stepper import consistent

# A speed below this, over the Rayleigh numbers, is judged by its absolute error, as rest is.
_AT_REST = 1e-6
# Likewise a geoid below this, in its own unit. The Earth's is about 1e-3.
_NO_GEOID = 1e-5
# The part of `mesh.tolerance` that is left to the solver of a linear flow, and the least tolerance.
_SOLVER_SHARE, _EXACT = 0.01, 1e-8
_NOTE = "flows"


@dataclass(frozen=True)
class Flow:
    """The flow on one mesh. Checkpoints store these fields by their names."""

    level: Discretisation
    unknowns: int
    numbers: dict[str, float]
    layers: ThinLayers
    #: See `Model.shortfall`.
    shortfall: float = 0.0

    @staticmethod
    def from_notes(notes: dict[str, Any]) -> "Flow":
        """The flow that `asdict` stored."""
        return replace(Flow(**notes), level=level_of(notes), layers=ThinLayers(*notes["layers"]))


type Flows = Solutions[Discretisation, Flow]


class InstantaneousFlow:
    """Solves the equations of flow once on each mesh, for temperature and compositions at time 0.

    The checkpoint holds the newest state, and in a note the flows on the meshes before it.
    """

    def __init__(self, run: Run) -> None:
        start = background_of(run)
        self._source = start.state if start else None
        self._origin = start.origin if start else Origin()
        self._run = run.with_case(continued(run.case, self._origin))
        self._sequence, self._meshes = MeshSequence(run), _meshes(run)
        self._maps = MapSequence(run)
        self._state: State | None = None
        self._is_finished = False

    def outcome(self) -> Outcome:
        """Refine until the flow meets `mesh.tolerance`, or up to the user's resolution."""
        run, found = self._run, Solutions[Discretisation, Flow]()
        # The errors of maps need those of the coarser meshes, which no checkpoint holds.
        if saved := run.folder and not run.geometry.round_boundaries and stored(run, run.folder):
            for each in map(Flow.from_notes, saved.progress.notes[_NOTE]):
                is_before_last = each.level.fineness < self._meshes[-1].fineness
                found = found.then(each.level, each) if is_before_last else found
        finer = [each for each in self._meshes if not found or each.fineness > found.mesh.fineness]
        found = refine(found, self._solved, finer=finer, is_converged=lambda _: self._is_finished)
        found = Solutions(tuple(each.level for each in found.solutions), found.solutions)
        if run.case["study.mesh_error"]:
            found = corroborate(found, self._compared, self._sequence.witnesses(found.meshes))
        last, is_resolved, worst = found.last, False, self._worst_error(found)
        errors, probes = found.errors(lambda each: each.numbers), run.case["diagnostics.probes"]
        # Two maps can differ though their rms agrees by chance.
        for name, bound in self._maps.write_errors(found.meshes).items():
            errors[name] = max(errors[name], bound)
        if len(found) > 1 or run.case["study.mesh_error"]:
            is_resolved = warn_if_short(run, found.mesh, worst)
        summary = {
            "regime": "instantaneous",
            "lid": regime.lid_of({"diagnostics": last.numbers}),
            **mesh_summary(found),
            "errors": with_floor_at_points(errors, last.numbers, worst, probes),
            "resolved": is_resolved,
        }
        assert self._state
        settings = settings_of(run.case)
        summary = last.layers.added_to(run, found.mesh, summary)
        summary = with_brittle_caveats(run, summary, self._state, last.shortfall)
        return Outcome(summary | ({"lid": ""} if is_tectonic(settings) else {}), self._state)

    def _solved(self, level: Discretisation, so_far: Flows) -> Flow:
        left = [each for each in self._meshes if each.fineness >= level.fineness]
        if so_far:
            level = so_far.last.layers.fitted(level, so_far.last.level)

        def is_last(flow: Flow) -> bool:
            found = so_far.then(level, flow)
            speed = amount(self._run.case, "rms_velocity", flow.numbers["rms_velocity"], 8)
            error = self._worst_error(found)
            known = f", relative error {error:.1e}" if math.isfinite(error) else ""
            self._run.say(f"Flow on {level}: u_rms = {speed}{known}")
            missed = [each.layers.error for each in found.solutions]
            may_stop = self._sequence.is_auto and found.is_sufficient
            return len(left) == 1 or (may_stop and is_final(self._run, left, error, missed))

        task = functools.partial(self._flow, is_last)
        flow, self._state, self._is_finished = self._run.on(level, task, self._source, self._state)
        self._run.keep(noted([self._state], **{_NOTE: [*map(asdict, so_far.solutions)]}))
        return flow

    def _compared(self, level: Discretisation, so_far: Flows) -> Flow:
        task = functools.partial(self._flow, lambda _: False)
        return self._run.on(level, task, self._source, self._state)[0]

    def _flow(self, is_last: Callable[[Flow], bool], model: Model) -> tuple[Flow, State, bool]:
        """Solve on one mesh. If that proves to be the last, write the fields too."""
        layout, run = model.layout, self._run
        w, mixture = initial_state(model, self._source, self._origin, self._state)
        w = consistent(run.system(model, Task.NEWTON), w, tolerance=_tolerance(model, w))
        rate = instant_rate(model, w)
        numbers = (
            measured(model, w, rate) | net_rotations(model, w) | self._maps.add(model, w, rate)
        )
        flow = Flow(model.level, layout.unknowns, numbers, ThinLayers.of(model, w), model.shortfall)
        if is_finished := is_last(flow):
            run.write_state(model, w, rate)
        return flow, mixture.added_to(layout.state(w)), is_finished

    def _worst_error(self, found: Flows) -> float:
        """The greatest relative error of u_rms, of ⟨T⟩, and of the geoid if there is one.

        The heat flux is left out, since the initial condition need not have a finite one.
        """
        case, numbers = self._run.case, found.last.numbers
        rest = _AT_REST * (case["physics.rayleigh"] + sum(map(abs, weights_of(case))) or 1)
        errors = found.errors(lambda each: each.numbers)
        floors = {"rms_velocity": rest, "mean_temperature": SMALL, "rms_geoid": _NO_GEOID}
        return max(
            errors.get(name, math.inf) / max(abs(numbers[name]), least)
            for name, least in floors.items()
            if name in numbers
        )


def initial_state(
    model: Model, source: State | None, origin: Origin, guess: State | None = None
) -> tuple[Floats, Mixture]:
    """Return the state whose flow is to be solved for, and its compositions.

    `source` is that of `initial.start`. Iterations converge sooner from the flow of a `guess`.
    """
    layout = model.layout
    model.age = origin.get("ages", {}).get(DECAY, 0.0)
    w = initial_vector(model, source, origin.get("keeps_core", False))
    if guess:
        known = layout.vector(guess)
        for rows in (layout.velocity, layout.pressure):
            w[rows] = known[rows]
    model.at_time(0.0, model.boundary_conditions.core_temperature(w))
    mixture = Mixture(model, layout.impose(w), source, Notes().steps)
    mixture.start(w)
    _release_boundaries(model, w, source)
    return w, mixture


def _release_boundaries(model: Model, w: Floats, source: State | None) -> None:
    """Give the top and the bottom the temperature of the initial formula, in place.

    No time passes in which theirs could reach the rock, but on a mesh it would weigh on a whole
    layer of cells. The rock beyond an open boundary has that weight too, so there it stays.
    """
    layout, text = model.layout, model.case["initial.temperature"]
    if text is not None and not model.structure.weak.reads(COLUMN, BASE):
        given, rows = np.zeros_like(w), np.append(layout.top, layout.bottom)
        given[layout.temperature] = background_temperature(model, _at_rest(model, text, source))
        w[rows] = np.where(np.isfinite(given[rows]), given[rows], w[rows])


def _at_rest(model: Model, text: str, source: State | None) -> Floats:
    """Return what `conductive` stands for in the initial formula, if that names it."""
    if not formula.uses(text, "conductive"):
        return np.zeros(len(model.layout.x))
    w = model.layout.vector(source) if source else conduction(model)
    return w[model.layout.temperature]


def _tolerance(model: Model, guess: Floats) -> float:
    """Return the correction at which a solve ends. A nonlinear flow needs a small one."""
    equations = model.equations
    is_linear = not (
        equations.yields or equations.flow_feels_pressure or equations.forces_feel_flow
    )
    share = _SOLVER_SHARE * model.case["mesh.tolerance"] * min(1, model.speed(guess))
    return float(max(_EXACT, share * is_linear))


def _meshes(run: Run) -> list[Discretisation]:
    """The meshes to solve on. Where the initial condition jumps, errors fall at first order."""
    sequence, settings = MeshSequence(run), settings_of(run.case)
    first = sequence.for_searches()[0]
    meshes = [first, *sequence.toward_tolerance(first)]
    if not sequence.is_auto and not run.case["study.mesh_error"]:
        meshes = meshes[-1:]
    given: list[object] = [c.initial for c in settings.composition.named.values()]
    if not (first.seams and jumps_at_levels(settings.initial.temperature)):
        given.append(settings.initial.temperature)
    if any(formula.compares(each) for each in given if each is not None):
        return [replace(each, is_rough=True) for each in meshes]
    return meshes
