"""Tables by depth of any length, against conduction and shear in one dimension."""

from dataclasses import replace

import numpy as np
import pytest
from building import model_of, plain
from mpi4py import MPI

from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.material.depth_tables import DepthTable, at_quadrature, gauss
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.conduction import conduction
from fem_convect.model.model import Model

DEPTH = np.linspace(0, 1, 1000)
FINE = np.linspace(0, 1, 400_001)


def table(values, depth=DEPTH):
    return {"depth": list(depth), "values": np.asarray(values).tolist()}


def conducted(settings, resolution):
    model = model_of(plain({"physics.rayleigh": 0} | settings), resolution)
    return Diagnostics(model)(conduction(model))


@pytest.mark.parametrize("name", ["viscosity", "conductivity", "density", "heating"])
@pytest.mark.parametrize("degree", [2, 3])
def test_a_smooth_table_is_met_at_every_point_of_quadrature(name, degree):
    edges = np.linspace(0, 1, 25)
    rock = DepthTable(name, FINE[::20], 1 + 9 * FINE[::20] ** 2)
    felt = at_quadrature(name, rock.stretches(edges[:-1], edges[1:], degree), degree)
    depths = edges[:-1, None] + gauss(degree + 1)[0] / 24
    np.testing.assert_allclose(felt, 1 + 9 * depths**2, rtol=1e-6)


def test_a_cell_that_ends_at_a_jump_knows_nothing_of_the_other_side():
    rock = DepthTable("viscosity", np.array([0, 1 / 3, 1 / 3, 1]), np.array([1e-4, 1e-4, 1e4, 1e4]))
    edges = np.array([0, 0.333333333, 0.33334, 1])
    felt = at_quadrature("viscosity", rock.stretches(edges[:-1], edges[1:], 2), 2)
    np.testing.assert_allclose(felt, [[1e-4] * 3, [1e4] * 3, [1e4] * 3], rtol=1e-12)


def test_tables_of_any_length_share_their_kernels():
    cases = [table(1 + 9 * DEPTH**2), table([1, 10], [0, 1])]
    long, short = (model_of(plain({"material.viscosity": each}), 3) for each in cases)
    assert long.equations.residual.signature() == short.equations.residual.signature()
    assert long.has_fixed_flow_matrix


@pytest.mark.parametrize(
    "domain",
    [{}, {"mesh.cell": "triangle"}, {"domain.size": [1, 1, 1]}],
    ids=["quadrilaterals", "triangles", "hexahedra"],
)
def test_layers_much_thinner_than_a_cell_conduct_in_series(domain):
    values = 1 + 0.25 * DEPTH + 0.5 * (np.arange(1000) % 5 < 2)
    found = conducted(domain | {"material.conductivity": table(values)}, 4)
    exact = 1 / np.trapezoid(1 / np.interp(FINE, DEPTH, values), FINE)
    assert found["heat_flux_top"] == pytest.approx(exact, rel=2e-5)


def test_heating_in_one_row_of_a_table_all_leaves_the_layer():
    heating = table(5000.0 * (np.arange(1000) == 637))
    found = conducted({"material.heating": heating, "heat.bottom": "insulating"}, 4)
    assert found["heat_flux_top"] == pytest.approx(5000 / 999, rel=1e-6)


@pytest.mark.parametrize("shape", ["box", "annulus"])
def test_a_table_gives_the_residual_of_its_formula_with_supg_and_compression(shape):
    """Both take the gradient of a property."""
    settings = {"physics.approximation": "anelastic", "physics.dissipation_number": 0.5}
    settings |= {"physics.surface_temperature": 0.1, "mesh.stabilisation": "supg"}
    settings |= {"domain.shape": shape} | ({"domain.wedge": 45} if shape == "annulus" else {})
    slopes = {"density": 0.6, "conductivity": 1.5, "expansivity": -0.5}
    residuals = []
    for given in (lambda a: f"1 + {a} * depth", lambda a: table([1, 1 + a], [0, 1])):
        case = plain(settings | {f"material.{name}": given(a) for name, a in slopes.items()})
        level = replace(geometry_of(case).level(12, 2), stabilised=True)
        model = Model(case, level, MPI.COMM_SELF)
        w = np.random.default_rng(0).random(model.layout.size)
        w[model.layout.velocity] *= 100
        residuals.append(model.residual(w)[model.layout.temperature])
    assert np.abs(residuals[1] - residuals[0]).max() < 1e-5 * np.abs(residuals[0]).max()
