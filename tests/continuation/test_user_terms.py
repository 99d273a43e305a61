"""Onsets, branches and cycles of models with a term of the user's own."""

import numpy as np
import pytest
import ufl
from building import plain, solve
from scipy.optimize import brentq

from fem_convect.errors import SolveError

COARSE = {"mesh.resolution": 3, "mesh.degree": 3, "study.state": "conductive"}


def drag(velocity, *, friction):
    return -friction * velocity


def lopsided(x, y, *, rate):
    """It has the shape of the critical mode, and so prefers one sense of the cell."""
    return rate * ufl.cos(np.pi * x) * ufl.sin(np.pi * y)


@pytest.mark.long
def test_the_drag_that_stops_convection_is_found_from_none(tmp_path):
    """The onset in the unit box is at Ra = 4π²(2π² + friction)."""
    settings = {"study.parameter": "parameters.friction"}
    case = plain(COARSE | {"study.kind": "onset", "physics.rayleigh": 1000})
    case = case.with_force(drag, friction=0)
    summary = solve(case, tmp_path, settings | {"study.range": [0, 10]}).summary
    miss = abs(summary["critical_value"] - (1000 / (4 * np.pi**2) - 2 * np.pi**2))
    assert miss < summary["errors"]["critical_value"] < 0.05
    assert summary["kind"] == "pitchfork"


@pytest.mark.long
def test_a_source_that_breaks_the_mirror_symmetry_turns_the_pitchfork_into_a_fold(tmp_path):
    """The cell's amplitude obeys 2π²(r − 1) A − π⁴ r² A³ / 2 + rate = 0, for r = Ra / 8π⁴."""
    case = plain(COARSE | {"study.kind": "branches", "study.range": [760, 860]})
    result = solve(case.with_heating(lopsided, rate=0.05), tmp_path)
    (fold,) = result.summary["bifurcations"]
    assert (fold["kind"], fold["branch"]) == ("fold", 2)
    r = brentq(lambda r: 2 * np.pi**2 * (r - 1) - 3 * np.cbrt(np.pi**4 * r**2 * 0.05**2 / 8), 1, 2)
    assert fold["value"] / (8 * np.pi**4) - 1 == pytest.approx(r - 1, rel=0.03)
    table = result.table("branches")
    assert table["stable"][table["branch"] == 1].all()


@pytest.mark.long
@pytest.mark.parametrize("rate", [0.05, 5e-5])
def test_a_flow_that_is_driven_sideways_has_no_onset(rate, tmp_path):
    """With the weaker source, ordinary steps land on the disconnected branch."""
    case = plain(COARSE | {"study.kind": "onset", "study.range": [600, 1000]})
    with pytest.raises(SolveError, match=r"stable for all .* not at rest"):
        solve(case.with_heating(lopsided, rate=rate), tmp_path)


@pytest.mark.long
def test_both_halves_of_a_pitchfork_are_followed_where_they_are_not_images(tmp_path):
    """A drag in one corner leaves no symmetry, but conduction still loses stability at one."""

    def corner(velocity, x, y):
        return -200 * x * y * velocity

    settings = {"study.kind": "branches", "study.switch": True, "study.range": [1200, 3200]}
    result = solve(plain(COARSE | settings).with_force(corner), tmp_path)
    first = result.summary["bifurcations"][0]
    assert (first["kind"], first["criticality"]) == ("pitchfork", "supercritical")
    halves = [each["branch"] for each in result.summary["shed_branches"] if each["meets"][0] == 0]
    table = result.table("branches")
    one, other = (table["mean_temperature"][table["branch"] == half][-1] for half in halves)
    assert abs(one - other) > 0.01


@pytest.mark.long
def test_cycles_are_followed_in_a_drag(tmp_path):
    """Veronis 1965, with the viscous resistance q² raised to q² + friction."""
    salt = {"initial": "depth", "rayleigh": 2000, "diffusivity": 0.3, "top": 0, "bottom": 1}
    settings = {"domain.size": [1.4, 1], "physics.rayleigh": 3000, "composition.salt": salt}
    case = plain(COARSE | settings | {"study.kind": "onset"}).with_force(drag, friction=3)
    settings = {"study.kind": "branches", "study.parameter": "parameters.friction"}
    result = solve(case, tmp_path, settings | {"study.range": [3.5, 2.5], "study.switch": True})
    (hopf,), cycles = result.summary["bifurcations"], result.table("cycle-branches")
    waves, k = np.pi**2 * (1 + 1 / 1.4**2), np.pi / 1.4
    resistance = 1000 * k**2 / (1.3 * waves**2)
    assert abs(hopf["value"] - (resistance - waves)) < hopf["error"] < 0.05
    frequency = np.sqrt(0.7 * 2000 * k**2 / resistance - 0.3**2 * waves**2)
    assert cycles["period"][0] == pytest.approx(2 * np.pi / frequency, rel=5e-3)
    assert cycles["stable"].all()
