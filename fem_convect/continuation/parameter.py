"""The parameter of a continuation, and its coordinate."""

import math
from dataclasses import dataclass

from fem_convect.runs.stage_names import StoredForm


@dataclass(frozen=True)
class Parameter:
    """A setting, as a coordinate s that is 0 at `first` and 1 at `last`.

    Over a wide positive range s is logarithmic.
    """

    first: float
    last: float

    @property
    def is_logarithmic(self) -> bool:
        """Whether the ends are positive and more than a factor of four apart."""
        return max(self.first, self.last) > 4 * min(self.first, self.last) > 0

    def value(self, s: float) -> float:
        """Return the value of the setting at a coordinate."""
        if self.is_logarithmic:
            return float(self.first * (self.last / self.first) ** s)
        return float(self.first + (self.last - self.first) * s)

    def coordinate(self, value: float) -> float:
        """Return the coordinate at which the setting has a value."""
        if self.is_logarithmic:
            return math.log(value / self.first) / math.log(self.last / self.first)
        return (value - self.first) / (self.last - self.first)

    def stored_form(self) -> StoredForm:
        """Identify the parameter in the name of a stage."""
        return "Parameter", {"first": self.first, "last": self.last}
