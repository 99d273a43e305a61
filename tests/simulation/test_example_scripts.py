"""The examples of a user's own loop run as they are, and their physics holds."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    def names_of(script):
        assert len((EXAMPLES / script).read_text("utf-8").splitlines()) <= 30
        monkeypatch.chdir(tmp_path)
        return runpy.run_path(str(EXAMPLES / script))

    return names_of


def test_the_heat_of_an_impact_is_in_the_budget(example):
    summary = example("impact.py")["result"].summary
    # The heated disc of radius a holds π a² × 400 K, and its halo as much again. The surface, a
    # from the centre, cuts off about a fifth of the halo.
    disc = np.pi * 300e3**2 * 400 / 1900
    mantle = np.pi / 4 * (1.56e6 / 0.46) ** 2 * (1 - 0.54**2)
    assert summary["heat_budget"]["from_edits"] == pytest.approx(1.7 * disc / mantle, rel=0.1)
    assert summary["heat_budget"]["imbalance"] < 0.01
    assert [each["what"] for each in summary["edited"]["edits"]] == ["set temperature"]


@pytest.mark.long
def test_extracted_melt_takes_the_heat_that_the_mantle_loses_and_leaves_none_molten(example):
    found = example("melt_extraction.py")
    heat = found["result"].summary["heat_budget"]
    assert found["superheat"] < 1e-6
    assert 0 < found["melt"] == pytest.approx(-heat["from_edits"] * 1900 * 1140 / 6e5)
    assert heat["imbalance"] < 0.01


def test_a_run_stops_as_its_plume_reaches_the_top(example):
    result = example("plume_arrival.py")["result"]
    assert result.summary["time"] == result.summary["stopped_at"] < 0.1
    mesh = result.mesh()
    height, temperature = mesh.points[:, 1], mesh["temperature"]
    assert temperature[height > 0.85].max() > 0.3 > temperature[height > 0.95].max()
