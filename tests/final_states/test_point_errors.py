"""The errors of values at points, which converge erratically."""

import math

import pytest
from building import model_of, plain

from fem_convect.convergence.error_estimates import Spacing
from fem_convect.convergence.point_errors import with_gaps_between_nodes
from fem_convect.convergence.refinement import Solutions
from fem_convect.diagnostics.between_nodes import beyond_nodes
from fem_convect.final_states.steady_solutions import SteadySolution, with_points
from fem_convect.model.conduction import conduction


def test_a_point_on_which_three_meshes_agree_by_chance_is_no_surer_than_the_means():
    meshes = tuple(Spacing(n, 2) for n in (24, 36, 54))

    def solution(mesh):
        mean, point = 1 + 100 / mesh.fineness**4, 1 + 2e-5 + 1e-5 / mesh.fineness
        means = ("nusselt_top", "nusselt_bottom", "rms_velocity", "mean_temperature")
        points = {"surface_max_velocity": point, "centre": point, "min_viscosity": 1.0}
        return SteadySolution(mesh, 0, dict.fromkeys(means, mean) | points)

    found = Solutions(meshes, tuple(map(solution, meshes)))
    errors = with_points(found, ["centre"])
    for name in ("surface_max_velocity", "centre"):
        assert 1 < errors[name] / (found.last.numbers[name] - 1) < 5
    assert errors["min_viscosity"] < 1e-8


def test_what_the_nodes_miss_of_the_least_viscosity_is_found():
    """In conduction T is the depth. This law is least, and 1, between the nodes at 5/12 and 1/2."""
    model = model_of(plain({"viscosity.formula": "exp(8 * (T - 0.46)^2)", "mesh.grading": 0}), 6)
    gaps = beyond_nodes(model, conduction(model))
    assert gaps["min_viscosity"] == pytest.approx(math.exp(8 * 0.04**2) - 1, rel=0.01)
    assert gaps["max_viscosity"] == pytest.approx(0, abs=1e-12)


def test_a_cusp_of_the_viscosity_between_the_nodes_is_found():
    """This law is greatest, and 1, at the depth 0.46. The nearest node is 0.04 from there."""
    model = model_of(plain({"viscosity.formula": "exp(-5 * abs(T - 0.46))", "mesh.grading": 0}), 6)
    gaps = beyond_nodes(model, conduction(model))
    assert gaps["max_viscosity"] == pytest.approx(1 - math.exp(-5 * 0.04), rel=0.05)


def test_what_the_nodes_miss_of_the_last_state_counts_in_proportion_at_other_times():
    numbers = {"minimum.max_viscosity": 5.0, "final.max_viscosity": 10.0, "rms_velocity": 10.0}
    gaps, last = {"max_viscosity": 1.0}, {"max_viscosity": 10.0}
    errors = with_gaps_between_nodes(dict.fromkeys(numbers, 0.1), numbers, gaps, last)
    assert errors["final.max_viscosity"] > 1.1
    assert errors["minimum.max_viscosity"] > 0.6
    assert errors["rms_velocity"] == 0.1
