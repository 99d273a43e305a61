"""A time series keeps its columns when it is resumed with other diagnostics."""

import math

from fem_convect.output.series import SeriesFile


def test_a_resumed_series_keeps_each_number_in_its_own_column(tmp_path):
    first = {"time": 0.0, "gone": 5.0, "rms_velocity": 1.0, "resolution": 8}
    SeriesFile(path := tmp_path / "timeseries.csv").append(first)
    (series := SeriesFile(path)).rewind(1)
    series.append({"time": 0.5, "rms_velocity": 2.0, "new": 7.0, "newer": 9.0, "resolution": 8})
    (series := SeriesFile(path)).rewind(2)
    columns = series.columns(0)
    assert (columns["time"].tolist(), columns["rms_velocity"].tolist()) == ([0, 0.5], [1, 2])
    assert math.isnan(columns["gone"][-1])
