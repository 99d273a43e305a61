"""Rock whose properties jump at a depth, against the exact onset of two layers."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from building import cli, model_of, plain, sets, solve, summary_of

from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.conduction import conduction
from fem_convect.output import checkpoint
from fem_convect.solvers.linear import System
from fem_convect.solvers.stability import least_stable

MANTLE = {"material.viscosity": "1 + 29 * (depth > 0.23)"}
LAW = {"viscosity.law": "formula", "viscosity.formula": "1 + 29 * (depth > d0)"}
LAW["viscosity.parameters"] = {"d0": 0.23}
TABLE = {"material.viscosity": {"depth": [0, 0.23, 0.23, 1], "values": [1, 1, 30, 30]}}
LID = {"material.viscosity": "1 + 99 * (y > 0.9)"}


def exact_onset(*layers, k=np.pi):
    """Ra for free slip, from the bottom's (thickness, viscosity) up.

    The unknowns are w, w′, the shear and the normal stress, θ and θ′. All six are continuous.
    """

    def mismatch(rayleigh):
        product = np.eye(6)
        for thickness, eta in layers:
            slope = np.zeros((6, 6))
            slope[0, 1] = slope[4, 5] = 1
            slope[1, [0, 2]] = -k * k, 1 / eta
            slope[2, [1, 3]] = 4 * eta * k * k, -k * k
            slope[3, [2, 4]] = 1, -rayleigh
            slope[5, [0, 4]] = -1, k * k
            product = scipy.linalg.expm(thickness * slope) @ product
        return np.linalg.det(product[np.ix_([0, 2, 4], [1, 3, 5])])

    beyond = next(ra for ra in 500 * 1.5 ** np.arange(20) if mismatch(ra) * mismatch(500) < 0)
    return scipy.optimize.brentq(mismatch, 500, beyond)


def test_that_onset_is_rayleighs_for_one_fluid():
    assert exact_onset((0.3, 1), (0.7, 1)) == pytest.approx(8 * np.pi**4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "layers"),
    [
        *((each, [(0.77, 30), (0.23, 1)]) for each in (MANTLE, LAW, TABLE)),
        (LID, [(0.9, 1), (0.1, 100)]),
    ],
)
def test_the_error_at_a_jump_falls_at_third_order(settings, layers):
    """At the exact onset the growth rate is zero. Diffusion's own rate is 20."""
    case, rates = plain(settings | {"physics.rayleigh": exact_onset(*layers)}), []
    for cells in (14, 28):
        model = model_of(case, cells)
        spectrum = least_stable(System(model), conduction(model))
        rates.append(abs(spectrum.leading.real))
        assert np.isinf(spectrum.coverage)
    assert rates[1] < min(rates[0] / 6, 5e-3)


@pytest.mark.parametrize("changes", [{}, {"time.courant": 1}])
@pytest.mark.long
def test_the_error_of_a_layered_onset_covers_the_truth(changes, tmp_path):
    """Steps that the cells set leave the mesh with no thin layer, and so of first order."""
    settings = {"study.kind": "onset", "study.range": [8e3, 1.3e4], "mesh.resolution": 18}
    summary = solve(plain(MANTLE | settings | changes), tmp_path).summary
    miss = abs(summary["critical_value"] - exact_onset((0.77, 30), (0.23, 1)))
    assert miss < summary["errors"]["critical_value"] < 10 * miss


@pytest.mark.parametrize("cells", [2, 5, 10, 11, 40])
@pytest.mark.parametrize("shape", ["box", "annulus"])
def test_a_mesh_keeps_its_cells_and_has_an_edge_at_each_jump(cells, shape):
    depths = [0.01, 0.03, 0.23]
    rock = {"material.conductivity": " + ".join(["1", *(f"(depth > {d})" for d in depths)])}
    geometry = geometry_of(plain(rock | {"domain.shape": shape}))
    edges = geometry.edges(geometry.level(cells, 2))[-1]
    assert (len(edges), edges[0], edges[-1]) == (cells + 1, 0, pytest.approx(1))
    assert np.diff(edges).min() > 0
    if cells >= 10:
        assert np.abs(1 - edges[:, None] - depths).min(axis=0).max() < 1e-8


@pytest.mark.parametrize(
    ("settings", "is_rough"),
    [
        (MANTLE, False),
        (LID, False),
        (MANTLE | {"domain.size": [1, 1, 1]}, True),
        ({"material.viscosity": "1 + 29 * (x > 0.4)"}, True),
        ({"material.heating": "5 * (x > 0.4) * (time > 0.1)", "study.end_time": 1}, False),
    ],
)
def test_a_viscosity_that_jumps_at_no_seam_is_known_to_converge_slowly(settings, is_rough):
    case = plain(settings | {"study.kind": "transient"})
    assert geometry_of(case).level(8, 2).is_rough is is_rough


RAMPED = TABLE | {"material.conductivity": {"depth": [0, 0.002, 1], "values": [0.1, 1, 1]}}


@pytest.mark.parametrize("rock", [MANTLE, pytest.param(RAMPED, marks=pytest.mark.long)])
@pytest.mark.long
def test_a_layered_run_resumes_on_two_ranks_as_it_would_have_gone_on(rock, tmp_path):
    settings = rock | {"physics.rayleigh": 1e5, "initial.amplitude": 0.2, "mesh.resolution": 8}
    (case := tmp_path / "case.toml").write_text(plain(settings).to_toml())
    early, late = ({"study.kind": "transient", "study.end_time": end} for end in (0.01, 0.02))
    solve(case, tmp_path / "run", early)
    words = sets(late | {"solver.ranks": "all"})
    done = cli(case, *words, "--resume", "--output", tmp_path / "run", ranks=2)
    assert done.returncode == 0, done.stderr
    expected = solve(case, tmp_path / "whole", late).summary["final"]["rms_velocity"]
    assert summary_of(tmp_path / "run")["final"]["rms_velocity"] == pytest.approx(expected, 1e-4)


def test_a_checkpoint_with_no_seams_resumes_on_its_own_mesh(tmp_path):
    stored = shutil.copytree(
        Path(__file__).parents[1] / "releases/c0479b6/stored", tmp_path / "old"
    )
    folder = stored / "layers-stopped"
    assert checkpoint.find(folder)[1]["format_version"] == 5
    final = solve(stored / "layers.toml", folder, resume=True).summary["final"]
    expected = summary_of(stored / "layers")["final"]
    assert final["rms_velocity"] == pytest.approx(expected["rms_velocity"], rel=1e-6)
