"""Curves of bifurcations in two parameters, as a problem for the continuation iterator.

The steady states form a sheet, with the two coordinates as the last entries of each vector. On it
the edge of stability is where one mode's growth rate is zero and every other's is below. It
is followed by its length on the sheet, so a turn in either parameter, or a cusp, is no obstacle.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fem_convect.arrays import Floats
from fem_convect.continuation.arclength import (
    NEGLIGIBLE,
    Continuation,
    RangeEnd,
    StepControl,
    Trial,
    way_out,
)
from fem_convect.errors import SolveError

#: The longest step is a sixth of a range, where the state itself does not change. The steps turn
#: little, since the curves are drawn as straight lines between their points.
STEP_CONTROL = StepControl(
    longest=0.05,
    shortest=5e-4,
    turn=0.15,
    sharpest_turn=0.4,
    largest_correction=0.4,
    least_approach=1 / 8,
    last_stretch=1.3,
    most_points=300,
)
# The steps of a finite difference, and the radii of circles on which a lost edge is sought, in the
# order in which they are tried.
_NUDGES, _HOPS = (2e-4, 2e-5, 2e-6), (6e-3, 1.8e-2)
# The share of a shape that one mode must hold to be the same as another, and that two distinct
# modes hold only where they are about to merge.
_ALIKE, _MERGING = 0.2, 0.99
# Two modes cannot be told apart at a corner itself. It is found from where they differ by this.
_APART = 3e-3
# About the gap between the slowest rates of diffusion.
_SLOW_RATE = 20.0


class Mode(NamedTuple):
    """An eigenvalue, with its frequency positive, and orthonormal rows that span its shapes."""

    value: complex
    shapes: Floats


class Surface(Protocol):
    """What the continuation of curves needs of a sheet of steady states."""

    def inner(self, a: Floats, b: Floats, x: Floats) -> float:
        """Return the inner product that gives lengths and angles near x."""

    def corrected(self, guess: Floats, one: Floats, other: Floats) -> Floats:
        """Return the state on the sheet that has not moved from the guess in either direction."""

    def slopes(self, x: Floats) -> Floats:
        """Return two rows that span the tangent plane at x."""

    def modes(self, x: Floats) -> list[Mode]:
        """Return at least the two least stable modes at x, in order."""


class Root(NamedTuple):
    """A state at which `mode` neither grows nor dies, and the least stable of the other modes."""

    x: Floats
    mode: Mode
    rival: Mode


@dataclass(frozen=True)
class CriticalPoint:
    """A point of a curve, at which the mode `shape` is neutral.

    Its growth rate rises by `slope` along the unit vector `across`. `rival` is the next mode's
    growth rate. `step` is the length of the next step to try, and 0 at a side of the diagram.
    `takes_over` marks the first point of another mode. The names of the fields are stored.
    """

    x: Floats
    tangent: Floats
    across: Floats
    shape: Floats
    frequency: float
    slope: float
    rival: float
    is_fold: bool
    step: float
    takes_over: bool = False


def orthonormal(surface: Surface, rows: Floats, x: Floats) -> Floats:
    """Make rows orthonormal in the inner product at x, by Gram and Schmidt's method."""
    done: list[Floats] = []
    for row in rows:
        for other in done:
            row = row - surface.inner(row, other, x) * other
        done.append(row / _length(surface, row, x))
    return np.array(done)


def unit(x: Floats, axis: int) -> Floats:
    """Return the direction in which one of the two coordinates changes, and nothing else."""
    direction = np.zeros_like(x)
    direction[axis - 2] = 1
    return direction


def first_point(surface: Surface, x: Floats) -> CriticalPoint:
    """Start a curve at a state whose least stable mode is neutral. It may head either way."""
    return _critical_point(surface, Root(x, *surface.modes(x)[:2]), None)


