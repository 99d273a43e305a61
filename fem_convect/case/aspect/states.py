"""Samples of the states that a model's rock can have, from which its scales are chosen."""

import functools
from collections.abc import Sequence

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect.algebra import DEPTH, PRESSURE, TEMPERATURE, Value
from fem_convect.case.aspect.equations import Equations
from fem_convect.case.aspect.fields import Field
from fem_convect.case.aspect.geometry import Places


class States:
    """Evaluates formulas of the state. Our T = 0 is at the `surface` temperature."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._draft = equations, (draft := equations.draft)
        given, rock = equations.temperatures, equations.rock
        on_walls = [draft.sampled(v, draft.geometry.on(wall)) for wall, v in given.held.items()]
        values = np.concatenate([draft.sampled(given.initial), *on_walls])
        if not np.isfinite(values).all():
            section = draft.root / "Initial temperature model"
            raise section.error("List of model names", "gives a temperature that is not finite.")
        self.coldest, self.hottest = float(values.min()), float(values.max())
        top = given.held.get("top")
        self.surface = max(top if isinstance(top, float) else float(f"{self.coldest:.4g}"), 0.0)
        #: The scale of density: the background's on the top, unless that has none.
        self.density = self.on_top(rock.density - rock.of_phases)
        if equations.is_anelastic:
            self.density = float(equations.reference.densities[0])
        elif self.density <= 0:
            self.density = max(float(self.anywhere(rock.density).max()), 1.0)

    def by_field(self, value: Value, fields: Sequence[Field], temperature: float) -> list[float]:
        """Return a property on the top: of the background, and then where each field is 1."""
        amounts = np.eye(len(fields) + 1)
        places = self._draft.geometry.column(np.zeros(len(amounts)))
        places |= {each.ours: 0.0 for each in self._equations.fields.carried}
        places |= {each.ours: row for each, row in zip(fields, amounts[1:], strict=True)}
        places |= {TEMPERATURE.text: temperature, PRESSURE.text: 0.0}
        return [*map(float, self._draft.sampled(value, places))]

    def on_top(self, value: Value) -> float:
        """Return a property of the background on the top."""
        return self.by_field(value, [], self.surface)[0]

    def at_start(self, value: Value, places: Places) -> Floats:
        """Return a property at time 0, at a typical pressure and strain rate."""
        draft, equations = self._draft, self._equations
        state = {
            TEMPERATURE.text: draft.sampled(equations.temperatures.initial, places),
            PRESSURE.text: self.density * self.on_top(equations.gravity) * places[DEPTH.text],
            "strain_rate_si": draft.typical_strain_rate,
        }
        return draft.sampled(value, equations.fields.at(places) | state)

    @functools.cached_property
    def scattered(self) -> Places:
        """Places with random states from all the range that the model can have."""
        random, places = np.random.default_rng(0), dict(self._draft.geometry.inside)
        size, hottest = len(places[DEPTH.text]), max(self.hottest, 1.1 * self.coldest + 1)
        places[TEMPERATURE.text] = random.uniform(self.coldest, hottest, size)
        places[PRESSURE.text] = random.uniform(0, 1e4, size) * places[DEPTH.text]
        for each in self._equations.fields.carried:
            values = self._draft.sampled(each.initial)
            if not np.isfinite(values).all():
                raise ValueError(f"the initial {each.name} is not finite everywhere")
            places[each.ours] = random.uniform(min(values.min(), 0), max(values.max(), 1), size)
        return places

    def anywhere(self, value: Value) -> Floats:
        """Return a property in those states."""
        return self._draft.sampled(value, self.scattered)
