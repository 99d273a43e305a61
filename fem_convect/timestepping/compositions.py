"""Compositions in time: the particles of some, and the bounds and the mass of the others."""

import math
from collections.abc import Mapping

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.boundary_conditions import inflows
from fem_convect.case.brittle import PLASTIC_STRAIN
from fem_convect.case.formula import uses
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import Field
from fem_convect.initial_conditions.compositions import Keeper, formula_of
from fem_convect.model.mixtures import Partition
from fem_convect.model.model import Model
from fem_convect.model.state import Particles, State
from fem_convect.particles import initial_particles
from fem_convect.particles.cells import Cells
from fem_convect.particles.deposit import Deposit
from fem_convect.particles.even_density import Evening
from fem_convect.particles.exchange import Exchange, Flows
from fem_convect.particles.hydrostatic import Hydrostatic
from fem_convect.particles.swarm import Swarm, polynomials
from fem_convect.runtime.timing import timed
from fem_convect.timestepping.history import History
from fem_convect.timestepping.particle_sources import Gap, ParticleSources

_STEPS_BETWEEN_EVENINGS, _STEPS_BETWEEN_SORTS = 20, 40
_MOST_SUBSTEPS = 1000
# The most solutions that a flow is extrapolated from.
_LEVELS = 4
_PARABOLA = 3
# The times of a run at which the extremes of an inflow are sought.
_INFLOW_TIMES = 2001


