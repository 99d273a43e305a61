"""Switching branches, and looking for other steady states at one set of settings."""

import numpy as np
import pytest
from building import cli, model_of, plain, sets, solve, summary_of

from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.errors import Interrupted
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.runs.stages import Stage
from fem_convect.simulation.steady_state_detection import steady_state
from fem_convect.solvers.deflation import Deflation
from fem_convect.solvers.linear import System

SWITCH = {"study.kind": "branches", "study.switch": True, "mesh.resolution": 5}
WIDE = {"domain.size": [2.5, 1], "physics.rayleigh": 4000}


def branch(result, number):
    table = result.table("branches")
    return {name: column[table["branch"] == number] for name, column in table.items()}


def stopped_and_resumed(case, folder, monkeypatch, kind, count):
    """It stops as it is about to begin, or to look at, the `count`th stage of this kind."""
    begun, of = [], Stage.of

    def stopping(run, its_kind, *rest):
        begun.append(its_kind)
        if begun.count(kind) == count:
            raise Interrupted(2)
        return of(run, its_kind, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Stage, "of", stopping)
        with pytest.raises(Interrupted):
            solve(case, folder)
    return solve(case, folder, resume=True)


@pytest.mark.long
def test_the_onset_of_conduction_sheds_one_cell_with_the_slope_of_theory(tmp_path, monkeypatch):
    case = plain(SWITCH | {"study.range": [700, 820], "mesh.degree": 3})
    result = stopped_and_resumed(case, tmp_path, monkeypatch, "branch", 5)
    (onset,), cell = result.summary["bifurcations"], branch(result, 2)
    assert (onset["kind"], onset["criticality"]) == ("pitchfork", "supercritical")
    assert result.summary["shed_branches"] == [{"branch": 2, "meets": [0, None]}]
    assert result.summary["confirmed"]
    assert cell["stable"].all()
    assert cell["physics.rayleigh"][-1] == 820
    # Between free-slip boundaries, Nu − 1 = 2 ε + O(ε²) for ε = Ra / Ra_c − 1.
    excess = cell["physics.rayleigh"] / onset["value"] - 1
    assert np.polyfit(excess, (cell["nusselt_top"] - 1) / excess, 2)[-1] == pytest.approx(
        2, rel=2e-3
    )
    assert "Branches that were switched to" in result.report().read_text()


@pytest.mark.long
def test_a_transcritical_point_sheds_a_branch_to_each_side(tmp_path):
    """Rigid sides and a viscosity that varies tell two cells from the same turned over."""
    settings = {"domain.size": [2.8, 1], "boundaries.sides": "no-slip", "mesh.resolution": 4}
    settings |= {"viscosity.law": "exponential", "viscosity.temperature_contrast": 10}
    settings |= {"study.range": [270, 284], "study.state": "conductive"}
    result = solve(plain(SWITCH | settings), tmp_path)
    point, fold = result.summary["bifurcations"]
    assert (point["kind"], fold["kind"]) == ("transcritical", "fold")
    halves = [branch(result, number) for number in (2, 3)]
    above, below = sorted(halves, key=lambda half: -half["physics.rayleigh"][0])
    assert below["physics.rayleigh"][0] < point["value"] < above["physics.rayleigh"][0]
    assert [above["stable"][0], below["stable"][0], below["stable"][-1]] == [1, 0, 1]
    # Ra − Ra_c = a u + b u² along both halves, with u signed, has its fold at −a² / 4b.
    speeds = np.append(above["rms_velocity"][:3], -below["rms_velocity"][:3])
    values = np.append(above["physics.rayleigh"][:3], below["physics.rayleigh"][:3])
    b, a, origin = np.polyfit(speeds, values, 2)
    assert origin == pytest.approx(point["value"], abs=0.01)
    assert fold["value"] - origin == pytest.approx(-(a**2) / (4 * b), rel=0.05)


@pytest.mark.long
def test_a_lopsided_mesh_does_not_make_a_pitchfork_transcritical(tmp_path):
    settings = {"study.kind": "onset", "study.range": [200, 400], "mesh.cell": "triangle"}
    settings |= {"viscosity.law": "exponential", "viscosity.temperature_contrast": 10}
    assert solve(plain(settings | {"mesh.resolution": 6}), tmp_path).summary["kind"] == "pitchfork"


