"""Following the edge of a steady state's stability, as two parameters vary.

The steady states form a sheet, with the two coordinates as the last entries of each vector. On it
the edge is the line where one mode's growth rate is zero and every other's is below. It is
followed by its length on the sheet, so a turn in either parameter, or a cusp, is nothing special.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError

#: A growth rate is zero if it moves its line by less than this length.
NEGLIGIBLE = 1e-5
_SHORTEST_STEP = 5e-4
# The steps of a finite difference, and the radii of circles on which a lost edge is sought, in the
# order in which they are tried.
_NUDGES, _HOPS = (2e-4, 2e-5, 2e-6), (6e-3, 1.8e-2)
# The change of direction in one step that is aimed for, and the most that is let pass.
_TURN, _SHARPEST = 0.15, 0.4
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
    """What is needed of a sheet of steady states."""

    def inner(self, a: Floats, b: Floats, x: Floats) -> float:
        """The product that gives lengths and angles near x."""

    def corrected(self, guess: Floats, one: Floats, other: Floats) -> Floats:
        """The state on the sheet that has not moved from the guess in either direction."""

    def slopes(self, x: Floats) -> Floats:
        """Two rows that span the tangent plane."""

    def modes(self, x: Floats) -> list[Mode]:
        """At least the two least stable, in order."""


class Root(NamedTuple):
    """A state at which `mode` neither grows nor dies, and the least stable of the other modes."""

    x: Floats
    mode: Mode
    rival: Mode


@dataclass(frozen=True)
class Mark:
    """A point of an edge. The growth rate of `shape` rises by `slope` along the unit `across`.

    `rival` is the next mode's growth rate. `step` is the length of the next step to try, and 0 at
    a side of the diagram. `takes_over` marks the first point of another mode.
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
    """By Gram and Schmidt's method."""
    done: list[Floats] = []
    for row in rows:
        for other in done:
            row = row - surface.inner(row, other, x) * other
        done.append(row / _length(surface, row, x))
    return np.array(done)


def unit(x: Floats, axis: int) -> Floats:
    """The direction in which one of the two coordinates changes, and nothing else."""
    direction = np.zeros_like(x)
    direction[axis - 2] = 1
    return direction


def first(surface: Surface, x: Floats, longest: float) -> Mark:
    """The mark at a state whose least stable mode is neutral. It may head either way."""
    return _marked(surface, Root(x, *surface.modes(x)[:2]), None, longest / 2)


def after(surface: Surface, here: Mark, longest: float) -> list[Mark]:
    """The next mark. At a corner there are two, one for each mode; beyond a side, none."""
    if _reach(here)[0] < NEGLIGIBLE:
        return []
    step = here.step
    while step >= _SHORTEST_STEP:
        with contextlib.suppress(SolveError):
            return _stepped(surface, here, step, longest)
        step = min(step, _reach(here)[0]) / 2
    for radius in _HOPS:
        with contextlib.suppress(SolveError):
            return [_hopped(surface, here, radius)]
    raise SolveError("no mode could be followed further")


def relocated(surface: Surface, mark: Mark) -> Root:
    """On another mesh. A mark on a side of the diagram stays on it."""
    side = next((axis for axis in (0, 1) if mark.x[axis - 2] in (0, 1)), None)
    with contextlib.suppress(SolveError):
        return _root(surface, mark, mark.x, side)
    # Where two sheets meet, Newton's method stalls on a guess that lies between them.
    guess = mark.x - _HOPS[0] * mark.across
    if side is not None:
        guess[side - 2] = mark.x[side - 2]
    return _root(surface, mark, guess, side)


def corner(surface: Surface, one: Mark, other: Mark) -> list[Root]:
    """On another mesh, the place where the modes of two marks are both neutral."""
    marks = one, other
    x = one.x + _moving(surface, marks, [0, -_APART])
    for _ in range(12):
        modes = surface.modes(x := surface.corrected(x, one.across, other.across))
        pair = [_like(surface, modes, mark.shape, mark.frequency, x) for mark in marks]
        if pair[0] is pair[1]:
            break
        rates = np.array([mode.value.real for mode in pair])
        change = _moving(surface, marks, [0, -_APART] - rates)
        if _length(surface, change, x) < NEGLIGIBLE / 10:
            x = x + _moving(surface, marks, -rates)
            return [Root(x, *pair), Root(x, *pair[::-1])]
        x = x + change
    raise SolveError("the two modes do not meet")


def _moving(surface: Surface, marks: tuple[Mark, Mark], rises: ArrayLike) -> Floats:
    """The change that raises the growth rates of two marks of one place by so much."""
    gram = [[a.slope * surface.inner(a.across, b.across, a.x) for b in marks] for a in marks]
    return np.asarray(np.linalg.lstsq(gram, np.asarray(rises))[0] @ [m.across for m in marks])


def _length(surface: Surface, v: Floats, x: Floats) -> float:
    return math.sqrt(surface.inner(v, v, x))


