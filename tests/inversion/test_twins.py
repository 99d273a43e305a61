"""Inversions recover what made their data, and go on after a stop or a failed solve."""

import numpy as np
import pytest
from twins import EVERY_FIELD, UNITS, inversion, model

import fem_convect as fc
from fem_convect.errors import SolveError
from fem_convect.inversion.forward_models import InstantModel

GUESSES = {"physics.rayleigh": 5e3, "viscosity.temperature_contrast": 3.0}
TRUTH = {"physics.rayleigh": 3e3, "viscosity.temperature_contrast": 10}


def twin(folder, case, guesses, fit, **more):
    truth = fc.run(case, folder / "truth", quiet=True)
    return fc.run(inversion(case, truth.folder, guesses, fit, **more), folder / "fit", quiet=True)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "fit"),
    [
        ("steady", ["nusselt_top", "surface_rms_velocity"]),
        ("transient", ["final_temperature", "surface_velocity"]),
        ("instantaneous", ["topography", "surface_velocity"]),
    ],
)
def test_two_settings_are_recovered_at_once(tmp_path, kind, fit):
    found = twin(tmp_path, model(kind), GUESSES, fit).summary["inversion"]
    assert found["values"] == pytest.approx(TRUTH, rel=0.01)
    assert found["converged"]


@pytest.mark.long
def test_four_layers_come_from_the_geoid_and_the_surface_velocities_in_si(tmp_path):
    layers = [2e23, 1e22, 3e22, 4e23]
    table = {"depth": [0, 300, 300, 700, 700, 1500, 1500, 2891], "depth_unit": "km"}
    waves = "+".join(f"cos({2 * n} * theta) * sin({n} * pi * depth + 1)" for n in (1, 2, 3))
    case = fc.load(
        {
            "units": UNITS,
            "domain": {"shape": "annulus", "wedge": 90},
            "physics": {"surface_temperature": "300 K"},
            "material": {"viscosity": table | {"values": np.repeat(layers, 2), "unit": "Pa s"}},
            "initial": {"temperature": f"(1800 + 100 * ({waves})) K"},
            "mesh": {"resolution": 10},
            "study": {"kind": "instantaneous", "mesh_error": False},
        }
    )
    guesses, fit = {"material.viscosity": "1e23 Pa s"}, ["geoid", "surface_velocity"]
    result = twin(tmp_path, case, guesses, fit, layers=["300 km", "700 km", "1500 km"])
    found = result.summary["inversion"]["dimensional"]
    assert [each["value"] for each in found.values()] == pytest.approx(layers, rel=0.01)
    assert "300 km to 700 km" in str(result)
    assert "is missing" not in result.report().read_text()
    # The geoid that is fitted is the one that the maps give, which are made in another way.
    rows, geoid = result.table("residuals"), fc.open_result(tmp_path / "truth").map("geoid")
    own = rows["data"] == "geoid"
    expected = geoid.at(longitude=np.degrees(np.arctan2(rows["y"][own], rows["x"][own])))
    assert rows["observed"][own] == pytest.approx(expected, abs=0.02 * np.abs(expected).max())


@pytest.mark.long
def test_a_blob_is_found_where_it_began(tmp_path):
    blob = "conductive + 0.2 * exp(-((x - 0.4)^2 + (y - 0.5)^2) / 0.05) * sin(pi * y)"
    case = model("transient", settings={"initial.temperature": blob, "initial.amplitude": 0})
    guesses = {"initial.temperature": "conductive"}
    result = twin(tmp_path, case, guesses, EVERY_FIELD[:2], iterations=25)
    mesh = result.mesh("initial")
    x, y = mesh.points.T[:2]
    truth = 0.2 * np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.05) * np.sin(np.pi * y)
    assert np.linalg.norm(mesh["temperature"] - (1 - y) - truth) < 0.1 * np.linalg.norm(truth)
    assert "is missing" not in result.report().read_text()


@pytest.mark.long
@pytest.mark.parametrize("key", ["viscosity.temperature_contrast", "initial.temperature"])
def test_a_failed_trial_shortens_the_step(tmp_path, monkeypatch, capsys, key):
    from fem_convect.inversion.misfit import Misfit

    case, solve, failed = model("instantaneous"), Misfit.__call__, []

    def fragile(self, x):
        if np.abs(x).max() > 2e-3 and len(failed) < 2:
            failed.append(np.linalg.norm(x))
            raise SolveError("Newton's method diverged")
        return solve(self, x)

    truth = fc.run(case, tmp_path / "truth", quiet=True)
    monkeypatch.setattr(Misfit, "__call__", fragile)
    guess = {"initial.temperature": "conductive + 0.5 * cos(pi * x) * y * (1 - y)"}.get(key, 3.0)
    sought = inversion(case, truth.folder, {key: guess}, ["surface_velocity"], iterations=12)
    misfits = fc.run(sought, tmp_path / "fit").summary["inversion"]["misfit"]
    assert failed[1] < failed[0] / 2
    assert misfits[-1] < 0.02 * misfits[0]
    assert "the step is shortened: Newton's method diverged" in capsys.readouterr().out


@pytest.mark.long
def test_a_killed_inversion_goes_on_from_its_last_iteration(tmp_path, monkeypatch):
    case, solve, calls = model("instantaneous"), InstantModel.solve, []

    def mortal(self, x):
        if len(calls) == 8:
            raise KeyError("killed")
        calls.append(x)
        return solve(self, x)

    truth = fc.run(case, tmp_path / "truth", quiet=True)
    sought = inversion(case, truth.folder, GUESSES, ["topography", "surface_velocity"])
    monkeypatch.setattr(InstantModel, "solve", mortal)
    with pytest.raises(KeyError):
        fc.run(sought, tmp_path / "fit", quiet=True)
    monkeypatch.undo()
    before = fc.open_result(tmp_path / "fit").table("inversion")["misfit"].tolist()
    found = fc.run(sought, tmp_path / "fit", resume=True, quiet=True).summary["inversion"]
    assert len(before) > 1
    assert found["misfit"][: len(before)] == before
    assert found["misfit"][len(before)] < before[-1]
    assert found["values"] == pytest.approx(TRUTH, rel=1e-4)
