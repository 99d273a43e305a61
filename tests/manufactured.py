"""Steady states made to order for the Voronoi method, and the sources that make them exact."""

import numpy as np
from mpi4py import MPI

import fem_convect
from fem_convect.other_methods.voronoi.solver import Voronoi

RAYLEIGH, CONTRAST, INNER = 100.0, 100.0, 11 / 9
# Yielding has a kink where ε̇ = 0, which sources at points cannot follow. This law is smooth.
THINNING = f"{CONTRAST}**(0.5 - T) * (1 + strain_rate**2 / 50)**(-0.25)"
PI = np.pi


def height(x, shape):
    return x[:, -1] if shape == "box" else np.linalg.norm(x, axis=1) - INNER


def conduction(x, shape):
    r, outer = np.linalg.norm(x, axis=1), INNER + 1
    if shape == "annulus":
        return np.log(r / outer) / np.log(INNER / outer)
    return 1 - x[:, -1] if shape == "box" else INNER * (outer / r - 1)


def exact(x, shape):
    """Velocity, pressure and temperature. The flow has no divergence, and slips on the walls."""
    h, r = height(x, shape), np.linalg.norm(x, axis=1)
    if shape == "box":
        d, cosines, sines = x.shape[1], np.cos(PI * x), np.sin(PI * x)
        pattern = cosines[:, :-1].prod(axis=1)
        u = np.column_stack([sines[:, i] * np.delete(cosines, i, 1).prod(1) for i in range(d)])
        u *= 5 * np.array([*[-1] * (d - 1), d - 1])
    elif shape == "annulus":
        angle, up = 4 * np.arctan2(x[:, 1], x[:, 0]), x / r[:, None]
        phase, pattern = PI * (r**2 - INNER**2) / (2 * INNER + 1), np.cos(angle)
        along = -np.cos(phase) * 2 * PI * r / (2 * INNER + 1) * np.sin(angle)
        u = 2 * up * (4 * np.sin(phase) * pattern / r)[:, None]
        u += 2 * up[:, ::-1] * [-1, 1] * along[:, None]
    else:
        up = x / r[:, None]
        a, b, c = up.T
        pattern = (a * a - b * b) * c  # a harmonic of degree 3
        slope = np.column_stack([2 * a * c, -2 * b * c, a * a - b * b]) - 3 * pattern[:, None] * up
        u = up * (12 * np.sin(PI * h) * pattern / r)[:, None]
        u += slope * (np.sin(PI * h) / r + PI * np.cos(PI * h))[:, None]
    temperature = conduction(x, shape) + 0.2 * pattern * np.sin(PI * h)
    return np.column_stack([u, 30 * pattern * h**2, temperature])


def gradient(function, x, step=2e-4):
    """By central differences, along a new last axis."""
    moves = step * np.eye(x.shape[1])
    return np.stack([(function(x + m) - function(x - m)) / (2 * step) for m in moves], axis=-1)


def sources(x, shape, prandtl, thins):
    def slopes(x):
        return gradient(lambda y: exact(y, shape), x)

    def fluxes(x):
        found = slopes(x)
        strain = (found[:, :-2] + found[:, :-2].transpose(0, 2, 1)) / 2
        viscosity = CONTRAST ** (0.5 - exact(x, shape)[:, -1])
        if thins:
            viscosity /= (1 + np.square(strain).sum(axis=(1, 2)) / 50) ** 0.25
        found[:, :-2] = 2 * viscosity[:, None, None] * strain
        return found

    w, slope = exact(x, shape), slopes(x)
    carried = np.matvec(slope, w[:, :-2])
    found = -np.einsum("pkii->pk", gradient(fluxes, x))
    buoyancy = RAYLEIGH * (w[:, -1:] - conduction(x, shape)[:, None])
    up = gradient(lambda y: height(y, shape), x)
    found[:, :-2] += carried[:, :-2] / prandtl + slope[:, -2] - buoyancy * up
    found[:, -2] = 0
    found[:, -1] += carried[:, -1]
    return found


def solver_of(settings, resolution):
    """With the sources that `exact` needs."""
    thins = settings.get("viscosity.formula") == THINNING
    creep = {"viscosity.temperature_contrast": CONTRAST, "viscosity.reference_temperature": 0.5}
    common = {"solver.method": "voronoi", "physics.rayleigh": RAYLEIGH, "mesh.grading": 0.3}
    case = fem_convect.load("case1", common | ({} if thins else creep) | settings)
    solver, shape = Voronoi(case, resolution, MPI.COMM_SELF), case["domain.shape"]
    solver.equations.sources[:] = sources(solver.points, shape, case["physics.prandtl"], thins)
    return solver, exact(solver.points, shape)


def errors(settings, resolution):
    """The rms errors of velocity and of pressure, each over its own rms, and of temperature."""
    solver, expected = solver_of(settings, resolution)
    shares = solver.grid.volume / solver.grid.volume.sum()
    assert solver.settle((expected * [*[0.9] * solver.points.shape[1], 0, 1]).ravel())
    gap = solver.balance.own - expected
    gap[:, -2] -= shares @ gap[:, -2]
    squares, sizes = shares @ np.square(gap), shares @ np.square(expected)
    solver.close()
    return np.sqrt([squares[:-2].sum() / sizes[:-2].sum(), squares[-2] / sizes[-2], squares[-1]])