@dataclass(frozen=True)
class CurveProblem:
    """The edge of stability on a sheet, as a problem for the continuation iterator.

    Each of its points is a list: of one critical point, or at a corner of one for each mode.
    """

    surface: Surface

    def attempt(
        self, here: list[CriticalPoint], length: float, end: RangeEnd | None, failures: int
    ) -> Trial[list[CriticalPoint]]:
        """Go along the tangent and back to the edge. Stop short where another mode takes over."""
        surface, start = self.surface, here[-1]
        root = _ahead(surface, start, length, end)
        if is_corner := root.rival.value.real > NEGLIGIBLE * start.slope:
            root = _overtaken(surface, start, length, root)
        point = _critical_point(surface, root, start.tangent)
        turn = _length(surface, point.tangent - start.tangent, point.x)
        return Trial(lambda: _at_corner(surface, root, point) if is_corner else [point], turn)

    def coordinates(self, point: list[CriticalPoint]) -> tuple[Floats, Floats]:
        """Return the two coordinates, and their rates of change along the curve."""
        return point[-1].x[-2:], point[-1].tangent[-2:]

    def test_functions(self, point: list[CriticalPoint]) -> Floats:
        """Return the growth rate of the next mode, which is zero at a corner."""
        return np.array([point[-1].rival])

    def describe(self, point: list[CriticalPoint]) -> str:
        """Give the two coordinates."""
        return str(point[-1].x[-2:])


def next_points(surface: Surface, here: CriticalPoint) -> list[CriticalPoint]:
    """Take one step of a curve. It gives two points at a corner, and none beyond a side."""
    if way_out(here.x[-2:], here.tangent[-2:])[0] < NEGLIGIBLE:
        return []
    with contextlib.suppress(SolveError):
        steps = Continuation(CurveProblem(surface), STEP_CONTROL, [here], here.step)
        points = next(steps).end
        return points if points[1:] else [replace(points[0], step=steps.step)]
    for radius in _HOPS:
        with contextlib.suppress(SolveError):
            return [_hopped(surface, here, radius)]
    raise SolveError("no mode could be followed further")


def relocated(surface: Surface, point: CriticalPoint) -> Root:
    """Locate a point again on another mesh. One on a side of the diagram stays on it."""
    side = next((axis for axis in (0, 1) if point.x[axis - 2] in (0, 1)), None)
    with contextlib.suppress(SolveError):
        return _root(surface, point, point.x, side)
    # Where two sheets meet, Newton's method stalls on a guess that lies between them.
    guess = point.x - _HOPS[0] * point.across
    if side is not None:
        guess[side - 2] = point.x[side - 2]
    return _root(surface, point, guess, side)


def corner(surface: Surface, one: CriticalPoint, other: CriticalPoint) -> list[Root]:
    """Locate on another mesh the corner at which the modes of two points are both neutral."""
    points = one, other
    x = one.x + _moving(surface, points, [0, -_APART])
    for _ in range(12):
        modes = surface.modes(x := surface.corrected(x, one.across, other.across))
        pair = [_like(surface, modes, point.shape, point.frequency, x) for point in points]
        if pair[0] is pair[1]:
            break
        rates = np.array([mode.value.real for mode in pair])
        change = _moving(surface, points, [0, -_APART] - rates)
        if _length(surface, change, x) < NEGLIGIBLE / 10:
            x = x + _moving(surface, points, -rates)
            return [Root(x, *pair), Root(x, *pair[::-1])]
        x = x + change
    raise SolveError("the two modes do not meet")


def _moving(
    surface: Surface, points: tuple[CriticalPoint, CriticalPoint], rises: ArrayLike
) -> Floats:
    """Return the change that raises the growth rates of two points at one place by so much."""
    gram = [[a.slope * surface.inner(a.across, b.across, a.x) for b in points] for a in points]
    return np.asarray(np.linalg.lstsq(gram, np.asarray(rises))[0] @ [m.across for m in points])


