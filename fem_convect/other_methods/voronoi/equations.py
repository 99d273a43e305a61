"""The balances of momentum, mass and heat in each cell, and their derivative.

Velocity and pressure share their nodes. The flow through a face is that of the velocity at its
centre, less a share of the ripple in the pressure's gradient, after Rhie and Chow. So a pressure
that alternates between nodes drives a flow, and is removed, while a smooth one hardly does.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_convect.arrays import Floats
from fem_convect.case.schema import Settings
from fem_convect.other_methods.voronoi.grid import Grid, Matrix, entries, scaled
from fem_convect.other_methods.voronoi.viscosity import Law

#: Under the root of |ε̇|, as in docs/methods.md.
_AT_REST = 1e-10
#: The share of a ripple that a fast flow damps. On a regular grid this is Leonard's QUICK.
_UPWIND = 0.25
#: The drag on a rigid motion that no wall resists, over the mean viscosity.
_BRAKE = 100.0

#: Values on faces or in cells; or the matrix that gives them from a vector of unknowns.
type Linear = Any
#: The entries on and above the diagonal.
type Tensor = dict[tuple[int, int], Linear]


def _times(factors: Floats, values: Linear) -> Linear:
    return factors * values if isinstance(values, np.ndarray) else scaled(factors, values)


def _dot(factors: Any, values: Any) -> Linear:
    first, *others = map(_times, factors, values)
    return sum(others, start=first)


def _row(tensor: Tensor, i: int, d: int) -> list[Linear]:
    return [tensor[min(i, j), max(i, j)] for j in range(d)]


def _contracted(factors: Tensor, tensor: Tensor) -> Linear:
    return _dot([(1 + (i != j)) * each for (i, j), each in factors.items()], tensor.values())


@dataclass(frozen=True)
class Rate:
    """The time derivative of the unknowns w is `factor` (w − `origin`)."""

    factor: float
    origin: Floats


class Equations:
    """A case's physics on a grid."""

    def __init__(self, settings: Settings, grid: Grid) -> None:
        self.grid, domain, physics = grid, grid.domain, settings.physics
        d, self.rayleigh, self.inertia = domain.dimension, physics.rayleigh, 1 / physics.prandtl
        self.law = Law(settings.viscosity, grid.centre, domain.height(grid.centre))
        self.conduction = domain.conduction(grid.heights)[0]
        #: For each unit of volume: a body force, nothing for mass, and the heating.
        self.sources = np.zeros((len(grid.x), grid.width))
        self.sources[:, -1] = physics.internal_heating
        #: The fields that have a time derivative and are carried, each with their factor.
        self.carried = {d + 1: 1.0} | dict.fromkeys(range(d) if self.inertia else (), self.inertia)
        walls = [mirror.wall.slip == "free-slip" for mirror in domain.mirrors]
        self.slips = np.flatnonzero(grid.is_flush & np.array(walls)[grid.mirror])
        self.is_on_mirror = np.trace(grid.along, axis1=1, axis2=2) < d - 0.5
        self.passage = grid.area * grid.is_open * grid.normal.T
        self._motions = [each * grid.volume[:, None] for each in domain.free_motions(grid.x)]
        self._brakes = [0.0] * len(self._motions)
        if self._motions:
            cold = domain.conduction(domain.height(grid.centre))[0]
            drag = _BRAKE * grid.total(grid.weight @ self.law(cold, np.ones_like(cold)))
            drag /= grid.total(grid.volume.sum())
            sizes = (np.square(each).sum(axis=1) @ (1 / grid.volume) for each in self._motions)
            self._brakes = [drag / grid.total(size) for size in sizes]

    def strain(self, fields: list[Linear]) -> Tensor:
        """ε̇ on each face."""
        d = self.grid.domain.dimension
        gradient = [[along @ field for along in self.grid.gradient] for field in fields[:d]]
        return {
            (i, j): gradient[i][i] if i == j else (gradient[i][j] + gradient[j][i]) / 2
            for i, j in itertools.combinations_with_replacement(range(d), 2)
        }

    def on_normal(self, tensor: Tensor) -> list[Linear]:
        """A tensor times each face's normal, with no part along a wall that slips."""
        normal, d = self.grid.normal.T, self.grid.domain.dimension
        vector = [_dot(normal, _row(tensor, i, d)) for i in range(d)]
        slips = np.zeros(normal.shape[1])
        slips[self.slips] = 1
        if not isinstance(vector[0], np.ndarray):
            pushing = _dot(normal * slips, vector)
            return [_dot([1 - slips, n], [v, pushing]) for n, v in zip(normal, vector, strict=True)]
        pushing = _dot(normal[:, self.slips], [each[self.slips] for each in vector])
        for n, each in zip(normal, vector, strict=True):
            each[self.slips] = n[self.slips] * pushing
        return vector

    def braking(self, w: Floats) -> Floats:
        """The force that keeps the layer as a whole from turning or drifting."""
        u = w.reshape(-1, self.grid.width)[:, :-2]
        force = np.zeros((len(u), self.grid.width))
        for motion, brake in zip(self._motions, self._brakes, strict=True):
            force[:, :-2] += brake * self.grid.total(np.vdot(motion, u)) * motion
        return force.ravel()


