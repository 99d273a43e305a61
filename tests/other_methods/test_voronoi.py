"""The Voronoi method, against exact solutions, other codes' values, and laws that it must keep."""

import math
import os

import manufactured
import numpy as np
import pytest
from building import cli, plain, sets, solve, stop_once_after, summary_of
from mpi4py import MPI
from scipy.linalg import expm

import fem_convect
from fem_convect import CaseError, SolveError
from fem_convect.errors import Interrupted
from fem_convect.other_methods.domain import initial_temperature
from fem_convect.other_methods.validation import validated
from fem_convect.other_methods.voronoi.equations import Balance, Rate, Tangent
from fem_convect.other_methods.voronoi.solver import Voronoi

VORONOI = {"solver.method": "voronoi"}
ALONE = VORONOI | {"study.mesh_error": False}
IRREGULAR, SPIRAL = {"mesh.points": "irregular"}, {"mesh.points": "spiral"}
CUBE = {"domain.size": [1, 1, 1]}
PERIODIC = {"domain.size": [2, 1], "boundaries.sides": "periodic", "initial.modes": [[2]]}
ANNULUS = {"domain.shape": "annulus", "domain.radius_ratio": 0.55}
SHELL = {"domain.shape": "shell", "domain.radius_ratio": 0.55}
THINNING = {"viscosity.formula": manufactured.THINNING, "physics.prandtl": 0.3}
HEADLINE = ("nusselt_top", "nusselt_bottom", "rms_velocity", "mean_temperature")
INNER, OUTER = 11 / 9, 20 / 9


def brief(end):
    return ALONE | {"study.kind": "transient", "study.end_time": end}


def built(settings, resolution):
    case = plain(VORONOI | settings)
    solver = Voronoi(case, resolution, MPI.COMM_SELF)
    solver.start(initial_temperature(case, solver.points))
    return solver


def integrated(settings, resolution, end):
    solver = built(settings, resolution)
    while solver.time < end:
        solver.advance(end)
    return solver


def order_of(resolutions, errors):
    """By least squares, since each irregular grid has luck of its own."""
    return -np.polyfit(np.log(resolutions), np.log(np.abs(errors)), 1)[0]


def headline(numbers):
    return [numbers[name] for name in HEADLINE]


@pytest.mark.parametrize(
    ("settings", "resolutions"),
    [
        pytest.param({}, (8, 16, 32), id="box"),
        pytest.param(IRREGULAR, (12, 24, 48), id="irregular box"),
        pytest.param(IRREGULAR | THINNING, (12, 24, 48), id="inertia and shear thinning"),
        pytest.param(IRREGULAR | PERIODIC, (10, 20, 32), id="irregular periodic box"),
        pytest.param(IRREGULAR | CUBE, (6, 9, 12), id="irregular cube"),
        pytest.param(ANNULUS | {"domain.wedge": 45}, (8, 16, 32), id="annulus"),
        pytest.param(IRREGULAR | ANNULUS | {"domain.wedge": 45}, (12, 24, 48), id="irregular ring"),
        pytest.param(SHELL | {"domain.symmetry": "tetrahedral"}, (4, 8, 12), id="24th of a shell"),
        pytest.param(SHELL | {"domain.wedge": 90}, (4, 6, 10), id="icosahedral"),
        pytest.param(SHELL | SPIRAL, (4, 6), id="whole spiral"),
        pytest.param(SHELL | IRREGULAR | {"domain.wedge": 90}, (6, 8, 12), id="irregular shell"),
    ],
)
def test_a_manufactured_state_with_variable_viscosity_converges_at_second_order(
    settings, resolutions
):
    errors = [manufactured.errors(settings, each) for each in resolutions]
    velocity, pressure, temperature = order_of(resolutions, errors)
    assert 1.85 < velocity < 2.5
    assert 1.85 < temperature < 2.5
    assert pressure > 0.5  # it is of second order only on a smooth grid
    assert errors[-1][0] < 6 / resolutions[-1] ** 2