def _length(surface: Surface, v: Floats, x: Floats) -> float:
    return math.sqrt(surface.inner(v, v, x))


def _share(surface: Surface, shape: Floats, rows: Floats, x: Floats) -> float:
    """Return the cosine of the angle between a shape and the span of orthonormal rows."""
    parts = (surface.inner(shape, row, x) for row in rows)
    return math.hypot(*parts) / _length(surface, shape, x)


def _like(surface: Surface, modes: list[Mode], shape: Floats, frequency: float, x: Floats) -> Mode:
    """Pick the mode that a neutral one nearby has become. Its place in the order says nothing."""

    def likeness(mode: Mode) -> float:
        distance = abs(mode.value - 1j * frequency) / (abs(mode.value) + frequency + _SLOW_RATE)
        return _share(surface, shape, mode.shapes, x) - distance / 4

    kindred = [mode for mode in modes if bool(mode.value.imag) == bool(frequency)]
    best = max(kindred, key=likeness, default=None)
    if not best or likeness(best) < _ALIKE:
        raise SolveError("the mode is not among the least stable")
    return best


def _root(surface: Surface, near: CriticalPoint, guess: Floats, side: int | None) -> Root:
    """Find where a point's mode is neutral by the secant method, across the edge or on a side."""
    held, across, slope = near.tangent, near.across, near.slope
    if side is not None:
        held = unit(guess, side)
        across = across - near.tangent * across[side - 2] / (near.tangent[side - 2] or 1e-30)
    x, last, before = guess, 0.0, None
    for _ in range(10):
        modes = surface.modes(x := surface.corrected(x, held, across))
        mode = _like(surface, modes, near.shape, near.frequency, x)
        now = Root(x, mode, next(each for each in modes if each is not mode))
        if before:
            slope = (mode.value.real - before.mode.value.real) / last
        if not slope > 0:
            break
        step = max(-0.03, min(0.03, -mode.value.real / slope))
        # The secant's next error is about the product of its last two steps.
        if abs(step) < 1e-7 or (before and abs(step * last) < 1e-8):
            found = _beyond(before, now, step / last) if before else now
            if side is not None:
                found.x[side - 2] = guess[side - 2]
            return found
        x, last, before = x + step * across, step, now
    raise SolveError("the mode's growth rate has no zero nearby")


def _beyond(a: Root, b: Root, share: float) -> Root:
    """Extrapolate from root a through root b, by this share of their distance."""
    modes = (
        new._replace(value=new.value + share * (new.value - old.value))
        for old, new in ((a.mode, b.mode), (a.rival, b.rival))
    )
    return Root(b.x + share * (b.x - a.x), *modes)


def _are_merging(surface: Surface, root: Root) -> bool:
    return _share(surface, root.mode.shapes[0], root.rival.shapes, root.x) > _MERGING


def _critical_point(surface: Surface, root: Root, heading: Floats | None) -> CriticalPoint:
    """Give a root its tangent, across the growth rate's gradient and on the side of `heading`."""
    x, shape, frequency = root.x, root.mode.shapes[0], root.mode.value.imag
    plane = orthonormal(surface, surface.slopes(x), x)

    # Of two modes that are about to merge, each changes as the root of the distance from there.
    gap = abs(root.mode.value - root.rival.value) if _are_merging(surface, root) else math.inf

    def rise(direction: Floats) -> float:
        # Toward the middle, since a parameter may have no values beyond its range.
        outward = direction[-2:] @ np.where(abs(x[-2:] - 0.5) > 0.49, x[-2:] - 0.5, 0)
        for nudge in np.copysign(_NUDGES, -outward).tolist():
            with contextlib.suppress(SolveError):
                mode = _like(surface, surface.modes(x + nudge * direction), shape, frequency, x)
                if abs(change := mode.value - root.mode.value) < gap / 20:
                    return float(change.real / nudge)
        raise SolveError("the mode changes too fast")

    gradient = np.array([rise(direction) for direction in plane])
    if not (slope := math.hypot(*gradient)):
        raise SolveError("the growth rate depends on neither parameter")
    across, tangent = np.array([gradient, [-gradient[1], gradient[0]]]) @ plane / slope
    if heading is not None and surface.inner(tangent, heading, x) < 0:
        tangent = -tangent
    # At a fold the mode lies in the sheet, along a direction in which neither parameter changes.
    level = np.linalg.svd(plane[:, -2:].T)[2][-1] @ plane
    is_fold = not frequency and _share(surface, level, root.mode.shapes, x) > _MERGING
    step = STEP_CONTROL.longest / 2
    return CriticalPoint(
        x, tangent, across, shape, frequency, slope, root.rival.value.real, is_fold, step
    )


