"""Parameter files as cases: their results against closed forms, their refusals, their import."""

import math
import re

import numpy as np
import pytest
from building import cli, summary_of
from parameter_files import (
    BOX,
    FIELDS,
    FLOW,
    HELD,
    MADE_OF,
    OUTPUT,
    PLASTIC,
    SIMPLE,
    SLIPPING,
    START,
    WAVE,
    YEAR,
    last_row,
    loaded,
    written,
)

import fem_convect
from fem_convect import CaseError
from fem_convect.cli import main

#: The rms speed of the wave in m/yr: its greatest is ρ α g ΔT L² / (4 π² η).
WAVE_SPEED = 3000 * 2e-5 * 10 * 50 * 1e12 / (4 * math.pi**2 * 1e21) / math.sqrt(2) * YEAR
UNIFORM = {f"{START}/Function/Function expression": 1000}
DRIVEN = f"{FLOW}/Prescribed velocity boundary indicators"
#: Pure shear at 1e-8 a year, of rock that yields.
SQUEEZED = UNIFORM | {
    SLIPPING: None,
    DRIVEN: "left x: function, right x: function, bottom y: function, top y: function",
    f"{FLOW}/Function/Function expression": "1e-8 * x; -1e-8 * y",
    "Material model/Model name": "visco plastic",
}
CONDUCTING = {
    f"{HELD}/Fixed temperature boundary indicators": "bottom, top",
    f"{HELD}/List of model names": "box",
    f"{HELD}/Box/Bottom temperature": 1300,
    f"{HELD}/Box/Top temperature": 300,
    f"{START}/Function/Function expression": "1300 - z / 1000",
}


def test_a_wave_of_temperature_drives_its_exact_flow(tmp_path):
    row = last_row(tmp_path, {OUTPUT: "velocity statistics, material statistics"})
    assert row["RMS velocity (m/year)"] == pytest.approx(WAVE_SPEED, rel=5e-4)
    assert row["Total mass (kg)"] == pytest.approx(3000 * (1 - 2e-5 * (1000 - 293)) * 1e12)


