"""The gradients of runs in time, against runs with other inputs and against exact values."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from building import mpirun, plain
from mpi4py import MPI
from taylor import remainders, terms_of, timed_model

import fem_convect
from fem_convect.adjoint.objective import DiagnosticTerm
from fem_convect.errors import CaseError

EXAMPLES = Path(__file__).parents[2] / "examples"
SPLIT = {"study.kind": "transient", "study.end_time": 0.004, "time.step": 0.001}
SPLIT |= {"initial.amplitude": 0.1, "time.scheme": "split"}
COUPLED = SPLIT | {"time.scheme": "coupled"}
VIGOROUS = {"physics.rayleigh": 1e6, "study.end_time": 1.5e-4, "time.step": 2.5e-5}
RA = ["physics.rayleigh"]
LAWS = {
    "constant": {},
    "stiff": {"viscosity.law": "exponential", "viscosity.temperature_contrast": 30.0},
    "yielding": {
        "viscosity.law": "viscoplastic",
        "viscosity.temperature_contrast": 30.0,
        "viscosity.yield_stress": 400.0,
    },
}


def check(case, keys, names=("nusselt_top", "rms_velocity"), size=1e-3, **options):
    timed = timed_model(case, **options)
    for kind, (orders, gaps) in remainders(timed, terms_of(timed.model, names), keys, size).items():
        counts = np.isfinite(orders)  # a top whose velocity is given has no remainder
        assert counts.sum() >= len(orders) - 1
        assert orders[counts].min() > 1.95, kind
        assert gaps[counts].max() < 1e-3, kind
    return timed


def check_law(law, shape, steps, comm=MPI.COMM_SELF):
    case = plain(steps | LAWS[law] | {"domain.shape": shape})
    keys = RA + [key for key in LAWS[law] if key != "viscosity.law"]
    check(case, keys, resolution=4 if shape == "box" else 3, comm=comm)


@pytest.mark.long
@pytest.mark.parametrize("steps", [SPLIT, COUPLED], ids=["split", "coupled"])
@pytest.mark.parametrize("shape", ["box", "annulus"])
@pytest.mark.parametrize("law", LAWS)
def test_the_remainder_falls_at_second_order(law, shape, steps):
    check_law(law, shape, steps)


@pytest.mark.long
def test_the_remainder_falls_at_second_order_on_two_ranks():
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [*mpirun(2), sys.executable, "-m", "mpi4py", __file__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)
    assert done.returncode == 0, done.stderr


def test_steps_of_any_order_and_length_are_reversed():
    case = plain({k: v for k, v in SPLIT.items() if k != "time.step"} | {"time.tolerance": 1e-4})
    timed = check(case, [*RA, "domain.size.0", "study.end_time", "initial.amplitude"])
    assert max(step.order for step in timed.forward([]).steps) > 2


def check_core_and_filter(steps, comm=MPI.COMM_SELF):
    core = {"heat.bottom": {"core_capacity": 0.05, "temperature": 1.0}}
    keys = [*RA, "heat.bottom.core_capacity", "heat.bottom.temperature"]
    names = "nusselt_top", "core_temperature", "heat_flux_bottom"
    timed = check(plain(steps | VIGOROUS | core), keys, names, 1e-4, stabilised=True, comm=comm)
    assert timed._stepper.filter.rms > 1e-3


@pytest.mark.long
@pytest.mark.parametrize("steps", [SPLIT, COUPLED], ids=["split", "coupled"])
def test_the_cooling_core_and_the_filter_are_differentiated(steps):
    check_core_and_filter(steps)


def own_law(temperature, depth, strain_rate, *, thinning):
    return ufl.exp(-2 * temperature) * (1 + strain_rate**2) ** -thinning


def fading(temperature, *, rate):
    return -rate * temperature**3


def drag(velocity, temperature, *, friction):
    return -friction * (1 + temperature) * velocity


def squeezed(temperature, pressure):
    return temperature**2 * pressure


@pytest.mark.long
def test_a_users_own_terms_are_differentiated():
    case = plain(SPLIT).with_viscosity(own_law, thinning=0.05).with_heating(fading, rate=20.0)
    case = case.with_force(drag, friction=10.0).with_diagnostic("squeezed", squeezed)
    keys = ["parameters.rate", "parameters.friction", "viscosity.parameters.thinning"]
    check(case, keys, ("nusselt_top", "squeezed"), 4e-3)


FEATURES = {
    "inertia under a moving top": (
        {
            "physics.prandtl": 2.0,
            "boundaries.sides": "periodic",
            "boundaries.top": {"velocity": [20.0, 0.0]},
            "boundaries.bottom": "no-slip",
        },
        ["physics.prandtl", "boundaries.top.velocity.0"],
    ),
    "compositions that diffuse and react": (
        {
            "composition.salt": {"initial": "0.5 + x * depth / 3", "rayleigh": 2e3},
            "composition.salt.diffusivity": 0.1,
            "composition.dye": {"initial": "x", "rayleigh": 1e3, "diffusivity": 0.3},
            "composition.dye.source": "20 * T * salt - 30 * dye^2",
        },
        ["composition.salt.rayleigh", "composition.dye.diffusivity"],
    ),
    "properties of temperature": (
        {
            "parameters.b": 3.0,
            "material.conductivity": "1 + b * T^2",
            "material.heat_capacity": "1 + T / 2",
        },
        ["parameters.b"],
    ),
    "rock that passes through": (
        {
            "boundaries.left": {"normal_velocity": -5.0},
            "boundaries.right": "open",
            "heat.left": {"inflow": "initial"},
            "heat.right": {"inflow": "initial"},
        },
        ["boundaries.left.normal_velocity"],
    ),
    "brittle rock": (
        {
            "units.depth": 7e5,
            "units.density": 3300,
            "units.gravity": 10,
            "units.temperature_drop": 1300,
            "units.thermal_expansivity": 3e-5,
            "units.thermal_diffusivity": 1e-6,
            "units.viscosity": 4e22,
            "viscosity.cohesion": "30 MPa",
            "viscosity.friction_angle": 0.2,
            "viscosity.damper": "1e21 Pa s",
            "time.scheme": "coupled",
        },
        ["viscosity.cohesion", "viscosity.friction_angle"],
    ),
    "an iterative solver": (LAWS["stiff"] | {"solver.linear": "matrix-free"}, RA),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FEATURES)
def test_other_physics_is_differentiated(name):
    settings, keys = FEATURES[name]
    check(plain(SPLIT | settings), keys, size=1e-4 if "brittle" in name else 1e-3)


@pytest.mark.long
def test_a_length_in_metres_stretches_steps_that_are_in_years():
    brief = {"time.step": "1 Myr", "study.end_time": "3 Myr", "mesh.degree": 2}
    case = fem_convect.load(EXAMPLES / "mars-cooling.toml", brief)
    check(case, ["units.depth", "units.viscosity"], size=1e-4)


@pytest.mark.long
def test_a_jump_in_time_is_passed_but_cannot_be_moved():
    settings = {"parameters.b": 0.2, "heat.bottom": "1 + b * x * (time > 0.002)"}
    timed = check(plain(SPLIT | settings), ["parameters.b"], resolution=3)
    with pytest.raises(CaseError, match="moves a jump in time"):
        timed.nudge("study.end_time")


def test_a_mode_of_conduction_decays_as_theory_says():
    """The mean of T at the end has the kernel Σ 4/(nπ) sin(nπz) exp(−n²π²t), over odd n."""
    settings = {"physics.rayleigh": 0.0, "study.end_time": 0.1, "time.step": 0.002}
    timed = timed_model(plain(SPLIT | settings))
    path = timed.forward([DiagnosticTerm("mean_temperature", [0.1])])
    slopes = timed.gradient(path, ["physics.internal_heating"])
    decay, mode = np.exp(-0.1 * np.pi**2), np.sin(np.pi * timed.model.layout.x[:, 1])
    assert slopes.temperature @ mode == pytest.approx(2 / np.pi * decay, rel=2e-3)
    warming = 1 / 12 - 8 / np.pi**4 * decay
    assert slopes.settings["physics.internal_heating"] == pytest.approx(warming, rel=2e-3)


@pytest.mark.parametrize("room", [pytest.param(4, marks=pytest.mark.long), 30])
def test_steps_that_are_taken_again_give_the_same_gradient(room):
    case, found = plain(SPLIT | {"time.step": 1e-4}), []
    for each in (None, room):
        timed = timed_model(case, room=each)
        found.append(timed.gradient(timed.forward(terms_of(timed.model)), RA))
    assert found[1].settings == pytest.approx(found[0].settings, rel=1e-6)
    assert found[1].temperature == pytest.approx(found[0].temperature, rel=1e-4, abs=1e-2)


if __name__ == "__main__":
    for each in LAWS:
        check_law(each, "box", SPLIT, MPI.COMM_WORLD)
        check_law(each, "annulus", COUPLED, MPI.COMM_WORLD)
    check_law("yielding", "box", COUPLED, MPI.COMM_WORLD)
    check_law("yielding", "annulus", SPLIT, MPI.COMM_WORLD)
    check_core_and_filter(SPLIT, MPI.COMM_WORLD)
