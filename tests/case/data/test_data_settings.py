"""Data in a case: what is refused before a run, and what a result keeps of its files."""

import gc

import numpy as np
import pytest
from data_files import earth, write_ascii, write_gpml, write_netcdf

import fem_convect
from fem_convect import CaseError
from fem_convect.case import formula
from fem_convect.case.case import check_runnable, differences
from fem_convect.case.time_features import features

KM = {"units": "km"}


@pytest.fixture
def profile(tmp_path):
    """A temperature down to 3500 km, with a fill value at the last depth but one."""
    values = np.ma.masked_equal([300, 1000, 2000, 3000, 0, 4000], 0)
    axes = {"depth": ([0, 100, 2000, 2891, 3000, 3500], KM)}
    return write_netcdf(tmp_path / "profile.nc", axes, values, fill_value=-999, units="K")


def at_depths(case, key, depths):
    return formula.evaluate(case[key], {"depth": np.array(depths) / 2891})


def test_a_missing_value_counts_only_where_it_is_needed(profile):
    case = earth("box", {"initial.temperature": "geotherm K"}, geotherm=profile)
    check_runnable(case)
    assert at_depths(case, "initial.temperature", [50, 2891]) == pytest.approx([350 / 3000, 0.9])
    deeper = case.with_settings({"units.depth": "3200 km"})
    with pytest.raises(CaseError, match=r"initial.temperature, but has missing .* depth 3000 km"):
        check_runnable(deeper)
    filled = deeper.with_settings({"data.geotherm.missing": 5})
    check_runnable(filled)
    assert filled.data("geotherm").at(depth=3e6) == 5


def test_a_grid_must_cover_only_the_boundary_that_uses_it(tmp_path):
    path = write_ascii(tmp_path / "upper.txt", [[0, 3e6], [2e6, 3e6]], lambda x, y: 300 + y / 1e5)
    check_runnable(earth("box", {"heat.top": "upper K"}, upper=path))
    case = earth("box", {"heat.bottom": "upper K"}, upper=path)
    with pytest.raises(
        CaseError, match="does not cover the domain: its y runs from 2000 to 3000 km"
    ):
        check_runnable(case)
    check_runnable(case := case.with_settings({"data.upper.outside": "nearest"}))
    assert case.data("upper").at(x=0, y=0) == 320


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"initial.temperature": "geotherm"}, "dimensionless"),
        ({"initial.temperature": "geotherm °C"}, "geotherm is in K"),
        ({"initial.temperature": "(300 + 900 * (depth > geotherm)) K"}, "as if depth were in km"),
        ({"boundaries.top": {"velocity": ["plates_x", "plates_y"]}}, "plates_x is in cm/yr"),
        ({"boundaries.top": {"velocity": "geotherm"}}, "needs `vector`"),
        ({"material.density": "1 - 0.01 * T * plates_x"}, "plates_x varies with x"),
        ({"data.geotherm.degrees": [2, 3]}, "`degrees` would be ignored"),
        ({"parameters.geotherm": 1}, "taken"),
        ({"data.geotherm.file": "gone.nc"}, "there is no file"),
    ],
)
def test_a_misuse_is_refused_with_its_cause(profile, tmp_path, settings, cause):
    plates = write_gpml(tmp_path / "plates.gpml", [0, 0, 1])
    with pytest.raises(CaseError, match=cause):
        check_runnable(earth("annulus", settings, geotherm=profile, plates=plates))


def test_a_ring_follows_any_great_circle(tmp_path):
    plates = {"file": write_gpml(tmp_path / "v.gpml", [2, 0, 0]), "plane": [[90, 0], [0, 90]]}
    case = earth("annulus", {"boundaries.top": {"velocity": "plates"}}, plates=plates)
    x, y = np.cos(angles := np.linspace(0, 6, 7)), np.sin(angles)
    found = [formula.evaluate(each, {"x": x, "y": y}) for each in case["boundaries.top.velocity"]]
    scale = 0.01 / (365.25 * 86400) * 2891e3 / 1e-6
    assert found == pytest.approx(2 * scale * np.array([-y, x]), abs=1e-3 * scale)


def test_steps_land_on_each_file_and_a_series_must_last_the_run(tmp_path):
    for number in range(40):
        write_ascii(tmp_path / f"top.{number}.txt", [[0, 1]], lambda x, n=number: x + n % 2, "x T")
    data = {"top": {"file": tmp_path / "top.%d.txt", "interval": 0.01}}
    study = {"kind": "transient", "end_time": 0.385}
    case = fem_convect.load({"data": data, "heat": {"top": "top"}, "study": study})
    check_runnable(case)
    breaks = features(case["heat.top"], {"x": np.ones(1), "depth": np.zeros(1)}, 0.385).breaks
    assert np.sort(breaks[:, 0]) == pytest.approx(np.arange(1, 39) * 0.01)
    with pytest.raises(CaseError, match="does not cover the run"):
        check_runnable(case.with_settings({"study.end_time": 0.5}))


def test_a_case_keeps_the_data_that_it_was_loaded_with(profile):
    case = earth("box", {"initial.temperature": "geotherm K"}, geotherm=profile)
    profile.unlink()
    check_runnable(other := case.with_settings({"units.depth": "2000 km"}))
    assert other.data("geotherm").at(depth=2e6) == 2000


def test_a_result_opens_without_its_file_and_knows_it_by_content(profile, tmp_path):
    settings = {"initial.temperature": "geotherm K", "material.conductivity": "geotherm / 1000"}
    case = earth("box", settings, geotherm=profile)
    (record := tmp_path / "case.toml").write_text(text := case.to_toml())
    assert 'depth = "0 to 3500 km"' in text
    assert "least = 300.0\ngreatest = 4000.0" in text
    del case
    gc.collect()
    moved = profile.rename(tmp_path / "moved.nc")
    stored = fem_convect.load(record)
    with pytest.raises(CaseError, match="there is no file"):
        check_runnable(stored)
    assert not differences(stored, earth("box", settings, geotherm=moved))
    write_netcdf(profile, {"depth": ([0, 3500], KM)}, [300, 4000], units="K")
    with pytest.raises(CaseError, match="has changed since this result"):
        check_runnable(stored)
    changes = differences(stored, earth("box", settings, geotherm=profile))
    assert [*changes.values()] == ["data.geotherm has files whose content has changed"]