def _ahead(
    surface: Surface, here: CriticalPoint, length: float, end: RangeEnd | None = None
) -> Root:
    """Find the root beside a point of the tangent, which may be on an `end` of a range."""
    guess = here.x + length * here.tangent
    if end:
        guess[end.axis - 2] = end.value
    root = _root(surface, here, guess, end.axis if end else None)
    # Checked here, and not by the iterator, as it also guards the search for a corner.
    furthest = STEP_CONTROL.largest_correction * length + NEGLIGIBLE
    if _length(surface, root.x - guess, guess) > furthest:
        raise SolveError("the edge turns too sharply")
    if abs(root.x[-2:] - 0.5).max() > 0.5 + NEGLIGIBLE:
        raise SolveError("the edge leaves the diagram sooner")
    return root


def _at_corner(surface: Surface, root: Root, point: CriticalPoint) -> list[CriticalPoint]:
    """Return a point that is just short of a corner, and that of the rival, both moved onto it."""
    if _are_merging(surface, root):
        raise SolveError("two modes merge")
    other = _critical_point(surface, Root(root.x, root.rival, root.mode), -point.across)
    x = root.x + _moving(surface, (point, other), [0, -root.rival.value.real])
    return [replace(point, x=x), replace(other, x=x, takes_over=True)]


def _overtaken(surface: Surface, here: CriticalPoint, step: float, beyond: Root) -> Root:
    """Find where, within a step, the rival's growth rate is about to pass zero."""
    if here.rival > -2 * _APART:
        raise SolveError("another mode grows")
    roots = {step: beyond}

    def rival(length: float) -> float:
        if not length:
            return here.rival + _APART
        if length not in roots:
            roots[length] = _ahead(surface, here, length)
        return roots[length].rival.value.real + _APART

    length = scipy.optimize.brentq(rival, 0, step, xtol=NEGLIGIBLE)
    if not length or abs(rival(length)) > 10 * NEGLIGIBLE * here.slope:
        raise SolveError("the rival's growth rate jumps")
    return roots[length]


def _hopped(surface: Surface, here: CriticalPoint, radius: float) -> CriticalPoint:
    """Go round a small circle where no mode can be followed further, as when two merge.

    The circle starts behind, passes through the stable side, and meets the edge where that leaves.
    """
    plane = here.tangent, here.across

    def on_circle(angle: float) -> Floats:
        offset = math.cos(angle) * here.tangent + math.sin(angle) * here.across
        return surface.corrected(here.x - radius * offset, *plane)

    def growth(angle: float) -> float:
        return surface.modes(on_circle(angle))[0].value.real

    stable = None
    for angle in [0.05, 0.15, 0.3, *np.arange(0.5, 6, 0.5).tolist()]:
        if growth(angle) < 0:
            stable = angle
        elif stable:
            x = on_circle(scipy.optimize.brentq(growth, stable, angle, xtol=1e-5))
            point = _critical_point(surface, Root(x, *surface.modes(x)[:2]), x - here.x)
            return replace(point, step=radius, takes_over=True)
    raise SolveError("the circle meets no other edge")
