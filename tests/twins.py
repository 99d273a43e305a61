"""Small models for twin experiments, in which a run of known settings makes the data."""

import numpy as np

import fem_convect as fc

UNITS = {
    "depth": "2891 km",
    "density": "4450 kg/m3",
    "gravity": "10 m/s2",
    "temperature_drop": "3000 K",
    "thermal_expansivity": "3e-5 1/K",
    "thermal_diffusivity": "1e-6 m2/s",
    "viscosity": "1e23 Pa s",
}
EVERY_FIELD = ["final_temperature", "surface_velocity", "geoid", "topography"]
LAWS = {
    "constant": {"law": "constant"},
    "exponential": {"law": "exponential", "temperature_contrast": 10},
    "yielding": {"law": "viscoplastic", "temperature_contrast": 10, "yield_stress": 60},
}


def model(kind, shape="box", law="exponential", settings=None):
    """A case of one kind of study, on four cells across the depth."""
    tables = {
        "domain": {"shape": "annulus", "wedge": 90} if shape == "ring" else {},
        "physics": {"rayleigh": 3e3},
        "viscosity": LAWS[law],
        "mesh": {"resolution": 4},
        "initial": {"amplitude": 0.2},
        "study": {"kind": kind, "mesh_error": False},
    }
    if kind == "transient":
        tables["study"]["end_time"] = 0.004
        tables["time"] = {"step": 0.001, "snapshot_interval": 0.002}
    return fc.load(tables, settings)


def inversion(case, observed, guesses, fit=None, **more):
    """The inversion of a case for some settings, from these first guesses."""
    settings = {"study.kind": "inversion", "inversion.unknowns": [*guesses], "inversion.fit": fit}
    settings |= {key: guess for key, guess in guesses.items() if guess is not None}
    more |= {"observed": observed}
    return case.with_settings(settings | {f"inversion.{key}": more[key] for key in more})


def remainder_order(problem, size=4e-3):
    """The order at which the remainder of the misfit's Taylor series falls, over two halvings."""
    count, direction = len(problem.names), problem.start
    direction[:count] = 1 - 0.6 * np.arange(count)
    if len(direction) > count:
        first, x = problem.temperature(problem.start), problem.points
        bump = np.sin(3 * x[:, 0] + 1) * np.cos(2 * x[:, 1]) * first * (1 - first)
        direction[count:] = problem.vector(temperature=first + bump)[count:]
    x = 0.05 * direction  # away from the first guess, where the penalties have no slope
    value, slope = problem.objective(x), problem.gradient(x) @ direction
    steps = size / 2 ** np.arange(3)
    left = np.abs([problem.objective(x + h * direction) - value - h * slope for h in steps])
    return np.log2(left[:-1] / left[1:]).min()
