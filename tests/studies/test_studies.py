"""Sweeps, convergence, onset and branches."""

import numpy as np
import pytest
import ufl
from building import cli, model_of, plain, solve, summary_of
from mpi4py import MPI

import fem_convect
from fem_convect.case import settings_of
from fem_convect.convergence.error_estimates import Spacing, discretisation_error, richardson
from fem_convect.diagnostics import regime
from fem_convect.output import checkpoint
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable
from fem_convect.timestepping.history import History
from fem_convect.timestepping.stepper import Stepper

RIGID = {"boundaries.top": "no-slip", "boundaries.bottom": "no-slip"}


@pytest.mark.long
def test_onset_in_a_free_slip_box_is_8_pi_to_the_fourth(tmp_path):
    result = solve(
        plain({"study.kind": "onset", "mesh.degree": 4, "physics.rayleigh": 1500}), tmp_path
    )
    assert result.summary["critical_value"] == pytest.approx(8 * np.pi**4, rel=1e-6)
    mode = result.mesh("mode-1")
    shape = np.cos(np.pi * mode.points[:, 0]) * np.sin(np.pi * mode.points[:, 1])
    assert np.abs(mode["temperature"]) == pytest.approx(np.abs(shape), abs=1e-4)


@pytest.mark.long
def test_onset_between_rigid_plates_is_1707_76(tmp_path):
    settings = {"study.kind": "onset", "study.range": [1000, 3000], "mesh.degree": 4}
    result = solve(plain(RIGID | settings | {"domain.size": [np.pi / 3.117, 1]}), tmp_path)
    assert result.summary["critical_value"] == pytest.approx(1707.76, abs=0.005)


@pytest.mark.long
def test_onset_in_the_length_of_a_box(tmp_path):
    settings = {"study.kind": "onset", "study.parameter": "domain.size.0", "study.range": [0.4, 1]}
    # Ra = π⁴ (1 + a²)³ / a⁴ in a box of width a.
    case = plain(settings | {"physics.rayleigh": np.pi**4 * 1.36**3 / 0.6**4})
    assert solve(case, tmp_path).summary["critical_value"] == pytest.approx(0.6, rel=1e-4)


@pytest.mark.long
def test_a_range_with_no_onset_is_a_failure(tmp_path):
    with pytest.raises(fem_convect.SolveError, match="stable for all"):
        solve(plain({"study.kind": "onset", "study.range": [100, 200]}), tmp_path)


@pytest.mark.long
def test_each_pitchfork_of_conduction_is_found(tmp_path):
    settings = {"study.kind": "branches", "study.range": [500, 3500], "study.state": "conductive"}
    found = solve(plain(settings), tmp_path).summary["bifurcations"]
    assert [b["kind"] for b in found] == ["pitchfork"] * 2
    assert [b["value"] for b in found] == pytest.approx(np.pi**4 * np.array([8, 125 / 4]), rel=1e-4)


@pytest.fixture(scope="module")
def lids(tmp_path_factory):
    settings = {"study.cycle_from": None, "mesh.resolution": 12}
    return solve("case5b-branches", tmp_path_factory.mktemp("lids"), settings)


@pytest.mark.long
def test_the_mobile_lid_ends_in_a_hopf_point_and_the_stagnant_in_a_fold(lids):
    ends = {b["kind"]: b for b in lids.summary["bifurcations"] if not b["unstable_modes"]}
    assert 3.8 < ends["hopf"]["value"] < 4
    assert 4.5 < ends["fold"]["value"] < 4.6
    table = lids.table("branches")
    assert table["nusselt_top"][[0, -1]] == pytest.approx([4.983083, 2.829114], rel=1e-3)
    assert not table["stable"].all()
    assert (lids.folder / "branches.png").exists()


@pytest.mark.long
@pytest.mark.parametrize("side", [-0.1, 0.1])
def test_an_integrated_perturbation_follows_the_eigenvalue_on_each_side_of_the_hopf_point(
    side, lids, finished
):
    hopf = next(b["value"] for b in lids.summary["bifurcations"] if b["kind"] == "hopf")
    case = fem_convect.load("case4", {"mesh.degree": 3})
    model = model_of(case, 12)
    system = System(model)
    w = model.layout.vector(
        checkpoint.read(MPI.COMM_SELF, *checkpoint.find(finished("case4").folder)).states[0]
    )
    for value in np.linspace(1, hopf + side, 8):
        model.retune(case.with_settings({"viscosity.yield_stress": value}))
        w = steady_state(system, w, 100)
    spectrum = least_stable(system, w)
    assert np.sign(spectrum.leading.real) == np.sign(side)

    history = History([0.0], [w + 1e-4 * spectrum.modes[0]])
    stepper, samples = Stepper(System(model), history, settings_of(case).time), []
    while history.times[0] < 0.25:
        stepper.advance()
        samples.append((history.times[0], model.speed(history.values[0]) - model.speed(w)))
    when, height = regime.peaks(*np.array(samples[20:]).T)
    assert np.polyfit(when, np.log(height), 1)[0] == pytest.approx(spectrum.leading.real, rel=0.02)
    assert 2 * np.pi / np.diff(when).mean() == pytest.approx(spectrum.leading.imag, rel=0.02)