class Carrier:
    """Takes what a state has of the model's carried compositions, and starts the others."""

    @timed("particles")
    def __init__(self, model: Model, source: State | None) -> None:
        self._model, self._names = model, [field.name for field in model.structure.carried]
        mesh = Cells(model, 1 + len(self._names))
        if source and initial_particles.can_take(mesh, source, self._names):
            self._swarm = initial_particles.taken_up(mesh, source, self._names)
        else:
            starts = [self._start(field, source) for field in model.structure.carried]
            self._swarm = initial_particles.seeded(mesh, starts)
        self._deposit, loads = Deposit(mesh), self._swarm.loads
        self._masses = self._swarm.masses()
        self._keepers = [self._keeper(self._swarm, index) for index in range(len(self._names))]
        has_sources = settings_of(model.case).composition.sources.keys() & set(self._names)
        self._sources = ParticleSources(model, self._names) if has_sources else None
        #: The places among the names of those whose masses and bounds a source changes.
        self._changing = [column - 1 for column in self._sources.columns] if self._sources else []
        self._exchange = (
            Exchange(mesh, self._names) if model.boundary_conditions.exchanges_rock else None
        )
        if self._exchange:  # as does the rock that enters and leaves
            self._changing = [*range(len(self._names))]
        #: The particles of the step last tried, before those that left and entered were settled.
        self._advected = self._swarm
        #: The particles halfway through the step last tried, if their sources read the solution.
        self._midway: Swarm | None = None
        self._partition = Partition(
            model.case, loads, self._masses, self._deposit.felt, model.total
        )
        #: The time, the particles and the values of the step last tried, and of its first try.
        self._tried: tuple[float, Swarm, Floats] | None = None
        self._predicted: tuple[float, Swarm, Floats] | None = None
        #: The flow of the latest solutions, each in its slot, with its time and the steps it needs.
        self._flows = mesh.flows(_LEVELS)
        self._slots: dict[float, tuple[int, float]] = {}
        self._evening, self._misplaced = Evening(self._deposit), np.zeros(len(self._names))
        self.steps, self._gained = 0, np.zeros(len(self._names))
        with model.at_rest():
            model.hydrostatic = Hydrostatic(self._deposit, self._values)
        self._masses = self._swarm.masses()  # for which those of its level layers have stood in

    def _start(self, field: Field, source: State | None) -> initial_particles.Start:
        model = self._model
        if not (source and field.name in source.compositions):
            return formula_of(model, field)
        index = source.compositions.index(field.name) - len(source.compositions)
        ends = model.extremes(source.table[..., index])

        def stored(x: Floats) -> Floats:
            there = source.geometry.matching(model.geometry, x)
            return source.at(model.comm, there)[:, index].clip(*ends)

        return stored

    def _keeper(self, swarm: Swarm, index: int) -> Keeper:
        amounts = swarm.loads[:, 1 + index] / swarm.loads[:, 0]
        return Keeper(self._model, self._deposit.felt, *self._model.extremes(amounts))

    def _values(self, swarm: Swarm) -> Floats:
        values = self._deposit(swarm)
        if self._changing:
            self._masses[self._changing] = swarm.masses()[self._changing]
        if self._exchange:
            given = swarm.loads, self._masses, self._deposit.felt, self._model.total
            self._partition = Partition(self._model.case, *given)
        together = self._partition.kept(values)
        for index, (keeper, mass) in enumerate(zip(self._keepers, self._masses, strict=True)):
            keeper = self._keeper(swarm, index) if index in self._changing else keeper
            self._misplaced[index] = (keeper.mass(values[:, index]) - mass) / (mass or 1)
            values[:, index] = keeper.kept(values[:, index], mass)
        values[:, self._partition.members] = together
        return values

    @timed("particles")
    def now(self) -> Floats:
        """Return the values for the layout's `carried` unknowns."""
        return self._values(self._swarm)

    @timed("particles")
    def at(self, history: History, time: float, tolerance: float) -> Floats:
        """Return the carried values at the end of a trial step, in the extrapolated solution."""
        if self._predicted and self._predicted[0] == time:  # as when a core has it solved again
            self._tried = self._predicted
            return self._tried[2]
        now, sources, self._predicted = history.times[0], self._sources, None
        if sources and sources.read:
            start = sources.sampled(self._swarm, history.values[0])
            self._midway = self._moved(start, history, now, (now + time) / 2)
            swarm = self._moved(self._midway, history, (now + time) / 2, time)
            swarm = sources.sampled(swarm, self._between(history, time))
        else:
            swarm = self._moved(self._swarm, history, now, time)
        swarm = sources.applied(swarm, now, time, tolerance) if sources else swarm
        self._advected, swarm = swarm, self._exchanged(swarm, history, time, tolerance)
        self._tried = self._predicted = time, swarm, self._values(swarm)
        return self._tried[2]

    @property
    def reads_solution(self) -> bool:
        """Whether a step must be `corrected`, once it has been solved."""
        return bool(self._sources and self._sources.read)

    @timed("particles")
    def corrected(self, history: History, w: Floats, tolerance: float) -> tuple[Floats, Gap]:
        """Integrate the sources again, now that the trial step has the solution `w`.

        It returns the carried values, and how far they are from those that it last gave.
        """
        assert self._tried
        assert self._sources
        assert self._midway
        time, before, now, sources = self._tried[0], self._advected, history.times[0], self._sources
        solved = History([time, *history.times], [w, *history.values], history.order)
        swarm = sources.sampled(self._midway, self._between(solved, (now + time) / 2))
        sampled = sources.sampled(self._moved(swarm, history, (now + time) / 2, time), w)
        self._advected = sources.applied(sampled, now, time, tolerance)
        swarm = self._exchanged(self._advected, history, time, tolerance)
        self._tried = time, swarm, self._values(swarm)
        return self._tried[2], sources.gap(sampled, self._advected, before, now, time)

    def _exchanged(self, swarm: Swarm, history: History, time: float, tolerance: float) -> Swarm:
        """Return the particles at the end of a step, with the rock that has entered in it."""
        if not (exchange := self._exchange):
            self._follow(history, time)
            return swarm
        self._follow(history, (history.times[0] + time) / 2)
        entered = exchange.entering(swarm.mesh, self._flows_of(history), history.times[0], time)
        slices = [each for _, each in entered]
        if sources := self._sources:
            w = self._between(history, time)
            slices = [sources.sampled(each, w) if sources.read else each for each in slices]
            pairs = zip(entered, slices, strict=True)
            slices = [sources.applied(each, since, time, tolerance) for (since, _), each in pairs]
        self._follow(history, time)
        return exchange.joined(swarm, slices)

    def _follow(self, history: History, time: float) -> None:
        """Put a moving mesh where it is at this time, since rock is weighed on it."""
        if self._model.structure.moves_mesh:
            self._model.follow(history.at(time))

    def _between(self, history: History, time: float) -> Floats:
        """Return the parabola through the latest solutions. A higher degree would magnify the
        flow's flicker, and a carried field must stay where a viscosity law has a value."""
        w = history.at(time, _PARABOLA)
        for rows in self._model.layout.carried.T:
            latest = np.concatenate([each[rows] for each in history.values[:2]])
            w[rows] = w[rows].clip(*self._model.extremes(latest))
        return w

    def _flows_of(self, history: History) -> Flows:
        times = history.times[: history.order]
        self._slots = slots = {t: slot for t, slot in self._slots.items() if t in times}
        for age, (then, w) in enumerate(zip(times, history.values, strict=False)):
            if then not in slots:
                # Slots are summed in their order, so a resumed run must fill the same ones.
                free = (self.steps - age) % _LEVELS
                slots[then] = free, polynomials(self._swarm.mesh, w, self._flows[free])

        def flows(when: Floats) -> Floats:
            shares = np.zeros((len(when), _LEVELS), self._flows.dtype)
            shares[:, [slots[t][0] for t in times]] = [history.shares(t, len(times)) for t in when]
            return shares @ self._flows.reshape(_LEVELS, -1)

        return flows

    def _moved(self, swarm: Swarm, history: History, start: float, end: float) -> Swarm:
        flows = self._flows_of(history)
        if not (needed := (end - start) * self._slots[history.times[0]][1]) < _MOST_SUBSTEPS:
            raise SolveError("the flow is too fast for its particles")
        if self._exchange:
            self._follow(history, (start + end) / 2)
        move = self._exchange.moved if self._exchange else Swarm.moved
        return move(swarm, flows, start, end, max(1, math.ceil(needed)))

    @timed("particles")
    def accept(self, w: Floats, step: float) -> None:
        """Accept the step that was last tried, which has this solution."""
        assert self._tried
        if self._exchange:
            self._gained += self._tried[1].masses() - self._swarm.masses()
        self._swarm, self._tried, self.steps = self._tried[1], None, self.steps + 1
        self._predicted = self._midway = None
        if self.steps % _STEPS_BETWEEN_EVENINGS == 0:
            self._swarm = self._evening(self._swarm, w, _STEPS_BETWEEN_EVENINGS * step)
        if self.steps % _STEPS_BETWEEN_SORTS == 0:
            self._swarm = self._swarm.sorted()

    def clip(self, w: Floats) -> None:
        """Bring a solution within the particles' bounds, where no source changes those."""
        for index, rows in enumerate(self._model.layout.carried.T):
            if index not in self._changing:
                w[rows] = w[rows].clip(self._keepers[index].low, self._keepers[index].high)

    @timed("particles")
    def numbers(self) -> dict[str, float]:
        """Return the diagnostics that are taken from the particles themselves."""
        model, swarm, found = self._model, self._swarm, {}
        for index, name in enumerate(self._names):
            height = settings_of(model.case).composition.named[name].entrainment_height
            if height is not None:
                is_above = model.geometry.height(swarm.positions()) > height
                above = model.total(np.einsum("p,p", swarm.loads[:, 1 + index], is_above))
                found[f"entrainment_{name}"] = float(above / (self._masses[index] or 1))
            if name != PLASTIC_STRAIN:  # which is no kind of rock, and has no mass to keep
                found[f"misplaced_{name}"] = float(self._misplaced[index])
        return found

    def gains(self) -> dict[str, float]:
        """Return each mass that has entered since the last call, less that which has left."""
        gained, self._gained = self._gained, np.zeros(len(self._names))
        return dict(zip(self._names, gained.tolist(), strict=True))

    def stored(self) -> Particles:
        """Return the particles as a state holds them."""
        return initial_particles.stored(self._swarm, self._names)