@pytest.mark.parametrize("prandtl", [0.5, math.inf])
def test_a_growing_roll_converges_at_second_order_in_space_and_time_together(prandtl):
    """From rest, between free-slip boundaries (Chandrasekhar 1961, chapter 2)."""
    across, end = (np.pi / 1.5) ** 2, 0.05
    total = across + np.pi**2
    drive = 2000 * across / total
    if math.isinf(prandtl):
        rise = np.exp((drive / total - total) * end) * drive / total
    else:
        rise = expm(end * np.array([[-total, 1], [prandtl * drive, -prandtl * total]]))[1, 0]
    speed = 1e-4 * rise * math.sqrt(total / across) / 2
    settings = {"physics.rayleigh": 2000, "physics.prandtl": prandtl, "domain.size": [1.5, 1]}
    errors = []
    for cells in (8, 16, 32):
        steps = {"initial.amplitude": 1e-4, "time.step": end / (2 * cells)}
        errors.append(
            integrated(settings | steps, cells, end).measure()["rms_velocity"] / speed - 1
        )
    assert order_of((8, 16, 32), errors) == pytest.approx(2, abs=0.2)
    assert abs(errors[-1]) < 0.03


@pytest.mark.parametrize("order", [1, 2])
def test_fixed_steps_have_their_order(order):
    settings = {"physics.prandtl": 1, "initial.amplitude": 0.3, "time.order": order}
    states = [
        integrated(settings | {"time.step": 0.01 / steps}, 6, 0.01).balance.own[:, -1]
        for steps in (12, 24, 48)
    ]
    gaps = np.abs(np.diff(states, axis=0)).max(axis=1)
    assert order_of((1, 2), gaps) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "volume", "within"),
    [
        (IRREGULAR | {"domain.size": [1.3, 0.7, 1]}, 0.91, 1e-6),
        (IRREGULAR | PERIODIC, 2, 1e-6),
        (IRREGULAR | ANNULUS, np.pi * (OUTER**2 - INNER**2), 5e-3),
        (SHELL | SPIRAL, 4 / 3 * np.pi * (OUTER**3 - INNER**3), 1e-2),
        (SHELL | {"domain.symmetry": "tetrahedral"}, np.pi / 18 * (OUTER**3 - INNER**3), 1e-2),
    ],
)
def test_the_cells_fill_the_domain(settings, volume, within):
    grid = Voronoi(plain(VORONOI | settings), 8, MPI.COMM_SELF).grid
    assert grid.volume.sum() == pytest.approx(volume, rel=within)


def test_the_shells_default_grid_is_the_papers():
    assert len(Voronoi(plain(VORONOI | SHELL), 8, MPI.COMM_SELF).points) == 8 * 642


def test_the_tangent_is_the_derivative_of_the_residual():
    yielding = {"viscosity.law": "viscoplastic", "viscosity.temperature_contrast": 100}
    fast = {"physics.prandtl": 1, "physics.rayleigh": 1e6, "initial.amplitude": 0.3}
    solver = integrated(IRREGULAR | yielding | fast, 6, 1e-3)
    assert np.abs(solver.balance.carriages[1][0].centred - solver.balance.flow).max() > 1
    w, equations = solver.balance.w, solver.equations
    change, rate = np.random.default_rng(0).normal(size=len(w)), Rate(30.0, 0.9 * w)
    ahead, behind = (Balance(equations, w + way * change, rate).residual() for way in (1e-7, -1e-7))
    expected = (ahead - behind) / 2e-7
    found = Tangent(Balance(equations, w, rate))(change)
    assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("settings", [{}, SHELL | {"domain.symmetry": "tetrahedral"}])
