"""The heat that crosses each boundary, as fluxes and Nusselt numbers, and the heat budget."""

from typing import NamedTuple

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.boundary_conditions import PAIRS, boundary_of
from fem_convect.case.heat_transfer import has_nusselt_numbers
from fem_convect.diagnostics.budget import Budget
from fem_convect.forms.energy import BUDGET
from fem_convect.model.conduction import conductance
from fem_convect.model.model import Model

# A drop below this is none: between two Dirichlet boundaries, and between any two.
_EQUAL, _ROUNDING = 1e-4, 1e-9
_INWARD = tuple(first for first, _ in PAIRS)


class Outflow(NamedTuple):
    """The heat that is conducted out through a boundary, that which rock carries, and its mass."""

    conducted: float
    carried: float
    mass: float


class Flows:
    """Measures the flows of heat through the boundaries.

    A flow is positive where it enters by the first of a pair of boundaries, or leaves by another.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._is_simple = model, not model.structure.counted_boundaries
        self._has_nusselt = self._is_simple or has_nusselt_numbers(settings_of(model.case))
        conditions = model.boundary_conditions
        self._boundaries = model.structure.counted_boundaries[::-1] or ("top", "bottom")
        heats = (pair for n in self._boundaries for pair in conditions.boundaries[n].heats.items())
        held = [label for label, heat in heats if heat.held is not None]
        # A node that two such parts share has the value, and the residual, of the first.
        self.own, taken = {}, np.zeros(len(model.layout.x), dtype=bool)
        for label in held:
            self.own[label] = conditions.nodes[label] & ~taken
            taken |= conditions.nodes[label]
        shared = {label: conditions.nodes[label] & ~self.own[label] for label in held}
        self.shared = {
            name: nodes for name, nodes in shared.items() if model.total(int(nodes.sum()))
        }
        self._conductances: dict[tuple[object, ...], float] = {}

    def _conductance(self, pair: tuple[str, str]) -> float:
        model, settings = self._model, settings_of(self._model.case)
        is_nonlinear = "conductivity" in model.structure.makeup.of_state
        key = pair, settings.domain, model.case if is_nonlinear else settings.material.conductivity
        if key not in self._conductances:
            with model.at_rest():
                self._conductances[key] = conductance(model, *pair)
        return self._conductances[key]

    def _inflows(self, w: Floats, residual: Floats, totals: dict[str, float]) -> dict[str, float]:
        """Return the heat that enters each boundary. On a Dirichlet one that is the residual."""
        model, loads = self._model, residual[self._model.layout.temperature]
        borrowed = dict.fromkeys(self.own, 0.0)
        for name, nodes in self.shared.items():
            share = model.heat_inflow(name, w) * nodes
            loads, borrowed[name] = loads - share, share.sum()
        sums = model.total(
            np.array([loads[own].sum() + borrowed[n] for n, own in self.own.items()])
        )
        parts = {label: totals[f"{label}_flux"] for label, _ in model.structure.weak.heat}
        parts |= dict(zip(self.own, sums.tolist(), strict=True))
        return {
            name: sum((flow for label, flow in parts.items() if boundary_of(label) == name), 0.0)
            for name in self._boundaries
        }

    def _carried(self, totals: dict[str, float]) -> dict[str, float]:
        """Return the heat that rock carries out through each boundary that it may cross."""
        structure = self._model.structure
        found = {name: totals[f"{name}_carried"] for name in structure.driven_boundaries}
        for label, _ in structure.weak.inlets:
            found[boundary_of(label)] = (
                found.get(boundary_of(label), 0) - totals[f"{label}_brought"]
            )
        return found

    def outflows(self, w: Floats, rate: Floats | None = None) -> dict[str, Outflow]:
        """Return all that leaves through each boundary."""
        model = self._model
        totals = model.integrals(w, rate)
        conducted = self._inflows(w, model.on_boundaries(w, rate), totals)
        carried = self._carried(totals)
        return {
            name: Outflow(
                -conducted.get(name, 0.0),
                carried.get(name, 0.0),
                totals.get(f"{name}_outflow", 0.0),
            )
            for name in model.grid.present
        }

    def _nusselt(self, name: str, flow: float, totals: dict[str, float]) -> float:
        """Return the flow, over what conduction would carry between two opposite boundaries."""
        pair = next((pair for pair in PAIRS if name in pair), PAIRS[0])
        if self._is_simple or not flow:
            # The drop is 1, unless a branch or a derivative has moved a Dirichlet value since.
            drop = float(self._model.numbers["drop"].value)
            return flow and flow / self._conductance(pair) / (drop if abs(drop) > _EQUAL else 1)
        first, second = (totals[f"{each}_temperature"] / totals[f"{each}_area"] for each in pair)
        least = _EQUAL if all(each in self.own for each in pair) else _ROUNDING
        return (
            flow / self._conductance(pair) / (first - second if abs(first - second) > least else 1)
        )

    def __call__(self, w: Floats, residual: Floats, totals: dict[str, float]) -> dict[str, float]:
        inflows, boundaries = (
            self._inflows(w, residual, totals),
            self._model.boundary_conditions.boundaries,
        )
        flows = {name: flow if name in _INWARD else 0.0 - flow for name, flow in inflows.items()}
        shown = [n for n in flows if n in PAIRS[0] or not boundaries[n].insulates]
        numbers = {
            f"nusselt_{n}": self._nusselt(n, flows[n], totals) for n in shown if self._has_nusselt
        }
        numbers |= {f"heat_flux_{n}": flows[n] / totals[f"{n}_area"] for n in shown}
        if self._is_simple:
            return numbers
        for name in shown:
            if boundaries[name].temperature is None or boundaries[name].capacity:
                label = "core_temperature" if boundaries[name].capacity else f"temperature_{name}"
                numbers[label] = totals[f"{name}_temperature"] / totals[f"{name}_area"]
        if any(each.admits_rock for each in boundaries.values()):
            for name in self._model.structure.driven_boundaries:
                numbers[f"outflow_{name}"] = totals[f"{name}_outflow"] / totals[f"{name}_area"]
        carried = sum(self._carried(totals).values())
        sums = {name: totals[name] for name in ("heat_content", *BUDGET) if name in totals}
        sums["heat_loss"] = carried - sum(inflows.values())
        if "volume_growth" in totals:  # which thins the heat of each unit of volume
            sums["heat_dilution"] = (
                sums["heat_content"] * totals["volume_growth"] / totals["volume"]
            )
        return numbers | {name: value / totals["volume"] for name, value in sums.items()}

    def budget(self) -> Budget:
        """Return the heat budget of the model."""
        model, boundaries = self._model, self._model.boundary_conditions.boundaries
        with model.at_rest():
            totals = model.integrals(np.zeros(model.layout.size))
        if self._is_simple:
            capacity = totals["volume"] / self._conductance(PAIRS[0])
            added = totals.get("uniform_heating", 0.0) / totals["volume"]
            return Budget(capacity * (model.case["physics.internal_heating"] + added), capacity)
        gains = {name: sign for name, sign in BUDGET.items() if name in totals} | {"heat_loss": -1}
        gains |= {"heat_dilution": -1} if "volume_growth" in totals else {}
        shares = {name: totals[f"{name}_area"] / totals["volume"] for name in self._boundaries}
        flows = {
            f"heat_flux_{name}": share
            for name, share in shares.items()
            if not boundaries[name].insulates
        }
        core = (boundaries["bottom"].capacity or 0) * shares["bottom"]
        return Budget(0.0, 1.0, "heat_content", gains, flows | {"heat_production": 1}, core)
