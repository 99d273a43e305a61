"""The viscosity laws of docs/methods.md in NumPy, written apart from those of the elements."""

import math

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import formula
from fem_convect.case.initial_conditions import place_of
from fem_convect.case.schema import Viscosity

#: The step of the central differences that give a law's derivatives.
_STEP = 1e-6


class Law:
    """The viscosity at fixed places, as a function of temperature and |ε̇| = √(ε̇ : ε̇)."""

    def __init__(self, given: Viscosity, x: Floats, height: Floats) -> None:
        self._given, self._depth = given, 1 - height
        self._names = place_of(x.T, height) | given.parameters
        self.is_nonlinear = given.law == "viscoplastic" or (
            given.law == "formula" and formula.uses(given.formula, "strain_rate")
        )

    def __call__(self, temperature: Floats, strain_rate: Floats) -> Floats:
        given = self._given
        if given.law == "formula":
            state = {"temperature": temperature, "T": temperature, "strain_rate": strain_rate}
            value = formula.evaluate(str(given.formula), self._names | state)
            return np.asarray(value + np.zeros_like(temperature))
        if given.law == "constant":
            return np.ones_like(temperature)
        creep = np.exp(self._hardening(temperature) + math.log(given.depth_contrast) * self._depth)
        if given.law != "viscoplastic":
            return np.asarray(creep)
        assert given.yield_stress is not None
        plastic = given.plastic_floor + given.yield_stress / strain_rate
        return np.asarray(2 * creep * plastic / (creep + plastic))

    def _hardening(self, temperature: Floats) -> Floats:
        """The logarithm of the factor that temperature gives."""
        given = self._given
        contrast, reference = math.log(given.temperature_contrast), given.reference_temperature
        if given.law != "arrhenius" or not contrast:
            return contrast * (reference - temperature)
        offset = given.temperature_offset or 15 / contrast - 0.5
        energy = contrast * offset * (offset + 1)
        return energy / (temperature + offset) - energy / (reference + offset)

    def slopes(self, temperature: Floats, strain_rate: Floats) -> tuple[Floats, Floats]:
        """∂η/∂T and |ε̇| ∂η/∂|ε̇|."""
        warmer, colder = (self(temperature + way, strain_rate) for way in (_STEP, -_STEP))
        faster = slower = warmer
        if self.is_nonlinear:
            faster, slower = (self(temperature, strain_rate * (1 + way)) for way in (_STEP, -_STEP))
        return (warmer - colder) / (2 * _STEP), (faster - slower) / (2 * _STEP)
