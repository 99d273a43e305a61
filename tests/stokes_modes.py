"""Topography and geoid of one harmonic of density in a free-slip shell, by integration in radius.

It is in SI, shares nothing with the product, and keeps the potential inside the equations of
motion. A flat layer is the limit of a large radius.
"""

import numpy as np
from scipy.integrate import solve_bvp

G = 6.6743e-11


def response(degree, core, top, g, density, anomaly, outside, *, is_squeezed, has_self_gravitation):
    """The topographies of the top and the bottom, and the geoid, in metres.

    `density` and `anomaly` are functions of the depth in metres, and `outside` holds the densities
    of the ocean and the core. If the rock `is_squeezed`, pressure adds to the anomaly.
    """
    thickness, waves, pull = top - core, degree * (degree + 1), float(has_self_gravitation)
    attraction = 4 * np.pi * G * thickness / g

    def slopes(height, y):
        """Lengths are over the thickness, stresses over g times it, and the viscosity is 1."""
        up, along, normal, shear, geoid, tilt = y
        r, depth = core / thickness + height, (1 - height) * thickness
        rho = density(depth)
        steepness = np.log(density(depth - 1) / density(depth + 1)) * thickness / 2
        swelling = -up * steepness
        stretching = swelling - (2 * up - waves * along) / r
        pressure = 2 * (stretching - swelling / 3) - normal
        excess = anomaly(depth) - is_squeezed * steepness * pressure
        hoop = 2 * (up + (1 - waves) * along) / r - pressure - 2 * swelling / 3
        bending = 2 * (3 * stretching - swelling) - waves * shear
        return [
            stretching,
            shear + (along - up) / r,
            excess - pull * rho * tilt - bending / r,
            -(3 * shear + hoop + pull * rho * geoid) / r,
            tilt,
            waves * geoid / r**2 - 2 * tilt / r - attraction * excess,
        ]

    def masses(low, high):
        return -high[2] - pull * outside[0] * high[4], low[2] + pull * outside[1] * low[4]

    def conditions(low, high):
        above, below = masses(low, high)
        return [
            *low[[0, 3]],
            *high[[0, 3]],
            high[5] + (degree + 1) * high[4] * thickness / top - attraction * above,
            low[5] - degree * low[4] * thickness / core + attraction * below,
        ]

    found = solve_bvp(slopes, conditions, np.linspace(0, 1, 401), np.zeros((6, 401)), tol=1e-5)
    assert found.success
    above, below = masses(found.y[:, 0], found.y[:, -1])
    heights = above / (density(0) - outside[0]), below / (outside[1] - density(thickness))
    return thickness * np.array([*heights, found.y[4, -1]])
