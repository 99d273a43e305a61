"""The stream function and the lattice, against exact solutions and laws that they must keep."""

import math

import numpy as np
import pytest
from building import plain, solve
from mpi4py import MPI

from fem_convect import SolveError
from fem_convect.other_methods.domain import initial_temperature
from fem_convect.other_methods.lattice_boltzmann import kernels as lattice_kernels
from fem_convect.other_methods.lattice_boltzmann import populations
from fem_convect.other_methods.method import method_named
from fem_convect.other_methods.stream_function import kernels as stream_kernels
from fem_convect.other_methods.stream_function.biharmonic import Biharmonic

STREAM, LATTICE = BOTH = ("stream-function", "lattice-boltzmann")
RIGID = {f"boundaries.{boundary}": "no-slip" for boundary in ("top", "bottom", "sides")}
STIRRED = {"physics.prandtl": 1, "initial.amplitude": 0.3}


def integrated(method, settings, resolution, end):
    case = plain({"solver.method": method, **settings})
    solver = method_named(method).build(case, resolution, MPI.COMM_SELF)
    solver.start(initial_temperature(case, solver.points))
    while solver.time < end:
        solver.advance(end)
    return solver


def orders(errors):
    return np.log2(np.abs(np.divide(errors[:-1], errors[1:])))


def exact_mode(rayleigh, prandtl, width, amplitude, time):
    """T′ and w of a faint roll with free slip, from rest (Chandrasekhar 1961, chapter 2)."""
    from scipy.linalg import expm

    across = (np.pi / width) ** 2
    total = across + np.pi**2
    drive = rayleigh * across / total
    if math.isinf(prandtl):
        warmth = amplitude * np.exp((drive / total - total) * time)
        return warmth, warmth * drive / total
    return (
        expm(time * np.array([[-total, 1], [prandtl * drive, -prandtl * total]]))[:, 0] * amplitude
    )


@pytest.mark.parametrize(
    ("method", "prandtl"), [(STREAM, 0.5), (STREAM, 100), (STREAM, math.inf), (LATTICE, 0.5)]
)
def test_a_growing_roll_converges_at_second_order(method, prandtl):
    settings = {"physics.rayleigh": 2000, "physics.prandtl": prandtl, "domain.size": [1.5, 1]}
    end = 0.2 if method == LATTICE else 0.05  # by when the sound of the lattice's start has died
    warmth, rise = exact_mode(2000, prandtl, 1.5, 1e-6, end)
    errors = []
    for cells in (8, 16, 32):
        steps = {"initial.amplitude": 1e-6, "time.step": 0.1 / cells**2}
        fields = integrated(method, settings | steps, cells, end).fields()
        (x, z), values = fields.points.T, fields.values
        shape = np.cos(np.pi * x / 1.5) * np.sin(np.pi * z)
        # What ∇·u = 0 and the horizontal momentum ask of the pressure, with no inertia.
        pressure = -rise * np.pi * (1 + 1.5**2) * np.cos(np.pi * x / 1.5) * np.cos(np.pi * z)
        gaps = [
            (values["temperature"] - 1 + z) / warmth - shape,
            values["velocity"][:, 1] / rise - shape,
        ]
        gaps += [(values["pressure"] - pressure) / pressure.max()] * math.isinf(prandtl)
        errors.append([np.sqrt(np.average(gap**2, weights=fields.volumes)) for gap in gaps])
    assert orders(errors)[-1] == pytest.approx(2, abs=0.2)
    assert max(errors[-1]) < 0.01


@pytest.mark.long
@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("boundaries", "converged"), [(RIGID, (2.1647534, 14.247640)), ({}, (4.9883062, 43.870050))]
)
def test_steady_convection_with_inertia_converges_at_second_order(method, boundaries, converged):
    """The values are those of an independent prototype, in cases/morra/references.toml."""
    errors = []
    for cells in (24, 48):
        step = {"time.step": 0.04 / cells**2} if method == LATTICE else {}
        found = integrated(method, STIRRED | boundaries | step, cells, 0.45).measure()
        errors.append(np.divide([found["nusselt_top"], found["rms_velocity"]], converged) - 1)
    assert orders(errors)[0] == pytest.approx(2, abs=0.35)
    assert np.abs(errors[-1]).max() < 0.01


def test_the_stream_functions_steps_are_of_second_order():
    settings = STIRRED | RIGID
    flows = [
        integrated(STREAM, settings | {"time.step": step}, 12, 0.02).fields().values["velocity"]
        for step in (2e-4, 1e-4, 5e-5)
    ]
    assert orders(np.abs(np.diff(flows, axis=0)).max(axis=(1, 2)))[0] == pytest.approx(2, abs=0.2)


