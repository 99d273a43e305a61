"""What decides a model's generated code: its cells, its fields, and which terms it has."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from ufl.core.expr import Expr

from fem_convect.arrays import Floats
from fem_convect.case.mineral_table import COLUMNS
from fem_convect.forms import fields
from fem_convect.forms.unknowns import FIELDS, PRESSURE, TEMPERATURE, Field, Part, Rate
from fem_convect.material.depth_tables import looked_up, stretch_width
from fem_convect.material.point import Point
from fem_convect.material.properties import Makeup
from fem_convect.model.weak_conditions import WeakConditions

# A smaller singular value would magnify a table's roughness between the quadrature points.
_RANK = 1e-2


@functools.cache
def _lagrange(cell: str, degree: int, shape: tuple[int, ...] | None, is_continuous: bool) -> Any:
    family, variant = "P" if is_continuous else "DG", basix.LagrangeVariant.gll_warped
    return basix.ufl.element(family, cell, degree, variant, shape=shape)


@dataclass(frozen=True)
class Structure:
    """All that changes the generated code. Every other setting is a Constant."""

    cell: str
    dimension: int
    order: int
    degree: int
    is_round: bool
    is_aligned: bool
    makeup: Makeup
    stabilised: bool
    weak: WeakConditions
    #: The boundaries that the heat budget counts, unless two Nusselt numbers say all.
    counted_boundaries: tuple[str, ...]
    #: The boundaries through which rock may pass, and carry heat.
    driven_boundaries: tuple[str, ...]
    #: Whether its equations can be solved in a moving frame.
    travels: bool
    #: Whether the model itself changes in time.
    evolves: bool
    #: Whether it is integrated to a set time, so that its result is a history.
    has_end_time: bool
    #: The scalar fields that follow the compositions: see further_fields.py.
    further: tuple[Field, ...] = ()
    #: Whether its mesh follows a free surface.
    moves_mesh: bool = False
    #: Whether its pressure may jump between cells: see pressure_element.py.
    has_discontinuous_pressure: bool = False

    @property
    def weak_boundaries(self) -> tuple[int, ...]:
        """The boundaries on which Nitsche's method imposes free slip."""
        return self.weak.nitsche

    @property
    def inertia(self) -> bool:
        """Whether the Prandtl number is finite."""
        return self.makeup.has_inertia

    def scalar(self, degree: int, shape: tuple[int, ...] | None = None) -> Any:
        """Return a continuous Lagrange element on the structure's cell."""
        return _lagrange(self.cell, degree, shape, True)

    def element(self, part: Part) -> Any:
        """Return the element of some fields. A vector field alone has a vector at each node."""
        owners = part.owners(self.dimension)
        degrees = [1 if part.is_linear else self.degree - field.lower for field in owners]
        if len(part.fields) > 1:
            pairs = zip(degrees, owners, strict=True)
            each = [_lagrange(self.cell, k, None, self._is_continuous(field)) for k, field in pairs]
            return basix.ufl.mixed_element(each)
        shape = owners[0].value_shape(self.dimension) or None
        return _lagrange(self.cell, degrees[0], shape, self._is_continuous(owners[0]))

    def _is_continuous(self, field: Field) -> bool:
        return field.is_continuous and not (field == PRESSURE and self.has_discontinuous_pressure)

    @functools.cached_property
    def whole(self) -> Part:
        """All the fields of a solution."""
        return Part.of(*FIELDS, *self.makeup.compositions, *self.further)

    def split(self, w: Expr) -> fields.Unknowns:
        """Name the fields of a function in the mixed space."""
        return fields.split(w, self.dimension, self.further)

    @property
    def carried(self) -> list[Field]:
        """The compositions that particles carry."""
        return [field for field in self.makeup.compositions if field.rate is Rate.CARRIED]

    @property
    def diffusing(self) -> list[Field]:
        """The temperature, and the compositions that diffuse."""
        return [TEMPERATURE, *(f for f in self.makeup.compositions if f.rate is Rate.ALWAYS)]

    @property
    def never_settles(self) -> bool:
        """Whether the model has no state that lasts."""
        return self.evolves or bool(self.carried) or self.makeup.is_elastic

    @property
    def means(self) -> Any:
        """The element of three means of each `carried` field on each cell: see cell_means.py."""
        shape = (3 * max(1, len(self.carried)),)
        return basix.ufl.element(
            "DG", self.cell, self.degree - 2 + bool(self.makeup.air), shape=shape
        )

    @property
    def tables(self) -> Any:
        """The element that holds each cell's own stretch of the tables by depth."""
        shape = (stretch_width(self.degree) * max(1, len(self.makeup.tables)),)
        return basix.ufl.element("DG", self.cell, 0, shape=shape)

    @property
    def quadrature_degree(self) -> int:
        """That of every integral. UFL's own estimate is ruinous for the viscoplastic law."""
        return 2 * self.degree + 1

    @property
    def quadrature(self) -> tuple[Floats, Floats]:
        """The points and the weights of that rule on the reference cell."""
        points, weights = basix.make_quadrature(basix.CellType[self.cell], self.quadrature_degree)
        return np.asarray(points), np.asarray(weights)

    @functools.cached_property
    def lookups(self) -> Any:
        """The element of the values that are looked up: see lookups.py."""
        return self.through_points(len(self.makeup.looked_up))

    def through_points(self, count: int) -> Any:
        """Return the least element whose components can take any values at those points."""
        points, shape = self.quadrature[0], (count,)
        for degree in itertools.count(self.degree):
            basis = self.scalar(degree).tabulate(0, points)[0]
            if np.linalg.matrix_rank(basis, _RANK) == len(points):
                break
        variant = basix.LagrangeVariant.gll_warped
        return basix.ufl.element("DG", self.cell, degree, variant, shape=shape)

    @property
    def evolving(self) -> list[Field]:
        """The fields that have a time derivative."""
        rates = (Rate.ALWAYS, Rate.WITH_INERTIA) if self.inertia else (Rate.ALWAYS,)
        return [field for field in self.whole.fields if field.rate in rates]

    def point(
        self,
        x: Expr,
        numbers: Mapping[str, Expr],
        w: Expr,
        means: Expr,
        tables: Expr,
        lithostatic: Expr,
        lookups: Expr | None,
        lagged: Expr,
    ) -> Point:
        """Return the material at `x`, in this solution, where these constants are its numbers.

        `lagged` has the solution's values, and is not differentiated.
        """
        state = self.split(w)
        found = {}
        if lookups is not None:
            found = dict(zip(self.makeup.looked_up, lookups, strict=True))
        if "heat" in found:
            change = state.temperature - self.split(lagged).temperature
            found["heat"] += found["heat_capacity"] * change
            found |= {name: found[name] + found[f"{name}_slope"] * change for name in COLUMNS}
        amounts = {
            f: (c, c, 0.0)
            for f, c in zip(self.makeup.compositions, state.compositions, strict=True)
        }
        amounts |= {
            f: (means[3 * i], means[3 * i + 1], means[3 * i + 2])
            for i, f in enumerate(self.carried)
        }
        inner = numbers["inner_radius"] if self.is_round else None

        def lookup(name: str, depth: Expr) -> Expr:
            width = stretch_width(self.degree)
            first = width * [*self.makeup.tables].index(name)
            return looked_up(name, [tables[first + i] for i in range(width)], depth)

        known = [*amounts.values()], lookup, state, found, lithostatic
        own = {name: numbers[name] for name in ("pressure_level", "heating_share", "blur")}
        frozen = functools.partial(ufl.replace, mapping={w: lagged})
        return Point(self.makeup, x, inner, numbers, *known, **own, frozen=frozen)