def test_heat_flows_outward_and_pressure_bears_the_whole_weight(tmp_path):
    wanted = "heat flux statistics, boundary pressures"
    row = last_row(tmp_path, CONDUCTING | {OUTPUT: wanted, "Surface pressure": 1e5})
    flows = [value for name, value in row.items() if name.startswith("Outward heat flux")]
    assert flows == pytest.approx([0, 0, -4700, 4700], abs=1e-3)
    assert 'Outward heat flux through boundary with indicator 2 ("bottom") (W)' in row
    weight = 3000 * (1 - 2e-5 * (800 - 293)) * 10 * 1e6
    assert row["Pressure at bottom (Pa)"] == pytest.approx(1e5 + weight, rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("formulation", ["custom", "Boussinesq approximation"])
def test_the_heat_equation_has_the_density_that_the_formulation_chooses(tmp_path, formulation):
    changes = UNIFORM | {
        "End time": 1e7,
        "Adiabatic surface temperature": 500,
        "Formulation/Formulation": formulation,
        f"{SIMPLE}/Reference temperature": 0,
        f"{SIMPLE}/Thermal expansion coefficient": 2e-4,
        "Heating model/List of model names": "compositional heating",
        "Heating model/Compositional heating/Compositional heating values": 3e-6,
    }
    rise = 3e-6 * 1e7 * YEAR / (3000 * 1250)
    # With the real density, T − α T² / 2 rises by that much.
    real = (1 - math.sqrt(1 - 4e-4 * (1000 - 100 + rise))) / 2e-4
    row = last_row(tmp_path, changes, **{"mesh.resolution": 2})
    expected = real if formulation == "custom" else 1000 + rise / 0.9
    assert row["Average temperature (K)"] == pytest.approx(expected, rel=1e-5)
    assert row["Time (years)"] == pytest.approx(1e7, rel=1e-12)


@pytest.mark.long
def test_a_boundary_in_no_list_has_no_traction_at_all(tmp_path):
    changes = UNIFORM | {
        SLIPPING: None,
        f"{FLOW}/Zero velocity boundary indicators": "left, right",
        DRIVEN: "top x: zero velocity, bottom x: zero velocity",
        f"{SIMPLE}/Thermal expansion coefficient": 0,
        OUTPUT: "mass flux statistics",
    }
    flow = last_row(tmp_path, changes)[
        'Outward mass flux through boundary with indicator 2 ("bottom") (kg/yr)'
    ]
    assert flow == pytest.approx(3000 * 3000 * 10 * 1e18 / (12 * 1e21) * YEAR)  # Poiseuille's


@pytest.mark.long
def test_rocks_that_overlap_are_scaled_to_fit_and_creep_by_their_own_laws(tmp_path):
    changes = SQUEEZED | {
        f"{FIELDS}/Number of fields": 2,
        f"{FIELDS}/Names of fields": "crust, density",
        f"{MADE_OF}/List of model names": "function",
        f"{MADE_OF}/Function/Function expression": "1.5; 0.25",
        f"{PLASTIC}/Densities": "background: 0, density: 2000, crust: 3000",
        f"{PLASTIC}/Thermal expansivities": 0,
        f"{PLASTIC}/Viscous flow law": "dislocation",
        f"{PLASTIC}/Prefactors for dislocation creep": "1, 1e-16, 1e-13",
        f"{PLASTIC}/Activation volumes for dislocation creep": "all: 0",
        OUTPUT: "material statistics, composition statistics",
    }
    row = last_row(tmp_path, changes, **{"mesh.resolution": 2})
    creep = 0.5 * (1e-8 / YEAR) ** (1 / 3.5 - 1) * math.exp(530e3 / (3.5 * 8.3144621 * 1000))
    fluidity = 0.8 * 1e-16 ** (1 / 3.5) + 0.2 * 1e-13 ** (1 / 3.5)
    assert row["Average viscosity (Pa s)"] == pytest.approx(creep / fluidity, rel=1e-5)
    assert row["Average density (kg/m^3)"] == pytest.approx(2800)
    assert row["Global mass for composition crust"] == pytest.approx(1.5e12)


@pytest.mark.long
def test_end_step_is_the_distance_of_so_many_steps_unless_an_end_time_is_set(tmp_path):
    changes = UNIFORM | {
        "End time": None,
        "CFL number": 0.5,
        "Termination criteria/Termination criteria": "end step",
        "Termination criteria/End step": 3,
        SLIPPING: "left, right",
        DRIVEN: "top: function, bottom: function",
        f"{FLOW}/Function/Function expression": "0; 0.1",
    }
    step = 0.5 * 250e3 / 2 / 0.1  # over half a node spacing of four cells
    assert last_row(tmp_path, changes)["Time (years)"] == pytest.approx(3 * step)
    assert "stopped_at" not in summary_of(tmp_path / "out")
    later = {"study.end_time": "5e6 Gregorian yr"}
    assert last_row(tmp_path, changes, **later)["Time (years)"] == pytest.approx(5e6)


def test_the_viscosity_of_a_simple_model_is_the_scale_that_a_study_can_vary(tmp_path):
    case = loaded(tmp_path, {f"{SIMPLE}/Thermal viscosity exponent": 0.1})
    assert case["units.viscosity"] == 1e21
    stiffer = case.with_settings({"units.viscosity": 2e21})
    assert stiffer["viscosity.formula"] == case["viscosity.formula"]


def test_all_that_is_missing_is_named_with_its_line(tmp_path):
    changes = SQUEEZED | {
        f"{PLASTIC}/Include Peierls creep": "true",
        "Heating model/List of model names": "tidal heating",
        "Melt settings/Include melt transport": "true",
        "Nullspace removal/Remove nullspace": "net rotation",
        f"{PLASTIC}/Colour": "green",
    }
    with pytest.raises(CaseError) as refusal:
        loaded(tmp_path, changes)
    lines = (tmp_path / "model.prm").read_text().splitlines()
    found = re.findall(r"model.prm, line (\d+): ", str(refusal.value))
    named = {lines[int(number) - 1].removeprefix("set ").split(" =")[0] for number in found}
    assert named == {key.rpartition("/")[2] for key in changes if key not in SQUEEZED}


def test_a_misspelt_switch_is_not_passed_over_with_the_parameters_that_it_would_turn_on(tmp_path):
    loaded(tmp_path, SQUEEZED | {f"{PLASTIC}/Peierls stresses": 1e9})
    with pytest.raises(CaseError, match='Did you mean "Include Peierls creep"'):
        loaded(tmp_path, SQUEEZED | {f"{PLASTIC}/Include Peierls creeep": "true"})


def test_what_has_no_effect_is_passed_over_and_what_is_numerical_is_listed(tmp_path, capsys):
    expected = loaded(tmp_path, {}).to_toml()
    changes = {
        f"{BOX}/Z extent": 5,
        f"{PLASTIC}/Include Peierls creep": "true",
        f"{HELD}/Box/Top temperature": 5,
        "Solver parameters/Temperature solver tolerance": 1e-8,
        "CFL number": 0.3,
    }
    assert loaded(tmp_path, changes).to_toml() == expected
    assert main(["import", str(tmp_path / "model.prm")]) == 0
    assert "our own methods: CFL number, Solver parameters.\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    "changes",
    [
        CONDUCTING | {"End time": 1e8, OUTPUT: "visualization, heat flux statistics, particles"},
        SQUEEZED | {f"{PLASTIC}/Cohesions": 2e7, f"{PLASTIC}/Angles of internal friction": 30},
        {
            "Geometry model/Model name": "spherical shell",
            "Gravity model/Model name": "radial linear",
            f"{START}/List of model names": "adiabatic, harmonic perturbation",
            "Heating model/List of model names": "adiabatic heating, shear heating",
            "Adiabatic surface temperature": 1600,
            SLIPPING: "inner, outer",
        },
    ],
)
def test_the_import_is_the_same_case(tmp_path, capsys, changes):
    case = loaded(tmp_path, changes)
    assert main(["import", str(tmp_path / "model.prm")]) == 0
    (tmp_path / "model.toml").write_text(text := capsys.readouterr().out)
    assert fem_convect.load(tmp_path / "model.toml").to_toml() == case.to_toml()
    assert len(text.splitlines()) < 70