def _share(surface: Surface, shape: Floats, rows: Floats, x: Floats) -> float:
    """The cosine of the angle between a shape and the span of orthonormal rows."""
    parts = (surface.inner(shape, row, x) for row in rows)
    return math.hypot(*parts) / _length(surface, shape, x)


def _like(surface: Surface, modes: list[Mode], shape: Floats, frequency: float, x: Floats) -> Mode:
    """The mode that a neutral one nearby has become. Its place in the order says nothing."""

    def likeness(mode: Mode) -> float:
        distance = abs(mode.value - 1j * frequency) / (abs(mode.value) + frequency + _SLOW_RATE)
        return _share(surface, shape, mode.shapes, x) - distance / 4

    kindred = [mode for mode in modes if bool(mode.value.imag) == bool(frequency)]
    best = max(kindred, key=likeness, default=None)
    if not best or likeness(best) < _ALIKE:
        raise SolveError("the mode is not among the least stable")
    return best


def _reach(here: Mark) -> tuple[float, int]:
    """How far the tangent goes before it leaves the diagram, and the coordinate that it leaves."""
    ahead = zip(here.x[-2:].tolist(), here.tangent[-2:].tolist(), strict=True)
    return min(
        (((rate > 0) - place) / rate if abs(rate) > 1e-4 else math.inf, axis)
        for axis, (place, rate) in enumerate(ahead)
    )


def _root(surface: Surface, near: Mark, guess: Floats, side: int | None) -> Root:
    """By the secant method, across the edge or along a side of the diagram."""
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
    """On the line from a through b, by this share of their distance."""
    modes = (
        new._replace(value=new.value + share * (new.value - old.value))
        for old, new in ((a.mode, b.mode), (a.rival, b.rival))
    )
    return Root(b.x + share * (b.x - a.x), *modes)


def _are_merging(surface: Surface, root: Root) -> bool:
    return _share(surface, root.mode.shapes[0], root.rival.shapes, root.x) > _MERGING


def _marked(surface: Surface, root: Root, heading: Floats | None, step: float) -> Mark:
    """The edge runs across the gradient of the growth rate, on the side of `heading`."""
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
    return Mark(x, tangent, across, shape, frequency, slope, root.rival.value.real, is_fold, step)


def _ahead(surface: Surface, here: Mark, length: float) -> Root:
    """The root beside a point of the tangent, which may be that on a side of the diagram."""
    reach, axis = _reach(here)
    guess = here.x + length * here.tangent
    if length == reach:
        guess[axis - 2] = round(guess[axis - 2])
    root = _root(surface, here, guess, axis if length == reach else None)
    if _length(surface, root.x - guess, guess) > _SHARPEST * length + NEGLIGIBLE:
        raise SolveError("the edge turns too sharply")
    if abs(root.x[-2:] - 0.5).max() > 0.5 + NEGLIGIBLE:
        raise SolveError("the edge leaves the diagram sooner")
    return root


def _stepped(surface: Surface, here: Mark, step: float, longest: float) -> list[Mark]:
    reach = _reach(here)[0]
    step = reach if reach < 1.3 * step else step
    root, zero = _ahead(surface, here, step), NEGLIGIBLE * here.slope
    if is_corner := root.rival.value.real > zero:
        if here.rival > -2 * _APART:
            raise SolveError("another mode grows")
        root = _overtaken(surface, here, step, root)
    mark = _marked(surface, root, here.tangent, step)
    if (turn := _length(surface, mark.tangent - here.tangent, mark.x)) > _SHARPEST:
        raise SolveError("the edge turns too sharply")
    if is_corner:
        if _are_merging(surface, root):
            raise SolveError("two modes merge")
        other = _marked(surface, Root(root.x, root.rival, root.mode), -mark.across, longest / 2)
        x = root.x + _moving(surface, (mark, other), [0, -root.rival.value.real])
        return [replace(mark, x=x), replace(other, x=x, takes_over=True)]
    # A longer step could pass over a whole stretch in which the rival grows.
    closing = (mark.rival - here.rival) / step
    to_rival = max(longest / 8, -1.3 * mark.rival / closing) if closing > 0 else longest
    following = min(longest, to_rival, step * min(2, _TURN / (turn + 1e-9)))
    return [replace(mark, step=0.0 if step == reach else max(following, _SHORTEST_STEP))]


def _overtaken(surface: Surface, here: Mark, step: float, beyond: Root) -> Root:
    """Where the rival's growth rate is about to pass zero, within a step."""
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


def _hopped(surface: Surface, here: Mark, radius: float) -> Mark:
    """Where no mode can be followed further, as when two merge, go round a small circle.

    It starts behind, passes through the stable side, and meets the edge again where that leaves.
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
            mark = _marked(surface, Root(x, *surface.modes(x)[:2]), x - here.x, radius)
            return replace(mark, takes_over=True)
    raise SolveError("the circle meets no other edge")
