"""The names of data sets in formulas. Each becomes a function of the variables that it depends on.

So `tomography` in a case file is `_data_tomography_1f3a…(x, y, z, depth)` in the settings. Whatever
evaluates a formula, or asks whether it depends on place or time, then needs to know nothing more.
"""

from typing import Any

from fem_convect.arrays import Floats
from fem_convect.case import formula
from fem_convect.case.data.data_set import DataSet


class Reader:
    """The `formula.DataFunction` of a data set, or of one component of a vector."""

    def __init__(self, name: str, data: DataSet, component: int) -> None:
        self.name, self.data, self._component = name, data, component
        self.variables = data.variables
        self.function = f"{formula.DATA_PREFIX}{name}_{data.key}"

    def __call__(self, *values: Any) -> Floats:
        return self.data.in_model(dict(zip(self.variables, values, strict=True)), self._component)

    def flaw(self, *values: Any) -> str:
        """Return why the file has no value at some of these points, or nothing."""
        places = self.data.places(dict(zip(self.variables, values, strict=True)))[0]
        return self.data.flaw(places, is_region=False)

    def knots(self, variable: str) -> Floats:
        """Return the values of a variable between which it is smooth."""
        return self.data.knots(variable)


def readers_of(data: DataSet, dimension: int) -> dict[str, Reader]:
    """Return by their names the readers of a data set. Formulas know them while they are held."""
    suffixes = [f"_{axis}" for axis in "xyz"[:dimension]] if data.as_read.is_vector else [""]
    made = (Reader(data.name + suffix, data, index) for index, suffix in enumerate(suffixes))
    known: Any = formula.DATA
    return {each.name: known.setdefault(each.function, each) for each in made}
