"""The store of a run's steps, on a stepper that only counts."""

import math
import weakref

import pytest

from fem_convect.adjoint.trajectory import Trajectory


class Held:
    """A record or a snapshot, after so many steps."""

    def __init__(self, count, before=None):
        self.step, self.before = count, before


class Counter:
    def __init__(self):
        self.count = self.taken = self.most = 0
        self._alive = weakref.WeakSet()

    def snapshot(self):
        self._alive.add(held := Held(self.count))
        self.most = max(self.most, len(self._alive))
        return held

    def restore(self, snapshot):
        self.count = snapshot.step

    def repeat(self, step):
        assert step == self.count
        record = Held(step, self.snapshot())
        self.count, self.taken = self.count + 1, self.taken + 1
        return record


def reversed_run(steps, room):
    trajectory = Trajectory(counter := Counter(), room)
    for step in range(steps):
        trajectory.append(counter.repeat(step))
    assert [record.step for record in trajectory.backward()] == [*range(steps)][::-1]
    return counter


@pytest.mark.parametrize(("steps", "times"), [(1, 1), (100, 1), (101, 2), (1300, 2)])
def test_a_step_is_taken_once_while_there_is_room_and_then_twice(steps, times):
    assert reversed_run(steps, room=200).taken <= times * steps


@pytest.mark.long
def test_memory_grows_as_the_logarithm_of_the_steps():
    few, many = (reversed_run(steps, room=30) for steps in (250, 16_000))
    assert many.most - few.most <= math.log2(16_000 / 250) + 1
    assert many.taken < 6 * 16_000
