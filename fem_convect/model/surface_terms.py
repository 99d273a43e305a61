"""The terms that a free surface adds to the weak form, and the symbols of a mesh that moves."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import ufl
from ufl.core.expr import Expr

from fem_convect.forms import boundary_terms, free_surface
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.terms import Term
from fem_convect.forms.unknowns import HEAT, TOPOGRAPHY, VELOCITY, Field, Part, Rate
from fem_convect.material.point import Point
from fem_convect.mesh.grid import Region
from fem_convect.model.structure import Structure


def surface_field(structure: Structure) -> Field | None:
    """Return the field of the free surface's height, if there is one."""
    return next((field for field in structure.further if field.name == TOPOGRAPHY), None)


def _without_layers(point: Point) -> Point:
    """Return the point without the level layers of particles in its reference state."""
    pairs = zip(point.makeup.compositions, point.amounts, strict=True)
    return replace(
        point, amounts=[(*a[:2], 0.0) if f.rate is Rate.CARRIED else a for f, a in pairs]
    )


def _weight_passed(point: Point, lift: Expr) -> Expr:
    """Return the weight of the reference column that a node has risen through, by its middle."""
    middle = replace(_without_layers(point), x=point.x - lift / 2 * point.layer.up)
    return lift * free_surface.reference_weight(middle.material(), point.numbers["weight"])


def lifted(point: Point, motion: Expr | None) -> Point:
    """Return a point of a mesh that has this `motion`. It had its pressure at rest."""
    if motion is None:
        return point
    return replace(point, lithostatic=point.lithostatic - _weight_passed(point, motion[0]))


