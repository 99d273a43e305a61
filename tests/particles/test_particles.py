"""Particles: their initial condition, their paths, and the field that they give."""

import numpy as np
import pytest
from building import model_of, plain
from meshing import grid, saved

from fem_convect.mesh.jumps import Formula
from fem_convect.particles.cells import Cells
from fem_convect.particles.deposit import Deposit
from fem_convect.particles.initial_particles import seeded
from fem_convect.particles.swarm import Swarm, polynomials

TIMED = {"study.kind": "transient", "study.end_time": 1, "initial.amplitude": 0}
SOLID = {"domain.size": [1, 1, 1]}
DOMAINS = {
    "quadrilaterals": {},
    "degree 3": {"mesh.degree": 3},
    "triangles": {"mesh.cell": "triangle"},
    "hexahedra": SOLID,
    "tetrahedra": SOLID | {"mesh.cell": "tetrahedron"},
    "annulus": {"domain.shape": "annulus"},
    "annulus of triangles": {"domain.shape": "annulus", "mesh.cell": "triangle"},
    "shell of tetrahedra": {
        "domain.shape": "shell",
        "mesh.cell_aspect": 3,
        "mesh.cell": "tetrahedron",
    },
    "shell": {"domain.shape": "shell", "mesh.cell_aspect": 3},
}


def swarm_of(settings, start, resolution):
    model = model_of(plain(TIMED | settings | {"composition.c.initial": start}), resolution)
    return seeded(Cells(model, 2), [Formula(start, model.geometry)])


def carried(swarm, velocity, time, steps):
    layout = swarm.mesh.layout
    (w := np.zeros(layout.size))[layout.velocity] = velocity(layout.x)
    polynomials(swarm.mesh, w, flow := swarm.mesh.flows(1)[0])
    return swarm.moved(lambda times: np.array([flow] * 3), 0.0, time, steps)


def turning(middle):
    def velocity(x):
        u = np.zeros_like(x)
        u[:, 0], u[:, 1] = middle - x[:, 1], x[:, 0] - middle
        return u

    return velocity


@pytest.mark.parametrize("name", DOMAINS)
def test_a_shape_that_is_turned_once_round_comes_back_at_fourth_order(name):
    is_round = "domain.shape" in DOMAINS[name]
    shape = "(x - 1.7)^2 + y^2 < 0.1" if is_round else "(x - 0.5)^2 + (y - 0.7)^2 < 0.02"
    swarm = swarm_of(DOMAINS[name], f"({shape}) * (0.2 < height < 0.9)", 4)
    inside = np.flatnonzero(swarm.loads[:, 1] > 0)
    shape = Swarm(swarm.mesh, swarm.x[inside], swarm.cells[inside], swarm.loads[inside])
    ends = [carried(shape, turning(0.5 * (not is_round)), 2 * np.pi, n).x for n in (16, 32)]
    coarse, fine = (np.abs(end - shape.x).max() for end in ends)
    assert fine < 3e-4
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_so_it_does_on_distorted_cells_from_a_file(tmp_path):
    def shaken(x):
        return x + 0.055 * (np.abs(x - 0.5) < 0.49).all(axis=1)[:, None] * np.sin(
            97 * x[:, ::-1] + 41 * x
        )

    mesh = {
        "domain.shape": "file",
        "domain.file": str(saved(grid(7, 7, shape=shaken), tmp_path / "a.msh")),
    }
    swarm = swarm_of(mesh, "(x - 0.5)^2 + (y - 0.7)^2 < 0.02", 4)
    inside = np.flatnonzero(swarm.loads[:, 1] > 0)
    shape = Swarm(swarm.mesh, swarm.x[inside], swarm.cells[inside], swarm.loads[inside])
    assert carried(shape, turning(0.5), 2 * np.pi, 64).x == pytest.approx(shape.x, abs=1e-4)


def test_so_does_the_field_that_the_equations_feel():
    swarm = swarm_of(DOMAINS["annulus"], "(x - 1.7)^2 + y^2 < 0.1", 6)
    field = Deposit(swarm.mesh)
    start = field(swarm)
    coarse, fine = (
        np.abs(field(carried(swarm, turning(0), 2 * np.pi, n)) - start).mean() for n in (32, 64)
    )
    assert fine < 1e-5
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_particles_pass_through_periodic_sides():
    settings = {"boundaries.sides": "periodic", "domain.size": [2, 1]}
    swarm = swarm_of(settings, "x < 0.3", 3)
    moved, nudged = (
        carried(swarm, lambda x: x[:, ::-1] * [1, 0], time, steps).x[:, 0]
        for time, steps in ((5.0, 9), (1e-3, 1))
    )
    # The flow is held in single precision. The path must add nothing to that error.
    speed = (nudged - swarm.x[:, 0]) / 1e-3
    assert speed == pytest.approx(swarm.x[:, 1], abs=2e-7)
    assert moved == pytest.approx((swarm.x[:, 0] + 5 * speed) % 2, abs=1e-9)


@pytest.mark.parametrize("name", ["quadrilaterals", "degree 3", "triangles", "tetrahedra"])
@pytest.mark.parametrize(
    ("start", "mass"),
    [
        ("height < 0.3 + 0.2 * x", 0.4),
        ("0.4 < height + 0.1 * x < 0.401", 1e-3),
        ("2 * height * (x > 0.61)", 0.39),
    ],
)
def test_a_start_that_jumps_is_integrated(name, start, mass):
    """The second is a hundred times thinner than a cell."""
    found = swarm_of(DOMAINS[name], start, 5).loads[:, 1].sum()
    assert found == pytest.approx(mass, rel=0.01 if mass < 0.01 else 5e-4)


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("name", ["quadrilaterals", "triangles", "tetrahedra"])
def test_the_nodes_hold_the_mass_of_the_particles_at_any_degree(name, degree):
    swarm = swarm_of(DOMAINS[name] | {"mesh.degree": degree}, "x + 2 * height", 2)
    deposit = Deposit(swarm.mesh)
    assert deposit.felt @ deposit(swarm)[:, 0] == pytest.approx(1.5)
    assert deposit.crowding == pytest.approx(1)


def test_a_layer_in_an_anelastic_annulus_has_its_mass():
    settings = {"physics.approximation": "anelastic", "physics.dissipation_number": 0.5}
    swarm, inner = swarm_of(settings | DOMAINS["annulus"], "height < 0.13", 6), 11 / 9
    primitive = [-np.exp((1 - h) / 2) * (2 * (inner + h) + 4) for h in (0, 0.13)]
    assert swarm.loads[:, 1].sum() == pytest.approx(2 * np.pi * np.diff(primitive)[0], rel=1e-5)


def test_nodes_that_no_particle_is_near_take_the_rock_round_them():
    swarm = swarm_of({}, "1 + (x > 0.9)", 12)
    kept = np.flatnonzero(np.hypot(*(swarm.x - 0.3).T) > 0.25)
    holed = Swarm(swarm.mesh, swarm.x[kept], swarm.cells[kept], swarm.loads[kept])
    values = Deposit(swarm.mesh)(holed)[:, 0]
    assert values[swarm.mesh.layout.x[:, 0] < 0.8] == pytest.approx(1)