@pytest.mark.long
def test_a_users_own_law_gets_stability_and_continuation(tmp_path):
    def uniform(temperature, depth, strain_rate, *, level):
        return level * ufl.exp(0 * temperature)

    settings = {"study.kind": "onset", "study.parameter": "viscosity.parameters.level"}
    case = plain().with_viscosity(uniform, level=20).with_settings(settings)
    assert solve(case, tmp_path).summary["critical_value"] == pytest.approx(
        1e4 / (8 * np.pi**4), rel=1e-4
    )


def test_a_law_that_is_not_ufl_is_bad_input(tmp_path):
    case = plain().with_viscosity(lambda temperature, depth, rate: 1 if temperature > 0.5 else 2)
    with pytest.raises(fem_convect.CaseError, match=r"ufl\.conditional"):
        solve(case, tmp_path)


@pytest.mark.long
def test_a_sweep_on_two_ranks_survives_a_failed_point_and_resumes(tmp_path):
    (case := tmp_path / "sweep.toml").write_text(
        '[mesh]\nresolution = 16\n[time]\nstep = 0.004\n[study]\nkind = "sweep"\nend_time = 1\n'
        '[study.parameters]\n"solver.max_iterations" = [50, 1]\n"physics.rayleigh" = [500, 1e4]\n'
    )
    done = cli(case, "--output", out := tmp_path / "out", ranks=2)
    assert done.returncode == 1, done.stderr
    points = summary_of(out)["points"]
    assert [point["regime"] for point in points] == ["steady", "steady", "failed", "failed"]
    assert points[1]["parameters"] == {"solver.max_iterations": 50, "physics.rayleigh": 1e4}
    found = [point["diagnostics"]["nusselt_top"] for point in points[:2]]
    assert found == pytest.approx([1, 4.884409], rel=2e-4)
    assert (out / "sweep.csv").exists()
    assert (out / "sweep.png").exists()

    kept = (out / "points/0000/summary.json").stat().st_mtime_ns
    (out / "points/0001/summary.json").unlink()
    cli(case, "--output", out, "--resume")
    assert (out / "points/0000/summary.json").stat().st_mtime_ns == kept
    assert summary_of(out)["points"][1]["diagnostics"]["nusselt_top"] == pytest.approx(found[1])


@pytest.mark.long
def test_sweeping_from_neighbours_shows_hysteresis(tmp_path):
    """Strongly variable viscosity convects below its linear onset."""
    settings = {
        "study.kind": "sweep",
        "study.parameters": {"physics.rayleigh": [3.2, 10]},
        "mesh.resolution": 12,
    }
    settings |= {"initial.amplitude": 0.001}
    up, down = (
        solve("case1", tmp_path / way, settings | {"study.start": way}).table("sweep")[
            "nusselt_top"
        ]
        for way in ("upward", "downward")
    )
    assert up[0] == pytest.approx(1)
    assert down[0] > 1.1
    assert min(up[1], down[1]) > down[0]


@pytest.mark.long
def test_a_convergence_study_finds_fourth_order_and_the_limit(tmp_path):
    settings = {"study.kind": "convergence", "study.resolutions": [24, 34, 48, 68]}
    found = solve(plain(settings), tmp_path).summary["convergence"]["rms_velocity"]
    assert found["asymptotic"]
    assert found["order"] == pytest.approx(4, abs=0.2)
    assert found["extrapolated"] == pytest.approx(42.864947, rel=1e-7)


@pytest.mark.long
def test_a_sequence_that_is_not_asymptotic_says_so(tmp_path):
    settings = {"study.kind": "convergence", "study.resolutions": [6, 8, 11]}
    assert "not yet asymptotic" in solve("case3", tmp_path, settings).summary["warnings"][-1]


@pytest.mark.parametrize("order", [1, 2, 4, 6])
def test_error_estimates_cover_and_richardson_recovers_any_order(order):
    cells = [10, 16, 23]
    values = [2 + 5 / n**order for n in cells]
    assert richardson(cells, values) == pytest.approx((order, 2))
    assert discretisation_error([Spacing(n, 2) for n in cells], values) > values[-1] - 2
