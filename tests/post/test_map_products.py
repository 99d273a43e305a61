"""What a map gives beyond its values: errors, harmonics, correlations, NetCDF and coastlines."""

import json

import numpy as np
import pytest
import xarray
from scipy.special import sph_harm_y

import fem_convect as fc
from fem_convect.post.coastlines import read_coastlines

UNITS = {"depth": 2.89e6, "density": 4400, "gravity": 10, "temperature_drop": 2500}
UNITS |= {"thermal_expansivity": 2e-5, "thermal_diffusivity": 1e-6, "viscosity": 1e25}
ONCE = {"units": UNITS, "study": {"kind": "instantaneous"}}


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    """A load of two harmonics. The observed geoid has the first, and the second turned by 60°."""
    folder = tmp_path_factory.mktemp("shell")
    rows = {(2, 1): "-4 0", (3, 2): f"{-np.cos(np.pi / 3)} {-np.sin(np.pi / 3)}"}
    lines = (rows.get((n, m), "0 0") for n in range(4) for m in range(n + 1))
    (folder / "seen.ab").write_text("\n".join(["3", *lines]))
    tables = {"domain": {"shape": "shell"}, "initial": {"modes": [[2, 1], [3, 2]]}}
    tables |= {"data": {"seen": {"file": str(folder / "seen.ab")}}, "mesh": {"resolution": 4}}
    case = fc.load(ONCE | tables | {"diagnostics": {"observed_geoid": "seen"}})
    return fc.run(case, output=folder / "out", quiet=True), case


@pytest.mark.long
def test_the_errors_of_a_shells_geoid_cover_its_distance_from_the_kernels(shell):
    (result, case), depths = shell, np.linspace(0, 1, 101)
    kernels = fc.geoid_kernels(case, [2, 3]).geoid
    anomaly = -4400 * 2e-5 * 2500 * case["initial.amplitude"] * np.sin(np.pi * depths)
    factor = 4 * np.pi * 6.673e-11 * 2.89e6**2 / 0.45 / 10 / np.array([5, 7])
    exact, geoid = np.zeros_like((found := result.map("geoid")).harmonics), found.harmonics
    # The initial modes lack the sign (−1)^m.
    exact[0, [2, 3], [1, 2]] = [-1, 1] * factor * np.trapezoid(kernels * anomaly, depths)
    missed = np.linalg.norm(geoid - exact) / np.sqrt(4 * np.pi)
    assert missed < found.error < 0.2 * found.rms
    assert result.summary["dimensional"]["rms_geoid_m"] == pytest.approx(found.rms, rel=1e-5)
    assert 0 < result.map("temperature", 0.33).error < 0.2 * result.map("temperature", 0.33).rms


@pytest.mark.long
def test_the_correlation_is_the_cosine_of_the_turn_in_each_degree(shell):
    result, case = shell
    for other in (case.data("seen"), case.data("seen").harmonics()):
        found = result.map("geoid").correlation(other)
        assert list(found.degrees) == [2, 3]
        assert found.by_degree == pytest.approx([1, -0.5], abs=0.01)
    assert result.diagnostics["geoid_correlation"] == pytest.approx(found.total, abs=1e-5)
    assert len(result.figure("geoid").axes) == 6


@pytest.mark.long
def test_maps_come_back_from_netcdf_on_an_even_grid(shell, tmp_path):
    shell[0].to_xarray("maps", resolution=37).to_netcdf(tmp_path / "maps.nc")
    maps, geoid = xarray.load_dataset(tmp_path / "maps.nc"), shell[0].map("geoid")
    assert np.diff(maps["latitude"]) == pytest.approx(5)
    assert (maps["geoid"].units, maps["gravity_anomaly"].units) == ("m", "mGal")
    degree, order = np.tril_indices(len(geoid.degrees))
    cosines, sines = geoid.harmonics[:, degree, order] * np.where(order, 2**0.5, 1)
    there = sph_harm_y(degree, order, np.radians(90 - 35), np.radians(250))
    value = cosines @ there.real + sines @ there.imag
    assert maps["geoid"].sel(latitude=35, longitude=250) == pytest.approx(value)
    assert shell[0].map("geoid", degrees=(3, 3)).rms == pytest.approx(geoid.spectrum[3] ** 0.5)


@pytest.mark.long
def test_coastlines_are_drawn_only_if_asked_for(shell, tmp_path):
    (path := tmp_path / "coast.txt").write_text("> one\n10 10\n20 30\n")
    assert not shell[0].figure("maps").axes[0].lines
    drawn = shell[0].figure("maps", coastlines=path).axes[0].lines[0]
    assert drawn.get_ydata()[:2] == pytest.approx(np.radians([10, 30]))


def test_a_line_is_broken_at_the_date_line_in_either_format(tmp_path):
    (tmp_path / "gmt.txt").write_text("# made up\n> Shore 1\n170\t5\n190\t6\n> Shore 2\n0 0\n1 1\n")
    lines = {"type": "MultiLineString", "coordinates": [[[170, 5], [-170, 6]], [[0, 0], [1, 1]]]}
    (tmp_path / "c.json").write_text(json.dumps({"features": [{"geometry": lines}]}))
    for name in ("gmt.txt", "c.json"):
        found = read_coastlines(tmp_path / name)[:, 0]
        assert found == pytest.approx([170, np.nan, -170, np.nan, 0, 1, np.nan], nan_ok=True)
    (tmp_path / "swapped.txt").write_text("5 170\n6 175\n")
    with pytest.raises(fc.CaseError, match="longitude must come first"):
        read_coastlines(tmp_path / "swapped.txt")


def test_a_ring_that_is_turned_by_its_top_reports_that_rotation(tmp_path):
    tables = {"domain": {"shape": "annulus"}, "mesh": {"resolution": 4}}
    tables |= {
        "boundaries": {"top": {"velocity": ["-3 * y", "3 * x"]}},
        "initial": {"amplitude": 0},
    }
    once = {"study": {"kind": "instantaneous", "mesh_error": False}}
    found = fc.run(fc.load(tables | once), output=tmp_path, quiet=True).diagnostics
    for name in ("net_rotation", "surface_net_rotation"):
        assert found[name] == pytest.approx(3 / 0.45, rel=1e-3)


def test_an_observed_geoid_that_is_no_data_set_is_refused(tmp_path):
    case = fc.load(ONCE | {"domain": {"shape": "shell"}, "diagnostics": {"observed_geoid": "egm"}})
    with pytest.raises(fc.CaseError, match=r"no table \[data.egm\]"):
        fc.geoid_kernels(case)


@pytest.mark.long
def test_the_maps_of_a_steady_state_have_errors_that_cover_a_finer_mesh(tmp_path):
    case = fc.load({"domain": {"shape": "annulus", "wedge": 45}})
    coarse, fine = (
        fc.run(case.with_settings({"mesh.resolution": n}), output=tmp_path / f"{n}", quiet=True)
        for n in (10, 24)
    )
    for name in ("heat_flux_top", "topography_top", "geoid"):
        found = coarse.map(name)
        missed = found.values - fine.map(name).at(longitude=found.longitude)
        assert missed.std() < found.error < 30 * missed.std(), name
