"""The records of a run's steps, given back last first, in bounded memory.

All are kept while there is room. Beyond that only the latest are, with snapshots at even intervals
from which the others are taken again, each once. Where even an interval outgrows the room, it is
reversed by Griewank and Walther's binomial schedule, with as many more snapshots as the logarithm
of its length.
"""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Protocol

from fem_convect.adjoint.recorded_steps import Record, Snapshot, Step

# The most vectors that a snapshot holds, which is the history of the highest order.
_IN_SNAPSHOT = 7


class Repeater(Protocol):
    """What can take steps again."""

    def snapshot(self) -> Snapshot: ...
    def restore(self, snapshot: Snapshot) -> None: ...
    def repeat(self, step: Step) -> Record: ...


class Trajectory:
    """Holds about `room` vectors: half of them in records, of `width` vectors each, and half in
    snapshots."""

    def __init__(self, stepper: Repeater, room: int, width: int = 1) -> None:
        self._stepper, self._length = stepper, max(1, room // 2 // width)
        self._most_snapshots = max(2, room // 2 // _IN_SNAPSHOT)
        self._latest = collections.deque[Record](maxlen=self._length)
        self._snapshots: dict[int, Snapshot] = {}
        self._interval = self._length
        self.steps: list[Step] = []

    def append(self, record: Record) -> None:
        """Take in the next step."""
        if len(self.steps) % self._interval == 0:
            self._snapshots[len(self.steps)] = record.before
        if len(self._snapshots) > self._most_snapshots:
            self._interval *= 2
            self._snapshots = {i: s for i, s in self._snapshots.items() if i % self._interval == 0}
        self._latest.append(record)
        self.steps.append(record.step)

    def backward(self) -> Iterator[Record]:
        """Yield every record, from the last to the first."""
        if len(self._latest) == len(self.steps):
            yield from reversed(self._latest)
            return
        end = len(self.steps) - len(self._latest)
        while self._latest:  # which makes room for the others
            yield self._latest.pop()
        for start in sorted((each for each in self._snapshots if each < end), reverse=True):
            yield from self._interval_backward(start, end)
            end = start

    def _interval_backward(self, start: int, end: int) -> Iterator[Record]:
        stepper, steps = self._stepper, self.steps[start:end]
        stepper.restore(self._snapshots[start])
        pieces = [*itertools.batched(steps, self._length)]
        if len(pieces) == 1:
            yield from _last_first([*map(stepper.repeat, steps)])
            return
        # It is imported late, since it loads Numba.
        import checkpoint_schedules as schedules  # type: ignore[import-untyped]

        snapshots, records = dict[int, Snapshot](), list[Record]()
        count = math.ceil(math.log2(len(pieces))) + 1
        for action in schedules.MultistageCheckpointSchedule(len(pieces), count, 0):
            if isinstance(action, schedules.Forward):
                if action.write_ics:
                    snapshots[action.n0] = stepper.snapshot()
                for step in itertools.chain(*pieces[action.n0 : action.n1]):
                    records += [stepper.repeat(step)][: action.write_adj_deps]
            elif isinstance(action, schedules.Copy):
                stepper.restore(snapshots[action.n])
            elif isinstance(action, schedules.Move):
                stepper.restore(snapshots.pop(action.n))
            elif isinstance(action, schedules.Reverse):
                yield from _last_first(records)


def _last_first(records: list[Record]) -> Iterator[Record]:
    """Empty a list, from its end."""
    while records:
        yield records.pop()
