"""A program written against commit 66da777, which uses every name that was public then.

It passes with that commit, and must pass with every later one, unchanged. It writes into the
current folder.
"""

import contextlib
import io
import math
import runpy
import sys
import tomllib
from pathlib import Path

import fem_convect
from fem_convect import Case, CaseError, Result, SolveError, __version__, load, open_result, run

HERE = Path(__file__).parent
BUILT_IN = """
annulus blankenbach-1a blankenbach-1b blankenbach-1c blankenbach-2a blankenbach-2b busse-1a busse-1b
busse-1c busse-2 busse-rolls case1 case2 case3 case4 case5a case5b case5b-branches case5b-initial
morra morra-free-slip morra-no-slip shell-cubic shell-tetrahedral
"""
SMALL = {"mesh.resolution": 4}
SHORT = SMALL | {"study.kind": "transient", "study.end_time": 0.004, "time.step": 0.001}


def command(*words):
    """The exit status and output of `python -m fem_convect`."""
    before, sys.argv = sys.argv, ["fem-convect", *map(str, words)]
    output = io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            runpy.run_module("fem_convect", run_name="__main__")
    except SystemExit as ending:
        return ending.code or 0, output.getvalue()
    finally:
        sys.argv = before
    return 0, output.getvalue()


def raises(kind, action):
    try:
        action()
    except kind:
        return True
    return False


def names():
    public = {"Case", "CaseError", "Result", "SolveError", "__version__", "load", "open_result"}
    assert public | {"run"} <= set(fem_convect.__all__) & set(dir(fem_convect))
    assert issubclass(CaseError, ValueError)
    assert issubclass(SolveError, RuntimeError)
    assert command("--version") == (0, f"fem-convect {__version__}\n")


def cases():
    case = load(case="case4", settings={"viscosity.yield_stress": 2})
    assert isinstance(case, Case)
    assert (case.name, case["viscosity.yield_stress"], case["domain.size.0"]) == ("case4", 2, 1)
    assert case.with_settings(settings={"time.tolerance": None})["time.tolerance"] == 1e-6
    assert tomllib.loads(case.to_toml())["physics"]["rayleigh"] == 100
    assert "case4" in repr(case)
    assert "[physics]" in case._repr_markdown_()
    assert raises(KeyError, lambda: case["physics.nothing"])
    assert raises(CaseError, lambda: load("case4", {"physics.rayleigh": -1}))


def keys():
    """Each table of settings.toml is a case, whose values must come back as they were given."""
    Path("square.msh").write_bytes((HERE / "stored" / "square.msh").read_bytes())
    Path("empty.toml").write_text("")
    for name, settings in tomllib.loads((HERE / "settings.toml").read_text("utf-8")).items():
        Path("all.toml").write_text(load("empty.toml", settings).to_toml(), "utf-8")
        written = tomllib.loads(load("all.toml").to_toml())
        for key, value in settings.items():
            table, entry = key.split(".")
            expected = str(Path(value).resolve()) if key == "domain.file" else value
            assert written[table][entry] == expected, (name, key)
    Path("child.toml").write_text('format_version = 1\nbase = "case1"\ndescription = "mine"')
    assert load(Path("child.toml"))["viscosity.temperature_contrast"] == 1e5


def defaults():
    """The release wrote every setting of stored/steady.toml, given or not, into its result."""
    now = tomllib.loads(load(HERE / "stored" / "steady.toml").to_toml())
    then = open_result(HERE / "stored" / "steady").settings
    for table in set(then) - {"format_version"}:
        assert {key: now[table][key] for key in then[table]} == then[table], table


def one_state():
    case = load("blankenbach-1a", SMALL)
    result = run(case=case, output=Path("steady"), resume=False, overwrite=True, quiet=True)
    assert isinstance(result, Result)
    assert (result.regime, result.folder) == ("steady", Path("steady").resolve())
    assert math.isclose(result.diagnostics["nusselt_top"], 4.884, rel_tol=0.05)
    assert result.summary == open_result(folder="steady").summary
    assert result.settings["mesh"]["resolution"] == load(result.folder)["mesh.resolution"] == 4
    assert result.table(name="profiles")["height"][-1] == 1
    assert result.mesh(name="fields")["temperature"].max() == 1
    assert result.figure(name="fields").axes
    for text in (str(result), repr(result), result._repr_html_()):
        assert "steady" in text.lower()
    assert raises(AttributeError, lambda: result.points)
    assert raises(CaseError, lambda: open_result("nowhere"))
    assert raises(CaseError, lambda: run(case.with_settings(SHORT), "steady", quiet=True))


def in_time():
    case = load("blankenbach-1a", SHORT | {"time.snapshot_interval": 0.004})
    result = run(case, quiet=True)
    assert result.folder == Path("results/blankenbach-1a").resolve()
    assert list(result.snapshot_times) == [0, 0.004]
    assert (result.snapshot(index=1)["temperature"] == result.mesh()["temperature"]).all()
    assert result.animate(path="run.gif").read_bytes().startswith(b"GIF")
    assert result.figure("timeseries").axes
    longer = run(case.with_settings({"study.end_time": 0.006}), resume=True, quiet=True)
    assert longer.table("timeseries")["time"][-1] == 0.006


def own_law():
    def uniform(temperature, depth, strain_rate, value):
        return value

    sweep = {"study.kind": "sweep", "study.parameters": {"viscosity.parameters.value": [1, 2]}}
    case = load("blankenbach-1a", SHORT).with_viscosity(law=uniform, value=1.0)
    result = run(case.with_settings(sweep), "sweep", quiet=True)
    thin, thick = (point.table("timeseries")["rms_velocity"][0] for point in result.points)
    assert math.isclose(thin, 2 * thick, rel_tol=1e-6)
    assert list(result.table("sweep")["viscosity.parameters.value"]) == [1, 2]
    assert result.figure().axes
    assert result.report() == result.folder / "report.html"
    assert command("report", "sweep") == (0, "sweep/report.html\n")


def failure():
    hopeless = {"solver.max_iterations": 1, "physics.rayleigh": 1e9, "initial.amplitude": 0.3}
    case = load("blankenbach-1a", SHORT | hopeless)
    assert raises(SolveError, lambda: run(case, "failed", quiet=True))
    assert Path("failed/failure.txt").read_text()


def command_line():
    assert command("--help")[0] == 0
    assert set(BUILT_IN.split()) <= set(command("list")[1].split())
    flags = ["--resolution", 4, "--degree", 2, "--set", "study.kind=transient"]
    flags += ["--set", "study.end_time=0.002", "--set", "time.step=0.001"]
    assert tomllib.loads(command("show", "blankenbach-1a", *flags)[1])["time"]["step"] == 0.001
    for flag in ("--overwrite", "--resume"):
        assert command("blankenbach-1a", *flags, "--output", "out", flag)[0] == 0
    assert open_result("out").summary["time"] == 0.002
    assert command("no-such-case")[0] == 2
    assert command("validate", "blankenbach-1a", "--quick", "--output", "v", "--resume")[0] == 0


PARTS = [names, cases, keys, defaults, one_state, in_time, own_law, failure, command_line]

if __name__ == "__main__":
    for part in PARTS:
        part()
        print(part.__name__, "passed")
