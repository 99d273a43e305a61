"""The loops over faces and cells. A vector has three parts here, and the last is 0 in 2-D.

The fluxes are written once, for given viscosities and flows. Of a state they give its residual.
Of a change they give the derivative, with the further terms of Newton's method.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_convect.arrays import Floats
from fem_convect.other_methods.compilation import inlined, kernel, shared_range

type Numbers = NDArray[np.uint32]
type Vector = tuple[float, float, float]
type Tensor = tuple[Vector, Vector, Vector]

#: The columns of the values at the points, after the velocity's. The fluxes have the first two.
PRESSURE, TEMPERATURE, BUOYANCY = 3, 4, 5
#: The columns of a face's shape, after its normal's.
_AREA, _OPEN_AREA, _SLIPS = 3, 4, 5
_ZERO = (0.0, 0.0, 0.0)
#: For a table that a kernel may go without.
NO_ROWS = np.empty((0, 1))


class Stencil(NamedTuple):
    """Sparse matrices of one pattern, by rows. `weights` has a column for each matrix."""

    starts: Numbers
    points: Numbers
    weights: Floats


@inlined
def _vector(table: Floats, row: int, first: int) -> Vector:
    return table[row, first], table[row, first + 1], table[row, first + 2]


@inlined
def _velocity(w: Floats, node: int) -> Vector:
    """The vector in a row of unknowns, which has no third part in 2-D."""
    return w[node, 0], w[node, 1], w[node, 2] if w.shape[1] == 5 else 0.0


@inlined
def _put(table: Floats, row: int, first: int, a: Vector) -> None:
    table[row, first], table[row, first + 1], table[row, first + 2] = a


@inlined
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _at_centre(near: Stencil, values: Floats, face: int) -> tuple[Vector, float, Tensor, Vector]:
    """The velocity, the temperature, ε̇ and the temperature's gradient."""
    velocity, temperature, slope = _ZERO, 0.0, _ZERO
    x, y, z = _ZERO, _ZERO, _ZERO
    for entry in range(near.starts[face], near.starts[face + 1]):
        point, share = near.points[entry], near.weights[entry, 0]
        u, t = _vector(values, point, 0), values[point, TEMPERATURE]
        cross = _vector(near.weights, entry, 1)
        velocity, temperature = _plus(velocity, share, u), temperature + share * t
        x, y, z = _plus(x, cross[0], u), _plus(y, cross[1], u), _plus(z, cross[2], u)
        slope = _plus(slope, t, cross)
    xy, xz, yz = (x[1] + y[0]) / 2, (x[2] + z[0]) / 2, (y[2] + z[1]) / 2
    return velocity, temperature, ((x[0], xy, xz), (xy, y[1], yz), (xz, yz, z[2])), slope


@inlined
def _ripples(wide: Stencil, values: Floats, face: int) -> tuple[Vector, float, float]:
    """The ripples of velocity, of pressure less that of buoyancy, and of temperature."""
    velocity, pressure, temperature = _ZERO, 0.0, 0.0
    for entry in range(wide.starts[face], wide.starts[face + 1]):
        point, share = wide.points[entry], wide.weights[entry, 0]
        velocity = _plus(velocity, share, _vector(values, point, 0))
        pressure += share * values[point, PRESSURE]
        pressure -= wide.weights[entry, 1] * values[point, BUOYANCY]
        temperature += share * values[point, TEMPERATURE]
    return velocity, pressure, temperature


@kernel
def extend(
    w: Floats, sources: Numbers, turns: Floats, signs: Floats, rayleigh: float, values: Floats
) -> None:
    """Spread the unknowns of the nodes to the `values` at the points, some of them images."""
    d = w.shape[1] - 2
    for point in shared_range(len(sources)):
        node, velocity = sources[point], _ZERO
        for axis in range(d):
            velocity = _plus(velocity, w[node, axis], _vector(turns, point, 3 * axis))
        _put(values, point, 0, velocity)
        values[point, PRESSURE] = w[node, d]
        values[point, TEMPERATURE] = signs[point] * w[node, d + 1]
        values[point, BUOYANCY] = rayleigh * signs[point] * w[node, d + 1]


@kernel
def read_faces(
    near: Stencil, wide: Stencil, values: Floats, middles: Floats, strains: Floats, ripples: Floats
) -> None:
    """Fill the last three arrays. In the place of pressure, `middles` takes |ε̇|²."""
    for face in shared_range(len(middles)):
        velocity, temperature, (x, y, z), _ = _at_centre(near, values, face)
        _put(middles, face, 0, velocity)
        middles[face, PRESSURE] = _dot(x, x) + _dot(y, y) + _dot(z, z)
        middles[face, TEMPERATURE] = temperature
        _put(strains, face, 0, x)
        _put(strains, face, 3, y)
        _put(strains, face, 6, z)
        rough, ripples[face, PRESSURE], ripples[face, TEMPERATURE] = _ripples(wide, values, face)
        _put(ripples, face, 0, rough)


