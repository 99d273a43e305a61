"""Compressibility, creep, phases and evolution, against exact solutions and conservation laws."""

import numpy as np
import pytest
import ufl
from building import cli, model_of, plain, sets, solve, summary_of
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import fem_convect
from fem_convect.forms.viscosity import composite
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.timestepping.stepper import consistent

KING = ("nusselt_top", "rms_velocity", "mean_temperature", "shear_heating", "adiabatic_cooling")
TIMED = {"study.kind": "transient", "study.mesh_error": False}


@pytest.mark.long
@pytest.mark.parametrize(
    ("approximation", "linear", "expected"),
    [
        ("extended", "auto", (2.19379, 24.2201, 0.46688, 1.18733, 1.18733)),
        ("truncated-anelastic", "fieldsplit", (2.56643, 26.0043, 0.50890, 1.46325, 1.39896)),
        ("anelastic", "matrix-free", (2.47044, 24.9150, 0.51001, 1.36079, 1.36079)),
    ],
)
def test_king_at_a_dissipation_number_of_1(approximation, linear, expected, tmp_path):
    """The values are those of an independent spectral solver."""
    settings = {"physics.approximation": approximation, "physics.dissipation_number": 1}
    found = solve("king", tmp_path, settings | {"solver.linear": linear}).diagnostics
    assert [found[name] for name in KING] == pytest.approx(expected, rel=1e-4)


@pytest.mark.long
def test_an_anelastic_wedge_with_profiles_conserves_energy(tmp_path):
    settings = {"domain.shape": "annulus", "domain.wedge": 45, "mesh.resolution": 14}
    settings |= {"material.expansivity": "1 - 0.5 * depth", "material.conductivity": "1 + depth"}
    settings |= {"material.viscosity": "1 + 2 * depth", "material.density": "1 + 0.6 * depth"}
    found = solve("king", tmp_path, settings | {"physics.rayleigh": 3e4}).diagnostics
    assert found["rms_velocity"] > 10
    assert found["shear_heating"] == pytest.approx(found["adiabatic_cooling"], rel=2e-4)
    assert found["nusselt_top"] == pytest.approx(found["nusselt_bottom"], rel=2e-4)


ALL = {
    "physics.approximation": "anelastic",
    "physics.dissipation_number": 0.4,
    "phases.spinel": {"depth": 0.4, "clapeyron": -0.1, "buoyancy": 1, "width": 0.1},
    "phases.spinel.viscosity_contrast": 3,
    "viscosity.law": "composite",
    "viscosity.activation_energy": 1,
    "viscosity.transition_stress": 300,
    "viscosity.max_viscosity": 50,
    "heat.bottom": {"flux": 2},
    "initial.amplitude": 0.3,
    "mesh.resolution": 8,
}


@pytest.mark.long
def test_split_and_coupled_steps_agree_with_every_term_at_once(tmp_path):
    settings = ALL | TIMED | {"study.end_time": 0.01, "time.tolerance": 1e-6, "mesh.resolution": 16}
    split, coupled = (
        solve(plain(settings | {"time.scheme": scheme}), tmp_path / scheme).summary
        for scheme in ("split", "coupled")
    )
    assert [split["final"][n] for n in KING] == pytest.approx(
        [coupled["final"][n] for n in KING], rel=5e-4
    )
    assert coupled["heat_budget"]["imbalance"] < 2e-3


def test_newtons_method_is_quadratic_with_every_term_at_once():
    model = model_of(plain(ALL), 8)
    system = System(model)
    w = consistent(system, initial_vector(model, None))
    system.shift, system.offset = 3e3, -3e3 * w
    sizes = newton(system, w, 1e-12, 20, slow=0).corrections
    assert len(sizes) <= 6
    assert sizes[3] < 10 * sizes[2] ** 2


@pytest.mark.parametrize("exponent", [3, 3.5])
def test_a_power_law_gives_the_exact_channel_flow(exponent):
    """Between walls a half-width h apart, u = Gⁿ (hⁿ⁺¹ − |z|ⁿ⁺¹)/(n + 1)."""
    settings = {"boundaries.sides": "periodic", "physics.rayleigh": 0, "domain.size": [0.5, 1]}
    settings |= {"boundaries.top": "no-slip", "boundaries.bottom": "no-slip", "mesh.degree": 4}
    settings |= {"viscosity.law": "composite", "viscosity.transition_stress": 1}
    settings |= {"viscosity.stress_exponent": exponent, "viscosity.diffusion_viscosity": 1e12}
    case = plain(settings | {"viscosity.max_viscosity": 1e9})
    model = model_of(case.with_force(lambda: ufl.as_vector([4.0, 0.0])), 12)
    w, z = consistent(System(model), conduction(model)), np.abs(model.layout.x[:, 1] - 0.5)
    exact = 4**exponent * (0.5 ** (exponent + 1) - z ** (exponent + 1)) / (exponent + 1)
    assert w[model.layout.velocity[:, 0]] == pytest.approx(exact, abs=1e-5 * exact.max())


