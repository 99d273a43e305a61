"""A stopped run with particles goes on as an unbroken one does."""

import pytest
from building import plain, solve, stop_once_after

from fem_convect.errors import Interrupted

DENSE = {"initial": "height < 0.2", "buoyancy": 0.3}
STIRRED = {"physics.rayleigh": 1e5, "composition.dense": DENSE, "mesh.resolution": 6}
STIRRED |= {"study.kind": "transient", "study.end_time": 0.012, "study.mesh_error": False}
STIRRED |= {"initial.amplitude": 0.1}
MODELS = {
    "a box": {},
    "curved cells": {"domain.shape": "annulus", "domain.wedge": 90, "mesh.cell": "triangle"},
    "three compositions": {
        "composition.crust": {"initial": "height > 0.8", "buoyancy": -0.2},
        "composition.salt": {"initial": "x", "diffusivity": 2, "rayleigh": 1e4},
    },
}


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
def test_a_resumed_run_repeats_an_unbroken_one_to_the_last_digit(model, tmp_path, monkeypatch):
    case = plain(STIRRED | MODELS[model])
    whole = solve(case, tmp_path / "whole").table("timeseries")
    stop_once_after(monkeypatch, 55)
    with pytest.raises(Interrupted):
        solve(case, tmp_path / "parts")
    parts = solve(case, tmp_path / "parts", resume=True).table("timeseries")
    assert len(whole["time"]) > 70
    for name in ("time", "rms_velocity", "nusselt_top", "mass_dense"):
        assert parts[name].tolist() == whole[name].tolist()
