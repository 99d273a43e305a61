"""The model's forms, put together from forms/ and compiled once for all meshes and values."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import ufl
from ufl.algorithms import extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from fem_convect.forms import energy, fields, integrals, momentum, walls
from fem_convect.forms.viscosity import Law
from fem_convect.model.compiling import compile_form

TOP, BOTTOM, ROUND_SLIP, OBLIQUE_SLIP = 1, 2, 3, 4
NUMBERS = ("rayleigh", "inverse_prandtl", "internal_heating", "inner_radius")

#: An extra integrand of the residual, given the fluid, the position and the test functions.
type Forcing = Callable[[fields.Fluid, Expr, fields.Unknowns], Expr]


@dataclass(frozen=True)
class Structure:
    """All that changes the generated code. Every other setting is a Constant."""

    cell: str
    dimension: int
    order: int
    degree: int
    is_round: bool
    inertia: bool
    law: Law
    law_parameters: tuple[str, ...]
    stabilised: bool
    weak_walls: tuple[int, ...]
    forcing: Forcing | None

    def scalar(self, degree: int, shape: tuple[int, ...] | None = None) -> Any:
        """A continuous Lagrange element."""
        variant = basix.LagrangeVariant.gll_warped
        return basix.ufl.element("P", self.cell, degree, variant, shape=shape)

    def fluid(self, x: Expr, numbers: Mapping[str, Expr]) -> fields.Fluid:
        """The fluid whose physical numbers are these constants."""
        inner = numbers["inner_radius"]
        return fields.Fluid(
            layer=fields.round_layer(x, inner) if self.is_round else fields.flat_layer(x),
            rayleigh=numbers["rayleigh"],
            inverse_prandtl=numbers["inverse_prandtl"] if self.inertia else None,
            internal_heating=numbers["internal_heating"],
            law=self.law,
            law_parameters={name: numbers[f"law.{name}"] for name in self.law_parameters},
        )


def coordinate_element(cell: str, order: int, dimension: int) -> Any:
    """The element that gives the cells their shape."""
    variant = basix.LagrangeVariant["equispaced" if order > 2 else "gll_warped"]
    return basix.ufl.element("P", cell, order, variant, shape=(dimension,))


class Equations:
    """Each form is compiled when it is first asked for."""

    def __init__(self, structure: Structure) -> None:
        self.structure = s = structure
        self._domain = domain = ufl.Mesh(coordinate_element(s.cell, s.order, s.dimension))
        degrees = [s.degree] * s.dimension + [s.degree - 1, s.degree]
        self.element = basix.ufl.mixed_element([s.scalar(degree) for degree in degrees])
        count = len(integrals.VOLUME_INTEGRALS + integrals.WALL_INTEGRALS)
        self.integral_element = basix.ufl.element("DG", s.cell, 0, shape=(count,))
        self._space = ufl.FunctionSpace(domain, self.element)
        self.w, self.rate, self.lagged = (ufl.Coefficient(self._space) for _ in range(3))
        names = [*NUMBERS, *(f"law.{name}" for name in s.law_parameters), "shift", "newton"]
        self.numbers = {name: ufl.Constant(domain) for name in names}
        self.spin = ufl.Constant(domain, (s.dimension, s.dimension))
        self._x = ufl.SpatialCoordinate(domain)
        self._fluid = s.fluid(self._x, self.numbers)
        self._test = fields.split(ufl.TestFunction(self._space))
        used = extract_coefficients(
            self._fluid.viscosity(self.w[s.dimension + 1], fields.split(self.lagged).velocity)
        )
        #: Whether the viscosity depends on the strain rate, and on the solution at all.
        self.yields, self.viscosity_varies = self.lagged in used, bool(used)
        # UFL's own estimate of the degree is ruinous for the viscoplastic law.
        self._dx = ufl.dx(domain, degree=2 * s.degree + 1)
        self._ds = ufl.Measure("ds", domain, metadata={"quadrature_degree": 2 * s.degree + 1})

    def _residual(self, rate: Expr, straining: Expr, test: fields.Unknowns) -> ufl.Form:
        """R(w, rate), with the viscosity taken at the velocity of `straining`.

        An equation whose test function is zero is left out.
        """
        s, fluid = self.structure, self._fluid
        w, change = fields.split(self.w), fields.split(rate)
        viscosity = fluid.viscosity(w.temperature, fields.split(straining).velocity)
        has_flow, has_heat = (not isinstance(part, Zero) for part in test[1:])
        inverse = ufl.JacobianInverse(self._domain)
        terms = [s.forcing(fluid, self._x, test)] if s.forcing else []
        if has_flow:
            terms += [
                momentum.viscous_force(viscosity, w, test),
                momentum.buoyancy(fluid, w, test),
                momentum.continuity(w, test),
            ]
        if has_flow and s.inertia:
            terms.append(momentum.inertia(fluid, w, change, test))
        if has_heat:
            terms += [energy.transport(fluid, w, change, test), energy.diffusion(w, test)]
        if has_heat and s.stabilised:
            terms.append(energy.streamline_upwinding(fluid, w, change, test, s.degree * inverse))
        form = sum(terms) * self._dx
        facet_normal = ufl.FacetNormal(self._domain)
        across = ufl.dot(inverse, facet_normal)
        # Enough to outweigh the trace inequality on simplices, with room for variable viscosity.
        penalty = 8 * (s.degree + 1) ** 2 * ufl.sqrt(ufl.dot(across, across))
        for wall in s.weak_walls if has_flow else ():
            radial = fluid.layer.up * ufl.sign(ufl.dot(fluid.layer.up, facet_normal))
            normal = radial if wall == ROUND_SLIP else facet_normal
            slip = walls.free_slip(viscosity, w, test, normal, facet_normal, penalty)
            form += slip * self._ds(wall)
        return form

    def _derivative(self, test: Expr, trial: Expr) -> Any:
        """`lagged` holds the same values as `w`, and is not differentiated."""
        change = self.w - self.lagged
        rate = self.rate + self.numbers["shift"] * change
        straining = self.lagged + self.numbers["newton"] * change
        residual = self._residual(rate, straining, fields.split(test))
        return compile_form(ufl.derivative(residual, self.w, trial))

    @functools.cached_property
    def residual(self) -> Any:
        """R(w, ẇ) = M ẇ + F(w)."""
        return compile_form(self._residual(self.rate, self.w, self._test))

    @functools.cached_property
    def flow_residual(self) -> Any:
        """Its rows of velocity and pressure."""
        test = self._test._replace(temperature=Zero())
        return compile_form(self._residual(self.rate, self.w, test))

    @functools.cached_property
    def heat_residual(self) -> Any:
        """Its rows of temperature."""
        test = self._test._replace(velocity=Zero((self.structure.dimension,)), pressure=Zero())
        return compile_form(self._residual(self.rate, self.w, test))

    @functools.cached_property
    def jacobian(self) -> Any:
        """F′ + shift M. With `newton` 0 it leaves out how viscosity depends on the strain rate."""
        return self._derivative(ufl.TestFunction(self._space), ufl.TrialFunction(self._space))

    @functools.cached_property
    def flow_jacobian(self) -> Any:
        """Its block of velocity and pressure."""
        element = basix.ufl.mixed_element(self.element.sub_elements[:-1])
        space = ufl.FunctionSpace(self._domain, element)
        arguments = ufl.TestFunction(space), ufl.TrialFunction(space)
        return self._derivative(*(ufl.as_vector([*each, 0]) for each in arguments))

    @functools.cached_property
    def heat_jacobian(self) -> Any:
        """Its block of temperature."""
        space = ufl.FunctionSpace(self._domain, self.element.sub_elements[-1])
        arguments = ufl.TestFunction(space), ufl.TrialFunction(space)
        zeros = [0] * (self.structure.dimension + 1)
        return self._derivative(*(ufl.as_vector([*zeros, each]) for each in arguments))

    @functools.cached_property
    def mass(self) -> Any:
        """M."""
        residual = self._residual(self.rate, self.w, self._test)
        return compile_form(ufl.derivative(residual, self.rate))

    @functools.cached_property
    def integrals(self) -> Any:
        """All the integrals in one pass, one component each on every cell."""
        test = ufl.TestFunction(ufl.FunctionSpace(self._domain, self.integral_element))
        w, slot = fields.split(self.w), itertools.count()
        inside = sum(f * test[next(slot)] for f in integrals.volume_integrands(self._fluid, w))
        top = test[next(slot)] + ufl.dot(w.velocity, w.velocity) * test[next(slot)]
        bottom = test[next(slot)]
        return compile_form(inside * self._dx + top * self._ds(TOP) + bottom * self._ds(BOTTOM))

    @functools.cached_property
    def pressure_matrix(self) -> Any:
        """The pressure mass matrix over viscosity, or with `newton` 0 the pressure Laplacian."""
        space = ufl.FunctionSpace(self._domain, self.structure.scalar(self.structure.degree - 1))
        p, q, w = ufl.TrialFunction(space), ufl.TestFunction(space), fields.split(self.w)
        viscosity, weight = self._fluid.viscosity(w.temperature, w.velocity), self.numbers["newton"]
        laplacian = ufl.dot(ufl.grad(p), ufl.grad(q)) + 1e-3 * p * q
        return compile_form((weight * p * q / viscosity + (1 - weight) * laplacian) * self._dx)

    @functools.cached_property
    def wall_mass(self) -> Any:
        """The mass matrix of the nodes on the top and the bottom."""
        space = ufl.FunctionSpace(self._domain, self.structure.scalar(self.structure.degree))
        product = ufl.TrialFunction(space) * ufl.TestFunction(space)
        return compile_form(product * self._ds(TOP) + product * self._ds(BOTTOM))

    @functools.cached_property
    def rotation(self) -> Any:
        """The angular momentum of each shape function about the axis that `spin` gives."""
        return compile_form(walls.angular_momentum(self.spin * self._x, self._test) * self._dx)

    @functools.cached_property
    def drift(self) -> Any:
        """M ẇ for the pattern turning about that axis."""
        w = fields.split(self.w)
        return compile_form(
            walls.pattern_drift(self._fluid, self.spin * self._x, w, self._test) * self._dx
        )


equations_of = functools.lru_cache(maxsize=16)(Equations)
