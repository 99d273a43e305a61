"""A user's own sources, forces and diagnostics, against closed forms and the built-in terms."""

import functools
import json
import math
import subprocess
import sys

import numpy as np
import pytest
import ufl
from building import jacobian, l2_error, model_of, mpirun, plain, solve
from dolfinx import fem
from scipy import linalg, optimize, special

import fem_convect as fc
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import CaseError
from fem_convect.final_states.derivatives import Sensitivity
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.material.user_functions import functions_text
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton
from fem_convect.solvers.stability import least_stable
from fem_convect.timestepping.schedule import Schedule
from fem_convect.timestepping.stepper import consistent
from fem_convect.timestepping.temperature_bounds import Bounds

STILL = {"physics.rayleigh": 10, "mesh.resolution": 8}
RING = {"domain.shape": "annulus", "physics.rayleigh": 100, "initial.modes": [[2]]}
CHANNEL = {"boundaries.sides": "periodic", "physics.rayleigh": 0, "initial.modes": [[2]]}
SI = {
    "units.depth": "1000 km",
    "units.density": 4000,
    "units.gravity": 10,
    "units.temperature_drop": 2000,
    "units.thermal_expansivity": 2.5e-5,
    "units.thermal_diffusivity": 1e-6,
    "units.heat_capacity": 1250,
    "units.viscosity": 2e25,
    "physics.surface_temperature": "300 K",
}


def growing(temperature, *, c):
    return c * temperature


def drag(velocity, *, friction):
    return -friction * velocity


def coriolis(velocity, *, spin):
    return spin * ufl.as_vector([velocity[1], -velocity[0]])


def steady(case, resolution=8):
    model = model_of(case, resolution)
    system, w = System(model), conduction(model)
    system.hold_pattern(w)
    return model, newton(system, w, 1e-11, 40).w


def numbers(case, resolution=8):
    model, w = steady(case, resolution)
    return Diagnostics(model)(w)


@pytest.mark.long
def test_a_linear_source_has_its_flux_error_bars_growth_rate_and_sensitivities(
    tmp_path,
):
    case = plain(STILL | {"study.sensitivities": True}).with_heating(growing, c=2)
    result = solve(case.with_diagnostic("warmth", lambda temperature: temperature**2), tmp_path)
    found, errors, k = result.summary["diagnostics"], result.summary["errors"], 2**0.5
    exact = {
        "nusselt_top": k / math.sin(k),
        "warmth": (0.5 - math.sin(2 * k) / (4 * k)) / math.sin(k) ** 2,
    }
    for name, value in exact.items():
        assert abs(found[name] - value) < errors[name] < 1e-4
    assert found["heat_production"] == pytest.approx(found["heat_loss"], rel=1e-5)
    assert result.summary["growth_rate"] == pytest.approx(2 - math.pi**2, rel=1e-3)
    slopes = result.summary["sensitivities"]
    by_c = (math.sin(k) - k * math.cos(k)) / math.sin(k) ** 2 / (2 * k)
    assert slopes["nusselt_top"]["parameters.c"] == pytest.approx(by_c, rel=1e-4)

    def warmth(c):
        return (0.5 - math.sin(2 * c**0.5) / (4 * c**0.5)) / math.sin(c**0.5) ** 2

    by_c = (warmth(2.001) - warmth(1.999)) / 0.002
    assert slopes["warmth"]["parameters.c"] == pytest.approx(by_c, rel=1e-3)
    assert fc.open_result(tmp_path).summary["diagnostics"]["warmth"] == found["warmth"]
    with pytest.raises(CaseError, match='heating "growing"'):
        fc.run(fc.load(tmp_path), tmp_path / "again")