def test_heat_from_within_leaves_a_layer_at_rest_through_its_boundaries(settings):
    """Nu is 1 ± H / 2 in a box, and 1 + H (2 r³ / (a b) − a − b) / 6 between radii a and b."""
    top, bottom = 2.5, -0.5
    if settings:
        top, bottom = (1 + (2 * r**3 / (INNER * OUTER) - INNER - OUTER) / 2 for r in (OUTER, INNER))
    solver = built(settings | {"physics.rayleigh": 10, "physics.internal_heating": 3}, 12)
    assert solver.settle(solver.balance.w)
    found = solver.measure()
    assert (found["nusselt_top"], found["nusselt_bottom"]) == pytest.approx((top, bottom), abs=0.02)
    assert found["rms_velocity"] < 1e-3


@pytest.mark.parametrize(
    ("settings", "resolution"),
    [
        ({"physics.rayleigh": 1e5, "mesh.cell_aspect": 2}, 16),
        (SHELL | {"domain.symmetry": "tetrahedral", "physics.rayleigh": 1e5}, 8),
    ],
)
def test_a_fast_flow_on_coarse_irregular_points_stays_bounded_or_says_so(
    settings, resolution, monkeypatch
):
    temperature = integrated(IRREGULAR | settings, resolution, 0.01).balance.own[:, -1]
    assert -0.05 < temperature.min() < temperature.max() < 1.05
    monkeypatch.setattr("fem_convect.other_methods.voronoi.equations._SKEWED", math.inf)
    with pytest.raises(SolveError, match=r"ran away.*mesh\.resolution"):
        integrated(IRREGULAR | settings, resolution, 0.01)


def test_the_pressures_level_does_not_drift():
    solver = integrated(IRREGULAR | ANNULUS | {"domain.wedge": 45}, 6, 3.0)
    pressure = solver.balance.own[:, -2]
    assert abs(np.average(pressure, weights=solver.grid.volume)) < 1e-9 * pressure.std()


def test_a_built_in_cases_count_of_elements_is_left_out_but_a_users_is_kept():
    assert validated(fem_convect.load("busse-1a", VORONOI))[0]["mesh.resolution"] is None
    own = plain({"mesh.resolution": 20}).with_settings(VORONOI)
    assert validated(own)[0]["mesh.resolution"] == 20


def test_the_fields_of_a_shell_keep_its_layers_level():
    settings = SHELL | IRREGULAR | {"domain.wedge": 90, "initial.amplitude": 0}
    fields = built(settings, 6).fields()
    exact = INNER * (OUTER / np.linalg.norm(fields.points, axis=1) - 1)
    assert fields.values["temperature"] == pytest.approx(exact, abs=1e-9)


def test_a_wedge_gives_what_its_whole_shell_does():
    settings = SHELL | {"initial.amplitude": 0.1, "time.step": 1e-3, "physics.prandtl": 1}
    whole, quarter = (
        integrated(settings | {"domain.wedge": wedge}, 4, 3e-3).measure() for wedge in (360, 90)
    )
    assert headline(quarter) == pytest.approx(headline(whole), rel=1e-5)


