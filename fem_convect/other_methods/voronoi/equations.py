"""The balances of momentum, mass and heat in each cell, and their derivative.

Velocity and pressure share their nodes. The flow through a face is that of the velocity at its
centre, less a share of the ripple in the pressure's gradient, after Rhie and Chow. So a pressure
that alternates between nodes drives a flow, and is removed, while a smooth one hardly does.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_convect.arrays import Floats
from fem_convect.case.schema import Settings
from fem_convect.other_methods.voronoi import kernels
from fem_convect.other_methods.voronoi.grid import Grid
from fem_convect.other_methods.voronoi.kernels import BUOYANCY, NO_ROWS, PRESSURE, TEMPERATURE
from fem_convect.other_methods.voronoi.viscosity import Law

#: This is added under the root of |ε̇|, which would otherwise have no derivative at rest.
_AT_REST = 1e-10
#: The share of a ripple that a fast flow damps. On a regular grid this is Leonard's QUICK.
_UPWIND = 0.25
#: The value at a centre that is off its nodes' line can feed a ripple faster than it diffuses, and
#: the flow then blows up. At this Péclet number of that offset, half of the flow goes upwind.
_SKEWED = 3.0
#: The drag on a rigid motion that no boundary resists, over the mean viscosity.
_BRAKE = 100.0


@dataclass(frozen=True)
class Rate:
    """The time derivative of the unknowns w is `factor` (w − `origin`)."""

    factor: float
    origin: Floats


class _Terms(NamedTuple):
    """The terms that Newton's method adds. See `kernels.cross_faces`."""

    warming: Floats = NO_ROWS
    yielding: Floats = NO_ROWS
    carrying: Floats = NO_ROWS


class Carriage(NamedTuple):
    """A flow F carries `centred` × centre − `damping` × ripple + (F − `centred`) × upwind node."""

    centred: Floats
    damping: Floats


