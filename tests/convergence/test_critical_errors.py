"""The errors and verdicts of bifurcations, where the meshes or the branch fall short."""

import numpy as np
import pytest
from building import plain, solve

from fem_convect.continuation.steady.branch import SteadyContinuation
from fem_convect.convergence.error_estimates import Spacing, discretisation_error
from fem_convect.errors import SolveError
from fem_convect.runs.mesh_sequence import MeshSequence

CONDUCTION = {"study.state": "conductive", "study.range": [500, 1200], "mesh.resolution": 4}


def test_an_onset_that_is_judged_by_a_finer_mesh_has_an_error_that_covers_it(tmp_path, monkeypatch):
    beside = MeshSequence.beside
    monkeypatch.setattr(MeshSequence, "beside", lambda self, level: beside(self, level)[-1:])
    summary = solve(plain(CONDUCTION | {"study.kind": "onset"}), tmp_path).summary
    miss = abs(summary["critical_value"] - 8 * np.pi**4)
    assert miss < summary["errors"]["critical_value"] < 3 * miss


@pytest.mark.parametrize("order", [1, 2])
def test_the_change_to_a_finer_mesh_covers_the_error_at_either_order(order):
    values = [1 / 18**order, 1 / 12**order]
    meshes = [Spacing(cells, 2, is_rough=order == 1) for cells in (18, 12)]
    assert discretisation_error(meshes, values) > 0.999 * values[-1]


def test_a_branch_that_is_lost_while_stable_is_not_confirmed(tmp_path, monkeypatch):
    """Every mesh loses it before the onset at Ra 779, so that none finds a bifurcation."""
    row = SteadyContinuation.row

    def failing(self, *arguments):
        if (found := row(self, *arguments))["physics.rayleigh"] > 600:
            raise SolveError("Newton's method did not converge")
        return found

    monkeypatch.setattr(SteadyContinuation, "row", failing)
    settings = CONDUCTION | {"study.kind": "branches", "mesh.resolution": 6}
    summary = solve(plain(settings), tmp_path).summary
    assert not summary["confirmed"]
    assert any("lost while it was still stable" in text for text in summary["warnings"])
