"""Stokes flow in round domains, against the solutions of Kramer et al. 2021."""

import assess
import numpy as np
import pytest
from building import model_of, plain

from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.timestepping.stepper import consistent

INNER, OUTER, POWER = 1.22, 2.22, 2


def errors(settings, exact, resolution):
    """The rms errors of velocity and pressure, at points that are not nodes."""
    case = plain({"domain.radius_ratio": INNER / OUTER, "physics.rayleigh": 1, **settings})
    model = model_of(case, resolution)
    w = conduction(model)
    w[model.layout.temperature] -= [exact.delta_rho_cartesian(x) for x in model.layout.x]
    state = model.layout.state(consistent(System(model), w))
    # The analytic inverse of the mesh's map is off by the order under test, so use the cells' own.
    inside = np.random.default_rng(1).uniform(
        0.05, 0.3 if model.geometry.is_simplex else 0.95, (4, 3)
    )
    basis = model.layout.element.tabulate(0, inside[:, : model.geometry.dimension])[0, :, :, 0]
    cells = model.grid.cell_numbers
    chosen = np.random.default_rng(2).permutation(len(cells))[:400]
    x = np.vstack(basis @ model.layout.on_cells(model.layout.x)[chosen])
    found = np.vstack(basis @ state.table[cells[chosen]])
    velocity = found[:, :-2] - [exact.velocity_cartesian(point) for point in x]
    pressure = found[:, -2] - [exact.pressure_cartesian(point) for point in x]
    return np.array([np.sqrt(np.mean(velocity**2)), pressure.std()])


def order(settings, exact, coarse, fine):
    ratio = errors(settings, exact, coarse) / errors(settings, exact, fine)
    return np.log(ratio) / np.log(fine / coarse)


@pytest.mark.parametrize(
    ("slip", "wedge", "degree", "cell"),
    [
        ("free-slip", 360, 2, "quadrilateral"),
        ("no-slip", 360, 2, "quadrilateral"),
        ("free-slip", 45, 3, "quadrilateral"),
        ("free-slip", 360, 2, "triangle"),
    ],
)
def test_the_annulus_converges_at_the_optimal_order(slip, wedge, degree, cell):
    kind = {"free-slip": "FreeSlip", "no-slip": "ZeroSlip"}[slip]
    exact = getattr(assess, f"CylindricalStokesSolutionSmooth{kind}")(4, POWER, OUTER, INNER)
    settings = {"domain.shape": "annulus", "domain.wedge": wedge, "mesh.degree": degree}
    settings |= {"boundaries.top": slip, "boundaries.bottom": slip, "mesh.cell": cell}
    velocity, pressure = order(settings, exact, 12, 24)
    assert velocity > degree + 1 - 0.2
    assert pressure > degree - 0.2


@pytest.mark.parametrize("slip", ["free-slip", pytest.param("no-slip", marks=pytest.mark.long)])
def test_the_shell_converges_at_the_optimal_order(slip):
    kind = {"free-slip": "FreeSlip", "no-slip": "ZeroSlip"}[slip]
    exact = getattr(assess, f"SphericalStokesSolutionSmooth{kind}")(2, 2, POWER, OUTER, INNER)
    settings = {"domain.shape": "shell", "domain.wedge": 90, "domain.hemisphere": True}
    settings |= {"boundaries.top": slip, "boundaries.bottom": slip, "initial.modes": [[2, 2]]}
    velocity, pressure = order(settings | {"mesh.grading": 0}, exact, 3, 6)
    assert velocity > 2.8
    assert pressure > 1.8
