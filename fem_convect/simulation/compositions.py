"""The compositions of a march on one mesh: what holds them, and what is recorded of them."""

from collections.abc import Mapping
from dataclasses import replace

from fem_convect.arrays import Floats
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.simulation.notes import Notes
from fem_convect.timestepping.compositions import Carrier, Limiter


class Mixture:
    """From the solution `w`, the particles of `source`, and the notes of the march before."""

    def __init__(self, model: Model, w: Floats, source: State | None, notes: Notes) -> None:
        self._model, self._first = model, notes.get("masses")
        self.carrier = Carrier(model, source) if model.structure.carried else None
        self.limiters = {
            field.name: Limiter(model, field, w, notes.get("kept", {}))
            for field in model.structure.diffusing[1:]
        }

    def start(self, w: Floats) -> None:
        """Make a solution from another mesh, or from time 0, fit to be stepped."""
        if self.carrier:
            w[self._model.layout.carried] = self.carrier.now()
        self.clip(w)

    def clip(self, w: Floats) -> None:
        """Bring a solution within their bounds."""
        if self.carrier:
            self.carrier.clip(w)
        for limiter in self.limiters.values():
            limiter(w)

    def numbers(self, gauged: Mapping[str, float]) -> dict[str, float]:
        """Those that one solution alone does not give."""
        names = [field.name for field in self._model.structure.makeup.compositions]
        masses = {name: gauged[f"mass_{name}"] for name in names}
        first = self._first = self._first or masses
        drifts = {f"drift_{n}": (masses[n] - first[n]) / (first[n] or 1) for n in names}
        return drifts | (self.carrier.numbers() if self.carrier else {})

    def notes(self) -> Notes:
        """What the next march needs."""
        kept = {name: each.mass for name, each in self.limiters.items() if each.mass is not None}
        return {"masses": self._first, "kept": kept} if self._first else {}

    def added_to(self, state: State) -> State:
        """The newest state, with its particles."""
        return replace(state, particles=self.carrier.stored()) if self.carrier else state