ON_RANKS = """
import json, sys
import fem_convect as fc
case = fc.load({"physics": {"rayleigh": 10}, "mesh": {"resolution": 8}})
heated = fc.run(case.with_heating(lambda T, c: c * T, c=2), sys.argv[1] + "/heated", quiet=True)
case = case.with_settings({"physics.rayleigh": 1000, "study.kind": "onset"})
case = case.with_force(lambda velocity, alpha: -alpha * velocity, alpha=10)
onset = fc.run(case, sys.argv[1] + "/onset", quiet=True).summary["critical_value"]
sys.stdout.write(json.dumps([heated.summary["diagnostics"]["nusselt_top"], onset]) + "\\n")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_source_and_the_onset_under_a_drag_are_exact_on_one_rank_and_two(tmp_path, ranks):
    command = [*mpirun(ranks), sys.executable, "-c", ON_RANKS, str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    flux, onset = json.loads(done.stdout.splitlines()[-1])
    assert flux == pytest.approx(2**0.5 / math.sin(2**0.5), rel=1e-5)
    assert onset == pytest.approx(4 * math.pi**2 * (2 * math.pi**2 + 10), rel=3e-4)


@pytest.mark.parametrize(
    ("scheme", "linear"),
    [("coupled", "mumps"), ("split", "mumps"), ("split", "auto"), ("split", "fieldsplit"),
     ("coupled", "matrix-free")],
)  # fmt: skip
def test_heating_and_buoyancy_as_a_users_terms_give_the_built_in_history(tmp_path, scheme, linear):
    settings = {"mesh.resolution": 6, "study.kind": "transient", "study.end_time": 0.02}
    settings |= {"time.scheme": scheme, "solver.linear": linear, "study.mesh_error": False}
    settings |= {"time.tolerance": 1e-6, "initial.amplitude": 0.1}
    built_in = plain(settings | {"physics.internal_heating": 3})
    own = plain(settings | {"physics.rayleigh": 4e3}).with_heating(lambda h: h, h=3)
    own = own.with_force(lambda T, depth, up, more: more * (T - depth) * up, more=6e3)
    one, other = (
        solve(case, tmp_path / name).summary["diagnostics"]
        for name, case in {"built-in": built_in, "own": own}.items()
    )
    for name in ("nusselt_top", "nusselt_bottom", "rms_velocity", "mean_temperature"):
        assert other[name] == pytest.approx(one[name], rel=1e-4)
    assert other["energy_imbalance"] < 1e-3


def test_shear_and_adiabatic_heating_as_a_users_terms_give_the_built_in_residual():
    settings = {"viscosity.law": "exponential", "viscosity.temperature_contrast": 10}
    extended = {"physics.approximation": "extended", "physics.dissipation_number": 0.5}
    built_in = plain(settings | extended | {"physics.surface_temperature": 0.1})

    def shear(viscosity, strain_rate, rayleigh, *, di):
        return di / rayleigh * 2 * viscosity * strain_rate**2

    def adiabatic(temperature, velocity, up, *, di):
        return -di * (temperature + 0.1) * ufl.dot(velocity, up)

    own = plain(settings).with_heating(shear, di=0.5).with_heating(adiabatic)
    one, other = model_of(built_in, 3), model_of(own, 3)
    w = np.random.default_rng(0).random(one.layout.size)
    assert other.residual(w) == pytest.approx(one.residual(w), rel=1e-9, abs=1e-9)
    assert (jacobian(one, w) - jacobian(other, w)).norm() < 1e-8


def test_a_source_lifts_temperature_above_one_with_stabilisation(tmp_path):
    settings = {"study.kind": "transient", "study.end_time": 4, "mesh.stabilisation": "supg"}
    case = plain(STILL | settings | {"study.mesh_error": False, "study.average_from": 3.9})
    result = solve(case.with_heating(growing, c=6), tmp_path)
    k = 6**0.5  # the hottest rock is at 1 / sin k = 1.57
    exact = (1 - math.cos(k)) / (k * math.sin(k))
    assert result.summary["diagnostics"]["mean_temperature"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "limits"),
    [
        (lambda T: 2 * T, (0, math.inf)),
        (lambda T: -2 * T, (0, 1)),
        (lambda x: x - 0.5, (-math.inf, math.inf)),
        (lambda velocity: velocity[0] ** 2, (-math.inf, math.inf)),
    ],
)
def test_the_bounds_of_temperature_follow_from_the_sources(source, limits):
    assert Bounds(model_of(plain().with_heating(source), 2)).limits == limits


@pytest.mark.parametrize("linear", ["auto", "fieldsplit"])
def test_a_quadratic_drag_balances_a_uniform_force_in_split_steps(tmp_path, linear):
    def force(velocity, time):
        speed = ufl.sqrt(ufl.dot(velocity, velocity))
        return ufl.as_vector([6 + 3000 * time, 0]) - (1 + speed) * velocity

    settings = {"mesh.resolution": 4, "study.kind": "transient", "study.end_time": 0.002}
    settings |= {"time.scheme": "split", "solver.linear": linear, "study.mesh_error": False}
    series = solve(plain(CHANNEL | settings).with_force(force), tmp_path).table("timeseries")
    speed = np.asarray(series["rms_velocity"])
    assert speed + speed**2 == pytest.approx(6 + 3000 * np.asarray(series["time"]), rel=1e-3)


@pytest.mark.parametrize("method", ["mumps", "fieldsplit", "matrix-free"])
def test_a_coriolis_force_in_the_plane_goes_into_the_pressure(method):
    """It is the gradient of the stream function, times the spin."""
    settings = {"physics.rayleigh": 1000, "initial.amplitude": 0.1}
    case = plain(settings).with_force(coriolis, spin=30)
    model = model_of(case.with_diagnostic("p", lambda dynamic_pressure: dynamic_pressure), 12)
    assert not model.equations.has_symmetric_flow
    w = consistent(System(model, method), initial_vector(model, None))
    found, speed = Diagnostics(model)(w), 100 / (4 * math.pi**2)
    assert found["rms_velocity"] == pytest.approx(speed / 2**0.5, rel=1e-3)
    assert abs(found["p"]) == pytest.approx(30 * speed / math.pi * 4 / math.pi**2, rel=1e-2)
    assert abs(found["force_work"]) < 1e-12


def turning(x, y):
    return ufl.as_vector([-y, x])


def test_a_drag_in_a_free_slip_ring_sets_its_rate_of_rotation():
    model, w = steady(plain(RING).with_force(turning).with_force(drag, friction=4), 4)
    assert not model.free_motions
    assert len(model.symmetries) == 1
    assert w[model.layout.velocity] == pytest.approx(
        model.layout.x[:, ::-1] * [-1, 1] / 4, abs=2e-3
    )


def test_a_ring_keeps_its_null_mode_unless_a_force_has_a_torque():
    assert len(model_of(plain(RING).with_force(coriolis, spin=5), 3).free_motions) == 1
    with pytest.raises(CaseError, match="nothing resists"):
        model_of(plain(RING).with_force(turning), 3)


def test_symmetries_follow_from_the_terms():
    def has(source, settings):
        model = model_of(plain(settings).with_heating(source), 2)
        return len(model.symmetries), model.has_mirror_symmetry

    assert has(lambda r, T, velocity, up: r * T * ufl.dot(velocity, up), RING) == (1, True)
    assert has(lambda x: x, RING) == (0, False)
    assert has(lambda x: ufl.cos(2 * np.pi * x), CHANNEL) == (0, True)
    assert has(lambda T: T.dx(0), CHANNEL) == (1, False)
    assert has(lambda x: x * x, RING | {"domain.wedge": 90})[0] == 0
    with pytest.raises(CaseError, match="mirror symmetry"):
        has(lambda x: x, RING | {"domain.wedge": 90})


def test_a_source_that_breaks_the_mirror_symmetry_drives_the_linear_flow():
    def source(x, y):
        return 1e-3 * ufl.cos(np.pi * x) * ufl.sin(np.pi * y)

    found = numbers(plain({"physics.rayleigh": 400}).with_heating(source), 12)
    amplitude = 1e-3 / (2 * np.pi**2 - 400 / (4 * np.pi**2))
    assert found["rms_velocity"] == pytest.approx(400 * amplitude / (4 * np.pi**2 * 2**0.5), 1e-3)


def test_terms_with_the_size_of_a_cell_and_a_bessel_function():
    case = plain(STILL).with_heating(lambda mesh: ufl.CellDiameter(mesh))
    model, w = steady(case.with_heating(lambda depth: ufl.bessel_J(1, 3 * depth)))
    found, sizes = Diagnostics(model)(w), ufl.CellDiameter(model.grid.mesh) * ufl.dx
    produced = fem.assemble_scalar(fem.form(sizes)) + (1 - special.j0(3)) / 3
    assert found["nusselt_top"] - found["nusselt_bottom"] == pytest.approx(produced, rel=1e-6)


def test_newtons_law_of_cooling_sets_the_level_of_an_insulated_layer():
    case = plain(STILL | {"heat.top": "insulating", "heat.bottom": {"flux": 1}})
    assert numbers(case.with_heating(growing, c=-4))["mean_temperature"] == pytest.approx(0.25)


def test_the_pressure_in_si_is_the_weight_of_the_rock_above():
    case = plain(SI).with_diagnostic("p", lambda pressure_si: pressure_si)
    assert numbers(case, 4)["p"] == pytest.approx(4000 * 10 * 1e6 * (1 / 2 - 0.05 / 6), rel=1e-9)


@pytest.mark.parametrize("method", ["mumps", "fieldsplit"])
def test_a_source_that_reads_the_pressure_has_its_exact_state_and_growth_rate(method):
    """With p′ = −Ra T down the layer, a source c p gives T‴ = c Ra T."""
    case = plain({"physics.rayleigh": 10, "domain.size": [0.25, 1]})
    case, found = case.with_heating(lambda pressure, c: c * pressure, c=0.8), []
    for resolution in (16, 32):
        system = System(model := model_of(case, resolution), method)
        solution = newton(system, conduction(model), 1e-9, 40)
        rate = least_stable(system, solution.w).leading.real if method == "mumps" else 0
        found.append(np.array([Diagnostics(model)(solution.w)["nusselt_top"], rate]))
    flux, rate = (4 * found[1] - found[0]) / 3  # the pressure is linear in each cell

    def bottom(rate):  # the temperature there, where T = p = 0 and T′ = 1 on the top
        return linalg.expm(np.array([[0, 1, 0], [rate, 0, -0.8], [-10, 0, 0]]))[0, 1]

    assert flux == pytest.approx(1 / bottom(0), rel=1e-5)
    if method == "mumps":
        assert len(solution.corrections) <= 3
        assert rate == pytest.approx(optimize.brentq(bottom, -20, -5), rel=1e-4)


def test_the_viscosity_kernel_counts_the_terms_that_read_the_viscosity():
    """A source η gives a mean temperature of 1/2 + η/12, at any Rayleigh number below onset."""
    case = plain(STILL | {"domain.size": [2, 1]}).with_heating(lambda viscosity: viscosity)
    case = case.with_diagnostic("both", lambda viscosity, T: viscosity + T)
    model, w = steady(case.with_diagnostic("fixed", lambda depth: depth), 4)
    kernels = Sensitivity(System(model), w, []).viscosity_kernels()
    for name, exact in {"mean_temperature": 1 / 12, "both": 13 / 12, "fixed": 0}.items():
        function = fem.Function(model.layout.node_space)
        function.x.array[model.layout.node_space.dofmap.list] = kernels[name]
        assert fem.assemble_scalar(fem.form(function * ufl.dx)) == pytest.approx(exact, abs=1e-4)


def test_terms_in_si_are_scaled():
    def heating(temperature_si, *, power):
        return power * (temperature_si - 300) / 2000

    def lift(depth_si, x_si, up):
        return 1e-12 * depth_si * x_si * up

    own = plain(SI).with_heating(heating, power=4, unit="pW/kg").with_force(lift, unit="N/m3")
    # ρ D² / k ΔT is 4e11 kg/W, and D³ / η κ is 0.05 m³/N.
    same = (
        plain(SI).with_heating(growing, c=1.6).with_force(lambda depth, x, up: depth * x * up / 20)
    )
    one, other = model_of(own, 2), model_of(same, 2)
    w = np.random.default_rng(0).random(one.layout.size)
    assert one.residual(w) == pytest.approx(other.residual(w), rel=1e-10)


def test_a_short_pulse_in_a_term_is_not_stepped_over(tmp_path):
    def pulses(time):
        is_on = ufl.And(ufl.gt(time, 0.3), ufl.lt(time, 0.3001))
        return ufl.conditional(is_on, 1e3, 0) + 1e3 * ufl.exp(-(((time - 0.7) / 1e-4) ** 2))

    settings = {"heat.top": "insulating", "heat.bottom": "insulating", "initial.temperature": "0"}
    settings |= {"study.kind": "transient", "study.end_time": 1, "mesh.resolution": 4}
    case = plain(settings | {"initial.amplitude": 0, "study.mesh_error": False}).with_heating(
        pulses
    )
    assert Schedule(model_of(case, 2)).next_break(0) == pytest.approx(0.3)
    final = np.asarray(solve(case, tmp_path).table("timeseries")["mean_temperature"])[-1]
    assert final == pytest.approx(0.1 + 0.1 * math.pi**0.5, rel=1e-3)


def test_a_term_is_part_of_the_identity_of_a_run_and_of_its_equations():
    size = [1.0]
    case = plain().with_heating(lambda velocity: size[0] * velocity[ufl.i] * velocity[ufl.i])
    text, equations = functions_text(case), model_of(case, 2).equations
    assert functions_text(case) == text
    assert model_of(case, 2).equations is equations
    size[0] = 2.0
    assert functions_text(case) != text
    assert model_of(case, 2).equations is not equations


def test_terms_chain_and_keep_a_users_viscosity():
    case = plain().with_heating(growing, c=1).with_viscosity(lambda T, d, e, k: 1 + k * d, k=2)
    case = case.with_heating(functools.partial(growing, c=3)).with_settings({"parameters.c": 2})
    assert [*case["terms.heating"]] == ["growing", "growing_2"]
    model = model_of(case, 2)
    assert model.integrals(conduction(model))["heat_production"] == pytest.approx(5 / 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.with_heating(lambda temprature: 0), 'Did you mean "temperature"'),
        (lambda c: c.with_heating(growing), 'takes "c"'),
        (lambda c: c.with_heating(growing, c=1, d=2), 'no argument "d"'),
        (lambda c: c.with_heating(growing, c="1"), "plain number"),
        (lambda c: c.with_heating(growing, c=1).with_heating(growing, c=2), "shares"),
        (lambda c: c.with_heating(lambda z: z), 'takes "z"'),
        (lambda c: c.with_heating(lambda up: up), "UFL scalar"),
        (lambda c: c.with_heating(lambda T: None), "UFL scalar"),
        (lambda c: c.with_force(lambda T: T), "2 components"),
        (lambda c: c.with_heating(lambda T_si: T_si), r"needs \[units\]"),
        (lambda c: c.with_force(turning, unit="W/kg"), "N/m3"),
        (lambda c: c.with_heating(lambda time: time), "end_time"),
        (lambda c: c.with_diagnostic("nusselt_top", lambda T: T), "taken"),
        (lambda c: c.with_diagnostic("a", lambda T: T).with_diagnostic("a", lambda T: T), "new"),
        (lambda c: c.with_heating(lambda: fem.Constant(model_of(c, 2).grid.mesh, 1.0)), "mesh"),
        (lambda c: c.with_force(turning).with_settings({"solver.method": "voronoi"}), "turning"),
    ],
)
def test_a_faulty_term_is_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(CaseError, match=message):
        fc.run(change(plain()), tmp_path / "result", quiet=True)
    assert not (tmp_path / "result").exists()


def test_an_exception_in_a_term_comes_through_as_itself(tmp_path):
    with pytest.raises(ZeroDivisionError):
        fc.run(plain().with_heating(lambda T: 1 / 0), tmp_path / "result", quiet=True)


def test_a_viscosity_that_is_a_parameter_alone_follows_it():
    case = plain({"parameters.b": 3, "viscosity.formula": "2 * b"})
    model = model_of(case, 2)
    model.retune(case.with_settings({"parameters.b": 4}))
    assert model.derived(conduction(model))["viscosity"] == pytest.approx(8)


def test_a_formula_is_evaluated_in_the_variables_of_a_term():
    model = model_of(plain({"parameters.b": 3, "material.heating": "b * x"}), 2)
    expression = model.expression("b * T - pressure")
    error = l2_error(
        model, conduction(model), lambda x, w: expression - 3 * (1 - x[1]) - 5e3 * (1 - x[1]) ** 2
    )
    assert error < 1e-8
