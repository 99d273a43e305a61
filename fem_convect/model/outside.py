"""What the boundary conditions read beyond the case's own amounts: the state of the rock outside.

`Outside` has the symbols, and the forms that find them. `OutsideValues` binds them to one mesh, and
`surroundings.py` computes them.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fem_convect.arrays import Floats
from fem_convect.forms import boundary_terms, momentum
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.unknowns import HEAT, VELOCITY
from fem_convect.material.point import Point
from fem_convect.mesh.grid import Region
from fem_convect.model.boundary_conditions import BoundaryConditions
from fem_convect.model.layout import Layout
from fem_convect.model.structure import Structure
from fem_convect.model.weak_conditions import (
    BASE,
    COLUMN,
    IMBALANCE,
    OUTSIDE_TEMPERATURE,
    VACUUM,
)

#: The values that are kept at every node, in their order.
NODAL = (COLUMN, BASE, OUTSIDE_TEMPERATURE)
# The weight of sideways differences in the matrix of the columns. It joins those that an overhang
# cuts off from the top to their neighbours, and leaves the others as they are.
_SIDEWAYS = 1e-9


class Outside:
    """The symbols and the forms of one `Structure`."""

    def __init__(self, structure: Structure, dx: ufl.Measure, point: Point, test: Unknowns) -> None:
        self._structure, self._dx, self._point, self._test = structure, dx, point, test
        self._domain, self._material = dx.ufl_domain(), point.material()
        element = structure.scalar(structure.degree, (len(NODAL),))
        self.nodal = ufl.Coefficient(ufl.FunctionSpace(self._domain, element))
        variant, shape = basix.LagrangeVariant.gll_warped, (structure.dimension,)
        element = basix.ufl.element("DG", structure.cell, structure.degree, variant, shape=shape)
        #: What the cells of a region inside add to the velocity: see interior.py.
        self.slip = ufl.Coefficient(ufl.FunctionSpace(self._domain, element))
        self.weak = structure.weak

    def _ds(self, region: int) -> ufl.Measure:
        return ufl.Measure("ds", self._domain, int(region), self._dx.metadata())

    def given(self, name: str) -> Expr:
        """Return one of the names of `weak_conditions.py`, or an amount of the case, as UFL."""
        if name in NODAL:
            weight = 1 if name == OUTSIDE_TEMPERATURE else self._material.pressure_weight
            return weight * self.nodal[NODAL.index(name)]
        if name == VACUUM:
            return -self._point.lithostatic
        return self._point.numbers[name] if name == IMBALANCE else self._point.given(name)

    def seen(self, w: Unknowns) -> Unknowns:
        """Return the solution as the equations take it, which may jump where two regions meet."""
        return w._replace(velocity=w.velocity + self.slip) if self.weak.has_interior else w

    def integrands(self, viscosity: Expr, w: Unknowns) -> dict[str, tuple[Expr, Any]]:
        """Return the work that the weak conditions do, and the heat and mass that they pass."""
        weak, normal = self._structure.weak, ufl.FacetNormal(self._domain)
        found: dict[str, tuple[Expr, Any]] = {**weak.powers(self.given, w, normal)}
        for label, heat in weak.heat_brought(self._material, self.given, w, normal).items():
            found[f"{label}_brought"] = heat, label
        for name in weak.permeable:
            found[f"{name}_outflow"] = (
                boundary_terms.outflow(self._material, w.velocity, normal),
                name,
            )
        given = self.given, self._domain, self._structure.degree
        for term in weak.constraint_terms(self._material, viscosity, w, w, *given):
            if term.field == VELOCITY and term.region in {each.region for each in weak.moving}:
                found[f"power.{term.region}"] = -term.integrand, term.region
        if weak.has_interior:  # whose forces are found from the nodes' velocity, which lacks this
            material, slip = self._material, w._replace(velocity=self.slip)
            power = momentum.viscous_force(material, viscosity, w, slip)
            power += momentum.pressure_force(material, w, slip) + momentum.buoyancy(
                material, w, slip
            )
            found["power.slip"] = power, None
        return found

    @functools.cached_property
    def columns(self) -> ufl.Form:
        """The matrix whose solve integrates a field down each column, by least squares."""
        space = ufl.FunctionSpace(self._domain, self._structure.element(HEAT))
        a, b = ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))
        vertical = ufl.dot(self._material.layer.up, a) * ufl.dot(self._material.layer.up, b)
        return (vertical + _SIDEWAYS * (ufl.dot(a, b) - vertical)) * self._dx

    @functools.cached_property
    def column_weight(self) -> ufl.Form:
        """The load, in the rows of temperature, for which `columns` gives the unknown pressure."""
        material, up = self._material, self._material.layer.up
        rise = ufl.dot(up, ufl.grad(self._test.temperature)) / material.pressure_weight
        test = self._test._replace(velocity=rise * up)
        return -momentum.buoyancy(material, self._point.w, test) * self._dx

    @functools.cached_property
    def bottom_areas(self) -> ufl.Form:
        """The area of the bottom that each node stands for, in the rows of temperature."""
        return self._test.temperature * self._ds(Region.BOTTOM)

    @functools.cached_property
    def traction_loads(self) -> ufl.Form:
        """The load that the given tractions put on each shape function of the velocity."""
        moving = self._point.w._replace(velocity=self._test.velocity)
        powers = self._structure.weak.powers(self.given, moving, ufl.FacetNormal(self._domain))
        return sum(power * self._ds(region) for power, region in powers.values())

    @functools.cached_property
    def weak_outflows(self) -> ufl.Form:
        """The mass that Nitsche's method takes out, in the rows of temperature, and its magnitude,
        in those of velocity.
        """
        forms = []
        for each in self._structure.weak.moving:
            mass = self._material.density * self.given(f"normal_velocity.{each.label}")
            both = mass * self._test.temperature + abs(mass) * self._test.velocity[0]
            forms.append(both * self._ds(each.region))
        return sum(forms)


def _write(function: fem.Function, table: Floats) -> None:
    """Give a function these values on the nodes of each cell."""
    function.x.array.reshape(-1, table.shape[-1])[function.function_space.dofmap.list] = table


class OutsideValues:
    """The values of an `Outside` on one mesh, which it enters among the `terminals`.

    `vector` assembles a form.
    """

    def __init__(
        self,
        outside: Outside,
        layout: Layout,
        terminals: dict[Any, Any],
        conditions: BoundaryConditions,
        numbers: Mapping[str, fem.Constant],
        vector: Callable[[ufl.Form], Floats],
    ) -> None:
        self._layout, self._conditions, self._numbers = layout, conditions, numbers
        self._weak = weak = outside.weak
        #: Computes the nodal values, once `surroundings.surround` has been called.
        self.source: Any = None
        self._function: fem.Function | None = None
        if weak.reads(*NODAL):
            self._function = fem.Function(layout.space_of(outside.nodal.ufl_element()))
            self._function.x.array[:] = np.nan
            terminals[outside.nodal] = self._function
        if weak.has_interior:
            terminals[outside.slip] = slip = fem.Function(
                layout.space_of(outside.slip.ufl_element())
            )
            conditions.take_slips = functools.partial(_write, slip)

        def outflows() -> Floats:
            loads = vector(outside.weak_outflows)
            sums = [loads[rows].sum() for rows in (layout.temperature, layout.velocity)]
            return np.asarray(layout.comm.allreduce(np.array(sums)))

        if weak.moving:
            conditions.weak_outflows = outflows
            conditions.lessen_weak_outflows = functools.partial(
                setattr, numbers[IMBALANCE], "value"
            )

    def write(self, values: Floats) -> None:
        """Set the `NODAL` values, from a row for each of this rank's nodes."""
        assert self._function
        _write(self._function, self._layout.on_cells(values))
        self._temperature = values[:, NODAL.index(OUTSIDE_TEMPERATURE)]

    def retune(self) -> None:
        """Compute the values again, for the model's present case."""
        if self.source:
            self.source.compute()

    def inflow_range(self) -> Floats:
        """Return the temperatures that rock would now bring in, at some of this rank's nodes."""
        conditions, found = self._conditions, [np.zeros(0)]
        heats = {k: v for each in conditions.boundaries.values() for k, v in each.heats.items()}
        for label, name in self._weak.inlets:
            nodes, time = conditions.nodes[label], float(self._numbers["time"].value)
            if name == OUTSIDE_TEMPERATURE:
                found.append(self._temperature[nodes])
            else:
                found.append(conditions.at(heats[label].weak_amounts["inflow"], nodes, time))
        return np.concatenate(found)
