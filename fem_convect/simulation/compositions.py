"""The compositions of a run on one mesh: what holds them, and what is recorded of them."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula, settings_of
from fem_convect.errors import CaseError
from fem_convect.model.model import Model
from fem_convect.model.sources import without_value
from fem_convect.model.state import State
from fem_convect.simulation.notes import StepNotes
from fem_convect.timestepping.compositions import Carrier, Limiter

# A mass below this is what rounding leaves of a composition that has all gone.
_NONE = 1e-12


class Mixture:
    """Carries and limits the compositions of `w`. Any particles are taken from `source`."""

    def __init__(self, model: Model, w: Floats, source: State | None, notes: StepNotes) -> None:
        self._model, self._notes = model, notes
        self._sources = settings_of(model.case).composition.sources
        self.carrier = Carrier(model, source) if model.structure.carried else None
        self.limiters = {
            field.name: Limiter(model, field, w, notes.kept)
            for field in model.structure.diffusing[1:]
            if field.name not in self._sources  # which may take it anywhere
        }
        notes.kept = {n: each.mass for n, each in self.limiters.items() if each.mass is not None}

    @functools.cached_property
    def _volume(self) -> float:
        """The volume of the mesh at rest."""
        with self._model.at_rest():
            return self._model.integrals(np.zeros(self._model.layout.size))["volume"]

    def start(self, w: Floats) -> None:
        """Make a solution from another mesh, or from time 0, fit to be stepped."""
        if self.carrier:
            w[self._model.layout.carried] = self.carrier.now()
        self.clip(w)
        if self._sources and not float(self._model.numbers["time"].value):
            self._check_sources(w)

    def _check_sources(self, w: Floats) -> None:
        """Refuse a source that has no value at time 0, unless it reads the flow, as yet unknown."""
        known = {*formula.PLACE_AND_TIME, "T", "temperature"}
        known |= {field.name for field in self._model.structure.makeup.compositions}
        names = [
            n for n, text in self._sources.items() if known >= {*formula.variables_of(str(text))}
        ]
        if problem := without_value(self._model, w, 0.0, names):
            raise CaseError(f"{problem}, in the initial condition.")

    def clip(self, w: Floats) -> None:
        """Bring a solution within the bounds of the compositions."""
        if self.carrier:
            self.carrier.clip(w)
        for limiter in self.limiters.values():
            limiter(w)

    def numbers(self, measured: Mapping[str, float]) -> dict[str, float]:
        """Return the diagnostics of the compositions that one solution alone does not give."""
        names = [field.name for field in self._model.structure.makeup.compositions]
        names = [name for name in names if name not in self._sources]
        growth = 1.0
        if self._model.structure.moves_mesh and self._model.surface:
            growth += measured["mean_topography"] * self._model.surface.area / self._volume
        masses = {name: growth * measured[f"mass_{name}"] for name in names}
        first = self._notes.masses = masses | self._notes.masses
        if self.carrier and self._model.boundary_conditions.exchanges_rock:
            gains = self.carrier.gains()
            first |= {n: first[n] + gains[n] / self._volume for n in names if n in gains}
        sizes = {n: first[n] if abs(first[n]) > _NONE else 1 for n in names}
        drifts = {f"drift_{n}": (masses[n] - first[n]) / sizes[n] for n in names}
        return drifts | (self.carrier.numbers() if self.carrier else {})

    def added_to(self, state: State) -> State:
        """Return the newest state with its particles."""
        return replace(state, particles=self.carrier.stored()) if self.carrier else state
