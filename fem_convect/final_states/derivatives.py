"""The derivatives of a steady state's numbers with respect to its settings, on one mesh.

For a number J and a setting p, dJ/dp = ∂J/∂p + y·∂F/∂p, where F′ᵀ y = −∂J/∂w. The partial
derivatives are differences at a fixed solution, and need no solve.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_convect.arrays import Complexes, Floats
from fem_convect.case import Case
from fem_convect.case.standard_diagnostics import MEAN
from fem_convect.diagnostics.gradients import Gradient, gradients, without_pressure_level
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.pullbacks import Pullbacks
from fem_convect.model.variations import Variation, upsets_balance
from fem_convect.runtime import interrupts
from fem_convect.solvers.adjoint import duals
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import eigenvectors

#: By number, and then by setting.
type Derivatives = dict[str, dict[str, float]]

# Two modes of one eigenvalue whose derivatives differ by more than this are parted by the setting.
_PARTED = 1e-3


class Sensitivity:
    """Takes the derivatives of the steady state `w`, which `system` has solved for."""

    def __init__(self, system: System, w: Floats, variations: list[Variation]) -> None:
        self._frame, self._model, self._w = system.frame, system.model, w
        model, self._case = system.model, system.model.case
        self._diagnostics, self._pullbacks = Diagnostics(model), Pullbacks(model)
        self._variations = [each for each in variations if not upsets_balance(model, each)]
        self._gaps = self._gaps_to_start()
        model.move_frame(system.frame)
        found = gradients(self._diagnostics, self._pullbacks, w) | self._gradients_of_terms()
        solved = duals(system, self._pullbacks, w, *np.swapaxes([*found.values()], 0, 1))
        self._duals = dict(zip(found, solved, strict=True))

    def _gradients_of_terms(self) -> dict[str, Gradient]:
        """Return the gradients of the user's diagnostics."""
        model, found = self._model, {}
        for term in (each for each in model.structure.makeup.terms if each.kind == "diagnostic"):
            direct = self._pullbacks.of_integral(MEAN + term.name, self._w)
            direct /= model.integrals(self._w)["volume"]
            if term.reads("pressure", "dynamic_pressure"):
                without_pressure_level(model, direct)
            found[term.name] = Gradient(direct, np.zeros(len(direct)))
        return found

    def viscosity_kernels(self) -> dict[str, Floats]:
        """Return for each number the K on each cell's nodes with which δJ = ∫ K δ ln η dV."""
        return self._pullbacks.viscosity_kernels(self._w, self._duals)

    def of_numbers(self) -> Derivatives:
        """Return the derivatives of the headline diagnostics, and of the user's own."""
        model = self._model
        found: Derivatives = {name: {} for name in self._duals}
        with self._restored():
            for each in self._variations:
                force, direct = np.zeros(len(self._w)), dict.fromkeys(self._duals, 0.0)
                for case, _, weight in each.stencil:
                    system, w = self._varied(case, self._w, self._frame)
                    force += weight * system.residual(w)
                    totals = model.integrals(w)
                    numbers = self._diagnostics.headline(w, model.on_boundaries(w, None), totals)
                    for name in model.case["terms.diagnostic"]:
                        numbers[name] = totals[MEAN + name] / totals["volume"]
                    direct = {name: direct[name] + weight * numbers[name] for name in direct}
                for name, dual in self._duals.items():
                    found[name][each.key] = direct[name] + float(model.total(dual @ force))
        return found

    @contextlib.contextmanager
    def _restored(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._model.retune(self._case)
            self._model.move_frame(self._frame)

    def _gaps_to_start(self) -> list[float]:
        """Return for each field whose level is free its initial mean, less that of the state."""
        model = self._model
        if not (fields := model.boundary_conditions.floating) or model.case["initial.start"]:
            return []
        gap, masses = initial_vector(model, None) - self._w, model.capacities
        sums = (model.total(masses @ gap[model.layout.rows[field]]) for field in fields)
        return [each / model.total(masses.sum()) for each in sums]

    def _varied(self, case: Case, w: Floats, frame: Floats | None) -> tuple[System, Floats]:
        """Return the equations of another case, and `w` with that case's Dirichlet values."""
        model = self._model
        interrupts.stop_if_overdue(model.comm)
        model.retune(case)
        w = model.layout.impose(w.copy())
        system, held = System(model), w.copy()
        gaps = zip(
            model.boundary_conditions.floating, self._gaps_to_start(), self._gaps, strict=False
        )
        for field, new, old in gaps:  # such a field keeps the mean that it starts with
            held[model.layout.rows[field]] += new - old
        system.frame = frame
        system.hold_pattern(held)
        model.move_frame(frame)
        return system, w

    def of_growth(
        self, system: System, value: complex, tangents: dict[str, Floats]
    ) -> dict[str, float]:
        """Return the derivatives of an eigenvalue's real part, by the system of the `tangents`.

        dλ = −y·d(F′ + λM) v / y·M v, in which the state moves too.
        A setting that parts a repeated eigenvalue gives it no derivative, and is left out.
        """
        with self._restored():
            return self._of_growth(system, value, tangents)

    def of_means(self, tangents: dict[str, Floats]) -> Derivatives:
        """Return the derivatives of `diagnostics.means`, as differences along the `tangents`.

        So they include the motion of a region's edge. A region that is empty has none.
        """
        from fem_convect.diagnostics.region_means import RegionMeans

        means = RegionMeans(self._model)
        found: Derivatives = {name: {} for name, now in means(self._w).items() if np.isfinite(now)}
        with self._restored():
            for each in self._variations:
                for case, step, weight in each.stencil:
                    moved = self._w + step * tangents[each.key]
                    values = means(self._varied(case, moved, self._frame)[1])
                    for name, slopes in found.items():
                        slopes[each.key] = slopes.get(each.key, 0.0) + weight * values[name]
        return found

    def tangents(self, system: System) -> dict[str, Floats]:
        """Return how the state changes with each setting, by a system whose solver is MUMPS."""
        system.shift, system.frame, found = 0.0, self._frame, {}
        system.hold_pattern(self._w)
        system.linearise(self._w)
        with self._restored():
            for each in self._variations:
                force = np.zeros(len(self._w))
                for case, _, weight in each.stencil:
                    varied, w = self._varied(case, self._w, self._frame)
                    force += weight * varied.residual(w)
                found[each.key] = -system.solve(force)
        return found

    def _of_growth(
        self, system: System, value: complex, tangents: dict[str, Floats]
    ) -> dict[str, float]:
        model = self._model
        speeds = {key: system.lead(tangent) for key, tangent in tangents.items()}
        may_repeat = model.geometry.dimension == 3 or bool(model.symmetries)
        by_mass = functools.partial(
            self._pullbacks.of, model.equations.residual, self._w, by_rate=True
        )
        value, mode, rights = eigenvectors(system, self._w, value, by_mass, 1 + may_repeat)
        left: Any = mode if value.imag else mode.real
        overlaps = model.total(rights @ _in_parts(by_mass, left))
        found = {}
        for each in self._variations:
            change = np.zeros(len(rights), dtype=complex)
            for case, step, weight in each.stencil:
                frame = system.frame
                if model.structure.travels:
                    frame = (0 if frame is None else frame) - step * speeds[each.key]
                varied = self._varied(case, self._w + step * tangents[each.key], frame)
                change += weight * self._pairing(*varied, value, left, rights)
            slopes = -(change / overlaps).real
            rounding = _PARTED * (1 + abs(value)) / max(1, abs(each.value))
            if np.ptp(slopes) <= _PARTED * (np.abs(slopes).max() + rounding):
                found[each.key] = float(slopes[0])
        return found

    def _pairing(
        self, system: System, w: Floats, value: complex, left: Complexes, rights: Complexes
    ) -> Complexes:
        """Return y·(F′ + λM) v for each v."""
        model = self._model
        pulled = functools.partial(self._pullbacks.of, model.equations.residual, w)
        row = _in_parts(pulled, left) + value * _in_parts(pulled, left, by_rate=True)
        if len(penalties := system.penalties):
            row += model.total(penalties @ left) @ penalties
        return np.asarray(model.total(rights @ row))


def _in_parts(linear: Callable[..., Floats], vector: Complexes, **options: bool) -> Complexes:
    """Apply a real operator to a vector that is complex on every rank or on none."""
    image = linear(vector.real, **options).astype(complex)
    return np.asarray(
        image + 1j * linear(vector.imag, **options) if np.iscomplexobj(vector) else image
    )