class Balance:
    """The equations at one state: what is left of them, and how that changes."""

    def __init__(self, equations: Equations, w: Floats, rate: Rate) -> None:
        self.equations, self.w, self.rate = equations, w, rate
        self.grid = grid = equations.grid
        self.d = d = grid.domain.dimension
        self.own = w.reshape(-1, grid.width).T
        near = grid.with_halo(w)
        self.fields = fields = [extension @ near for extension in grid.extensions]
        fields[-1] += grid.shift
        self.middles = {k: grid.middle @ fields[k] for k in (*range(d), d + 1)}
        self.ripples = {k: grid.ripple @ fields[k] for k in (d, *equations.carried)}
        self.buoyancy = equations.rayleigh * (fields[-1] - equations.conduction)
        self.ripples[d] -= grid.lift_ripple @ self.buoyancy
        self.strain = equations.strain(fields)
        self.strain_rate = np.sqrt(_contracted(self.strain, self.strain) + _AT_REST)
        self.viscosity = equations.law(self.middles[d + 1], self.strain_rate)
        self.leak = grid.area * grid.softness / self.viscosity
        self.flow = _dot(equations.passage, [self.middles[k] for k in range(d)])
        self.flow -= self.leak * self.ripples[d]
        self.conducted: Floats = -grid.area * (grid.across @ fields[-1])
        #: The viscosity's part in a stiff matrix: the diagonal of a Laplacian.
        self.stiffness = grid.around @ (self.viscosity * grid.area / grid.distance)

    def damping(self, factor: float) -> tuple[Floats, Floats]:
        """Of a carried field's ripple, and its derivative by the flow. A slow flow has none."""
        grid, flow = self.grid, self.flow
        diffusion = 2 * grid.area / grid.distance / factor
        size, length = np.hypot(flow, diffusion), _UPWIND * grid.distance
        return length * flow**2 / size, length * flow * (flow**2 + 2 * diffusion**2) / size**3

    def residual(self) -> Floats:
        """What each cell gains and loses, summed."""
        grid, equations, d = self.grid, self.equations, self.d
        stress = [2 * self.viscosity * each for each in equations.on_normal(self.strain)]
        fluxes = [*(-grid.area * each for each in stress), self.flow, self.conducted.copy()]
        for k, factor in equations.carried.items():
            damped = self.damping(factor)[0] * self.ripples[k]
            fluxes[k] += factor * (self.flow * self.middles[k] - damped)
        rows = [grid.outflow @ flux for flux in fluxes]
        change = self.rate.factor * (self.w - self.rate.origin).reshape(-1, grid.width).T
        for k, factor in equations.carried.items():
            # The last term vanishes in the end. Until then it keeps a leak from acting as a source.
            rows[k] += factor * (grid.volume * change[k] - self.own[k] * rows[d])
        for i in range(d):
            rows[i] += grid.volume * (grid.slope[i] @ self.fields[d] - grid.lift[i] @ self.buoyancy)
        rows = [row - grid.volume * s for row, s in zip(rows, equations.sources.T, strict=True)]
        found = np.column_stack(self.held_on_mirrors(rows, list(self.own))).ravel()
        return np.asarray(found + equations.braking(self.w))

    def held_on_mirrors(self, rows: list[Linear], own: list[Linear]) -> list[Linear]:
        """For a node on a mirror, the balance across it gives way to having no flow across it."""
        if not self.equations.is_on_mirror.any():
            return rows
        d, along = self.d, self.grid.along
        across = (np.eye(d) - along) * self.stiffness[:, None, None]
        held = [_dot(along[:, i].T, rows[:d]) + _dot(across[:, i].T, own[:d]) for i in range(d)]
        return [*held, *rows[d:]]

    def direction(self) -> Tensor:
        """ε̇/|ε̇|."""
        return {key: each / self.strain_rate for key, each in self.strain.items()}


