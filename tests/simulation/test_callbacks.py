"""Callbacks: their times, their stops, their edits and their exceptions, on one rank and two."""

import json
import subprocess
import sys

import numpy as np
import pytest
from building import mpirun, plain, solve

import fem_convect as fc

SHORT = {"study.kind": "transient", "study.end_time": 0.03, "mesh.resolution": 6}
SHORT |= {"initial.amplitude": 0.2}


def noting(times):
    return lambda sim: times.append(sim.time)


def test_each_is_called_at_exactly_its_times_and_not_on_the_second_mesh(tmp_path):
    regular, listed, each = [], [], []
    callbacks = [fc.Callback(noting(regular), every=0.01), fc.Callback(noting(each))]
    callbacks.append(fc.Callback(noting(listed), at=np.array([0.025, 0.01, 1e-9])))
    result = solve(plain(SHORT), tmp_path, callbacks=callbacks)
    assert (regular, listed) == ([0, 0.01, 0.02, 0.03], [1e-9, 0.01, 0.025])
    assert each == result.table("timeseries")["time"][1:].tolist()
    assert result.summary["errors"]["nusselt_top"] > 0
    assert "edited" not in result.summary


def test_a_stop_ends_the_run_there_and_it_can_be_resumed(tmp_path):
    stop = fc.Callback(lambda sim: sim.stop(), at=0.01)
    stopped = solve(plain(SHORT), tmp_path / "stopped", callbacks=[stop]).summary
    short = solve(plain(SHORT | {"study.end_time": 0.01}), tmp_path / "short").summary
    assert stopped["time"] == stopped["stopped_at"] == 0.01
    assert stopped["errors"] == pytest.approx(short["errors"])
    assert solve(plain(SHORT), tmp_path / "stopped", resume=True).summary["time"] == 0.03


def test_a_run_with_no_end_time_waits_for_an_update_and_settles_in_the_new_model(tmp_path):
    """At Ra 100 conduction is steady. With heating H, the top then loses 1 + H/2."""
    settings = {"physics.rayleigh": 100, "mesh.resolution": 4}
    heat = fc.Callback(lambda sim: sim.update({"physics.internal_heating": 3}), at=5)
    result = solve(plain(settings), tmp_path, callbacks=[heat])
    assert result.regime == "steady"
    assert result.diagnostics["nusselt_top"] == pytest.approx(
        2.5, abs=result.summary["errors"]["nusselt_top"]
    )
    assert result.summary["edited"]["errors_not_estimated"] == []


@pytest.mark.parametrize("error", [KeyError("mine"), OSError(28, "mine"), fc.SolveError("mine")])
def test_an_exception_comes_through_as_itself_and_the_run_resumes(error, tmp_path):
    def fail(sim):
        sim.set("temperature", 0.1)
        raise error

    case = plain(SHORT | {"time.checkpoint_interval": 1e-9, "study.mesh_error": False})
    with pytest.raises(type(error)) as raised:
        solve(case, tmp_path, callbacks=[fc.Callback(fail, at=0.002)])
    assert raised.value is error
    assert (raised.traceback[-1].name, error.__context__) == ("fail", None)
    sim = fc.Simulation(case, tmp_path, resume=True)
    assert 0.001 < sim.time < 0.002
    assert sim.diagnostics["mean_temperature"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("settings", "callbacks", "message"),
    [
        ({}, lambda: [print], "must be a list"),
        ({}, lambda: [fc.Callback(None)], "needs a function"),
        ({}, lambda: [fc.Callback(print, every=0)], "above 0"),
        ({}, lambda: [fc.Callback(print, every="soon")], "must be a time"),
        (SHORT, lambda: [fc.Callback(print, at=1)], "after study.end_time"),
        (SHORT, lambda: [fc.Callback(lambda sim: sim.step())], "cannot step"),
        ({"study.kind": "onset"}, lambda: [fc.Callback(print)], "study.kind"),
        ({"solver.method": "stream-function"}, lambda: [fc.Callback(print)], "finite elements"),
    ],
)
def test_a_bad_callback_is_named(settings, callbacks, message, tmp_path):
    with pytest.raises(fc.CaseError, match=message):
        solve(plain(settings), tmp_path, callbacks=callbacks())


ON_RANKS = """
import json, sys
import fem_convect as fc
from building import plain

class Mine(Exception):
    def __init__(self, first, second):
        super().__init__(first + second)

folder, case = sys.argv[1], plain(json.loads(sys.argv[2]))
sim = fc.Simulation(case, folder + "/loop")
comm, found = sim.comm, {"nodes": len(sim.points("temperature"))}
sim.step()
sim.advance(0.002)
found["before"] = sim.diagnostics["rms_velocity"]
sim.set("temperature", sim.get("temperature") + 0.3 * sim.points("temperature")[:, 0])
sim.set("dense", "x < 0.5")
sim.update({"physics.rayleigh": 2e4})
found["after"] = sim.diagnostics["rms_velocity"]
sim.advance(0.0025)
found["viscosity"] = sim.evaluate("viscosity * T", [[0.1, 0.9], [0.9, 0.1]][: 2 - comm.rank])[0]
found["speed"] = sim.finish().summary["final"]["rms_velocity"]

def fail(sim):
    if comm.rank == comm.size - 1:
        raise Mine("on ", "one rank")
    sim.evaluate("T", [[0.5, 0.5]])

try:
    fc.run(case, folder + "/failed", callbacks=[fc.Callback(fail, at=1e-5)], quiet=True)
except Mine as error:
    found["error"] = str(error)
stop = fc.Callback(lambda sim: comm.rank == comm.size - 1 and sim.stop(), at=1e-5)
found["stop"] = fc.run(case, folder + "/stop", callbacks=[stop], quiet=True).summary["time"]
found = comm.gather(found)
if comm.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.long
def test_two_ranks_edit_read_stop_and_fail_as_one_does(tmp_path, monkeypatch, request):
    settings = SHORT | {"composition.dense": {"initial": "y < 0.25"}, "study.mesh_error": False}
    monkeypatch.chdir(request.config.rootpath / "tests")
    found = []
    for launcher in ([], mpirun(2)):
        words = [sys.executable, "-c", ON_RANKS, tmp_path / str(len(found)), json.dumps(settings)]
        done = subprocess.run([*launcher, *words], capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        found.append(json.loads(done.stdout))
    (alone,), pair = found
    assert 0 < pair[0]["nodes"] == alone["nodes"] - pair[1]["nodes"] < alone["nodes"]
    for each in (alone, *pair):
        assert (each["error"], each["stop"]) == ("on one rank", 1e-5)
        for name in ("before", "after", "speed", "viscosity"):
            assert each[name] == pytest.approx(alone[name], rel=1e-4)
