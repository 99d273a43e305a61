"""The discretisation and Newton's method, against exact solutions."""

import itertools

import numpy as np
import pytest
import ufl
from building import l2_error, model_of, plain

from fem_convect.diagnostics.probes import Probes
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.stability import least_stable

VISCOPLASTIC = {
    "physics.rayleigh": 10,
    "viscosity.law": "viscoplastic",
    "viscosity.temperature_contrast": 10,
    "viscosity.depth_contrast": 2,
    "viscosity.yield_stress": 3,
    "viscosity.plastic_floor": 0.05,
}


def exact(x, library=ufl):
    """A free-slip cell, with a strain rate that is nowhere zero inside the box but on two lines."""
    sin, cos, pi = library.sin, library.cos, np.pi
    return [
        -sin(pi * x[0]) * cos(pi * x[1]),
        cos(pi * x[0]) * sin(pi * x[1]),
        cos(pi * x[0]) * cos(pi * x[1]),
        1 - x[1] + 0.2 * cos(pi * x[0]) * sin(pi * x[1]),
    ]


def force(position, up):
    """What the exact solution leaves of the momentum equation of Tosi et al. 2015, written anew."""
    ux, uy, p, temperature = exact(position)
    rate = ufl.sym(ufl.grad(ufl.as_vector([ux, uy])))
    linear = 10**-temperature * 2 ** (1 - position[1])
    plastic = 0.05 + 3 / ufl.sqrt(ufl.inner(rate, rate) + 1e-10)
    stress = 2 * (2 / (1 / linear + 1 / plastic)) * rate - p * ufl.Identity(2)
    return -ufl.div(stress) - 10 * (temperature - (1 - position[1])) * up


def heating(position):
    ux, uy, _, temperature = exact(position)
    return ufl.dot(ufl.as_vector([ux, uy]), ufl.grad(temperature)) - ufl.div(ufl.grad(temperature))


def manufactured(settings, resolution, size=1.0, **options):
    case = plain(VISCOPLASTIC | settings).with_force(force).with_heating(heating)
    model = model_of(case, resolution)
    w, (ux, uy, _, temperature) = conduction(model), exact(model.layout.x.T, np)
    w[model.layout.velocity] = size * np.column_stack([ux, uy])
    w[model.layout.temperature] = temperature
    return model, newton(System(model), model.layout.impose(w), 1e-12, 50, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("degree", "cell"), [(2, "quadrilateral"), (2, "triangle"), (3, "quadrilateral")]
)
def test_a_manufactured_viscoplastic_solution_converges_at_the_optimal_order(degree, cell):
    def difference(x, w):
        return ufl.as_vector([w[i] - exact(x)[i] for i in (0, 1, 3)])

    errors = []
    for resolution in (8, 16):
        model, solution = manufactured({"mesh.degree": degree, "mesh.cell": cell}, resolution)
        errors.append(l2_error(model, solution.w, difference))
    assert np.log2(errors[0] / errors[1]) > degree + 1 - 0.15


def test_newtons_method_converges_quadratically():
    sizes = manufactured({}, 8, size=0.7, slow=0)[1].corrections
    pairs = [(a, b) for a, b in itertools.pairwise(sizes) if b > 1e-12]
    assert len(pairs) >= 2
    assert all(b < 5 * a**2 for a, b in pairs)


@pytest.mark.parametrize("rayleigh", [0, 500, 1000])
def test_the_growth_rate_of_conduction_is_exact(rayleigh):
    model = model_of(plain({"physics.rayleigh": rayleigh}), 24)
    found = least_stable(System(model), conduction(model)).leading
    # Far below onset the slowest decay is that of the mean profile.
    assert found == pytest.approx(
        max(rayleigh / (4 * np.pi**2) - 2 * np.pi**2, -(np.pi**2)), abs=2e-4
    )


def test_the_fastest_of_many_unstable_modes_is_found():
    model = model_of(plain({"physics.rayleigh": 1e5, "domain.size": [3, 1]}), 12)
    k = np.pi * np.arange(1, 30) / 3
    fastest = (1e5 * k**2 / (k**2 + np.pi**2) ** 2 - k**2 - np.pi**2).max()
    assert least_stable(System(model), conduction(model)).leading == pytest.approx(
        fastest, rel=1e-3
    )


def test_the_arrhenius_law_is_that_of_busse_case_2():
    from fem_convect.forms.viscosity import arrhenius

    numbers = {"temperature_contrast": 20.0, "depth_contrast": 1.0, "reference_temperature": 0.5}
    for temperature in (0.0, 0.3, 1.0):
        published = np.exp(74.357912 / (temperature + 4.507123) - 74.357912 / 5.007123)
        assert float(arrhenius(temperature, 0.0, 0.0, **numbers)) == pytest.approx(
            published, rel=1e-6
        )


@pytest.mark.parametrize(
    "settings",
    [
        {"mesh.cell": "triangle", "domain.size": [2, 1]},
        {"domain.size": [1, 0.5, 1], "mesh.cell": "tetrahedron"},
        {"domain.size": [1, 0.5, 1]},
    ],
)
def test_a_quadratic_field_moves_between_meshes_exactly(settings):
    case = plain(
        settings | {"initial.temperature": "depth + x * height * depth / 1e9 + height * depth"}
    )
    coarse, fine = model_of(case, 3), model_of(case, 5)
    moved = fine.layout.vector(coarse.layout.state(initial_vector(coarse, None)))
    assert moved[fine.layout.temperature] == pytest.approx(1 - fine.layout.x[:, -1] ** 2, abs=1e-9)


@pytest.mark.parametrize("height", [0, 0.25, 0.6])
@pytest.mark.parametrize(("degree", "error"), [(2, 2e-3), (3, 3e-4)])
def test_the_gradient_integral_of_a_known_temperature(degree, error, height):
    case = plain(
        {
            "domain.size": [0.5, 0.5, 1],
            "mesh.degree": degree,
            "initial.temperature": "depth + x * y**2 * sin(2 * pi * height)",
            "diagnostics.probes": {"tau": {"quantity": "gradient-integral", "at": [1, height]}},
        }
    )
    model = model_of(case, 6)
    w = initial_vector(model, None)
    exact = -0.5 + 0.5 * 0.5**3 / 3 * 2 * np.pi * np.cos(2 * np.pi * height)
    assert Probes(model)(w, 0 * w)["tau"] == pytest.approx(exact, abs=error)
