"""Random steady states on small meshes, and their whole spectrum by dense algebra.

As a script it compares the search with that spectrum:  python tests/spectra.py STATES [SEED]
"""

import math
import sys

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import mpi4py.MPI  # isort: skip  # noqa: F401  (DOLFINx needs it loaded)
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from building import jacobian, model_of, plain

from fem_convect.case import settings_of
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.conduction import conduction
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper, consistent


def _sparse(matrix):
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


def dense_spectrum(model, w):
    """Every eigenvalue by falling real part, through SuperLU and LAPACK, with no shift."""
    layout = model.layout
    matrix, mass = (
        _sparse(jacobian(model, w)),
        _sparse(
            model.matrix(model.equations.mass, *[model.layout.subspace(model.structure.whole)] * 2)
        ),
    )
    heat = np.setdiff1d(layout.temperature, layout.fixed)
    flow = np.setdiff1d(layout.velocity, layout.fixed)
    if model.structure.inertia:  # on a basis of the flows without divergence
        basis = scipy.linalg.null_space(matrix[layout.pressure][:, flow].toarray(), 1e-10)
        basis, rows = scipy.linalg.block_diag(basis, np.eye(len(heat))), np.append(flow, heat)
        stiffness, mass = (basis.T @ (m[rows][:, rows] @ basis) for m in (matrix, mass))
    else:  # with the flow that each temperature drives
        stokes = np.append(flow, layout.pressure[1:])
        factors = scipy.sparse.linalg.splu(matrix[stokes][:, stokes].tocsc())
        driven = factors.solve(matrix[stokes][:, heat].toarray())
        stiffness = matrix[heat][:, heat] - matrix[heat][:, stokes] @ driven
        mass = mass[heat][:, heat].toarray()
    values = np.linalg.eigvals(-np.linalg.solve(mass, stiffness))
    return values[np.argsort(-values.real)]


def convecting(case, resolution, rayleigh=2e4):
    """A system, and the steady state that a short run at a gentle Rayleigh number ends near."""
    gentle = case.with_settings({"physics.rayleigh": rayleigh, "time.tolerance": 1e-3})
    model = model_of(gentle, resolution)
    system = System(model)
    history = History([0.0], [consistent(system, initial_vector(model, None))])
    stepper = Stepper(system, history, settings_of(gentle).time)
    while history.times[0] < 0.25:
        stepper.advance()
    return system, steady_state(system, history.values[0], 30)


def raised(system, w, rayleigh):
    """The steady state at another Rayleigh number, reached in small steps."""
    model = system.model
    first = model.rayleigh
    for value in np.geomspace(first, rayleigh, 2 + int(5 * abs(math.log(rayleigh / first))))[1:]:
        model.retune(model.case.with_settings({"physics.rayleigh": value}))
        w = steady_state(system, w, 30)
    return w


def near_hopf(system, w, chance):
    """A state within 3% of where the dense spectrum first has an unstable pair, or None."""

    def is_past(w):
        values = dense_spectrum(system.model, w)
        return values[values.imag > 1].real.max(initial=-1) > 0

    low = system.model.rayleigh
    if is_past(w):
        return None
    while not is_past(w := raised(system, w, high := 2 * low)):
        if (low := high) > 1e7:
            return None
    for _ in range(4):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_past(w := raised(system, w, middle)) else (middle, high)
    return raised(system, w, math.sqrt(low * high) * chance.uniform(0.99, 1.01))


def random_case(chance):
    """Draw a box of any width and boundaries. A third have inertia, and half a viscosity law."""
    width, slips = chance.uniform(0.6, 2.2), ["free-slip", "no-slip"]
    settings = {f"boundaries.{boundary}": chance.choice(slips) for boundary in ("top", "bottom")}
    settings |= {"domain.size": [width, 1], "initial.amplitude": 0.1}
    settings["boundaries.sides"] = chance.choice(slips, p=[0.8, 0.2])
    settings["mesh.grading"] = chance.choice([0, 0.3, 0.6])
    cells = chance.uniform(50, 130)
    if chance.random() < 1 / 3:
        settings["physics.prandtl"], cells = 10 ** chance.uniform(-0.7, 2.5), cells / 1.6
    if chance.random() < 1 / 2:
        settings["viscosity.law"] = law = chance.choice(["exponential"] * 2 + ["viscoplastic"])
        settings["viscosity.temperature_contrast"] = 10 ** chance.uniform(0.3, 3)
        settings["viscosity.reference_temperature"] = 0.5
        if law == "viscoplastic":
            settings["viscosity.yield_stress"] = 10 ** chance.uniform(3, 4)
    if chance.random() < 1 / 5:
        settings["physics.internal_heating"] = chance.uniform(0, 5)
    return plain(settings), round(math.sqrt(cells / width))


def random_state(seed, kind):
    """A system and a state that is "conducting", "convecting" or near a "hopf" point."""
    chance = np.random.default_rng(seed)
    while True:
        case, resolution = random_case(chance)
        try:
            if kind == "conducting":
                still = {"physics.rayleigh": 10 ** chance.uniform(2, 6.5)}
                model = model_of(
                    case.with_settings(still | {"physics.internal_heating": 0}), resolution
                )
                return System(model), conduction(model)
            system, w = convecting(case, resolution)
            if kind == "convecting":
                return system, raised(system, w, 10 ** chance.uniform(4, 6.5))
            if (w := near_hopf(system, w, chance)) is not None:
                return system, w
        except fem_convect.SolveError:
            continue  # the branch folded back: draw another


def compared(system, w, count):
    """The search's result, and the largest error in its real parts, relative to their size."""
    exact, found = dense_spectrum(system.model, w), least_stable(system, w, count)
    errors = np.abs(found.values[:count].real - exact[:count].real) / (100 + np.abs(exact[:count]))
    return found, errors.max()


if __name__ == "__main__":
    states, first = int(sys.argv[1]), int([*sys.argv, 0][2])
    misses = 0
    for seed in range(first, first + states):
        kind = ("hopf", "convecting", "hopf", "conducting")[seed % 4]
        system, w = random_state(seed, kind)
        found, error = compared(system, w, 1 + 3 * (seed % 3 == 0))
        misses += (missed := error > 1e-4 or found.coverage < math.inf)
        speed = system.model.speed(w)
        print(f"{seed:4} {kind:11}{found.leading:22.3f}  u_rms {speed:7.1f}  error {error:.0e}"
              + "  MISS" * int(missed), flush=True)  # fmt: skip
    print(f"{misses} misses in {states} states")
    sys.exit(int(misses > 0))
