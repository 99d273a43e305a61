"""Errors of fitted settings, data from [data], and what is refused."""

import numpy as np
import pytest
from twins import UNITS, inversion, model

import fem_convect as fc
from fem_convect.inversion.uncertainty import uncertainty

RAYLEIGH = {"physics.rayleigh": 4e3}


def test_the_errors_of_a_straight_line_are_the_textbook_ones():
    x, noise = np.linspace(0, 1, 30), np.random.default_rng(1).normal(0, 0.1, 30)
    line, expected = np.polyfit(x, noise, 1, cov=True)
    jacobian, left = np.column_stack([x, 1 + 0 * x]), np.polyval(line, x) - noise
    found = uncertainty(7 * jacobian, [7 * left], [None], np.full(30, 1e-9))
    assert found.covariance == pytest.approx(expected)
    assert not found.undetermined


@pytest.mark.long
def test_one_error_covers_the_truth_about_two_times_in_three(tmp_path):
    # The flow that T = A cos(πx) sin(πy) drives has u = −Ra A sin(πx) / 4π² along the top.
    settings = {"initial.temperature": "0.1 * cos(pi * x) * sin(pi * y)", "initial.amplitude": 0}
    case = model("instantaneous", law="constant", settings=settings | {"mesh.resolution": 6})
    x, random, deviations = np.linspace(0, 1, 31), np.random.default_rng(0), []
    shape = 0.1 * np.sin(np.pi * x) / (4 * np.pi**2)
    for draw in range(20):
        noisy = 3e3 * shape + random.normal(0, 0.5, len(x))
        given = case.with_data("plates", noisy, axes=["x"], coordinates={"x": x})
        known = {"surface_velocity": 0.5} if draw % 2 else {}
        sought = inversion(given, "plates", RAYLEIGH, ["surface_velocity"], uncertainties=known)
        found = fc.run(sought, tmp_path / str(draw), quiet=True).summary["inversion"]
        value, error = (found[entry]["physics.rayleigh"] for entry in ("values", "errors"))
        assert error == pytest.approx(0.5 / np.linalg.norm(shape), rel=0.02 if known else 0.4)
        deviations.append(abs(value - 3e3) / error)
    assert 10 <= np.count_nonzero(np.less(deviations, 1)) <= 17


@pytest.mark.long
def test_a_combination_that_the_data_cannot_feel_is_named(tmp_path):
    # Only the ratio of the Rayleigh number to the viscosity moves the rock.
    case = model(
        "instantaneous",
        law="constant",
        settings={"parameters.stiffness": 2.0, "material.viscosity": "stiffness"},
    )
    guesses = RAYLEIGH | {"parameters.stiffness": None}
    more = {"uncertainties": {"rms_velocity": "2%"}, "bounds": {"parameters.stiffness": [0.1, 10]}}
    result = fc.run(inversion(case, {"rms_velocity": 5}, guesses, **more), tmp_path, quiet=True)
    found = result.summary["inversion"]
    assert found["undetermined"] == [pytest.approx(dict.fromkeys(guesses, 1), abs=0.01)]
    assert found["errors"] == dict.fromkeys(guesses)
    assert "do not determine a change of physics.rayleigh, parameters.stiffness" in str(result)


@pytest.mark.long
def test_a_speed_in_si_gives_the_viscosity_with_the_same_relative_error(tmp_path):
    tables = {"units": UNITS, "mesh": {"resolution": 4}, "study": {"kind": "instantaneous"}}
    case = fc.load(tables)
    speed = fc.run(case, tmp_path / "truth", quiet=True).summary["dimensional"]
    observed = {"rms_velocity": f"{40 * speed['rms_velocity_cm_per_yr']} mm/yr"}
    more = {"uncertainties": {"rms_velocity": "5%"}}
    sought = inversion(case, observed, {"units.viscosity": None}, **more)
    found = fc.run(sought, tmp_path / "fit", quiet=True).summary["inversion"]
    assert found["values"]["units.viscosity"] == pytest.approx(1e23 / 4, rel=1e-3)
    assert found["errors"]["units.viscosity"] == pytest.approx(0.05 * 1e23 / 4, rel=1e-2)
    assert 0 < found["mesh_errors"]["units.viscosity"] < 1e21


@pytest.mark.long
def test_data_that_do_not_serve_are_refused(tmp_path):
    case, half = model("instantaneous"), np.linspace(0, 0.5, 9)
    short = case.with_data("plates", half, axes=["x"], coordinates={"x": half})
    truth = fc.run(case, tmp_path / "truth", quiet=True).folder
    wider = case.with_settings({"domain.size": [2, 1]})
    refused = {
        "does not cover the domain": inversion(short, "plates", RAYLEIGH, ["surface_velocity"]),
        "does not cover the model": inversion(wider, truth, RAYLEIGH, ["geoid"]),
        "no unknown affects it": inversion(case, truth, RAYLEIGH, ["final_temperature"]),
        "neither a result folder": inversion(case, "nowhere", RAYLEIGH, ["geoid"]),
        'Did you mean "geoid"': inversion(case, truth, RAYLEIGH, ["goeid"]),
        "smoothly": inversion(case, truth, {"mesh.grading": 0.2}, ["geoid"]),
    }
    for number, (message, sought) in enumerate(refused.items()):
        with pytest.raises(fc.CaseError, match=message):
            fc.run(sought, tmp_path / str(number), quiet=True)


@pytest.mark.parametrize(
    ("guesses", "more", "message"),
    [
        ({"physics.raleigh": None}, {}, "not a numeric setting"),
        ({"initial.temperature": None}, {}, "a steady state does not depend"),
        (RAYLEIGH, {"layers": [0.5]}, "would be ignored"),
        (RAYLEIGH, {"uncertainties": {"nusselt": 1}}, "which inversion.fit does not"),
        ({"material.viscosity": None}, {"layers": [660]}, "rising depths inside"),
    ],
)
def test_a_table_that_does_not_add_up_is_refused_on_loading(guesses, more, message):
    with pytest.raises(fc.CaseError, match=message):
        inversion(model("steady"), {"nusselt_top": 2}, guesses, **more)
