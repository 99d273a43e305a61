"""The geoid and the topography that are fitted are those which a run reports by another method."""

import numpy as np
import pytest
from twins import UNITS, inversion

import fem_convect as fc


def instantaneous(domain, temperature, resolution, settings=None):
    tables = {
        "units": UNITS,
        "domain": domain,
        "physics": {"surface_temperature": "300 K"},
        "initial": {"temperature": temperature},
        "mesh": {"resolution": resolution},
        "study": {"kind": "instantaneous", "mesh_error": False},
    }
    return fc.load(tables, settings)


def rows_of(result, name):
    rows = result.table("residuals")
    return {key: column[rows["data"] == name] for key, column in rows.items()}


@pytest.mark.long
def test_a_box_has_the_geoid_of_its_probe_and_fits_a_file_of_topography(tmp_path):
    probe = {"diagnostics.probes": {"bulge": {"quantity": "geoid", "at": [0.0]}}}
    case = instantaneous({}, "0.5 + 0.1 * cos(pi * x) * sin(pi * y)", 6, probe)
    truth = fc.run(case, tmp_path / "truth", quiet=True)
    top = truth.table("surface")
    lines = [f"{2891 * x} {h / 1e3}" for x, h in zip(top["x"], top["topography_m"], strict=True)]
    (tmp_path / "relief.txt").write_text("\n".join(lines))
    case = case.with_data("relief", tmp_path / "relief.txt", axes=["x km"], unit="km")
    observed = {"geoid": truth.folder, "topography": "relief"}
    case = case.with_settings(
        {"parameters.size": 0.2, "initial.temperature": "0.5 + size * cos(pi * x) * sin(pi * y)"}
    )
    sought = inversion(case, observed, {"parameters.size": None}, degrees=[1, 2])
    result = fc.run(sought, tmp_path / "fit", quiet=True)
    assert result.summary["inversion"]["values"]["parameters.size"] == pytest.approx(0.1, rel=2e-3)
    rows = rows_of(result, "geoid")
    expected = truth.diagnostics["bulge"] * np.cos(np.pi * rows["x"])
    assert rows["fitted"] == pytest.approx(expected, abs=0.01 * expected.max())


@pytest.mark.long
def test_a_part_of_a_shell_has_the_maps_of_the_whole(tmp_path):
    domain = {"shape": "shell", "wedge": 90, "hemisphere": True}
    case = instantaneous(domain, "0.5 + 0.1 * (x^2 - z^2) / r^2 * sin(pi * depth)", 3)
    truth = fc.run(case, tmp_path / "truth", quiet=True)
    fit = ["geoid", "topography", "surface_velocity"]
    sought = inversion(
        case,
        truth.folder,
        {"units.viscosity": "2e23 Pa s", "units.density": None},
        fit,
        degrees=[2, 4],
    )
    result = fc.run(sought, tmp_path / "fit", quiet=True)
    assert result.summary["inversion"]["values"]["units.viscosity"] == pytest.approx(1e23, rel=1e-3)
    for name, of_map in (("geoid", "geoid"), ("topography", "topography_top")):
        rows = rows_of(result, name)
        x, y, z = (rows[axis] for axis in "xyz")
        east, north = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        expected = truth.map(of_map, degrees=[2, 4]).at(longitude=east, latitude=north)
        assert rows["fitted"] == pytest.approx(expected, abs=0.03 * np.abs(expected).max())
    assert "is missing" not in result.report().read_text()