def test_the_composite_law_in_si_is_that_of_the_textbook():
    scales = {"depth": 2.9e6, "density": 4000, "gravity": 10, "temperature_drop": 3000}
    scales |= {"thermal_expansivity": 3e-5, "thermal_diffusivity": 1e-6, "viscosity": 1e21}
    law = {"law": "composite", "reference_temperature": "1600 K", "max_viscosity": "1e40 Pa s"}
    law |= {"activation_energy": "300 kJ/mol", "activation_volume": "4 cm^3/mol"}
    law |= {"yield_stress": "50 MPa", "yield_gradient": "0.2 MPa/km"}
    settings = {f"units.{k}": v for k, v in scales.items()} | {
        f"viscosity.{k}": v for k, v in law.items()
    }
    case = plain(settings | {"physics.surface_temperature": "0 °C"})
    names = ("reference_depth", "diffusion_viscosity", "min_viscosity", *list(law)[1:])
    numbers = {name: case[f"viscosity.{name}"] for name in names}
    numbers["surface_temperature"] = case["physics.surface_temperature"]
    invariant, time = 1e-15, 2.9e6**2 / 1e-6
    state = map(ufl.as_ufl, ((1500 - 273.15) / 3000, 1e5 / 2.9e6, 2**0.5 * invariant * time))
    creep = 1e21 * np.exp(((3e5 + 4e-6 * 4e9) / 1500 - 3e5 / 1600) / 8.314462618)
    yielding = (50e6 + 20e6) / (2 * invariant)
    found = 1e21 * float(composite(*state, **numbers)(()))
    assert found == pytest.approx(1 / (1 / creep + 1 / yielding), rel=1e-9)


def test_a_formula_and_a_table_give_the_viscosity_of_the_built_in_law(tmp_path):
    (table := tmp_path / "eta.csv").write_text("depth,viscosity\n0,1\n1,10\n")
    ways = [
        {
            "viscosity.law": "exponential",
            "viscosity.temperature_contrast": 30,
            "viscosity.depth_contrast": 10,
        },
        {
            "viscosity.formula": "c^-T",
            "viscosity.parameters": {"c": 30},
            "material.viscosity": table,
        },
    ]
    flows = []
    for settings in ways:
        model = model_of(plain(settings), 6)
        flows.append(consistent(System(model), initial_vector(model, None))[model.layout.velocity])
    assert flows[1] == pytest.approx(flows[0], abs=1e-9)


@pytest.mark.long
def test_the_endothermic_branch_of_christensen_and_yuen(tmp_path):
    found = solve("christensen-yuen", tmp_path, {"phases.spinel.clapeyron": -0.2}).diagnostics
    assert (found["nusselt_top"], found["rms_velocity"]) == pytest.approx(
        (3.82376, 22.6018), rel=2e-4
    )


@pytest.mark.long
def test_rock_that_sinks_through_a_phase_change_takes_up_its_latent_heat(tmp_path):
    """After Schubert, Turcotte and Olson 2001: a sharp step ends at T₁/(1 − ΔS/c_p)."""
    speed, entropy, width = 30.0, 0.1, 0.004
    phase = {"depth": 0.5, "temperature": 0.1, "clapeyron": 1e-3, "buoyancy": 100, "width": width}
    settings = {
        f"boundaries.{boundary}": {"velocity": [0, -speed]} for boundary in ("top", "bottom")
    }
    settings |= {"physics.approximation": "extended", "physics.dissipation_number": 1}
    settings |= {"physics.surface_temperature": 1, "physics.rayleigh": 1, "material.expansivity": 0}
    settings |= {"heat.bottom": "insulating", "phases.deep": phase, "initial.amplitude": 0}
    settings |= {
        "domain.size": [0.1, 1],
        "mesh.grading": 0,
        "mesh.cell_aspect": 100,
        "mesh.degree": 4,
    }
    model = model_of(plain(settings), 250)
    found = newton(System(model), consistent(System(model), conduction(model)), 1e-10, 20).w
    found = found[model.layout.temperature]

    def slopes(depth, y):
        """The same in one dimension, with the depth as coordinate."""
        share = 0.5 + 0.5 * np.tanh((depth - 0.5 - 1e-3 * (y[0] - 0.1)) / width)
        crossing = 2 * share * (1 - share) * (1 - 1e-3 * y[1]) / width
        return np.array([y[1], speed * (y[1] - (1 + y[0]) * entropy * crossing)])

    depths = np.linspace(0, 1, 2001)
    exact = solve_bvp(
        slopes, lambda a, b: [a[0], b[1]], depths, np.zeros((2, 2001)), tol=1e-7, max_nodes=10**5
    )
    assert found == pytest.approx(exact.sol(1 - model.layout.x[:, 1])[0], abs=1e-6)
    assert found.max() == pytest.approx(1 / (1 - entropy) - 1, rel=0.01)