class Equations:
    """A case's physics on a grid."""

    def __init__(self, settings: Settings, grid: Grid) -> None:
        self.grid, domain, physics = grid, grid.domain, settings.physics
        self.rayleigh, self.inertia = float(physics.rayleigh), 1 / physics.prandtl
        self.law = Law(settings.viscosity, grid.centre, domain.height(grid.centre))
        self.conduction = domain.conduction(grid.heights)[0]
        #: For each unit of volume: a body force, nothing for mass, and the heating.
        self.sources = np.zeros((len(grid.x), grid.width))
        self.sources[:, -1] = physics.internal_heating
        #: The factor of each field's time derivative.
        self.capacities = np.array([*[self.inertia] * domain.dimension, 0, 1])
        slips = [not mirror.boundary.flow.fixes_tangential for mirror in domain.mirrors]
        self.is_slipping = grid.is_flush & np.array(slips)[grid.mirror]
        self.normal = np.pad(grid.normal, [(0, 0), (0, 3 - domain.dimension)])
        shapes = [self.normal, grid.area, grid.area * grid.is_open, self.is_slipping]
        self.shapes = np.ascontiguousarray(np.column_stack(shapes))
        self._motions = [each * grid.volume[:, None] for each in domain.free_motions(grid.x)]
        self._brakes = [0.0] * len(self._motions)
        if self._motions:
            cold = domain.conduction(domain.height(grid.centre))[0]
            drag = _BRAKE * grid.total(grid.weight @ self.law(cold, np.ones_like(cold)))
            drag /= grid.total(grid.volume.sum())
            sizes = (np.square(each).sum(axis=1) @ (1 / grid.volume) for each in self._motions)
            self._brakes = [drag / grid.total(size) for size in sizes]

    def on_faces(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The values at the centres, ε̇ in nine columns, and the ripples."""
        grid = self.grid
        middles, strain, ripples = (np.empty((len(grid.area), width)) for width in (5, 9, 5))
        grid.run(kernels.read_faces, grid.near, grid.wide, values, middles, strain, ripples)
        return middles, strain, ripples

    def on_normal(self, tensor: Floats) -> Floats:
        """A tensor times each face's normal, with no part along a boundary that slips."""
        vector: Floats = np.einsum("fij,fj->fi", tensor.reshape(-1, 3, 3), self.normal)
        slips = np.flatnonzero(self.is_slipping)
        vector[slips] = self.normal[slips] * np.vecdot(self.normal[slips], vector[slips])[:, None]
        return vector

    def forces(self, w: Floats) -> Floats:
        """The forces of pressure and buoyancy for a change `w`, with a row for each cell."""
        grid, rows = self.grid, np.empty_like(w)
        values = grid.extended(grid.with_halo(w), self.rayleigh)
        given = NO_ROWS, values, 0.0, grid.volume, w, w, grid.across, 0 * grid.volume
        grid.run(kernels.sum_cells, grid.leaving, grid.pushing, *given, rows)
        return -rows[:, :-2]

    def brake(self, w: Floats, rows: Floats) -> None:
        """Add the force that keeps the layer as a whole from turning or drifting."""
        for motion, brake in zip(self._motions, self._brakes, strict=True):
            rows[:, :-2] += brake * self.grid.total(np.vdot(motion, w[:, :-2])) * motion


class Balance:
    """The equations at one state."""

    def __init__(self, equations: Equations, w: Floats, rate: Rate) -> None:
        self.equations, self.w, self.rate = equations, w, rate
        self.grid = grid = equations.grid
        #: The unknowns, with a row for each node.
        self.own = w.reshape(-1, grid.width)
        self.values = values = grid.extended(grid.with_halo(self.own), equations.rayleigh)
        values[:, TEMPERATURE] += grid.shift
        values[:, BUOYANCY] = equations.rayleigh * (values[:, TEMPERATURE] - equations.conduction)
        self.middles, self.strain, self.ripples = equations.on_faces(values)
        self.temperature = self.middles[:, TEMPERATURE].copy()
        self.strain_rate = np.sqrt(self.middles[:, PRESSURE] + _AT_REST)
        self.viscosity = equations.law(self.temperature, self.strain_rate)
        self.leak = grid.area * grid.softness / self.viscosity
        passing = np.einsum("fi,fi->f", self.middles[:, :3], equations.normal)
        self.flow = grid.area * grid.is_open * passing - self.leak * self.ripples[:, PRESSURE]
        #: The viscosity's part in a stiff matrix: the diagonal of a Laplacian.
        self.stiffness = grid.around @ (self.viscosity * grid.area / grid.distance)

    @functools.cached_property
    def carriages(self) -> list[tuple[Carriage, Carriage]]:
        """The advection of momentum and of heat, each with its derivative by the flow."""
        grid, flow, found = self.grid, self.flow, []
        length, conductance = _UPWIND * grid.distance, 2 * grid.area / grid.distance
        for factor in (self.equations.inertia, 1.0):
            if not factor:
                found.append((none := Carriage(0 * flow, 0 * flow), none))
                continue
            squares = flow**2 + (conductance / factor) ** 2  # so that a slow flow has no damping
            kept = 1 / (1 + np.square(factor * flow * grid.offset / (_SKEWED * grid.area)) ** 2)
            share, lost = kept * length * flow / np.sqrt(squares), 4 * (1 - kept)
            slope = Carriage(kept * (1 - lost), share * (2 - flow**2 / squares - lost))
            found.append((Carriage(kept * flow, share * flow), slope))
        return found

    @functools.cached_property
    def _frozen(self) -> Floats:
        (momentum, _), (heat, _) = self.carriages
        return np.column_stack([self.viscosity, self.leak, self.flow, *momentum, *heat])

    def fluxes(self, values: Floats, terms: _Terms | None = None) -> Floats:
        """The fluxes through each face, at this state's viscosities and flows."""
        grid, equations = self.grid, self.equations
        fluxes = np.empty((len(grid.area), 5))
        given = equations.shapes, values, equations.inertia, self._frozen, *(terms or _Terms())
        grid.run(kernels.cross_faces, grid.near, grid.wide, grid.pair, *given, fluxes)
        return fluxes

    def summed(self, fluxes: Floats, values: Floats, storing: Floats, own: Floats) -> Floats:
        """What each cell loses."""
        grid, rows = self.grid, np.empty_like(own)
        given = (
            fluxes,
            values,
            self.equations.inertia,
            storing,
            own,
            self.own,
            grid.across,
            self.stiffness,
        )
        grid.run(kernels.sum_cells, grid.leaving, grid.pushing, *given, rows)
        return rows

    def residual(self) -> Floats:
        """What each cell loses, less what it gains."""
        grid, equations, rate = self.grid, self.equations, self.rate
        change = (self.w - rate.origin).reshape(self.own.shape)
        rows = self.summed(self.fluxes(self.values), self.values, rate.factor * grid.volume, change)
        rows -= grid.volume[:, None] * equations.sources
        equations.brake(self.own, rows)
        return rows.ravel()

    @functools.cached_property
    def direction(self) -> Floats:
        """The direction of the strain rate, ε̇/|ε̇|."""
        return np.asarray(self.strain / self.strain_rate[:, None])


class Tangent:
    """The derivative of a `Balance`, as a product or as a matrix.

    Where the viscosity depends on the strain rate, the direction of the stress is an unknown of its
    own, `dual`. Newton's method then converges from much further off; with zero, it is Picard's.
    Without one, the derivative is exact.
    """

    def __init__(self, balance: Balance, dual: Floats | None = None) -> None:
        self.balance = balance
        grid, equations, ripples = balance.grid, balance.equations, balance.ripples
        by_heat, by_strain = equations.law.slopes(balance.temperature, balance.strain_rate)
        leaking = balance.leak * ripples[:, PRESSURE] / balance.viscosity

        def effects(slope: Floats, strain: Floats, to_strain_rate: Floats | float) -> list[Floats]:
            traction = equations.on_normal(strain)
            return [(-2 * grid.area * slope)[:, None] * traction, leaking * slope / to_strain_rate]

        warming = yielding = self._dual = NO_ROWS
        if by_heat.any():
            warming = np.column_stack(effects(by_heat, balance.strain, 1.0))
        if equations.law.is_nonlinear:
            self._dual = balance.direction if dual is None else dual
            columns = effects(by_strain, self._dual, balance.strain_rate)
            yielding = np.column_stack([*columns, balance.direction])
        upwind = balance.values[np.where(balance.flow > 0, *grid.pair.T)]

        def carried(slope: Carriage, columns: slice) -> Floats:
            centred, damping = (each[:, None] for each in slope)
            central = centred * balance.middles[:, columns] - damping * ripples[:, columns]
            return np.asarray(central + (1 - centred) * upwind[:, columns])

        (_, of_momentum), (_, of_heat) = balance.carriages
        momentum = carried(of_momentum, slice(3))
        heat = carried(of_heat, slice(TEMPERATURE, TEMPERATURE + 1))
        tables = warming, yielding, np.column_stack([momentum, heat])
        self._terms = _Terms(*map(np.ascontiguousarray, tables))
        self._storing = balance.rate.factor * grid.volume - grid.outflow @ balance.flow

    def _local(self, near: Floats) -> Floats:
        balance, grid = self.balance, self.balance.grid
        values, own = grid.extended(near, balance.equations.rayleigh), near[grid.own_of_needed]
        return balance.summed(balance.fluxes(values, self._terms), values, self._storing, own)

    def __call__(self, change: Floats) -> Floats:
        balance = self.balance
        own = change.reshape(balance.own.shape)
        rows = self._local(balance.grid.with_halo(own))
        balance.equations.brake(own, rows)
        return rows.ravel()

    def matrix(self) -> sparse.bsr_array:
        """This rank's rows, over the nodes that it needs. It leaves out the dense braking."""
        return self.balance.grid.prober(self._local)

    def next_dual(self, change: Floats) -> Floats | None:
        """Newton's step for |ε̇| `dual` = ε̇, cut back to a size of 1."""
        balance, grid = self.balance, self.balance.grid
        if not balance.equations.law.is_nonlinear:
            return None
        values = grid.extended(grid.with_halo(change.reshape(balance.own.shape)), 0.0)
        strain = balance.equations.on_faces(values)[1]
        growth = np.einsum("fi,fi->f", balance.direction, strain)[:, None]
        dual = (balance.strain + strain - self._dual * growth) / balance.strain_rate[:, None]
        size = np.sqrt(np.einsum("fi,fi->f", dual, dual))
        return np.asarray(dual / np.maximum(1, size)[:, None])