def test_a_large_prandtl_number_costs_no_more_steps_and_tends_to_the_infinite_one():
    large, infinite = (
        integrated(STREAM, STIRRED | RIGID | {"physics.prandtl": prandtl}, 16, 0.05)
        for prandtl in (1e6, math.inf)
    )
    assert large.steps <= infinite.steps + 1
    assert large.measure() == pytest.approx(infinite.measure(), rel=1e-2)


@pytest.mark.parametrize("is_rigid", [(1, 1, 1, 1), (0, 1, 1, 0), (1, 0, 0, 0), (0, 0, 0, 1)])
def test_the_direct_solver_inverts_the_13_point_stencil(is_rigid):
    (nz, nx), width, sigma = (7, 10), 1.3, 40.0
    psi = np.pad(np.random.default_rng(0).random((nz - 1, nx - 1)), 2)
    bottom, top, left, right = (1 if rigid else -1 for rigid in is_rigid)
    psi[0], psi[-1] = bottom * psi[2], top * psi[-3]
    psi[:, 0], psi[:, -1] = left * psi[:, 2], right * psi[:, -3]

    def laplacian(f):
        return np.diff(f, 2, axis=0)[:, 1:-1] * nz**2 + np.diff(f, 2)[1:-1] * (nx / width) ** 2

    load = laplacian(laplacian(psi)) - sigma * laplacian(psi)[1:-1, 1:-1]
    found = Biharmonic((nz, nx), width, is_rigid).solve(load, sigma, 1)
    assert found == pytest.approx(psi[2:-2, 2:-2], abs=1e-10)


@pytest.mark.parametrize("method", BOTH)
def test_the_compiled_kernels_do_what_their_source_says(method, monkeypatch):
    """Numba's parallel pass can drop a store, which costs little accuracy and shows nowhere."""
    settings = STIRRED | RIGID | {"physics.internal_heating": 2, "domain.size": [1.5, 1]}
    compiled = integrated(method, settings, 6, 0.01).state()
    for module in (stream_kernels, lattice_kernels, populations):
        for name, kernel in vars(module).items():
            if getattr(kernel, "targetoptions", {}).get("parallel"):
                monkeypatch.setattr(module, name, kernel.py_func)
    for name, values in integrated(method, settings, 6, 0.01).state().items():
        assert values == pytest.approx(compiled[name], abs=1e-11)


@pytest.mark.parametrize("method", BOTH)
def test_a_half_turn_of_the_boundaries_turns_the_flow(method):
    one, other = (
        integrated(method, STIRRED | dict.fromkeys(boundaries, "no-slip"), 12, 0.03).fields().values
        for boundaries in (
            ("boundaries.top", "boundaries.left"),
            ("boundaries.bottom", "boundaries.right"),
        )
    )
    assert one["temperature"] == pytest.approx(1 - other["temperature"][::-1], abs=1e-10)
    assert one["velocity"] == pytest.approx(-other["velocity"][::-1], abs=1e-8)


@pytest.mark.parametrize("method", BOTH)
def test_heating_leaves_through_the_boundaries(method):
    """At rest, T = 1 − z + H z (1 − z) / 2."""
    settings = {"physics.prandtl": 1, "physics.rayleigh": 10, "physics.internal_heating": 3}
    found = integrated(method, settings, 12, 1.2).measure()
    assert (found["nusselt_top"], found["nusselt_bottom"]) == pytest.approx((2.5, -0.5), abs=1e-4)
    assert found["mean_temperature"] == pytest.approx(0.75, abs=5e-3)


def test_the_lattice_says_what_is_unsafe(tmp_path):
    case = plain(STIRRED | {"solver.method": LATTICE, "mesh.resolution": 16})
    brief = {"study.kind": "transient", "study.end_time": 0.03, "study.mesh_error": False}

    def warnings(name, settings):
        return " ".join(solve(case, tmp_path / name, brief | settings).summary["warnings"])

    assert not warnings("safe", {"time.step": 5e-5})
    assert "Mach number" in warnings("fast", {"time.step": 4e-4})
    assert "relaxation time for flow" in warnings(
        "viscous", {"time.step": 5e-5, "physics.prandtl": 200}
    )


@pytest.mark.parametrize(("method", "cause"), [(STREAM, "stable only below"), (LATTICE, "Mach")])
def test_a_step_that_is_too_long_fails_with_its_cause(method, cause, tmp_path):
    settings = {"solver.method": method, "mesh.resolution": 16, "time.step": 1e-3}
    with pytest.raises(SolveError, match=cause):
        solve(plain(STIRRED | settings | {"physics.rayleigh": 1e6}), tmp_path)
    assert not (tmp_path / "summary.json").exists()