@pytest.mark.parametrize(
    ("case", "settings", "converged"),
    [
        pytest.param(
            "case4",
            {"mesh.coarsest": 16, "mesh.resolution": 40},
            (6.6154241, 79.088977),
            marks=pytest.mark.long,
        ),
        ("morra", {"study.kind": "steady", "mesh.resolution": 32}, (2.1647534, 14.247640)),
        pytest.param(
            "shell-tetrahedral",
            {"mesh.coarsest": 6, "mesh.resolution": 12},
            (3.49653, None),
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_steady_states_error_covers_its_distance_from_other_codes(
    case, settings, converged, tmp_path
):
    """The values are in the cases' references.toml: yielding, no slip with inertia, and a shell."""
    result = solve(case, tmp_path, VORONOI | settings)
    assert result.regime == "steady"
    for name, value in zip(("nusselt_top", "rms_velocity"), converged, strict=True):
        if value:
            distance = abs(result.diagnostics[name] - value)
            assert distance < min(result.summary["errors"][name], 0.02 * value)
    assert result.table("profiles")["temperature"][[0, -1]] == pytest.approx([1, 0])
    assert not (tmp_path / "stages").exists()


def test_a_solved_steady_state_ends_its_coarse_series_and_holds_when_continued(tmp_path):
    settings = ALONE | {"study.kind": "transient", "mesh.coarsest": 8, "mesh.resolution": 14}
    solved = solve("blankenbach-1a", tmp_path, settings)
    series, numbers = solved.table("timeseries"), headline(solved.diagnostics)
    assert list(series["resolution"][[0, -2, -1]]) == [8, 8, 14]
    assert [series[name][-1] for name in HEADLINE] == pytest.approx(numbers, rel=1e-12)
    later = settings | {"study.end_time": float(series["time"][-1]) + 0.01}
    continued = solve("blankenbach-1a", tmp_path, later, resume=True).summary
    assert continued["method_details"]["steps"] > 5
    assert headline(continued["final"]) == pytest.approx(numbers, rel=1e-6)


def test_a_refinement_that_strays_is_relaxed_and_tried_again(monkeypatch):
    coarse, settle, tries = integrated({}, 8, 1.0), Voronoi.settle, []
    direct, relaxed = (Voronoi(plain(VORONOI), 14, MPI.COMM_SELF) for _ in range(2))
    assert direct.adopt(coarse, is_steady=True)

    def failing_at_first(self, guess, *limits):
        tries.append(guess)
        return len(tries) > 1 and settle(self, guess, *limits)

    monkeypatch.setattr(Voronoi, "settle", failing_at_first)
    assert relaxed.adopt(coarse, is_steady=True)
    assert relaxed.measure() == pytest.approx(direct.measure(), rel=1e-6)
    first, second = (np.std((guess - direct.balance.w)[3::4]) for guess in tries)
    assert second < first / 2


@pytest.mark.long
def test_the_grids_of_one_problem_share_one_coarse_run(tmp_path, monkeypatch):
    started, start = [], Voronoi.start

    def counted(self, temperature):
        started.append(self.grid.resolution)
        start(self, temperature)

    monkeypatch.setattr(Voronoi, "start", counted)
    study = {"study.kind": "convergence", "study.resolutions": [12, 18, 24], "mesh.coarsest": 8}
    found = solve("blankenbach-1a", tmp_path, ALONE | study).summary["convergence"]["nusselt_top"]
    assert started == [8]
    assert found["extrapolated"] == pytest.approx(4.884409, rel=2e-3)


def test_a_coarse_grid_that_does_not_settle_is_followed_by_one_between(tmp_path, monkeypatch):
    adopted, adopt = [], Voronoi.adopt

    def noted(self, coarser, is_steady):
        adopted.append((coarser.grid.resolution, self.grid.resolution))
        return adopt(self, coarser, is_steady)

    monkeypatch.setattr(Voronoi, "adopt", noted)
    settings = {"mesh.coarsest": 4, "mesh.resolution": 12, "time.max_steps": 5}
    result = solve("blankenbach-1a", tmp_path, ALONE | settings)
    assert adopted == [(4, 6), (6, 12)]
    assert result.regime == "unsettled"


def test_a_stopped_run_resumes(tmp_path, monkeypatch):
    settings = brief(0.02) | IRREGULAR | {"mesh.resolution": 8, "study.average_from": 0.01}
    whole = solve("morra", tmp_path / "whole", settings)
    stop_once_after(monkeypatch, 20)
    with pytest.raises(Interrupted):
        solve("morra", tmp_path / "parts", settings)
    early = fem_convect.open_result(tmp_path / "parts").table("timeseries")["time"]
    assert 0 < early[-1] < 0.01
    parts = solve("morra", tmp_path / "parts", settings, resume=True)
    assert np.array_equal(parts.table("timeseries")["time"][: len(early)], early)
    assert parts.summary["final"] == pytest.approx(whole.summary["final"], rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(IRREGULAR | PERIODIC | {"mesh.resolution": 8}, id="factors"),
        pytest.param(SHELL | SPIRAL | {"mesh.resolution": 4}, id="multigrid"),
    ],
)
def test_two_ranks_give_what_one_does_and_one_resumes_their_run(settings, tmp_path):
    physics = {"physics.prandtl": 1, "viscosity.law": "exponential", "initial.amplitude": 0.2}
    steps = {"time.step": 1e-3, "solver.ranks": "all", "viscosity.temperature_contrast": 10}
    settings, path = settings | physics | steps, tmp_path / "plain.toml"
    path.write_text("")
    done = cli(path, *sets(settings | brief(2e-3)), "--output", tmp_path / "two", ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary_of(tmp_path / "two")["working_ranks"] == 2
    one = solve(path, tmp_path / "one", settings | brief(4e-3)).table("timeseries")
    two = solve(path, tmp_path / "two", settings | brief(4e-3), resume=True).table("timeseries")
    for name in (*HEADLINE, "surface_rms_velocity", "work", "dissipation"):
        assert two[name] == pytest.approx(one[name], rel=1e-6)


@pytest.mark.long
@pytest.mark.skipif(os.cpu_count() < 2, reason="a rank with no core of its own stays idle")
def test_a_rank_sits_out_the_coarse_run_and_joins_for_the_fine_grid(tmp_path):
    settings = ALONE | {"mesh.coarsest": 10, "mesh.resolution": 56}
    done = cli("blankenbach-1a", *sets(settings), "--output", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path)
    assert (summary["working_ranks"], summary["method_details"]["marched_resolution"]) == (2, 10)
    assert summary["diagnostics"]["nusselt_top"] == pytest.approx(4.884409, rel=2e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"viscosity.law": "composite"},
        {"material.conductivity": "1 + depth"},
        {"physics.half_life": 1, "physics.internal_heating": 1},
        {"physics.approximation": "extended", "physics.dissipation_number": 0.2},
        {"phases.spinel": {"depth": 0.5, "buoyancy": 1}},
        {"composition.dense": {"initial": "height < 0.1", "rayleigh": 1e3}},
        {"boundaries.top": {"velocity": [1, 0]}},
        {"boundaries.sides": "no-slip", "domain.wedge": 90} | ANNULUS,
        {"domain.wedge": 270} | ANNULUS,
        {"heat.bottom": {"flux": 1}},
        {"heat.left": 1},
        {"initial.start": "blankenbach-1a"},
        {"mesh.degree": 3},
        {"mesh.resolution": 3},
        SPIRAL,
        {"time.order": 3},
        {"solver.linear": "matrix-free"},
        {"study.kind": "onset"},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_what_it_cannot_do_is_refused_by_name_before_it_starts(settings, tmp_path):
    with pytest.raises(CaseError, match=f"voronoi cannot take.*{next(iter(settings))}"):
        solve(plain(brief(0.1)), tmp_path / "out", settings)
    assert not (tmp_path / "out").exists()


def test_a_named_parameter_reaches_the_viscosity():
    case = plain(VORONOI | {"parameters.b": 2, "viscosity.formula": "exp(-b * T)"})
    solver = Voronoi(validated(case)[0], 8, MPI.COMM_SELF)
    solver.start(np.full(len(solver.points), 0.5))
    assert np.median(solver.balance.viscosity) == pytest.approx(math.exp(-1))


def test_a_viscosity_that_turns_negative_fails_with_its_cause(tmp_path):
    settings = {"viscosity.formula": "3 - strain_rate**2 / 100", "initial.amplitude": 0.3}
    with pytest.raises(SolveError, match=r"viscosity (is|stays) positive"):
        solve(plain(), tmp_path, brief(0.1) | settings | {"mesh.resolution": 6})
    assert not (tmp_path / "summary.json").exists()
