"""Formulas, scales, jobs and names that are refused at once, by `show` as by a run."""

import io
import subprocess
import sys

import pytest
from building import plain, solve

from fem_convect import CaseError, load
from fem_convect.case import formula, settings_of
from fem_convect.case.case import check_runnable
from fem_convect.cli import main
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model import sizing

BRIEF = {"mesh.resolution": 3, "study.kind": "transient", "study.end_time": 2e-4}
BRIEF |= {"time.step": 1e-4, "study.mesh_error": False}


def test_a_long_sum_or_product_has_the_value_that_it_is_written_for():
    total = "1" + "".join(f" {'+--'[i % 3]} {i} * x" for i in range(100))
    expected = 1 + 0.5 * sum(i if i % 3 == 0 else -i for i in range(100))
    assert formula.evaluate(total, {"x": 0.5}) == expected
    product = "x" + "".join(f" * {i + 1} / {i}" for i in range(1, 100))
    assert formula.evaluate(product, {"x": 0.5}) == pytest.approx(50)


@pytest.mark.long
def test_a_sum_of_many_terms_is_solved(tmp_path):
    long, short = (
        solve(plain(BRIEF | {"material.viscosity": text}), tmp_path / str(len(text))).diagnostics
        for text in ("1" + "+x" * 200, "1 + 200 * x")
    )
    assert long["rms_velocity"] == pytest.approx(short["rms_velocity"], rel=1e-9)


@pytest.mark.long
def test_the_deepest_formula_that_is_allowed_is_solved(tmp_path):
    count = formula.MAX_DEPTH - 1
    deep = {"material.conductivity": "2 + " + "sin(" * count + "x" + ")" * count}
    found = solve(plain(BRIEF | deep | {"mesh.stabilisation": "supg"}), tmp_path).diagnostics
    assert 2 < found["heat_flux_top"] < 2.3  # n sines of x ≤ 1 stay below √(3/n)


@pytest.mark.parametrize(
    ("key", "text", "words"),
    [
        ("viscosity.formula", "9^9^9^9^9", "no finite value"),
        ("viscosity.formula", "exp(-T)*1/0", "divides by zero"),
        ("material.viscosity", "min(2,9^9^9^9^9)", "no finite value"),
        ("material.viscosity", "min(2, 1 / (0 * x))", "divides by zero"),
        ("material.heating", "x * exp(1000)", "too large"),
        ("heat.bottom", "1/0", "divides by zero"),
        ("viscosity.formula", "2 + " + "tanh(" * 30 + "T" + ")" * 30, "too deeply nested"),
        ("material.viscosity", "1 + (" + "<".join("x" * 400) + ")", "too deeply nested"),
        ("initial.temperature", "(" * 500 + "x" + ")" * 500, "too deeply nested"),
        ("material.viscosity", "1" + "+x" * 5000, "10000 characters"),
    ],
    ids=lambda each: each[:20],
)
def test_a_formula_past_a_limit_is_refused_by_its_key(key, text, words):
    with pytest.raises(CaseError, match=f"{key} .*{words}"):
        plain({key: text})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["material.viscosity=x-0.7"], "must be above 0"),
        (["heat.top=log(x)"], "not finite"),
        (["initial.temperature=1/x"], "not finite"),
        (["boundaries.top={velocity=[0,1]}"], "net inflow"),
        (["heat.top=insulating", "heat.bottom.flux=1"], "no state lasts"),
        (["mesh.resolution=20000"], "GiB of memory"),
        (["study.kind=convergence", "study.resolutions=[4,8,20000]"], "GiB of memory"),
        (["study.kind=sweep", 'study.parameters={"mesh.resolution"=[4,20000]}'], "GiB of memory"),
        (["viscosity.formula=1e15", "physics.rayleigh=1e19"], "1e+15 times its scale"),
        (["material.viscosity=1e-15*(1+x)"], "2e-15 times its scale"),
        (["material.conductivity=1e-5"], "1e-05 times its scale"),
        (["heat.bottom=1e-8", "physics.rayleigh=1e12"], "1e-08 times the scale"),
    ],
)
def test_show_refuses_what_a_run_does(settings, words, tmp_path, capsys):
    (path := tmp_path / "box.toml").write_text("")
    arguments = [str(path), *(word for each in settings for word in ("--set", each))]
    assert main(["show", *arguments]) == 2
    shown = capsys.readouterr().err
    assert main([*arguments, "--output", str(tmp_path / "result")]) == 2
    assert words in shown
    assert words in capsys.readouterr().err


def test_show_refuses_a_job_of_another_method_that_is_too_large(capsys):
    large = ["--resolution", "20000", "--set", "solver.method=voronoi"]
    assert main(["show", "blankenbach-1a", *large]) == 2
    assert "GiB of memory" in capsys.readouterr().err


def test_show_needs_no_dolfinx_for_a_plain_case():
    program = "import sys; from fem_convect.cli import main; main(['show', 'case4']); "
    program += "sys.exit(bool({'dolfinx', 'pint'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


def test_particles_count_toward_the_memory_of_a_job():
    """At 300 cells of degree 2, 16 between two nodes come to 9600² in a unit square."""

    def obstacle(particles):
        case = load("van-keken-1a", {"mesh.particles": particles})
        level = (geometry := geometry_of(case)).level(300, 2)
        return sizing.obstacle(geometry, level, "auto", 8 * sizing.GIB, 1, settings_of(case))

    assert not obstacle(1)
    assert "e+08 particles" in obstacle(16)


PROBE = {"quantity": "temperature", "at": [0.5, 0.5]}


@pytest.mark.parametrize(
    "name", ["nusselt_top", "period", "peak_time", "growth_rate", "regime", "period_Myr", "<b>"]
)
@pytest.mark.parametrize("table", ["probes", "ratios"])
def test_a_name_of_the_users_own_shadows_no_result(table, name):
    entry = PROBE if table == "probes" else {"between": ["a", "b"], "time": 1e-4}
    settings = BRIEF | {"diagnostics.probes": {"a": PROBE, "b": PROBE}}
    with pytest.raises(CaseError, match=f"diagnostics.{table} has '{name}'"):
        check_runnable(plain(settings | {f"diagnostics.{table}": {name: entry}}))


@pytest.mark.parametrize("name", ["x", "depth", "km", "T_si", "exp"])
def test_a_parameter_shadows_no_name_of_a_formula(name):
    with pytest.raises(CaseError, match="taken"):
        check_runnable(plain({"viscosity.formula": "1 + T", "viscosity.parameters": {name: 2}}))


@pytest.mark.long
def test_a_name_that_looks_like_markup_is_drawn_and_shown_as_text(tmp_path):
    name = "$x^$<b>"
    law = {"viscosity.formula": "1 + T", "viscosity.parameters": {name: 1}}
    sweep = {"study.kind": "sweep", "study.parameters": {f"viscosity.parameters.{name}": [1, 2]}}
    result = solve(plain(BRIEF | law | sweep), tmp_path)
    result.figure("sweep").savefig(image := io.StringIO(), format="svg")
    assert "$x^$" in image.getvalue()
    page = result.report().read_text()
    assert "$x^$&lt;b&gt;" in page
    assert name not in page
