"""The other methods call no state steady or periodic that a small perturbation would leave."""

import math

import numpy as np
import pytest
from building import plain, solve, stop_once_after

from fem_convect.errors import Interrupted
from fem_convect.other_methods.stability import Fate, Trial, fate_of

STREAM = {"solver.method": "stream-function", "mesh.resolution": 12, "study.mesh_error": False}
# On 12 cells the lattice's own error in Nu is 7%, from any initial condition.
LATTICE = STREAM | {
    "solver.method": "lattice-boltzmann",
    "physics.prandtl": 100,
    "mesh.resolution": 16,
}
VORONOI = STREAM | {"solver.method": "voronoi", "mesh.coarsest": 8}
REST = {"initial.temperature": "conductive"}
EACH = pytest.mark.parametrize(
    "method", [STREAM, LATTICE, VORONOI], ids=lambda method: method["solver.method"]
)


@EACH
def test_a_layer_at_rest_above_the_onset_convects(method, tmp_path):
    """Blankenbach's case 1a has Nu 4.8844, which inertia changes little at Pr 100."""
    result = solve(plain(method | REST), tmp_path)
    assert (result.regime, result.summary["confirmed"]) == ("steady", True)
    assert result.diagnostics["nusselt_top"] == pytest.approx(4.8844, rel=0.07)


@EACH
def test_two_rolls_that_only_their_symmetry_holds_give_way_to_one(method, tmp_path):
    """The finite elements give Nu 4.3041 for one roll, and 2.756 for two."""
    result = solve(plain(method | {"physics.rayleigh": 7000, "initial.modes": [[2]]}), tmp_path)
    assert result.regime == "steady"
    assert result.diagnostics["nusselt_top"] == pytest.approx(4.3041, rel=0.07)


@pytest.mark.parametrize(("excess", "regime"), [(-0.002, "steady"), (0.002, "unsettled")])
def test_rest_is_steady_only_below_the_onset_however_slow_the_growth(excess, regime, tmp_path):
    """The onset of central differences follows from their wavenumber. The rates are ± 0.04."""
    cells = 8
    wavenumber = 2 * cells * math.sin(math.pi / (2 * cells))
    onset = 8 * wavenumber**4 / math.cos(math.pi / (2 * cells)) ** 2
    settings = {"physics.rayleigh": (1 + excess) * onset, "mesh.resolution": cells}
    brief = {"study.kind": "transient", "study.end_time": 0.05}
    assert solve(plain(STREAM | REST | settings | brief), tmp_path).regime == regime


def test_a_state_that_a_coarse_grid_finds_stable_is_tried_on_the_fine_one(tmp_path, monkeypatch):
    fates, advance = {}, Trial.advance

    def noted(trial):
        advance(trial)
        fates[len(trial._solver.points)] = trial.fate

    monkeypatch.setattr(Trial, "advance", noted)
    solve(plain(VORONOI), tmp_path)
    assert fates == {8 * 8: Fate.DIED, 12 * 12: Fate.DIED}


def test_a_run_that_is_stopped_in_a_trial_resumes_to_the_same_digits(tmp_path, monkeypatch):
    case = plain(STREAM | REST | {"physics.rayleigh": 2000, "mesh.resolution": 8})
    whole = solve(case, tmp_path / "whole").table("timeseries")
    stop_once_after(monkeypatch, 25)
    with pytest.raises(Interrupted):
        solve(case, tmp_path / "parts")
    assert "trial.samples" in str([*np.load(tmp_path / "parts/method-state.npz")])
    parts = solve(case, tmp_path / "parts", resume=True).table("timeseries")
    assert np.array_equal(parts["rms_velocity"], whole["rms_velocity"])


@pytest.mark.parametrize(
    ("hidden", "fate"),
    [(0.02, Fate.GREW), (0.02 + 30j, Fate.GREW), (-0.02, Fate.DIED), (0, Fate.DIED)],
)
def test_a_faint_mode_is_found_under_others_that_decay_slowly(hidden, fate):
    """A mode with a rate of 0 is a shift of the pattern, which does not leave it."""
    random = np.random.default_rng(0)
    shapes = 1e-4 * (random.normal(size=(3, 200)) + 1j * random.normal(size=(3, 200)))
    shapes[0] /= 20
    found, interval = None, 0.016
    while not found and interval < 100:
        times = interval * np.arange(17)[:, None]
        samples = (np.exp(times * [hidden, -0.1, -20 + 50j]) @ shapes).real
        found, interval = fate_of(samples, 3e-8 * interval, times[-1] > 1), 2 * interval
    assert found == fate


@pytest.mark.long
def test_a_pattern_that_only_shifts_between_periodic_sides_is_steady(tmp_path):
    """It is Blankenbach's case 1a, beside its mirror image."""
    result = solve(
        plain(VORONOI | {"boundaries.sides": "periodic", "domain.size": [2, 1]}), tmp_path
    )
    assert (result.regime, result.summary["confirmed"]) == ("steady", True)
    assert result.diagnostics["nusselt_top"] == pytest.approx(4.8844, rel=0.03)


def test_a_cycle_that_a_perturbation_returns_to_is_confirmed(tmp_path):
    boundaries = {f"boundaries.{boundary}": "no-slip" for boundary in ("top", "bottom", "sides")}
    flow = {"physics.rayleigh": 2e5, "physics.prandtl": 1, "initial.modes": [[2]]}
    brief = {"mesh.resolution": 24, "study.kind": "transient", "study.end_time": 1}
    result = solve(plain(STREAM | boundaries | flow | brief), tmp_path)
    assert (result.regime, result.summary["confirmed"]) == ("periodic", True)


@pytest.mark.long
def test_a_cycle_that_a_perturbation_leaves_is_not_periodic(tmp_path, monkeypatch):
    """Case 5a and its mirror image in one box, which the finite elements do not keep either."""
    settings = {"solver.method": "voronoi", "mesh.resolution": 16, "study.mesh_error": False}
    settings |= {"time.snapshot_interval": None, "mesh.coarsest": 16, "domain.size": [2, 1]}
    monkeypatch.setattr("fem_convect.other_methods.time_loop._MOST_PERTURBATIONS", 0)
    even = "conductive + 0.01 * cos(pi * x) * sin(pi * y)"
    held = solve("case5a", tmp_path, settings | {"initial.temperature": even})
    assert held.regime == "unsettled"
    assert "looks periodic" in " ".join(held.summary["warnings"])
