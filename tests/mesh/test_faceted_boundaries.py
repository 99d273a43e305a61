"""Walls of straight facets: those that stand for a curve are curved, and true corners stay."""

import meshio
import numpy as np
import pytest
from building import model_of, plain, solve
from meshing import MESHES, case_on, grid, mesh_at, saved

from fem_convect import CaseError
from fem_convect.case.meshes.repairs import edges_of
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.shapes import geometry_of
from fem_convect.solvers.linear import System
from fem_convect.timestepping.stepper import consistent

RADIAL = {"domain.gravity": "radial"}
INNER = 0.55 / 0.45


def hill(x):
    return 0.1 - 0.1 * np.cos(2 * np.pi * x[:, 0])


def dome(x):
    return 0.2 * (np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])) ** 2


def polygon(places, heights):
    return lambda x: np.interp(x[:, 0], places, heights)


def over(floor, path, *counts, power=1):
    """A box on this floor. A high `power` makes the cells beside it thin."""

    def shape(x):
        return np.column_stack([x[:, :-1], floor(x) + x[:, -1] ** power * (1 - floor(x))])

    return saved(grid(*counts, shape=shape), path / f"{counts}.msh")


def speed(case, resolution=1):
    model = model_of(case.with_settings({"initial.amplitude": 0.1}), resolution)
    sums = model.integrals(consistent(System(model), initial_vector(model, None)))
    return (sums["speed_squared"] / sums["volume"]) ** 0.5


@pytest.mark.long
def test_convection_over_a_faceted_hill_is_that_over_the_smooth_one(tmp_path):
    """The values are those of a second-order mesh of the hill, with twice the cells."""
    summary = solve(case_on(MESHES / "faceted-floor.msh"), tmp_path).summary
    assert summary["diagnostics"]["nusselt_top"] == pytest.approx(3.7597, rel=2e-4)
    assert summary["diagnostics"]["rms_velocity"] == pytest.approx(31.87, rel=2e-4)
    assert not summary["warnings"]


@pytest.mark.parametrize(
    ("floor", "counts", "power"),
    [(hill, (16, 4), 1), (hill, (16, 12), 3), (hill, (16, 2, 3), 1), (dome, (16, 16, 3), 1)],
)
def test_the_middles_of_the_facets_are_put_on_the_true_floor(floor, counts, power, tmp_path):
    """The facets themselves miss it by 2e-3."""
    mesh = mesh_at(over(floor, tmp_path, *counts, power=power))
    bottom = [
        point
        for facet, boundary in mesh.boundaries.items()
        if boundary == "bottom"
        for point in facet
    ]
    edges = edges_of(mesh.cells)
    x = mesh.points[edges[np.isin(edges[:, :2], bottom).all(axis=1), 2]]
    assert x[:, -1] == pytest.approx(floor(x), abs=2e-4)
    assert mesh.extent[:-1] == pytest.approx(1, abs=1e-12)


def test_a_floor_drawn_with_straight_lines_does_not_brake_the_flow(tmp_path):
    """Each line has two facets. As a polygon it slows the flow by 5%."""
    places = np.linspace(0, 1, 17)
    drawn = over(polygon(places, hill(places[:, None])), tmp_path, 32, 8)
    smooth = over(hill, tmp_path, 16, 8)
    assert speed(case_on(drawn)) == pytest.approx(speed(case_on(smooth)), rel=0.01)


@pytest.mark.parametrize("counts", [(10, 4), (20, 4), (10, 3, 3), (20, 3, 3)])
@pytest.mark.parametrize(
    "heights",
    [[0, 0, 0.05, 0.05, 0, 0], [0, 0, 0, 0.03, 0.03, 0.03], [0, 0, 0, 0.01, 0.15, 0.29]],
    ids=["plateau", "step", "chamfer"],
)
def test_true_corners_stay_corners(heights, counts, tmp_path):
    mesh = mesh_at(over(polygon([0, 0.2, 0.4, 0.5, 0.7, 1], heights), tmp_path, *counts))
    assert mesh.identity == mesh.digest


def test_a_corner_stays_where_a_curved_floor_meets_a_flat_one(tmp_path):
    def cap(x):
        return (np.sqrt(0.5 - (x[:, 0] - 0.5) ** 2) - np.sqrt(0.5 - 0.25**2)).clip(0)

    x = mesh_at(over(cap, tmp_path, 16, 4)).points
    x = x[x[:, 1] < cap(x) + 0.05]
    assert len(x) == 33
    assert x[:, 1] == pytest.approx(cap(x), abs=2e-5)


def ring(path, relief=0.0, angle=np.pi / 2):
    def bend(x):
        radius = INNER + x[:, 1:] + relief * np.cos(2 * np.pi * x[:, :1]) * (1 - x[:, 1:])
        return radius * np.hstack([np.cos(angle * x[:, :1]), np.sin(angle * x[:, :1])])

    return saved(grid(16, 8, shape=bend), path / "ring.msh")


def test_a_faceted_ring_has_the_flow_of_the_built_in_one(tmp_path):
    exact = speed(plain({"domain.shape": "annulus", "domain.wedge": 90}), 12)
    assert speed(case_on(ring(tmp_path), RADIAL)) == pytest.approx(exact, rel=5e-4)


def test_gentle_relief_is_not_taken_for_the_rounding_of_a_circle(tmp_path):
    assert list(mesh_at(ring(tmp_path, 0.003), RADIAL).round_boundaries) == ["top"]


def test_a_whole_ring_whose_rotation_is_all_but_free_is_refused(tmp_path):
    case = case_on(ring(tmp_path, 0.003, 2 * np.pi), RADIAL)
    with pytest.raises(CaseError, match="rotation of the whole layer"):
        solve(case, tmp_path / "out")


def test_a_curved_floor_can_still_be_joined_at_periodic_sides(tmp_path):
    path = over(lambda x: 0.1 * np.sin(2 * np.pi * x[:, :2].sum(axis=1) + 1), tmp_path, 12, 12, 3)
    geometry = geometry_of(case_on(path, {"boundaries.sides": "periodic"}))
    x = geometry.mesh.points
    assert geometry.mesh.cells.order == 2
    assert (geometry.joints.first != np.arange(len(x))).sum() == (25**2 - 24**2) * 7


def test_a_free_slip_wall_that_cannot_be_curved_is_refused(tmp_path):
    """One triangle beside it is a sliver, which the curve would turn inside out."""
    mesh = meshio.read(over(lambda x: 0.1 * np.sin(np.pi * x[:, 0]), tmp_path, 8, 3), "gmsh")
    quads, x = mesh.cells[1].data, mesh.points
    mesh.cells[1] = meshio.CellBlock("triangle", quads[:, [0, 1, 3, 1, 2, 3]].reshape(-1, 3))
    for tags in mesh.cell_data.values():
        tags[1] = tags[1].repeat(2)
    first, second, _, above = quads[12]
    x[above] = 0.7 * x[first] + 0.3 * x[second] + [0, 1e-4, 0]
    case = case_on(saved(mesh, tmp_path / "m.msh"))
    with pytest.raises(CaseError, match=r'"bottom" is curved.*Mesh.ElementOrder = 2'):
        solve(case, tmp_path / "out")
