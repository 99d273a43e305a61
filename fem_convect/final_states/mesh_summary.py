"""The entries of a summary that every state has which is solved for on a sequence of meshes."""

from collections.abc import Callable
from typing import Protocol

from fem_convect.convergence.refinement import Solutions
from fem_convect.diagnostics.budget import headline
from fem_convect.mesh.geometry import Discretisation
from fem_convect.runs.run import Summary


class Solved(Protocol):
    """What is known of a state on one mesh."""

    @property
    def unknowns(self) -> int:
        """How many the mesh has."""

    @property
    def numbers(self) -> dict[str, float]:
        """The diagnostics."""


def mesh_summary[T: Solved](
    found: Solutions[Discretisation, T], more: Callable[[T], Summary] = lambda _: {}
) -> Summary:
    """Return the last mesh with its diagnostics, and a row for each mesh, which may hold `more`."""

    def size(level: Discretisation, each: T) -> Summary:
        return {"resolution": level.resolution, "degree": level.degree, "unknowns": each.unknowns}

    levels = [
        size(level, each) | more(each) | {n: each.numbers[n] for n in headline(each.numbers)}
        for level, each in zip(found.meshes, found.solutions, strict=True)
    ]
    return size(found.mesh, found.last) | {"diagnostics": found.last.numbers, "levels": levels}
