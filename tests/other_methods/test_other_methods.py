"""The driver of the other methods: what it refuses, what it writes, and how it resumes."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from building import cli, plain, sets, solve, stop_once_after, summary_of

import fem_convect
from fem_convect import CaseError
from fem_convect.cli import main
from fem_convect.errors import Interrupted
from fem_convect.post import figures, report

STREAM, LATTICE = BOTH = ("stream-function", "lattice-boltzmann")
SMALL = {"mesh.resolution": 12, "study.mesh_error": False}
BRIEF = SMALL | {"study.end_time": 0.04, "study.average_from": 0.02}
PHASE = {"depth": 0.5, "temperature": 0.5, "clapeyron": -0.1, "buoyancy": 1, "width": 0.05}


@pytest.mark.parametrize(
    "settings",
    [
        {"domain.shape": "annulus"},
        {"domain.size": [1, 1, 1]},
        {"viscosity.law": "exponential"},
        {"material.conductivity": "1 + depth"},
        {"physics.half_life": 1, "physics.internal_heating": 1},
        {"physics.approximation": "extended", "physics.dissipation_number": 0.2},
        {"phases.spinel": PHASE},
        {"composition.dense": {"initial": "height < 0.1", "rayleigh": 1e3}},
        {"boundaries.sides": "periodic"},
        {"boundaries.top": {"velocity": [1, 0]}},
        {"heat.top": 0.2},
        {"heat.bottom": {"flux": 1}},
        {"heat.sides": 1},
        {"heat.left": 1},
        {"initial.start": "blankenbach-1a"},
        {"mesh.degree": 3},
        {"mesh.resolution": 2},
        {"time.tolerance": 1e-3},
        {"study.kind": "onset"},
        {"study.sensitivities": True, "study.kind": "steady"},
        {"solver.petsc_options": {"ksp_rtol": 1e-3}},
    ],
    ids=lambda settings: next(iter(settings)),
)
@pytest.mark.parametrize("method", BOTH)
def test_what_a_method_cannot_do_is_refused_by_name_before_it_starts(method, settings, tmp_path):
    surface = {"physics.surface_temperature": 0.1} if "physics.approximation" in settings else {}
    with pytest.raises(CaseError, match=f"{method} cannot take.*{next(iter(settings))}"):
        solve("morra", tmp_path / "out", {"solver.method": method} | settings | surface)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"physics.prandtl": "inf"}, "physics.prandtl"),
        ({"physics.prandtl": 1e20}, "physics.prandtl"),
        ({"physics.rayleigh": 1e30}, "mesh.resolution"),
        ({"domain.size": [1.5, 1], "mesh.resolution": 15}, "do not fit domain.size"),
        ({"study.kind": "sweep", "study.parameters": {"heat.top": [0, 0.5]}}, "heat.top"),
    ],
)
def test_the_lattice_refuses_what_it_has_no_units_for(settings, name, tmp_path):
    with pytest.raises(CaseError, match=name):
        solve("morra", tmp_path, {"solver.method": LATTICE} | settings)


@pytest.mark.parametrize("method", [*BOTH, "voronoi"])
def test_a_users_own_term_is_refused_by_its_name(method, tmp_path):
    def fading(temperature, *, rate):
        return -rate * temperature

    case = fem_convect.load("morra").with_heating(fading, rate=2)
    with pytest.raises(CaseError, match=r"cannot take terms\.heating \(fading\)"):
        solve(case, tmp_path, {"solver.method": method})


@pytest.mark.parametrize("method", [*BOTH, "voronoi"])
def test_a_grid_that_is_too_large_for_memory_is_refused_at_once(method, tmp_path, monkeypatch):
    monkeypatch.setattr("fem_convect.runtime.limits.memory", lambda: {"machine": 2**30})
    with pytest.raises(CaseError, match=r"GiB of memory.*mesh\.resolution \d+ would fit"):
        solve("morra", tmp_path / "out", {"solver.method": method, "mesh.resolution": 4000})
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_a_case_files_settings_for_the_elements_are_left_out_with_a_warning(tmp_path):
    case = fem_convect.load("morra", {"mesh.degree": 3})
    result = solve(case, tmp_path, BRIEF | {"solver.method": STREAM})
    assert "mesh.degree" in result.summary["warnings"][0]
    assert "degree" not in result.settings["mesh"]


def test_without_numba_the_message_says_what_to_install(monkeypatch, tmp_path, capsys):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "numba" else find(n))
    assert main(["morra", "--set", f"solver.method={STREAM}", "--output", str(tmp_path)]) == 2
    assert 'pip install "fem-convect[methods]"' in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "absent"),
    [("coupled", ["numba.core", "fem_convect.other_methods"]), (LATTICE, ["dolfinx", "ufl"])],
)
def test_neither_kind_of_method_loads_the_other(method, absent, tmp_path):
    words = ["morra", *sets(BRIEF | {"solver.method": method, "mesh.resolution": 8})]
    launch = [sys.executable, "-X", "importtime", "-m", "fem_convect", *words]
    done = subprocess.run(launch, capture_output=True, text=True, cwd=tmp_path, timeout=600)
    assert done.returncode == 0
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {*absent}


@pytest.mark.long
def test_the_folder_opens_like_any_other(tmp_path, monkeypatch):
    settings = BRIEF | {"solver.method": STREAM, "time.snapshot_interval": 0.01}
    result = solve("morra", tmp_path, settings)
    assert summary_of(tmp_path)["method"] == STREAM
    assert result.snapshot_times == pytest.approx([0, 0.01, 0.02, 0.03, 0.04])
    assert result.mesh()["temperature"] == pytest.approx(result.snapshot(4)["temperature"])
    assert result.table("profiles")["temperature"][[0, -1]] == pytest.approx([1, 0])
    assert result.table("timeseries")["time"][-1] == 0.04
    assert solve(tmp_path, tmp_path / "again").diagnostics == result.diagnostics

    monkeypatch.setattr(figures, "names_for", lambda result: ["fields", "timeseries"])
    monkeypatch.delitem(report._CAPTIONS, "fields")
    page = result.report().read_text("utf-8")
    assert page.count("<img") == 2
    assert "The fields figure." in page


@pytest.mark.parametrize("method", BOTH)
def test_a_stopped_run_resumes_to_the_same_digits(method, tmp_path, monkeypatch):
    settings = BRIEF | {"solver.method": method}
    whole = solve("morra", tmp_path / "whole", settings)
    stop_once_after(monkeypatch, 10)
    with pytest.raises(Interrupted):
        solve("morra", tmp_path / "parts", settings)
    assert not fem_convect.open_result(tmp_path / "parts").summary["finished"]
    with pytest.raises(CaseError, match=r"physics\.rayleigh"):
        solve("morra", tmp_path / "parts", settings | {"physics.rayleigh": 2e4}, resume=True)
    with pytest.raises(CaseError, match=r"solver\.method"):
        solve("morra", tmp_path / "parts", BRIEF, resume=True)
    parts = solve("morra", tmp_path / "parts", settings, resume=True)
    for name, column in whole.table("timeseries").items():
        assert np.array_equal(parts.table("timeseries")[name], column)


def test_a_finished_run_goes_on_to_a_later_end_even_if_its_last_state_is_damaged(tmp_path):
    settings = BRIEF | {"solver.method": LATTICE, "time.checkpoint_interval": 1e-9}
    solve("morra", tmp_path / "parts", settings)
    (tmp_path / "parts/method-state.npz").write_bytes(b"PK\x03\x04 cut short")
    later = BRIEF | {"solver.method": LATTICE, "study.end_time": 0.06}
    parts = solve("morra", tmp_path / "parts", later, resume=True)
    assert parts.diagnostics == pytest.approx(solve("morra", tmp_path / "one", later).diagnostics)


@pytest.mark.parametrize("method", BOTH)
def test_a_steady_states_error_covers_its_distance_from_the_converged_value(method, tmp_path):
    """That is from an independent prototype, in cases/morra/references.toml."""
    settings = {"solver.method": method, "study.kind": "steady", "mesh.resolution": 20}
    result = solve("morra", tmp_path, settings)
    assert result.regime == "steady"
    for name, converged in {"nusselt_top": 2.1647534, "rms_velocity": 14.247640}.items():
        distance = abs(result.diagnostics[name] - converged)
        assert distance < result.summary["errors"][name] < 4 * distance


def test_a_faint_start_is_not_taken_for_rest(tmp_path):
    """Between free-slip boundaries, the roll of a unit box grows above Ra = 8π⁴, or 779."""
    faint = {"solver.method": STREAM, "initial.amplitude": 1e-9} | SMALL | {"mesh.resolution": 8}
    below, above = (
        solve(plain(faint), tmp_path / str(rayleigh), {"physics.rayleigh": rayleigh}).diagnostics
        for rayleigh in (600, 1500)
    )
    assert below["nusselt_top"] == pytest.approx(1)
    assert above["nusselt_top"] > 1.5


@pytest.mark.long
def test_two_ranks_share_a_sweep_and_one_failure_spoils_no_other_point(tmp_path):
    settings = BRIEF | {"solver.method": STREAM, "time.step": 2e-4, "solver.ranks": "all"}
    sweep = {"study.kind": "sweep", "study.parameters": '{"physics.rayleigh" = [1e7, 1e4, 5e3]}'}
    assert cli("morra", *sets(settings | sweep), "--output", tmp_path, ranks=2).returncode == 1
    failed, point, _ = summary_of(tmp_path)["points"]
    assert "time.step" in failed["error"]
    alone = solve("morra", tmp_path / "alone", settings).diagnostics
    assert point["diagnostics"] == pytest.approx(alone, rel=1e-13)  # threads sum in another order
