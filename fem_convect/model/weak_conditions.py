"""The terms that the boundary conditions add to the weak form.

They are the fluxes and tractions that a condition gives, what the rock that enters brings, and
Nitsche's terms where a boundary is not normal to a coordinate axis. Dirichlet values are in
`model/boundary_conditions.py`.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from fem_convect.case.boundary_conditions import Boundary, boundary_of
from fem_convect.case.boundary_types import (
    FlowCondition,
    Given,
    HeatCondition,
    Inflow,
    Insulating,
    NormalVelocity,
)
from fem_convect.forms import boundary_terms
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.material import Material
from fem_convect.forms.terms import Term
from fem_convect.forms.unknowns import PRESSURE, TEMPERATURE, VELOCITY, Field
from fem_convect.mesh.grid import Constraint, Grid, Region, region_number

# Times (degree + 1)² over the cell's thickness, this outweighs the trace inequality on simplices,
# with room for a variable viscosity.
_PENALTY = 8
#: The names under which `given` has what `model/outside.py` supplies. The first three are the
#: pressures outside, less the reference state's: of the column above, of a level bottom, of none.
COLUMN, BASE, VACUUM, OUTSIDE_TEMPERATURE, IMBALANCE = [
    "column",
    "base",
    "vacuum",
    "outside",
    "imbalance",
]


class Load(NamedTuple):
    """The traction on one part of a boundary.

    It is that of its `kind` if there is one, and the `pressure` of that name if there is one. It
    acts on no component that is `held`.
    """

    label: str
    kind: type[FlowCondition] | None
    pressure: str
    held: tuple[bool, ...]


@dataclass(frozen=True)
class WeakConditions:
    """The types of the conditions that have weak terms. It holds no number, so forms can be shared.

    Each method takes `given`, which gives the UFL of one of the `weak_amounts` that
    `case/boundary_conditions.py` lists. Parts of boundaries go by their labels.
    """

    constraints: tuple[Constraint, ...]
    flow: tuple[Load, ...]
    heat: tuple[tuple[str, type[HeatCondition]], ...]
    #: The parts through which rock brings a temperature, each with the name of that.
    inlets: tuple[tuple[str, str], ...] = ()
    #: The boundaries through which rock may pass.
    permeable: tuple[str, ...] = ()
    #: Whether the velocity is given in some cells: see `model/interior.py`.
    has_interior: bool = False

    @staticmethod
    def of(grid: Grid, boundaries: Mapping[str, Boundary]) -> "WeakConditions":
        """Collect the weak conditions of those boundaries that have facets on this grid."""
        present, loads, heat, inlets = [boundaries[name] for name in grid.present], [], [], []
        for boundary in present:
            for label, flow in boundary.flows.items():
                is_given = flow.weak_amounts and not isinstance(flow, NormalVelocity)
                kind, pressure = type(flow) if is_given else None, _pressure(grid, label, flow)
                loads += [Load(label, kind, pressure, flow.held_axes)] * bool(kind or pressure)
            for label, each in boundary.heats.items():
                if not isinstance(each, Insulating):
                    heat += [(label, type(each))] * bool(each.weak_amounts)
                elif boundary.admits_rock or isinstance(each, Inflow):
                    inlets += [
                        (label, f"inflow.{label}" if each.weak_amounts else OUTSIDE_TEMPERATURE)
                    ]
        permeable = tuple(each.name for each in present if each.is_permeable)
        return WeakConditions(
            grid.constraints, tuple(loads), tuple(heat), tuple(inlets), permeable, grid.has_interior
        )

    @property
    def nitsche(self) -> tuple[int, ...]:
        """The regions on which Nitsche's method holds a part of the velocity."""
        return tuple(each.region for each in self.constraints)

    @property
    def round_regions(self) -> tuple[int, ...]:
        """The regions of Nitsche's method that are on a round top or bottom."""
        return tuple(each.region for each in self.constraints if each.is_round)

    @property
    def moving(self) -> tuple[Constraint, ...]:
        """Nitsche's constraints that give a flow through the boundary."""
        return tuple(each for each in self.constraints if each.label)

    @property
    def does_work(self) -> bool:
        """Whether a traction, or a velocity that is given inside, may do work on the rock."""
        return bool(self.flow) or self.has_interior

    def reads(self, *names: str) -> bool:
        """Return whether a term reads any of these values outside."""
        return bool(
            {*names} & {*(load.pressure for load in self.flow), *dict(self.inlets).values()}
        )

    def terms(
        self,
        material: Material,
        viscosity: Expr,
        w: Unknowns,
        test: Unknowns,
        given: Given,
        domain: ufl.Mesh,
        degree: int,
    ) -> list[Term]:
        """Return every term of the residual that is integrated over a boundary."""
        normal = ufl.FacetNormal(domain)
        terms = [*self.constraint_terms(material, viscosity, w, test, given, domain, degree)]
        if material.approximation.is_compressible:  # whose two terms are integrated by parts
            pressing = boundary_terms.pressing(material, w, test, normal)
            outflow = test.pressure * boundary_terms.outflow(material, w.velocity, normal)
            terms.append(Term("pressure", VELOCITY, -pressing, int(Region.BOUNDARY)))
            terms.append(Term("outflow", PRESSURE, -outflow, int(Region.BOUNDARY)))
        for label, traction in self._tractions(given, w, normal).items():
            force = ufl.dot(traction, test.velocity)
            terms.append(Term("traction", VELOCITY, -force, region_number(label)))
        brought = self.heat_brought(material, given, w, normal)
        for label, inflow in (self.heat_inflows(given, w) | brought).items():
            heat = inflow * test.temperature
            terms.append(Term("heat flux", TEMPERATURE, -heat, region_number(label)))
        return terms

    def held(
        self, material: Material, given: Given, normal: Expr
    ) -> Iterator[tuple[Constraint, Expr, Expr, tuple[Expr, Expr]]]:
        """Yield each constraint with its true normal and its outward speed, and then the matrix
        that picks the directions which it holds, with the velocity that it gives."""
        radial = material.layer.up * ufl.sign(ufl.dot(material.layer.up, normal))
        for each in self.constraints:
            true, speed = radial if each.is_round else normal, 0
            if each.label:
                speed = given(f"normal_velocity.{each.label}")
                speed -= given(IMBALANCE) * abs(speed)
            across = ufl.outer(true, true)
            part = ufl.Identity(len(true)) - across if each.is_tangential else across
            yield each, true, speed, (part, speed * true)

    def constraint_terms(
        self,
        material: Material,
        viscosity: Expr,
        w: Unknowns,
        test: Unknowns,
        given: Given,
        domain: ufl.Mesh,
        degree: int,
    ) -> Iterator[Term]:
        """Yield Nitsche's terms."""
        normal = ufl.FacetNormal(domain)
        pressing = boundary_terms.pressing(material, w, test, normal)
        across = ufl.dot(ufl.JacobianInverse(domain), normal)
        penalty = _PENALTY * (degree + 1) ** 2 * ufl.sqrt(ufl.dot(across, across))
        for (region, _, is_tangential, _), true, speed, held in self.held(material, given, normal):
            shared = material, viscosity, w, test, true, penalty
            if material.spring:
                slip = boundary_terms.held_elastically(*shared, *held)
            elif is_tangential:
                slip = boundary_terms.no_sliding(*shared)
            else:
                slip = boundary_terms.free_slip(*shared, speed)
            if is_tangential:
                yield Term("no sliding", VELOCITY, slip, region)
                continue
            excess = boundary_terms.outflow(material, w.velocity, normal) - material.density * speed
            yield Term("free slip", VELOCITY, pressing + slip, region)
            yield Term("free slip", PRESSURE, test.pressure * excess, region)

    def composition_terms(
        self,
        fields: tuple[Field, ...],
        material: Material,
        w: Unknowns,
        test: Unknowns,
        given: Given,
        normal: Expr,
    ) -> Iterator[Term]:
        """Yield what the rock that enters brings of each composition that diffuses."""
        for index, field in enumerate(fields):
            for name in self.permeable:
                if (inflow := given(f"inflow{index}.{name}")) is not None:
                    excess = inflow - w.compositions[index]
                    brought = boundary_terms.brought_in(material, w.velocity, normal, excess)
                    yield Term(
                        "inflow", field, -brought * test.compositions[index], region_number(name)
                    )

    def _tractions(self, given: Given, w: Unknowns, normal: Expr) -> dict[str, Expr]:
        found = {}
        for label, kind, pressure, held in self.flow:
            traction = -given(pressure) * normal if pressure else ufl.zero(normal.ufl_shape)
            if kind:
                own = functools.partial(_on, label, given)
                traction += ufl.as_vector(kind.surface_force(own, w.velocity, normal))
            if held:
                traction = ufl.as_vector(
                    [0 if h else t for h, t in zip(held, traction, strict=True)]
                )
            found[label] = traction
        return found

    def powers(self, given: Given, w: Unknowns, normal: Expr) -> dict[str, tuple[Expr, int]]:
        """Return the integrand of the work that each given traction does, with its region."""
        tractions = self._tractions(given, w, normal).items()
        return {
            f"power.{k}": (ufl.dot(each, w.velocity), region_number(k)) for k, each in tractions
        }

    def heat_inflows(self, given: Given, w: Unknowns) -> dict[str, Expr]:
        """Return the heat that is conducted in through each part that has a weak condition."""
        return {
            label: kind.conducted(functools.partial(_on, label, given), w.temperature)
            for label, kind in self.heat
        }

    def heat_brought(
        self, material: Material, given: Given, w: Unknowns, normal: Expr
    ) -> dict[str, Expr]:
        """Return the heat that rock brings in, beyond that of the temperature on the boundary."""
        return {
            label: boundary_terms.brought_in(
                material, w.velocity, normal, material.heat_capacity * (given(name) - w.temperature)
            )
            for label, name in self.inlets
        }


def _pressure(grid: Grid, label: str, flow: FlowCondition) -> str:
    """Return the name of the pressure outside a part, unless it is that of the reference state."""
    name = boundary_of(label)
    if not (flow.is_hydrostatic or flow.is_whole_traction):
        return ""
    if grid.everywhere(~(grid.open & grid.on[label])) or (name == "top" and grid.is_level(name)):
        return ""
    if flow.is_whole_traction:
        return VACUUM
    return BASE if name == "bottom" and grid.is_level(name) else COLUMN


def _on(label: str, given: Given, name: str) -> Expr:
    return given(f"{name}.{label}")
