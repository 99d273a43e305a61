"""Write toy-tomography.sph and toy-geoid.ab, which stand in for S40RTS and the observed geoid.

They are made up. Two slow piles lie on the core, and fast slabs sink round the Pacific. The geoid
is what that mantle would have if its lower part were half as stiff again as in present-mantle.toml.
"""

from pathlib import Path

import numpy as np
from scipy.special import sph_harm_y

import fem_convect

HERE, TOP_DEGREE, RADIUS, THICKNESS = Path(__file__).parent, 8, 6371e3, 2891e3
#: Longitude, latitude and width in degrees, depth and half height in km, and δVs/Vs.
BLOBS = [(10, -15, 28, 2900, 900, -0.016), (-165, -10, 32, 2900, 800, -0.014)]
BLOBS += [(135, 25, 15, 650, 350, 0.014), (125, -10, 16, 800, 400, 0.014)]
BLOBS += [(-65, -15, 15, 750, 400, 0.012), (-85, 40, 17, 1500, 500, 0.010)]
BLOBS += [(80, 20, 17, 1500, 500, 0.008), (-20, 62, 12, 400, 400, -0.012)]
PAIRS = [(degree, order) for degree in range(TOP_DEGREE + 1) for order in range(degree + 1)]


def coefficients(depth):
    """Return a + ib of each of the PAIRS at a depth in km, for orthonormal harmonics."""
    degree, order = np.transpose(PAIRS)
    total = 0
    for east, north, width, middle, half, size in BLOBS:
        spread = np.radians(width) ** 2
        bell = 2 * np.pi * spread * np.exp(-degree * (degree + 1) * spread / 2)
        there = sph_harm_y(degree, order, np.radians(90 - north), np.radians(east))
        total += size * np.exp(-(((depth - middle) / half) ** 2)) * bell * there
    return total * np.where(order, 2**0.5, 1)


def write_tomography(path):
    """A .sph file has its 21 knots at about these depths, and no factor of √2."""
    steps = np.cumsum(np.append(0, 1.1 ** np.arange(20)))
    lines = [f"{TOP_DEGREE} {'1' * (TOP_DEGREE + 1)} 24 000{'1' * 21}"]
    for depth in 25 + 2866 * steps / steps[-1]:
        found = dict(zip(PAIRS, coefficients(depth), strict=True))
        for degree in range(TOP_DEGREE + 1):
            waves = 2**0.5 * np.array([found[degree, m] for m in range(1, degree + 1)], complex)
            row = np.round([found[degree, 0].real, *waves.view(float)], 6) + 0
            lines += [" ".join(f"{v:g}" for v in row[i : i + 11]) for i in range(0, len(row), 11)]
    path.write_text("\n".join(lines) + "\n")


def write_geoid(path):
    path.write_text(f"{TOP_DEGREE}\n" + "0 0\n" * len(PAIRS))  # the case must find a file here
    viscosity = "20 * (depth < 100 * km) + (depth >= 100 * km) + 59 * (depth > 660 * km)"
    case = fem_convect.load(HERE / "present-mantle.toml", {"material.viscosity": viscosity})
    depths = np.linspace(300e3 / THICKNESS, 1, 101)
    kernels = fem_convect.geoid_kernels(case, range(2, TOP_DEGREE + 1), depths).geoid
    density = 0.2 * 4450 * np.array([coefficients(each * THICKNESS / 1e3) for each in depths])
    lines = [str(TOP_DEGREE)]
    for (degree, _), profile in zip(PAIRS, density.T, strict=True):
        mass = THICKNESS * np.trapezoid(kernels[degree - 2] * profile, depths) * (degree > 1)
        height = 4 * np.pi * 6.674e-11 * RADIUS / (10 * (2 * degree + 1)) * mass
        lines.append(f"{height.real:.3f} {height.imag:.3f}")
    path.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    write_tomography(HERE / "toy-tomography.sph")
    write_geoid(HERE / "toy-geoid.ab")