@pytest.mark.long
def test_a_branch_between_two_pitchforks_is_followed_once(tmp_path):
    # One cell lives in the boxes of width a in which Ra > π⁴ (1 + a²)³ / a⁴.
    settings = {"study.parameter": "domain.size.0", "study.range": [1.1, 1.8], "mesh.resolution": 6}
    settings |= {"physics.rayleigh": 675, "study.state": "conductive"}
    result = solve(plain(SWITCH | settings), tmp_path)
    assert result.summary["shed_branches"] == [{"branch": 2, "meets": [0, 1]}]
    ends = np.sqrt(np.sort(np.roots([1, 3 - 675 / np.pi**4, 3, 1]))[1:])
    assert branch(result, 2)["domain.size.0"][[0, -1]] == pytest.approx(ends, rel=0.02)


def test_deflation_drives_newtons_method_from_a_known_state_and_knows_a_mirror_image():
    model = model_of(plain(WIDE | {"initial.amplitude": 0.2}), 6)
    system, guess = System(model), initial_vector(model, None)
    undeflated = Deflation(system, 1.0, [])
    rest = steady_state(system, undeflated.repelled(guess), 30)
    assert Diagnostics(model)(rest)["nusselt_top"] == pytest.approx(1)
    cell = steady_state(system, Deflation(system, 1.0, [undeflated.mark(rest)]).repelled(guess), 30)
    assert Diagnostics(model)(cell)["nusselt_top"] > 1.1

    images = []
    for amplitude in (0.2, -0.2):
        model.retune(model.case.with_settings({"initial.amplitude": amplitude}))
        images.append(
            steady_state(system, undeflated.relaxed(initial_vector(model, None), 0.03), 30)
        )
    assert np.abs(images[0] - images[1])[model.layout.temperature].max() > 0.3
    deflation = Deflation(system, 1.0, [undeflated.mark(images[0])])
    assert [*map(deflation.is_known, (images[1], rest))] == [True, False]


@pytest.mark.long
def test_a_wide_box_also_holds_two_cells_of_blankenbachs_case(tmp_path, monkeypatch):
    case = plain({"domain.size": [2, 1], "study.other_states": 1, "mesh.tolerance": 1e-3})
    result = stopped_and_resumed(case, tmp_path, monkeypatch, "other", 1)
    (other,), table = result.summary["other_states"], result.table("states")
    assert other["stable"]
    assert other["confirmed"]
    for name, published in {"nusselt_top": 4.884409, "rms_velocity": 42.864947}.items():
        assert (
            abs(other["diagnostics"][name] - published) < other["errors"][name] < 1e-3 * published
        )
        assert [*table[name]] == [result.diagnostics[name], other["diagnostics"][name]]
    assert result.diagnostics["nusselt_top"] < 4.6
    assert result.mesh("state-1")["temperature"].max() == pytest.approx(1)
    page = result.report().read_text()
    assert "Other steady states" in page
    assert "is missing" not in page


@pytest.mark.long
def test_it_says_so_where_there_are_fewer_states_than_were_asked_for(tmp_path):
    settings = {"physics.rayleigh": 1500, "study.other_states": 3, "mesh.resolution": 5}
    summary = solve(plain(settings), tmp_path).summary
    (rest,) = summary["other_states"]
    assert (rest["stable"], rest["confirmed"]) == (False, True)
    assert rest["growth_rate"] == pytest.approx(1500 / (4 * np.pi**2) - 2 * np.pi**2, rel=0.01)
    assert any("led to 1 other steady state" in text for text in summary["warnings"])


@pytest.mark.long
def test_case_3_has_a_second_stable_state(tmp_path):
    result = solve("case3", tmp_path, {"study.other_states": 1, "mesh.tolerance": 1e-3})
    numbers = [result.diagnostics, result.summary["other_states"][0]["diagnostics"]]
    assert [each["nusselt_top"] for each in numbers] == pytest.approx([3.035, 3.103], abs=1e-3)


@pytest.mark.long
def test_two_ranks_switch_and_deflate_to_the_same_states(tmp_path):
    common = {"mesh.resolution": 4, "solver.ranks": "all"}
    studies = {
        "branches": {"study.kind": "branches", "study.switch": "true", "study.range": [760, 820]},
        "steady": {"physics.rayleigh": 820, "initial.amplitude": 0.05, "study.other_states": 1},
    }
    for name, settings in studies.items():
        done = cli("blankenbach-1a", *sets(common | settings), "--output", tmp_path / name, ranks=2)
        assert done.returncode == 0, done.stderr
    last = np.genfromtxt(tmp_path / "branches/branches.csv", delimiter=",", names=True)[-1]
    reached = summary_of(tmp_path / "steady")
    assert last["nusselt_top"] == pytest.approx(reached["diagnostics"]["nusselt_top"], rel=1e-6)
    assert reached["other_states"][0]["diagnostics"]["nusselt_top"] == pytest.approx(1)
