"""The model's forms, put together from forms/ and compiled once for all meshes and values."""

import ctypes
import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from fem_convect.forms import energy, fields, integrals, momentum, walls
from fem_convect.forms.viscosity import Law
from fem_convect.model.compiling import compile_form, compile_kernels
from fem_convect.model.kernels.lowering import can_lower
from fem_convect.model.kernels.source import Kind
from fem_convect.model.unknowns import (
    FIELDS,
    HEAT,
    PRESSURE,
    WHOLE,
    Field,
    Part,
    Rate,
    owners,
)

TOP, BOTTOM, ROUND_SLIP, OBLIQUE_SLIP = 1, 2, 3, 4
NUMBERS = ("rayleigh", "inverse_prandtl", "internal_heating", "inner_radius")
#: The mass that makes `seepage` regular.
LEAKAGE = 1e-3

#: An extra integrand of the residual, given the fluid, the position and the test functions.
type Forcing = Callable[[fields.Fluid, Expr, fields.Unknowns], Expr]


@functools.cache
def _lagrange(cell: str, degree: int, shape: tuple[int, ...] | None) -> Any:
    return basix.ufl.element("P", cell, degree, basix.LagrangeVariant.gll_warped, shape=shape)


@dataclass(frozen=True)
class Structure:
    """All that changes the generated code. Every other setting is a Constant."""

    cell: str
    dimension: int
    order: int
    degree: int
    is_round: bool
    is_aligned: bool
    inertia: bool
    law: Law
    law_parameters: tuple[str, ...]
    stabilised: bool
    weak_walls: tuple[int, ...]
    forcing: Forcing | None

    def scalar(self, degree: int, shape: tuple[int, ...] | None = None) -> Any:
        """A continuous Lagrange element."""
        return _lagrange(self.cell, degree, shape)

    def element(self, part: Part) -> Any:
        """A vector field alone is a vector at each node."""
        of_components = [field for field in owners(self.dimension) if field in part.fields]
        degrees = [1 if part.is_linear else self.degree - field.lower for field in of_components]
        if len(part.fields) > 1:
            return basix.ufl.mixed_element([self.scalar(degree) for degree in degrees])
        return self.scalar(degrees[0], (len(degrees),) if part.fields[0].is_vector else None)

    @property
    def evolving(self) -> list[Field]:
        """The fields that have a time derivative."""
        rates = (Rate.ALWAYS, Rate.WITH_INERTIA) if self.inertia else (Rate.ALWAYS,)
        return [field for field in FIELDS if field.rate in rates]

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
    """Each form is made, and compiled, when it is first asked for."""

    def __init__(self, structure: Structure) -> None:
        self.structure = s = structure
        self._domain = domain = ufl.Mesh(coordinate_element(s.cell, s.order, s.dimension))
        self._space = ufl.FunctionSpace(domain, s.element(WHOLE))
        self.w, self.rate, self.lagged = (ufl.Coefficient(self._space) for _ in range(3))
        names = [*NUMBERS, *(f"law.{name}" for name in s.law_parameters), "shift", "blend"]
        self.numbers = {name: ufl.Constant(domain) for name in names}
        self.mobility = ufl.Coefficient(ufl.FunctionSpace(domain, s.element(Part.of(PRESSURE))))
        self.spin = ufl.Constant(domain, (s.dimension, s.dimension))
        self._x = ufl.SpatialCoordinate(domain)
        self._fluid = s.fluid(self._x, self.numbers)
        self._test = fields.split(ufl.TestFunction(self._space))
        law = self._fluid.viscosity(
            fields.split(self.w).temperature, fields.split(self.lagged).velocity
        )
        used = extract_coefficients(law)
        #: Whether the generated kernels serve these forms, and not FFCx's.
        self.is_batched = s.cell in ("quadrilateral", "hexahedron") and can_lower(law)
        self._made: dict[Any, Any] = {}
        #: Whether the viscosity depends on the strain rate, and on the solution at all.
        self.yields, self.viscosity_varies = self.lagged in used, bool(used)
        # UFL's own estimate of the degree is ruinous for the viscoplastic law.
        self._dx = ufl.dx(domain, degree=2 * s.degree + 1)
        self._ds = ufl.Measure("ds", domain, metadata={"quadrature_degree": 2 * s.degree + 1})

    def _once[T](self, key: Any, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        made: T = self._made[key]
        return made

    def compiled(self, form: ufl.Form) -> Any:
        """By FFCx."""
        return self._once(form, lambda: compile_form(form))

    def library(self, form: ufl.Form, kind: Kind) -> ctypes.CDLL:
        """The generated kernels."""
        same, is_aligned = {self.lagged: self.w}, self.structure.is_aligned
        return self._once((form, kind), lambda: compile_kernels(form, kind, is_aligned, same))

    def _residual(self, rate: Expr, straining: Expr, test: fields.Unknowns) -> ufl.Form:
        """R(w, rate), with the viscosity taken at the velocity of `straining`.

        An equation whose test function is zero is left out.
        """
        s, fluid = self.structure, self._fluid
        w, change = fields.split(self.w), fields.split(rate)
        viscosity = fluid.viscosity(w.temperature, fields.split(straining).velocity)
        has_flow, has_mass, has_heat = (not isinstance(part, Zero) for part in test)
        inverse = ufl.JacobianInverse(self._domain)
        terms = [s.forcing(fluid, self._x, test)] if s.forcing else []
        if has_flow:
            terms += [momentum.viscous_force(viscosity, w, test), momentum.buoyancy(fluid, w, test)]
        if has_mass:
            terms.append(momentum.continuity(w, test))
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
        for wall in s.weak_walls if has_mass else ():
            form += walls.no_inflow(w, test, facet_normal) * self._ds(wall)
        return form

    def _derivative(self, test: Expr, trial: Expr) -> ufl.Form:
        """`lagged` holds the same values as `w`, and is not differentiated."""
        change = self.w - self.lagged
        rate = self.rate + self.numbers["shift"] * change
        straining = self.lagged + self.numbers["blend"] * change
        return ufl.derivative(self._residual(rate, straining, fields.split(test)), self.w, trial)

    @functools.cached_property
    def residual(self) -> ufl.Form:
        """R(w, ẇ) = M ẇ + F(w)."""
        return self._residual(self.rate, self.w, self._test)

    @functools.cached_property
    def flow_residual(self) -> ufl.Form:
        """Its rows of velocity and pressure."""
        return self._residual(self.rate, self.w, self._test._replace(temperature=Zero()))

    @functools.cached_property
    def heat_residual(self) -> ufl.Form:
        """Its rows of temperature."""
        test = self._test._replace(velocity=Zero((self.structure.dimension,)), pressure=Zero())
        return self._residual(self.rate, self.w, test)

    def jacobian(self, rows: Part = WHOLE, columns: Part = WHOLE) -> ufl.Form:
        """A block of F′ + shift M.

        With `blend` 0 it leaves out how viscosity depends on the strain rate.
        """

        def padded(part: Part, number: int) -> Expr:
            space = ufl.FunctionSpace(self._domain, self.structure.element(part))
            argument, places = (
                ufl.Argument(space, number),
                part.components(self.structure.dimension),
            )
            values = dict(zip(places, argument if argument.ufl_shape else [argument], strict=True))
            return ufl.as_vector([values.get(i, 0) for i in range(len(self.w))])

        return self._once(
            (rows, columns), lambda: self._derivative(padded(rows, 0), padded(columns, 1))
        )

    @functools.cached_property
    def mass(self) -> ufl.Form:
        """M. It depends on `w` through SUPG alone."""
        return ufl.derivative(self.residual, self.rate)

    def _slots(self, count: int) -> Expr:
        element = basix.ufl.element("DG", self.structure.cell, 0, shape=(count,))
        return ufl.TestFunction(ufl.FunctionSpace(self._domain, element))

    @functools.cached_property
    def integrals(self) -> ufl.Form:
        """All the integrals in one pass, one component each on every cell."""
        test = self._slots(len(integrals.VOLUME_INTEGRALS + integrals.WALL_INTEGRALS))
        w, slot = fields.split(self.w), itertools.count()
        inside = sum(f * test[next(slot)] for f in integrals.volume_integrands(self._fluid, w))
        top = test[next(slot)] + ufl.dot(w.velocity, w.velocity) * test[next(slot)]
        bottom = test[next(slot)]
        return inside * self._dx + top * self._ds(TOP) + bottom * self._ds(BOTTOM)

    @functools.cached_property
    def derived(self) -> ufl.Form:
        """The fields that are written out, one component each."""
        values = ufl.as_vector(integrals.derived_fields(self._fluid, fields.split(self.w)))
        return ufl.dot(values, self._slots(len(values))) * self._dx

    def _pair(self, part: Part) -> tuple[Expr, Expr]:
        space = ufl.FunctionSpace(self._domain, self.structure.element(part))
        return ufl.TrialFunction(space), ufl.TestFunction(space)

    @functools.cached_property
    def pressure_mass(self) -> ufl.Form:
        """Over the viscosity."""
        (p, q), w = self._pair(Part.of(PRESSURE)), fields.split(self.w)
        return p * q / self._fluid.viscosity(w.temperature, w.velocity) * self._dx

    @functools.cached_property
    def drag(self) -> ufl.Form:
        """What resists a flow one layer long, as a scalar in the space of pressure."""
        (p, q), w = self._pair(Part.of(PRESSURE)), fields.split(self.w)
        viscosity = self._fluid.viscosity(w.temperature, w.velocity)
        inertia = self.numbers["shift"] * self.numbers["inverse_prandtl"]
        shear = viscosity * ufl.dot(ufl.grad(p), ufl.grad(q))
        return (shear + (viscosity + inertia) * p * q) * self._dx

    @functools.cached_property
    def seepage(self) -> ufl.Form:
        """Darcy's law for `mobility`."""
        p, q = self._pair(Part.of(PRESSURE))
        return self.mobility * (ufl.dot(ufl.grad(p), ufl.grad(q)) + LEAKAGE * p * q) * self._dx

    @functools.cached_property
    def wall_mass(self) -> ufl.Form:
        """The mass matrix of the nodes on the top and the bottom."""
        trial, test = self._pair(HEAT)
        return trial * test * self._ds(TOP) + trial * test * self._ds(BOTTOM)

    @functools.cached_property
    def rotation(self) -> ufl.Form:
        """The angular momentum of each shape function about the axis that `spin` gives."""
        return walls.angular_momentum(self.spin * self._x, self._test) * self._dx

    @functools.cached_property
    def drift(self) -> ufl.Form:
        """M ẇ for the pattern turning about that axis."""
        w = fields.split(self.w)
        return walls.pattern_drift(self._fluid, self.spin * self._x, w, self._test) * self._dx

    @functools.cached_property
    def slip_traction(self) -> ufl.Form:
        """Nitsche's terms on round walls that multiply v itself: −(σ_nn − penalty η u·n) v·n."""
        terms = self.flow_residual.integrals()
        on_wall = ufl.Form([each for each in terms if each.subdomain_id() == ROUND_SLIP])
        gradient = ufl.grad(ufl.TestFunction(self._space))
        flat = {gradient: Zero(gradient.ufl_shape)}
        return ufl.replace(expand_derivatives(on_wall), flat)


equations_of = functools.lru_cache(maxsize=16)(Equations)
