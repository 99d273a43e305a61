"""The sensitivities of a run with an end time, against separate runs and exact values."""

import numpy as np
import pytest
from building import plain, solve

import fem_convect
from fem_convect.errors import CaseError
from fem_convect.post import readers

TIMED = {"study.kind": "transient", "study.end_time": 0.01, "initial.amplitude": 0.1}
ASKED = {"study.sensitivities": True}
IN_SI = {
    "units.depth": 7e5,
    "units.density": 3300,
    "units.gravity": 10,
    "units.temperature_drop": 1300,
    "units.thermal_expansivity": 3e-5,
    "units.thermal_diffusivity": 1e-6,
    "units.viscosity": 4e22,
    "study.end_time": "200 Myr",
    "time.tolerance": 1e-7,
    "mesh.resolution": 8,
}


@pytest.mark.long
def test_they_are_the_differences_of_separate_runs_in_si(tmp_path):
    """A greater depth shortens the run's dimensionless time, and changes the unit of speed."""
    case = plain(TIMED | IN_SI)
    result = solve(case, tmp_path / "own", ASKED)
    summary, in_si = result.summary, result.summary["dimensional_sensitivities"]
    for key in ("units.depth", "initial.amplitude"):
        low, high = (
            solve(case, tmp_path / f"{key}{f}", {key: f * case[key], "study.mesh_error": False})
            for f in (0.995, 1.005)
        )
        for name, slopes in summary["sensitivities"].items():
            slope = (high.summary["final"][name] - low.summary["final"][name]) / (0.01 * case[key])
            assert slopes[key] == pytest.approx(slope, rel=2e-3, abs=1e-6 / case[key]), name
            assert summary["sensitivity_errors"][name][key] > 0
    exponents = (each["exponents"]["rms_velocity"]["units.depth"] for each in (summary, in_si))
    assert np.subtract(*exponents) == pytest.approx(1)
    assert result.figure("initial-sensitivity").axes


@pytest.mark.long
def test_conduction_has_the_derivatives_of_its_fourier_series(tmp_path):
    """⟨T⟩ at the end has the kernel Σ 4/(nπ) sin(nπz) exp(−n²π²t), over odd n."""
    settings = {"physics.rayleigh": 0, "study.end_time": 0.1, "mesh.resolution": 9}
    summary = solve(plain(TIMED | ASKED | settings), tmp_path).summary
    decay, key = np.exp(-0.1 * np.pi**2), "physics.internal_heating"
    slope, error = (
        summary[part]["mean_temperature"][key] for part in ("sensitivities", "sensitivity_errors")
    )
    assert abs(slope - (1 / 12 - 8 / np.pi**4 * decay)) < error < 0.02 * slope
    frame = readers.frame(tmp_path / "sensitivities.xdmf")
    exact = 4 / np.pi * decay * np.sin(np.pi * frame.points[:, 1])
    assert frame.fields["mean_temperature"] == pytest.approx(exact, abs=5e-3)
    assert not any("sensitivities" in text for text in summary["warnings"])


@pytest.mark.long
def test_an_instability_that_magnifies_every_change_is_warned_of(tmp_path):
    settings = {"initial.amplitude": 1e-5, "study.end_time": 0.05, "mesh.resolution": 5}
    summary = solve(plain(TIMED | ASKED | settings | {"study.mesh_error": False}), tmp_path).summary
    assert any("hold only for minute changes" in text for text in summary["warnings"])
    assert any("have no errors: study.mesh_error is false" in text for text in summary["warnings"])


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"composition.slab": {"initial": "x < 0.5"}}, "particles, which carry composition.slab"),
        (IN_SI | {"boundaries.top": "free-surface"}, "surface"),
        (IN_SI | {"viscosity.shear_modulus": "40 GPa"}, "elastic rock"),
        ({"solver.method": "paper"}, "paper"),
    ],
)
def test_what_the_adjoint_does_not_cover_is_refused_by_name(settings, named):
    with pytest.raises(CaseError, match=f"sensitivities.*{named}|{named}.*sensitivities"):
        fem_convect.load({}, TIMED | ASKED | settings)
