"""The vertices of a curve of bifurcations: its points, in a form that outlives their mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.continuation.regimes.problem import CriticalPoint
from fem_convect.continuation.regimes.sheet import Place, Sheet, place_of
from fem_convect.diagnostics.budget import telling_nusselt
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.model.state import State
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.runs.stages import noted
from fem_convect.solvers.nullspace import NullSpace

# Two states are on one curve if their signatures are so near.
_ON_CURVE = 0.015
# A length on the sheet that takes a state clear of a fold.
_INSIDE = 0.015
_VECTORS = len(("x", "tangent", "across", "shape"))


@dataclass(frozen=True)
class Vertex:
    """A stored `CriticalPoint`: its state, and that state plus each of its three directions.

    The note "tails" holds the two coordinates of each of those four vectors. `name` identifies it
    in the names of stages.
    """

    states: list[State]
    notes: dict[str, Any]
    name: str

    @property
    def place(self) -> Place:
        """The vertex's two coordinates."""
        return place_of(np.array(self.notes["tails"][0]))

    @property
    def heading(self) -> Floats:
        """The rates at which the coordinates change along the curve."""
        return np.array(self.notes["tails"][1])

    @property
    def kind(self) -> str:
        """The name of the bifurcation. Only a second mesh can show that it is transcritical."""
        return (
            "hopf" if self.notes["frequency"] else "fold" if self.notes["is_fold"] else "pitchfork"
        )

    @property
    def signature(self) -> Floats:
        """Numbers that tell its state from others at the same place."""
        return signature_of(self.place, self.notes["numbers"])

    @property
    def inside(self) -> tuple[State, Place]:
        """A guess at a state a little way on the stable side, and its place."""
        state, _, across, _ = self.states
        place = np.clip(self.place - _INSIDE * np.array(self.notes["tails"][2]), 0, 1)
        table = state.table - _INSIDE * (across.table - state.table)
        return replace(state, table=table), place_of(place)

    def point(self, sheet: Sheet) -> CriticalPoint:
        """Interpolate the vertex to the sheet's mesh."""
        x, *others = (sheet.vector(state, self.place) for state in self.states)
        tails = self.notes["tails"][1:]
        tangent, across, shape = map(np.append, np.subtract(others, x)[:, :-2], tails)
        rest = {each.name: self.notes[each.name] for each in fields(CriticalPoint)[_VECTORS:]}
        return CriticalPoint(x, tangent, across, shape, **rest)

    def reversed(self) -> "Vertex":
        """Return the vertex with its tangent heading the other way."""
        state, ahead, *others = self.states
        tails = [*self.notes["tails"]]
        tails[1] = (-self.heading).tolist()
        behind = replace(ahead, table=2 * state.table - ahead.table)
        return Vertex([state, behind, *others], self.notes | {"tails": tails}, f"{self.name} back")


@dataclass
class StabilityBoundary:
    """The whole edge of one stable state: a curve for each mode in turn, and why it `ends`."""

    curves: list[list[Vertex]]
    ends: list[str] = field(default_factory=list)

    @property
    def vertices(self) -> list[Vertex]:
        """The vertices of all its curves, in order."""
        return [vertex for curve in self.curves for vertex in curve]

    def ends_of(self, index: int) -> list[str]:
        """Say how each end of one of its curves comes about."""
        return [self.ends[0], *["curve"] * (len(self.curves) - 1), self.ends[1]][index : index + 2]


def checkpoint_of(sheet: Sheet, points: list[CriticalPoint]) -> Checkpoint:
    """Store critical points. Each direction is kept as a state, so that it can change meshes."""
    states, notes, diagnostics = [], [], Diagnostics(sheet.model)
    for point in points:
        x, directions = point.x, (point.tangent, point.across, point.shape)
        states += [
            sheet.state(x),
            *(sheet.model.layout.state((x + d)[:-2]) for d in directions),
        ]
        note = {each.name: getattr(point, each.name) for each in fields(CriticalPoint)[_VECTORS:]}
        note["tails"] = [vector[-2:].tolist() for vector in (x, *directions)]
        notes.append(note | {"numbers": diagnostics(x[:-2]), "skew": skew_at(sheet, point, x)})
    return noted(states, marks=notes)


def skew_at(sheet: Sheet, point: CriticalPoint, x: Floats) -> float:
    """Return the skew of a point that could be a pitchfork or transcritical, or else 0."""
    if point.frequency or point.is_fold:
        return 0.0
    return NullSpace(sheet.system, sheet.imposed(x)).skew()


def vertices_in(saved: Checkpoint, name: str) -> list[Vertex]:
    """Read the vertices that `checkpoint_of` stored."""
    return [
        Vertex(saved.states[_VECTORS * i : _VECTORS * (i + 1)], notes, f"{name}.{i}")
        for i, notes in enumerate(saved.progress.notes["marks"])
    ]


def signature_of(place: Place, numbers: Mapping[str, float]) -> Floats:
    """Return numbers that move smoothly with a state, and that its mirror image shares."""
    sizes = np.abs([numbers[telling_nusselt(numbers)], numbers["rms_velocity"]])
    return np.array([*place, *np.log(np.add(sizes, [1, 10])) / 2, numbers["mean_temperature"]])


def is_on(signature: Floats, vertices: list[Vertex], within: float = _ON_CURVE) -> bool:
    """Whether a state lies on the line through some vertices."""
    corners = np.array([each.signature for each in [*vertices, vertices[-1]]]) - signature
    starts, sides = corners[:-1], np.diff(corners, axis=0)
    shares = np.clip(-(starts * sides).sum(axis=1) / ((sides**2).sum(axis=1) + 1e-30), 0, 1)
    return bool(np.linalg.norm(starts + shares[:, None] * sides, axis=1).min() < within)


def turning_back(vertices: list[Vertex]) -> int:
    """Return the index of the tip, if the last vertex has come back along the others, or 0.

    A curve does so as its own mirror image, beyond a point at which its state is symmetric.
    """
    signatures = np.array([vertex.signature for vertex in vertices])
    steps = np.diff(signatures, axis=0)
    lengths = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
    count = int((lengths < lengths[-1] - 3 * _ON_CURVE).sum())
    if not count or not is_on(signatures[-1], vertices[: min(count + 1, len(vertices) - 1)]):
        return 0
    met = int(np.linalg.norm(signatures[:count] - signatures[-1], axis=1).argmin())
    if steps[met] @ steps[-1] > 0:
        return 0
    return int(np.linalg.norm(signatures[met:] - signatures[met], axis=1).argmax()) + met


def closes(vertices: list[Vertex]) -> bool:
    """Whether the last step has come round to the first vertex."""
    first, second, before, last = (*vertices[:2], *vertices[-2:])
    has_left = any(not is_on(vertex.signature, [first]) for vertex in vertices[:-2])
    is_onward = (
        float((last.signature - before.signature) @ (second.signature - first.signature)) > 0
    )
    return (
        has_left and is_onward and last.kind == first.kind and is_on(first.signature, vertices[-2:])
    )