class Limiter:
    """Holds a composition that diffuses within its initial, Dirichlet and inflowing extremes.

    If no boundary fixes it, it keeps the mass given, which a flow that is free of divergence only
    on the scale of the mesh would not.
    """

    def __init__(self, model: Model, field: Field, w: Floats, masses: Mapping[str, float]) -> None:
        self._rows = model.layout.rows[field]
        values = [formula_of(model, field)(model.layout.x), w[self._rows]]
        if (inflow := inflows(settings_of(model.case)).get(field.name)) is not None:
            conditions = model.boundary_conditions
            nodes = model.layout.nodes_on(conditions.passable)
            times = np.linspace(0, model.case["study.end_time"] or 0, _INFLOW_TIMES)
            values += [
                conditions.at(inflow, nodes, t)
                for t in times[: None if uses(inflow, "time") else 1]
            ]
        self._keeper = Keeper(model, model.capacities, *model.extremes(np.concatenate(values)))
        #: That which it keeps, if any.
        self.mass: float | None = None
        if field in model.boundary_conditions.floating:
            self.mass = masses.get(field.name) or self._keeper.mass(w[self._rows])

    def __call__(self, w: Floats) -> Floats:
        """Bring the composition within its bounds, in place."""
        keeper, values = self._keeper, w[self._rows]
        if self.mass is not None and keeper.model.structure.moves_mesh:
            keeper.model.follow(w)
            keeper = keeper._replace(masses=keeper.model.capacities)
        if self.mass is None:
            w[self._rows] = values.clip(keeper.low, keeper.high)
        else:
            w[self._rows] = keeper.kept(values, self.mass)
        return w