@pytest.mark.long
def test_a_parameter_file_is_the_base_of_a_sweep_and_of_an_onset(tmp_path):
    base = 'base = "model.prm"\nmesh.resolution = 8\n[study]\n'
    written(tmp_path, WAVE)
    sweep = 'kind = "sweep"\nparameters = { "units.viscosity" = [1e21, 2e21] }\nmesh_error = false'
    (tmp_path / "sweep.toml").write_text(base + sweep)
    fem_convect.run(tmp_path / "sweep.toml", tmp_path / "sweep", quiet=True)
    row = summary_of(tmp_path / "sweep/points/0001")["aspect"]
    assert row["RMS velocity (m/year)"] == pytest.approx(WAVE_SPEED / 2, rel=5e-4)
    written(tmp_path, WAVE | CONDUCTING | {"Formulation/Formulation": "Boussinesq approximation"})
    (tmp_path / "onset.toml").write_text(base + 'kind = "onset"')
    summary = fem_convect.run(tmp_path / "onset.toml", tmp_path / "onset", quiet=True).summary
    kappa = 4.7 / (3000 * (1 + 2e-5 * 293) * 1250)  # with the density on the adiabat, at 0 K
    critical = 3000 * 2e-5 * 10 * 1000 * 1e18 / (kappa * 8 * math.pi**4)
    assert summary["critical_value"] == pytest.approx(critical, rel=1e-3)


@pytest.mark.long
def test_statistics_have_a_row_for_each_step_through_a_resume_on_two_ranks(tmp_path):
    changes = {
        "Start time": 1e6,
        "End time": 3e6,
        OUTPUT: "velocity statistics, mass flux statistics, visualization",
        "Postprocess/Visualization/Time between graphical output": 1e6,
    }
    written(tmp_path, WAVE | changes)
    words = ["model.prm", "--resolution", "6", "--set", "solver.ranks=all"]
    assert cli(*words, cwd=tmp_path).returncode == 0
    later = ["--resume", "--set", "study.end_time=4e6 Gregorian yr"]
    assert cli(*words, *later, ranks=2, cwd=tmp_path).returncode == 0
    folder = tmp_path / "results/model"
    steps, times, sizes = np.loadtxt(folder / "statistics", usecols=(0, 1, 2)).T
    assert steps.tolist() == [*range(len(steps))]
    assert times[[0, -1]] == pytest.approx([1e6, 5e6])
    assert sizes[1:] == pytest.approx(np.diff(times), abs=1e-3)
    assert (folder / "statistics").read_text().splitlines()[10] == "# 11: RMS velocity (m/year)"
    assert len([*folder.glob("snapshots/0*.h5")]) == 5


@pytest.mark.long
def test_a_fast_boundary_does_not_stir_the_conductive_state(tmp_path):
    changes = CONDUCTING | {
        SLIPPING: "left, right, bottom",
        DRIVEN: "top: function",
        f"{FLOW}/Function/Function expression": "sin(pi * x / 1e6); 0",
        "Heating model/List of model names": "constant heating",
        "Heating model/Constant heating/Radiogenic heating rate": 1e-12,
    }
    row = last_row(tmp_path, changes, **{"initial.temperature": "conductive"})
    assert row["Average temperature (K)"] == pytest.approx(800)


@pytest.mark.long
def test_particles_go_on_through_a_jump_of_a_given_flow(tmp_path):
    changes = UNIFORM | {
        "End time": 2e6,
        "Nonlinear solver scheme": "single Advection, no Stokes",
        "Prescribed Stokes solution/Model name": "function",
        "Prescribed Stokes solution/Velocity function/Function expression": ".1 + (t<1e6)/10; 0",
        f"{FIELDS}/Number of fields": 1,
        f"{MADE_OF}/List of model names": "function",
        f"{MADE_OF}/Function/Function expression": "x < 2.5e5",
        OUTPUT: "composition statistics",
    }
    assert last_row(tmp_path, changes)["Global mass for composition C_1"] == pytest.approx(
        (2.5e5 + 3e5) * 1e6, rel=1e-2
    )