@kernel
def cross_faces(
    near: Stencil,
    wide: Stencil,
    pairs: Numbers,
    shapes: Floats,
    values: Floats,
    inertia: float,
    frozen: Floats,
    warming: Floats,
    yielding: Floats,
    carrying: Floats,
    fluxes: Floats,
) -> None:
    """Fill `fluxes` with the momentum, mass and heat that leave each face's first cell.

    `frozen` holds the viscosity, the leak, the flow, and a `Carriage` each for momentum and heat.
    The next three may have no rows. `warming` holds the momentum and mass for a unit of
    temperature, and `yielding` those for a unit of |ε̇|, and then ε̇/|ε̇|. `carrying` holds the
    momentum and heat for a unit of flow.
    """
    for face in shared_range(len(fluxes)):
        velocity, temperature, (x, y, z), slope = _at_centre(near, values, face)
        rough_velocity, rough_pressure, rough_temperature = _ripples(wide, values, face)
        normal, area = _vector(shapes, face, 0), shapes[face, _AREA]
        viscosity, leak, flow = _vector(frozen, face, 0)

        traction = _dot(x, normal), _dot(y, normal), _dot(z, normal)
        if shapes[face, _SLIPS]:
            traction = _plus(_ZERO, _dot(traction, normal), normal)
        momentum = _plus(_ZERO, -2 * area * viscosity, traction)
        upwind = pairs[face, 0] if flow > 0 else pairs[face, 1]
        if inertia:
            centred, damping = frozen[face, 3], frozen[face, 4]
            momentum = _plus(momentum, inertia * centred, velocity)
            momentum = _plus(momentum, -inertia * damping, rough_velocity)
            momentum = _plus(momentum, inertia * (flow - centred), _vector(values, upwind, 0))
        mass = shapes[face, _OPEN_AREA] * _dot(velocity, normal) - leak * rough_pressure
        centred, damping = frozen[face, 5], frozen[face, 6]
        heat = centred * temperature - damping * rough_temperature - area * _dot(slope, normal)
        heat += (flow - centred) * values[upwind, TEMPERATURE]

        if len(warming):
            momentum = _plus(momentum, temperature, _vector(warming, face, 0))
            mass += temperature * warming[face, 3]
        if len(yielding):
            growth = _dot(x, _vector(yielding, face, 4)) + _dot(y, _vector(yielding, face, 7))
            growth += _dot(z, _vector(yielding, face, 10))
            momentum = _plus(momentum, growth, _vector(yielding, face, 0))
            mass += growth * yielding[face, 3]
        if len(carrying):
            momentum = _plus(momentum, inertia * mass, _vector(carrying, face, 0))
            heat += mass * carrying[face, 3]
        _put(fluxes, face, 0, momentum)
        fluxes[face, PRESSURE], fluxes[face, TEMPERATURE] = mass, heat


@kernel
def sum_cells(
    outflow: Stencil,
    pushing: Stencil,
    fluxes: Floats,
    values: Floats,
    inertia: float,
    storing: Floats,
    own: Floats,
    state: Floats,
    across: Floats,
    stiffness: Floats,
    rows: Floats,
) -> None:
    """Fill `rows` with what each cell loses: by `fluxes`, if they have rows, and by the forces.

    It stores its `own` values at the rate `storing`. The mass that it spills takes the cell's
    `state` along, so that a leak which Newton's method has yet to close is no source. If `across`
    has rows, they project across the mirrors that each node lies on. In those directions the
    balance gives way to having no flow, with this `stiffness`.
    """
    d = rows.shape[1] - 2
    for cell in shared_range(len(rows)):
        momentum, mass, heat = _ZERO, 0.0, 0.0
        if len(fluxes):
            for entry in range(outflow.starts[cell], outflow.starts[cell + 1]):
                face, sign = outflow.points[entry], outflow.weights[entry, 0]
                momentum = _plus(momentum, sign, _vector(fluxes, face, 0))
                mass += sign * fluxes[face, PRESSURE]
                heat += sign * fluxes[face, TEMPERATURE]
        for entry in range(pushing.starts[cell], pushing.starts[cell + 1]):
            point = pushing.points[entry]
            momentum = _plus(momentum, values[point, PRESSURE], _vector(pushing.weights, entry, 0))
            momentum = _plus(momentum, -values[point, BUOYANCY], _vector(pushing.weights, entry, 3))
        velocity = _velocity(own, cell)
        momentum = _plus(momentum, inertia * storing[cell], velocity)
        momentum = _plus(momentum, -inertia * mass, _velocity(state, cell))
        if len(across):
            excess = _plus(momentum, -stiffness[cell], velocity)
            for axis in range(3):
                momentum = _plus(momentum, -excess[axis], _vector(across, cell, 3 * axis))
        _put(rows, cell, 0, momentum)
        rows[cell, d] = mass
        rows[cell, d + 1] = heat + storing[cell] * own[cell, d + 1] - mass * state[cell, d + 1]