class Tangent:
    """The derivative of a `Balance`, as a product or as a matrix.

    Where the viscosity depends on the strain rate, the direction of the stress is an unknown of its
    own, `dual`. Newton's method then converges from much further off; with zero, it is Picard's.
    """

    def __init__(self, balance: Balance, dual: Tensor) -> None:
        self.balance, self._dual = balance, dual
        equations, d = balance.equations, balance.d
        self._by_heat, self._by_strain = equations.law.slopes(
            balance.middles[d + 1], balance.strain_rate
        )
        self._direction = balance.direction()
        area = -2 * balance.grid.area
        self._viscous = area * balance.viscosity
        self._warming = [
            area * self._by_heat * each for each in equations.on_normal(balance.strain)
        ]
        self._yielding = [area * self._by_strain * each for each in equations.on_normal(dual)]
        self._leaking = balance.leak * balance.ripples[d] / balance.viscosity
        self._spilt = balance.grid.outflow @ balance.flow
        self._carrying = {}
        for k, factor in equations.carried.items():
            damping, slope = balance.damping(factor)
            brought = balance.middles[k] - slope * balance.ripples[k]
            self._carrying[k] = [factor * each for each in (brought, balance.flow, -damping)]

    def _rows(self, fields: list[Linear], own: list[Linear]) -> list[Linear]:
        balance = self.balance
        grid, equations, d = balance.grid, balance.equations, balance.d
        middles = {k: grid.middle @ fields[k] for k in balance.middles}
        strain = equations.strain(fields)
        fluxes = [_times(self._viscous, each) for each in equations.on_normal(strain)]
        flow = _dot(equations.passage, [middles[k] for k in range(d)])
        buoyancy = equations.rayleigh * fields[-1]
        flow -= _times(balance.leak, grid.ripple @ fields[d] - grid.lift_ripple @ buoyancy)
        causes = [(self._by_heat, self._warming, middles[d + 1])] if self._by_heat.any() else []
        if equations.law.is_nonlinear:
            by_strain = self._by_strain / balance.strain_rate
            causes.append((by_strain, self._yielding, _contracted(self._direction, strain)))
        for slope, tractions, cause in causes:
            flow += _times(self._leaking * slope, cause)
            fluxes = [flux + _times(t, cause) for flux, t in zip(fluxes, tractions, strict=True)]
        fluxes += [flow, _times(-grid.area, grid.across @ fields[-1])]
        for k, factors in self._carrying.items():
            fluxes[k] += _dot(factors, [flow, middles[k], grid.ripple @ fields[k]])
        rows = [grid.outflow @ flux for flux in fluxes]
        for k, factor in equations.carried.items():
            storing = balance.rate.factor * grid.volume - self._spilt
            rows[k] += _dot([factor * storing, -factor * balance.own[k]], [own[k], rows[d]])
        for i in range(d):
            rows[i] += _times(grid.volume, grid.slope[i] @ fields[d] - grid.lift[i] @ buoyancy)
        return balance.held_on_mirrors(rows, own)

    def _extended(self, change: Floats) -> list[Floats]:
        near = self.balance.grid.with_halo(change)
        return [extension @ near for extension in self.balance.grid.extensions]

    def __call__(self, change: Floats) -> Floats:
        own = list(change.reshape(-1, self.balance.grid.width).T)
        rows = np.column_stack(self._rows(self._extended(change), own)).ravel()
        return np.asarray(rows + self.balance.equations.braking(change))

    def matrix(self) -> Matrix:
        """This rank's rows, over the grid's `columns`. It leaves out the dense braking."""
        grid = self.balance.grid
        cells, shape = np.arange(len(grid.x)), (len(grid.x), len(grid.columns))
        firsts = grid.offset + cells * grid.width
        own = [entries(np.ones(1), cells, firsts + k, shape) for k in range(grid.width)]
        by_field = sparse.vstack(self._rows(grid.extensions, own), format="csr")
        return by_field[(cells[:, None] + len(cells) * np.arange(grid.width)).ravel()]

    def next_dual(self, change: Floats) -> Tensor:
        """Newton's step for |ε̇| `dual` = ε̇, cut back to a size of 1."""
        balance = self.balance
        if not balance.equations.law.is_nonlinear:
            return self._dual
        strain = balance.equations.strain(self._extended(change))
        growth = _contracted(self._direction, strain)
        dual = {
            key: (balance.strain[key] + strain[key] - each * growth) / balance.strain_rate
            for key, each in self._dual.items()
        }
        size = np.maximum(1, np.sqrt(_contracted(dual, dual)))
        return {key: each / size for key, each in dual.items()}
