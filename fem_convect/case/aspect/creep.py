"""The laws of creep of the `visco plastic` model."""

import functools
import math
from collections.abc import Callable
from typing import Any

from fem_convect.case.aspect.algebra import (
    STRAIN_RATE,
    Term,
    Value,
    call,
    clipped,
    exp,
    plain,
    total,
    with_unit,
)
from fem_convect.case.aspect.rock import Law, State
from fem_convect.case.aspect.rock_mixtures import Rocks
from fem_convect.case.scales import GAS_CONSTANT

# The greatest exponent of a barrier, far beyond which every viscosity is at its bound.
_HIGHEST = 290.0


class Creep:
    """The creep of each rock, by the keys of our own law where those can say it.

    They cannot without gravity, by which an activation volume is scaled.
    """

    def __init__(self, rocks: Rocks, state: State, factors: list[Value]) -> None:
        self._rocks, self._state, section = rocks, state, rocks.section
        read = functools.partial(rocks.values, state)
        laws = (
            "composite",
            "diffusion",
            "dislocation",
            "minimum diffusion dislocation",
            "frank kamenetskii",
        )
        self._law = section.choice("Viscous flow law", "composite", laws, "flow law")
        section.only(
            "Stress exponents for diffusion creep", "1", "diffusion creep that is nonlinear"
        )
        self._grain, self._factors = section.positive("Grain size", 1e-3), factors
        self._floor = section.number("Minimum strain rate", 1e-20, 0)
        self._is_lithostatic = section.flag("Use adiabatic pressure in creep viscosity")
        self._gradient = section.number("Adiabat temperature gradient for viscosity", 0)
        self._least, self._most = (
            read("Minimum viscosity", 1e17, True),
            read("Maximum viscosity", 1e28, True),
        )
        #: For each mechanism and each rock: the prefactor, the exponent, the energy and the volume.
        self._mechanisms: dict[str, list[tuple[Value, ...]]] = {}
        for name, exponent, usual in (
            ("diffusion", "Grain size", (1.5e-15, 3, 375e3, 6e-6)),
            ("dislocation", "Stress", (1.1e-16, 3.5, 530e3, 1.4e-5)),
        ):
            words = (
                "Prefactors",
                f"{exponent} exponents",
                "Activation energies",
                "Activation volumes",
            )
            keys = [f"{word} for {name} creep" for word in words]
            section.idle(*keys)
            if name in self._law or self._law == "composite":
                columns = (read(key, v, key == keys[0]) for key, v in zip(keys, usual, strict=True))
                self._mechanisms[name] = [*zip(*columns, strict=True)]
        pairs = ((self._formula(i), self._most[i]) for i in range(rocks.count))
        #: The greatest viscosity that each rock can have.
        self.stiffest = [
            min((v for v in pair if not isinstance(v, Term)), default=math.inf) for pair in pairs
        ]

    def _formula(self, index: int) -> Value:
        """Return the viscosity of one rock's creep, before it is clipped."""
        state = self._state
        pressure = state.reference.pressure if self._is_lithostatic else state.pressure
        if not self._mechanisms:
            return self._factors[index] * self._exponential(index, pressure)
        heat = GAS_CONSTANT * (state.temperature + self._gradient * state.pressure)
        found = list[Value]()
        for name, rows in self._mechanisms.items():
            prefactor, exponent, energy, volume = rows[index]
            barrier = energy + pressure * volume
            barrier = barrier and clipped(barrier / heat if heat else math.inf, -_HIGHEST, _HIGHEST)
            if name == "diffusion":
                found.append(0.5 / prefactor * self._grain**exponent * exp(barrier))
            else:
                rate = call("max", STRAIN_RATE, self._floor) ** (1 / exponent - 1)
                found.append(0.5 * prefactor ** (-1 / exponent) * rate * exp(barrier / exponent))
        join: Callable[[Value, Value], Value] = functools.partial(call, "min")
        if self._law == "composite":
            return self._factors[index] / total(1 / each for each in found)
        return self._factors[index] * functools.reduce(join, found)

    def _exponential(self, index: int, pressure: Value) -> Value:
        """Return the viscosity of Frank-Kamenetskii's law."""
        draft, state = self._rocks.draft, self._state
        usual = {
            "Prefactors": 1e21,
            "Viscosity ratios": 15,
            "Pressure prefactors": 0,
            "Reference temperatures": draft.root.number("Adiabatic surface temperature", 0),
            "Reference pressures": draft.root.number("Surface pressure", 0),
        }
        rows = (self._rocks.numbers(f"{key} for Frank Kamenetskii", v) for key, v in usual.items())
        prefactor, ratio, stiffening, temperature, level = (each[index] for each in rows)
        if not temperature:
            raise draft.root.error("Adiabatic surface temperature", "must be above 0 for this law.")
        exponent = ratio / 2 * (1 - state.temperature / temperature)
        if stiffening:
            exponent += (
                stiffening * (pressure - level) / (state.reference.weight(0) * draft.geometry.depth)
            )
        return prefactor * exp(exponent)

    def law(self, index: int, yielding: dict[str, Any], elasticity: dict[str, Any]) -> Law:
        """Return the law of one rock, given its keys of yielding and of elasticity."""
        creep, least, most = self._formula(index), self._least[index], self._most[index]
        numbers = [v for rows in self._mechanisms.values() for v in rows[index]] + [least, most]
        is_ours = self._law in ("composite", "diffusion", "dislocation") and not self._gradient
        is_ours &= not any(isinstance(each, Term) for each in (*numbers, self._factors[index]))
        is_ours &= isinstance(creep, Term) and not self._rocks.draft.is_weightless
        bounded = clipped(creep, least, most)
        if not (is_ours or yielding):
            return Law(bounded, elasticity)
        if isinstance(least, Term) or isinstance(most, Term):
            self._rocks.section.lack("Maximum viscosity", "bounds by phase, in rock that yields.")
        keys = {"min_viscosity": with_unit(least, "Pa s"), "max_viscosity": with_unit(most, "Pa s")}
        keys = keys | {"min_strain_rate": with_unit(self._floor, "1/s")} | yielding | elasticity
        return Law(bounded, self._keys(index) | keys) if is_ours else Law(creep, keys)

    def _keys(self, index: int) -> dict[str, Any]:
        keys: dict[str, Any] = {"law": "creep"}
        factor, has_volume = self._factors[index], False
        for name, rows in self._mechanisms.items():
            prefactor, exponent, energy, volume = rows[index]
            own = "activation" if name == "diffusion" else name
            if name == "dislocation":
                keys["dislocation_prefactor"] = plain(prefactor / factor**exponent)
                keys["stress_exponent"] = exponent
            else:
                keys["diffusion_prefactor"] = plain(prefactor / factor)
                keys |= {"grain_size": self._grain, "grain_size_exponent": exponent}
            energy += volume * self._rocks.draft.surface_pressure
            keys[f"{own}_energy"] = with_unit(energy, "J/mol")
            keys[f"{own}_volume"] = with_unit(volume, "m3/mol") if volume else 0
            has_volume |= bool(volume)
        return keys | (
            {"creep_pressure": "whole"} if has_volume and not self._is_lithostatic else {}
        )