INNER, OUTER, CAPACITY, HEATING, HALF_LIFE = 11 / 9, 20 / 9, 0.6, 4.0, 0.15
COOLING = {
    "domain.shape": "shell",
    "domain.symmetry": "tetrahedral",
    "physics.rayleigh": 0,
    "physics.internal_heating": HEATING,
    "physics.half_life": HALF_LIFE,
    "heat.bottom": {"core_capacity": CAPACITY},
    "initial.amplitude": 0,
    "mesh.resolution": 6,
    "mesh.degree": 3,
    "mesh.cell_aspect": 4,
    **TIMED,
}


def exact_cooling(time):
    """The core's temperature and the top's flux. The modes are sin(k (outer − r))/r, orthogonal
    once the core's capacity is counted, and each decays and is fed on its own."""
    r, weights = np.polynomial.legendre.leggauss(2000)
    r, weights = INNER + (r + 1) / 2, weights / 2 * (INNER + (r + 1) / 2) ** 2
    core, flux, rate = 0.0, 0.0, np.log(2) / HALF_LIFE

    def mismatch(k):
        return k * np.cos(k) + np.sin(k) / INNER - CAPACITY * k**2 * np.sin(k)

    for n in range(400):
        k = brentq(mismatch, n * np.pi + 1e-9, (n + 1) * np.pi)
        mode, at_core = np.sin(k * (OUTER - r)) / r, np.sin(k) / INNER
        norm = weights @ mode**2 + CAPACITY * INNER**2 * at_core**2
        start = weights @ (mode * INNER * (OUTER / r - 1)) + CAPACITY * INNER**2 * at_core
        fed = (
            HEATING
            * (weights @ mode)
            * (np.exp(-rate * time) - np.exp(-(k**2) * time))
            / (k**2 - rate)
        )
        size = (start * np.exp(-(k**2) * time) + fed) / norm
        core, flux = core + size * at_core, flux + size * k / OUTER
    return core, flux + 2 * HEATING * np.exp(-rate * time) / (np.pi**2 * 400)  # the tail of the sum


@pytest.mark.long
def test_a_conducting_shell_with_decaying_heat_and_a_core_cools_exactly(tmp_path):
    case = plain(COOLING | {"study.end_time": 0.1})
    solve(case, tmp_path)
    summary = solve(case, tmp_path, {"study.end_time": 0.5}, resume=True).summary
    found = [summary["diagnostics"][name] for name in ("core_temperature", "heat_flux_top")]
    assert summary["regime"] == "evolving"
    assert found == pytest.approx(exact_cooling(0.5), rel=5e-5)
    assert summary["heat_budget"]["imbalance"] < 5e-5


@pytest.mark.long
def test_a_convecting_layer_over_a_small_core_keeps_its_heat_on_two_ranks(tmp_path):
    settings = {"heat.bottom.core_capacity": 0.02, "study.kind": "transient", "study.end_time": 0.1}
    settings |= {"solver.ranks": "all", "mesh.resolution": 8, "time.scheme": "split"}
    settings |= {"initial.amplitude": 0.2, "study.mesh_error": "false"}
    done = cli("case1", *sets(settings), "--output", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path)
    assert summary["diagnostics"]["core_temperature"] < 0.7
    assert summary["heat_budget"]["imbalance"] < 1e-4


def test_a_stored_case_keeps_its_units_and_its_tables(tmp_path):
    (table := tmp_path / "k.csv").write_text("Depth (km);k (W/m/K)\n0;4,0\n1560;8,0\n")
    case = fem_convect.load("examples/mars-cooling.toml", {"material.conductivity": table})
    (path := tmp_path / "again.toml").write_text(case.to_toml(), "utf-8")
    table.unlink()
    again = fem_convect.load(path, {"units.thermal_diffusivity": 2e-6})
    assert again["study.end_time"] == pytest.approx(4.5e9 * 365.25 * 86400 * 2e-6 / 1.56e6**2)
    assert again["material.conductivity"].values == pytest.approx(
        np.array([4, 8]) / (3500 * 1140 * 2e-6)
    )