class SurfaceTerms:
    """The terms of one `Structure` that has a free surface.

    If its mesh moves, `motion` holds how far each node has risen, how fast it rises, and the
    `edge` of `level_inflow`. None is differentiated. The Jacobian has the surface's weight and its
    advection, which limit a step, and lacks the change of the cells' shape, which is of the order
    of the slope.
    """

    def __init__(
        self,
        structure: Structure,
        field: Field,
        dx: ufl.Measure,
        point: Point,
        motion: Expr | None,
        test: Unknowns,
    ) -> None:
        self._structure, self.field, self._point, self._motion = structure, field, point, motion
        self._test = test.temperature
        self._domain, self._up = dx.ufl_domain(), point.layer.up
        self._ds = ufl.Measure("ds", self._domain, int(Region.TOP), dx.metadata())
        self._normal = ufl.FacetNormal(self._domain)
        #: The factor on the surface's own equation, which makes it as large as its load.
        self._scale = 1 + point.numbers["weight"]
        #: The velocity of the nodes.
        self.mesh_velocity = (0 if motion is None else motion[1]) * self._up

    def seen_from_rest(self, rate: Unknowns, w: Unknowns) -> Unknowns:
        """Return ∂w/∂t at a fixed place, given its rate at the nodes."""
        return free_surface.seen_from_rest(rate, w, self.mesh_velocity)

    def seen_from_surface(self, w: Unknowns, rate: Unknowns) -> Unknowns:
        """Return the solution with the velocity at which rock crosses the boundaries.

        A surface that sinks with its rock lets none in. Only erosion parts the two.
        """
        return w._replace(velocity=w.velocity - rate.further[TOPOGRAPHY] * self._up)

    def _load(self, w: Unknowns) -> Expr:
        """Return the pressure on the top of the mesh, less that of the reference state there."""
        point, height, weight = self._point, w.further[TOPOGRAPHY], self._point.numbers["weight"]
        own = free_surface.own_weight(point.material(), weight, w)
        displaced = weight * point.material().gravity * point.numbers["ocean_density"] * height
        if self._motion is None:
            return own * height - displaced
        return _weight_passed(point, self._motion[0]) + own * (height - self._motion[0]) - displaced

    def _forces(self, w: Unknowns, velocity: Expr) -> Iterator[Term]:
        pressing = free_surface.pressing(self._load(w), velocity, self._normal)
        yield Term("topography", VELOCITY, pressing, int(Region.TOP))
        if self._motion is not None and self._structure.carried:
            # The pressure that bears the level layers is tied to the nodes, and tilts with them.
            whole, rest = self._point.material(), _without_layers(self._point).material()
            layers = whole.reference_weight - rest.reference_weight
            tilt = ufl.dot(ufl.grad(self._motion[0]), velocity)
            yield Term("tilted layers", VELOCITY, layers * tilt)

    def _imbalance(self, w: Unknowns, rise: Expr, test: Expr) -> Expr:
        height, frame = w.further[TOPOGRAPHY], (self._up, self._normal)
        if self._motion is not None:  # where this is zero, and has the derivative of u·n
            slope = free_surface.level_gradient(height - self._motion[0], *frame)
            rise += ufl.dot(w.velocity, slope)
        imbalance = free_surface.kinematic(rise, w.velocity, *frame) * test
        if (diffusivity := self._point.given("diffusivity.top")) is not None:
            imbalance += free_surface.erosion(diffusivity, height, test, *frame)
        if self._motion is not None and {*self._structure.driven_boundaries} - {"top", "bottom"}:
            imbalance += free_surface.level_inflow(
                self._motion[2], height, w.velocity, test, *frame
            )
        return imbalance

    def terms(self, w: Unknowns, rate: Unknowns, test: Unknowns) -> Iterator[Term]:
        """Yield the surface's load, and its own equation."""
        yield from self._forces(w, test.velocity)
        imbalance = self._imbalance(w, rate.further[TOPOGRAPHY], test.further[TOPOGRAPHY])
        yield Term("kinematic condition", self.field, self._scale * imbalance, int(Region.TOP))

    def integrands(self, w: Unknowns) -> dict[str, tuple[Expr, Any]]:
        """Return the work that the topography does on the flow, and the volume that it has."""
        height, inner, top = w.further[TOPOGRAPHY], self._point.inner, int(Region.TOP)
        area = ufl.dot(self._normal, self._up)
        if self._motion is not None and inner is not None:  # whose columns widen upward
            radius, d = inner + 1, self._structure.dimension
            area /= (1 + height / radius) ** (d - 1)
            height *= free_surface.mean_widening(height, radius, d)
        work = {f"relief.{t.name}": (-t.integrand, t.region) for t in self._forces(w, w.velocity)}
        if "top" in self._structure.driven_boundaries:  # as rock is eroded, or laid down
            through = w.velocity - self.mesh_velocity
            outflow = boundary_terms.outflow(self._point.material(), through, self._normal)
            work["top_carried"] = self._point.material().heat() * outflow, top
        if self._motion is not None and self._structure.driven_boundaries:
            work["volume_growth"] = ufl.dot(self.mesh_velocity, self._normal), top
        return work | {"relief_volume": (height * area, top), "level_area": (area, top)}

    @functools.cached_property
    def _space(self) -> ufl.FunctionSpace:
        return ufl.FunctionSpace(self._domain, self._structure.element(HEAT))

    @functools.cached_property
    def scaled_areas(self) -> ufl.Form:
        """The factor of each node's rate in the surface's equation, in the rows of temperature."""
        return self._scale * ufl.dot(self._normal, self._up) * self._test * self._ds

    @functools.cached_property
    def supply(self) -> ufl.Form:
        """The volume that flow and erosion bring to each node, in the rows of temperature."""
        return -self._imbalance(self._point.w, 0, self._test) * self._ds

    @functools.cached_property
    def lift(self) -> ufl.Form:
        """The upward force that holds up the topography at each node, in the same rows."""
        return (
            free_surface.pressing(self._load(self._point.w), self._test * self._up, self._normal)
            * self._ds
        )

    @functools.cached_property
    def mobility(self) -> ufl.Form:
        """The matrix of the surface's equation, if each node sank by its own weight over η."""
        space = ufl.FunctionSpace(self._domain, self._structure.element(Part.of(self.field)))
        w, weight = self._point.w, self._point.numbers["weight"]
        material = self._point.material()
        sinking = weight / material.step_viscosity(material.viscosity(w.temperature, w.velocity))
        return self._scale * sinking * ufl.TrialFunction(space) * ufl.TestFunction(space) * self._ds

    @functools.cached_property
    def mass(self) -> ufl.Form:
        """The mass matrix of the nodes of the top, for each unit of level area."""
        trial, test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        return trial * test * ufl.dot(self._normal, self._up) * self._ds
