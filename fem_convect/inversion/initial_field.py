"""The initial temperature as an unknown, with its bounds, damping and smoothing.

The optimiser's variables are the changes at the nodes that no boundary holds. Each is scaled by the
root of its node's volume, so that the iterations do not depend on the mesh.
"""

import math

import numpy as np
import ufl

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import HEAT
from fem_convect.model.model import Model
from fem_convect.timestepping.temperature_bounds import Bounds

#: The weight of damping and of smoothing by default. In vigorous convection it is about that of
#: Ghelichkhan et al. (2024, GMD 17, 5057), who weigh the data by the whole temperature.
USUAL_WEIGHT = 0.01


class InitialField:
    """A field whose first guess is `first`, at this rank's nodes. Every rank has all variables."""

    def __init__(self, model: Model, first: Floats, bounds: tuple[float, float] | None) -> None:
        self._model, self._first, layout = model, first, model.layout
        self._is_free = ~np.isin(layout.temperature, layout.fixed)
        nodes = layout.subspace(HEAT)._replace(fixed=np.zeros(0, dtype=int))
        trial, test = (mass := model.equations.node_mass).arguments()[::-1]
        measure = ufl.Measure("dx", mass.ufl_domain(), metadata=mass.integrals()[0].metadata())
        forms = mass, ufl.dot(ufl.grad(trial), ufl.grad(test)) * measure
        self._matrices = [model.matrix(form, nodes, nodes) for form in forms]
        #: The volume that each of this rank's nodes stands for, up to a factor.
        self.volumes = np.array(self._matrices[0].getDiagonal().array_r)
        volume = model.total(self._products(np.ones(len(first)))[0].sum())
        # A first guess of 0 has no size and no slope, so about those of conduction are the least.
        self._norms = [
            max(model.total(first @ product), least * volume)
            for product, least in zip(self._products(first), (0.25, 1), strict=True)
        ]
        shares = self.volumes / model.total(self.volumes.sum())
        self._scales = (math.sqrt(self._norms[0] / volume) / np.sqrt(shares))[self._is_free]
        counts = model.comm.allgather(len(self._scales))
        self._mine = slice(start := sum(counts[: model.comm.rank]), start + len(self._scales))
        self.count = sum(counts)
        low, high = model.extremes(first[self._is_free])
        if bounds and not (bounds[0] <= low + 1e-9 and high - 1e-9 <= bounds[1]):
            raise CaseError(
                "the first guess of initial.temperature is not within inversion.bounds."
            )
        #: The least and the greatest temperature.
        self.limits = bounds or self._usual_limits()

    def _usual_limits(self) -> tuple[float, float]:
        """Return the limits within which a run from the first guess stays, if any time passes."""
        model = self._model
        low, high = Bounds(model, *model.extremes(self._first)).limits
        return (low, high) if high > low and model.case["study.end_time"] else (-math.inf, math.inf)

    def _products(self, nodal: Floats) -> list[Floats]:
        found = []
        for matrix in self._matrices:
            given, product = matrix.createVecs()
            given.array[:] = nodal
            matrix.mult(given, product)
            found.append(np.array(product.array_r))
        return found

    def _whole(self, mine: Floats) -> Floats:
        return np.concatenate(self._model.comm.allgather(mine))

    def temperature(self, x: Floats) -> Floats:
        """Return the temperature at this rank's nodes."""
        found = self._first.copy()
        found[self._is_free] += self._scales * x[self._mine]
        return found

    def vector(self, temperature: Floats | float) -> Floats:
        """Return the variables that give a temperature at this rank's nodes."""
        return self._whole((temperature - self._first)[self._is_free] / self._scales)

    def slopes(self, by_node: Floats) -> Floats:
        """Return the derivatives by the variables, from those by this rank's nodes."""
        return self._whole(by_node[self._is_free] * self._scales)

    def penalty(self, x: Floats, damping: float, smoothing: float) -> tuple[float, Floats]:
        """Return damping ∫ δT² / ∫ T₀² + smoothing ∫ |∇δT|² / ∫ |∇T₀|², and its gradient."""
        change = self.temperature(x) - self._first
        parts = zip((damping, smoothing), self._products(change), self._norms, strict=True)
        half = np.sum([weight * product / norm for weight, product, norm in parts], axis=0)
        return float(self._model.total(change @ half)), 2 * self.slopes(half)
