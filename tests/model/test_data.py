"""Data in the equations, against exact solutions, and plates that drive a shell."""

import hashlib

import numpy as np
import pytest
from building import cli, model_of, summary_of
from data_files import MYR, earth, write_ascii, write_gpml

import fem_convect
from fem_convect import CaseError
from fem_convect.model.given_flows import given_flows, on_facets

AT_REST = {"physics.rayleigh": 0, "initial.amplitude": 0, "mesh.resolution": 4, "mesh.grading": 0}
SQUARE = {"axes": ["x", "y"], "coordinates": {"x": [0, 1], "y": [0, 1]}}


def flow_in(case):
    return fem_convect.Simulation(
        case.with_settings({"study.kind": "transient", "study.end_time": 1})
    )


@pytest.mark.long
def test_data_in_a_law_a_force_and_diagnostics_act_as_their_formula_does():
    def pull(up, weight):
        return 100 * weight * up

    def written(up, x, y):
        return 100 * (1 + 2 * x + 3 * x * y) * up

    def using(text):
        means = {"stiff": {"of": f"viscosity * {text}", "where": f"{text} > 2"}}
        return {"viscosity.formula": f"exp({text})", "diagnostics.means": means}

    plain = fem_convect.load(AT_REST)
    case = plain.with_data("weight", [[1, 1], [3, 6]], **SQUARE).with_settings(using("weight"))
    found = flow_in(case.with_force(pull).with_settings({"diagnostics.fields": ["weight"]}))
    exact = flow_in(plain.with_settings(using("(1 + 2 * x + 3 * x * y)")).with_force(written))
    assert exact.diagnostics["rms_velocity"] > 0.01
    for name in ("rms_velocity", "stiff"):
        assert found.diagnostics[name] == pytest.approx(exact.diagnostics[name], rel=1e-6)
    assert found.evaluate("weight", [[0.5, 0.2]]) == pytest.approx([2.3])


@pytest.mark.long
def test_a_rough_viscosity_stays_within_its_data():
    rough = 10.0 ** np.random.default_rng(0).choice([0, 4], (30, 30))
    case = fem_convect.load(AT_REST).with_data("rough", rough, **SQUARE)
    sim = flow_in(case.with_settings({"viscosity.formula": "rough"}))
    assert 0.99 < sim.get("viscosity").min() < sim.get("viscosity").max() < 1.01e4


@pytest.mark.long
def test_the_mesh_is_fitted_to_a_jump_of_data_as_to_that_of_a_formula(tmp_path):
    (path := tmp_path / "layers.txt").write_text("depth eta\n0 1\n0.23 1\n0.23 30\n1 30\n")
    case = fem_convect.load({"mesh.resolution": 8, "data.eta": path})
    laws = ("eta", "1 + 29 * (depth > 0.23)")
    found, exact = (flow_in(case.with_settings({"viscosity.formula": law})) for law in laws)
    assert found.diagnostics["rms_velocity"] == pytest.approx(exact.diagnostics["rms_velocity"])


@pytest.mark.long
def test_a_series_of_fluxes_brings_in_its_integral(tmp_path):
    for number, size in enumerate([0, 4, 2]):
        write_ascii(tmp_path / f"q{number}.txt", [[0, 1]], lambda x, s=size: 2 * s * x, "x q")
    data = {"q": {"file": tmp_path / "q%d.txt", "times": [0, 0.01, 0.03]}}
    heat = {"top": "insulating", "bottom": {"flux": "q"}}
    study = {"kind": "transient", "end_time": 0.03}
    case = fem_convect.load(
        {"data": data, "heat": heat, "study": study, "initial.temperature": "0"}
    )
    (sim := fem_convect.Simulation(case.with_settings(AT_REST))).advance(0.03)
    assert sim.diagnostics["mean_temperature"] == pytest.approx(0.02 + 0.06, rel=2e-3)


@pytest.mark.long
def test_rough_plates_on_a_coarse_shell_are_not_taken_for_an_inflow():
    coordinates = {"latitude": [-85, 85], "longitude": [0, 350]}
    rough = np.random.default_rng(1).normal(size=(18, 36, 2))
    case = earth("shell", {"mesh.resolution": 2}).with_data(
        "plates",
        rough,
        axes=["latitude", "longitude"],
        coordinates=coordinates,
        vector=["east", "north"],
        unit="cm/yr",
    )
    model = model_of(case.with_settings({"boundaries.top": {"velocity": "plates"}}), 2)
    entering, _, most = given_flows(
        model.case, model.grid, on_facets(model.grid, model.boundary_conditions.driven)
    )
    assert entering.sum() < 1e-12 * most.sum()


@pytest.mark.long
def test_plates_drive_a_shell_through_two_files_on_two_ranks_and_resume(tmp_path):
    for age, speed in ((10, 1), (0, 3)):
        write_gpml(tmp_path / f"v_{age}.gpml", speed * np.array([0.6, 0, 0.8]), age)
    settings = {
        "boundaries.top": {"velocity": "plates"},
        "material.expansivity": 0,
        "mesh.resolution": 2,
        "solver.ranks": "all",
        "time.step": "1 Myr",
        "study": {"kind": "transient", "end_time": "4 Myr", "mesh_error": False},
    }
    (path := tmp_path / "plates.toml").write_text(
        earth("shell", settings, plates=tmp_path / "v_%d.gpml").to_toml()
    )
    folder = tmp_path / "out"
    for more, speed in (([], 1.8), (["--resume", "--set", "study.end_time=10 Myr"], 3)):
        done = cli(path, "--output", folder, *more, ranks=2)
        assert done.returncode == 0, done.stderr
        # Over a core that slips freely, the whole shell turns with its plate.
        found = summary_of(folder)["diagnostics"]
        top, ratio = speed * 0.01 / (MYR / 1e6) * 2891e3 / 1e-6 * (2 / 3) ** 0.5, 3480 / 6371
        assert found["surface_rms_velocity"] == pytest.approx(top, rel=5e-3)
        whole = top * (0.6 * (1 - ratio**5) / (1 - ratio**3)) ** 0.5
        assert found["rms_velocity"] == pytest.approx(whole, rel=5e-3)
    last = tmp_path / "v_0.gpml"
    assert hashlib.sha256(last.read_bytes()).hexdigest() in (folder / "case.toml").read_text()
    write_gpml(last, [0, 0, 1])
    with pytest.raises(CaseError, match=r"data\.plates has files whose content has changed"):
        fem_convect.run(fem_convect.load(path, {"study.end_time": "10 Myr"}), folder, resume=True)
    last.unlink()
    assert fem_convect.open_result(folder).diagnostics["rms_velocity"] == found["rms_velocity"]
    assert fem_convect.load(folder)["data.plates.as_read.unit"] == "cm/yr"
