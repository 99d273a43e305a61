"""How far each iteration of solvers/yielding.py departs from Newton's method.

The rules were chosen on blocks in extension and compression, with dampers from none to a tenth of
the viscosity of the yielding rock. They decide whether a root is found, and never how true it is.
"""

import math
from dataclasses import dataclass

# The range of the pace. It goes higher only while the corrections shrink as Newton's do.
_SLOWEST, _FASTEST = 0.25, 30.0
# The width of the corner for each unit of the relative distance from the root, in a relaxation and
# in a search, and the least that is kept.
_WIDE, _NARROW, _NARROWEST = 30.0, 1.0, 1e-5
# How much longer a step of a relaxation may be than the one before.
_GROWTH = 1.5
#: The least part of a correction that is taken.
SHORTEST = 0.1
# A way of iterating is given up after so many iterations in which its least correction has not
# halved. Each has twice as long as the one before, up to the second number.
_PATIENCE = 12, 36
# From a good first guess the corner stays sharp, until the imbalance has so often failed to halve.
_CHANCES = 2
# A relative change that is as good as none.
_SETTLED = 1e-6
# An error of this size is best reached by relaxation. A full step would rearrange the faint bands.
_LOOSE = 1e-4
# The lag behind a smoothed pressure, and the width of the corner for each unit of the distance.
_LAG_OF_SMOOTHED, _OF_SMOOTHED = 0.4, 5.0


@dataclass
class Caution:
    """It goes back and forth between two ways of iterating, since each finds roots that the other
    does not.

    In a relaxation the yield stress follows the pressure with a lag, as in a step of a pseudo-time.
    Its `pace` grows while the pressure moves one way, and falls when that turns back. That finds
    stable roots from afar. A search is Newton's method with a line search, which finds near ones.
    """

    pace: float = _FASTEST
    #: The relative width of the rounded corner.
    width: float = 0.0
    #: The part of the last correction that a relaxation takes.
    part: float = 1.0
    is_searching: bool = False
    #: Whether the yield stress feels a smoothed pressure, with which a steady pace converges.
    is_smoothing: bool = False
    _patience: int = _PATIENCE[0]
    _change: float = math.inf
    _least: float = math.inf
    _waited: int = 0
    _chances: int = 0
    _imbalance: float = math.inf

    @staticmethod
    def from_afar() -> "Caution":
        """Return the caution for a first guess that knows nothing of the yielding."""
        return Caution(_SLOWEST, 1.0)

    @staticmethod
    def from_nearby(accepted: float) -> "Caution":
        """Return the caution for a good first guess, where this relative error will do."""
        return Caution(1.0 if accepted >= _LOOSE else _FASTEST, _chances=_CHANCES)

    @property
    def lag(self) -> float:
        """The part of a change of pressure that the yield stress does not yet follow."""
        if self.is_smoothing:
            return _LAG_OF_SMOOTHED
        return 0.0 if self.is_searching else 1 / (1 + self.pace)

    def take(self, change: float, cosine: float, imbalance: float) -> None:
        """Learn from a correction: its relative size, the cosine of its pressure with the last
        one's, and the part of the stress that it leaves out of balance."""
        allowed = _GROWTH * self.part * self._change
        self.part = max(SHORTEST, allowed / change) if change > allowed else 1.0
        distance = change / (1 - self.lag)
        if change < min(0.4 * self._change, 1e-2):  # it is converging as Newton's method does
            self.pace *= 3
        elif cosine > 0.6 and self.part == 1:
            self.pace = min(1.5 * self.pace, _FASTEST)
        elif cosine < 0 or change > 2 * self._change:
            self.pace = max(_SLOWEST, min(self.pace / 3, _FASTEST))
        # The corner only narrows, since each change of it moves the root.
        wide = _OF_SMOOTHED if self.is_smoothing else _WIDE
        wanted = distance * (_NARROW if self.is_searching else wide)
        width = wanted if wanted < self.width / 100 else max(self.width / 2, wanted)
        self.width, self._change = min(self.width, width) * (width > _NARROWEST), change
        if self._chances and imbalance > self._imbalance / 2:
            self._chances -= 1
            if not self._chances:
                self.pace, self.width = 1.0, min(1.0, wide * change)
        if change < _SETTLED < imbalance:  # the velocity has settled, and the stress has not
            self.pace, self.width = 3 * self.pace, self.width / 10
        self._imbalance, self._waited = imbalance, self._waited + 1
        if change < self._least / 2:
            self._least, self._waited = change, 0
        if self._waited == self._patience and not self.is_smoothing:
            self._turn(distance)

    def _turn(self, distance: float) -> None:
        self.is_searching = not self.is_searching
        if not self.is_searching:
            self.pace, self.width = _SLOWEST, min(1.0, _WIDE * distance)
        self._patience = min(2 * self._patience, _PATIENCE[1])
        self._least, self._waited = math.inf, 0
