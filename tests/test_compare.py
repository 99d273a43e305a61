"""`compare`: its verdict on real runs, right and wrong, and on made-up ones."""

import shutil

import pytest
from building import sets, summary_of

import fem_convect
from fem_convect.cli import main
from fem_convect.comparison import _plan
from fem_convect.other_methods.stream_function.solver import StreamFunction
from fem_convect.post import agreement, comparison
from fem_convect.post.summary import typed

# No benchmark's model: a wide, heated box with mixed boundaries, still changing at its end.
CASE = """
domain.size = [1.5, 1]
physics = { rayleigh = 5000, prandtl = 0.7, internal_heating = 1 }
boundaries = { bottom = "no-slip", right = "no-slip" }
initial.amplitude = 0.2
mesh.degree = 2
study = { kind = "convergence", each = "transient", end_time = 0.12, resolutions = [16, 24, 32] }
"""


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    (folder / "mine.toml").write_text(CASE)
    return fem_convect.compare(folder / "mine.toml", folder / "out", quiet=True)


@pytest.mark.long
def test_all_four_methods_agree_and_a_wrong_term_in_one_is_found(
    compared, tmp_path, monkeypatch, capsys
):
    summary = compared.summary
    assert summary["agree"] is True
    assert len(summary["methods"]) == 4
    for name in ("stream-function", "lattice-boltzmann"):
        speed = summary["methods"][name]["quantities"]["rms_velocity"]
        assert speed["order"] == pytest.approx(2, abs=0.4)
        assert abs(speed["difference"]) < 1e-3
    page = compared.report().read_text("utf-8")
    assert "The methods agree" in page
    assert page.count("<img") == 1
    assert (compared.folder / "comparison.csv").read_text().count(",run,") == 10

    def with_half_the_carrying_of_vorticity(self, stage, right=StreamFunction._vorticity):
        right(self, stage)
        self._terms[2 * stage + 1] /= 2

    monkeypatch.setattr(StreamFunction, "_vorticity", with_half_the_carrying_of_vorticity)
    folder = shutil.copytree(compared.folder, tmp_path / "out")
    for run in folder.glob("points/stream-function-*"):
        shutil.rmtree(run)
    case = str(compared.folder.parent / "mine.toml")
    assert main(["compare", case, "--output", str(folder), "--resume"]) == 1
    assert "The methods DISAGREE" in capsys.readouterr().out
    findings = {name: each.get("finding") for name, each in summary_of(folder)["methods"].items()}
    assert findings == {
        "finite-elements": None,
        "voronoi": "agrees",
        "stream-function": "disagrees",
        "lattice-boltzmann": "agrees",
    }
    assert main([case, "--output", str(folder), "--resume"]) == 2


def test_a_method_whose_grid_is_too_large_for_memory_is_left_out_by_name(tmp_path):
    (tmp_path / "mine.toml").write_text(CASE.replace("[16, 24, 32]", "[16, 24, 600]"))
    _, runs, left_out = _plan(fem_convect.load(tmp_path / "mine.toml"), memory=2 * 2**30)
    assert [*runs] == ["stream-function", "lattice-boltzmann"]
    assert "The voronoi method's grid, with 600 cells" in left_out["voronoi"]
    assert "would fit" in left_out["voronoi"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["king"], "physics.approximation"),
        (["morra-no-slip"], "study.kind is sweep"),
        (
            ["morra", *sets({"study.kind": "convergence", "study.resolutions": [8, 9, 10, 12]})],
            "three",
        ),
    ],
)
def test_what_cannot_be_compared_is_refused_before_any_work(words, message, tmp_path, capsys):
    assert main(["compare", *words, "--output", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def run_of(cells, value, regime="steady", window=(1, 1), **more):
    numbers = dict.fromkeys(("nusselt_top", "nusselt_bottom", "rms_velocity"), value)
    numbers["mean_temperature"] = 0.5
    known = {"resolution": cells, "regime": regime, "window": [*window], "time": window[1]}
    rest = {"folder": "", "warnings": [], "errors": dict.fromkeys(numbers, 1e-5)}
    return known | rest | {"diagnostics": numbers, "final": numbers} | more


def second_order(limit, *more):
    return [run_of(cells, limit + 20 / cells**2, *more) for cells in (16, 32, 64)]


@pytest.mark.parametrize(
    ("own", "runs", "agree"),
    [
        (run_of(8, 10), second_order(10), True),
        (run_of(8, 10), second_order(10.02), False),
        (run_of(8, 10, "travelling"), second_order(10), True),
        (run_of(8, 10, errors={}), second_order(10.02), None),
        (run_of(8, 10), second_order(10, "periodic", (0.5, 1)), False),
        (run_of(8, 10, "periodic", (2, 3)), second_order(10, "periodic", (0.5, 1)), True),
        (run_of(8, 10, "periodic", (2, 3)), second_order(11, "unsettled", (0.5, 1)), None),
        (run_of(8, 10, "unsettled", (0.5, 1)), second_order(11, "unsettled", (0.5, 1)), False),
        (run_of(8, 10), second_order(10, "unsettled", (0.5, 1)), True),
        (run_of(8, 10), [run_of(16, 12), run_of(32, 9), run_of(64, 10)], None),
        (run_of(8, 10), [run_of(16, 8, "periodic", (0.5, 1)), *second_order(10)[1:]], True),
        (
            run_of(8, 10),
            [{"resolution": 16, "folder": "", "error": "x"}, *second_order(10)[1:]],
            None,
        ),
    ],
)
def test_the_verdict_is_no_surer_than_the_runs_allow(own, runs, agree):
    summary = agreement.judged(own, {"other": runs})
    assert summary["agree"] is agree
    opening = {True: "The methods agree", False: "The methods DISAGREE", None: "The runs cannot"}
    assert comparison.verdict(typed(summary | {"study": comparison.STUDY})).startswith(
        opening[agree]
    )
