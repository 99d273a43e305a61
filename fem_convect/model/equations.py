"""The model's forms, put together from forms/ and compiled once for all meshes and values."""

import ctypes
import enum
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import ScalarValue, Zero
from ufl.core.expr import Expr

from fem_convect.forms import energy, fields, integrals, momentum, walls
from fem_convect.forms.material import Material
from fem_convect.model.compiling import compile_form, compile_kernels
from fem_convect.model.kernels.lowering import can_lower
from fem_convect.model.kernels.source import Kind
from fem_convect.model.material import Makeup, Point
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


class Region(enum.IntEnum):
    """Sets of boundary facets: each wall, those that slip by Nitsche's method, and all."""

    TOP = enum.auto()
    BOTTOM = enum.auto()
    ROUND_SLIP = enum.auto()
    OBLIQUE_SLIP = enum.auto()
    LEFT = enum.auto()
    RIGHT = enum.auto()
    FRONT = enum.auto()
    BACK = enum.auto()
    SIDES = enum.auto()
    BOUNDARY = enum.auto()


#: The mass that makes `seepage` regular.
LEAKAGE = 1e-3

#: An extra integrand of the residual, given the material, the position and the test functions.
type Forcing = Callable[[Material, Expr, fields.Unknowns], Expr]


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
    makeup: Makeup
    stabilised: bool
    weak_walls: tuple[Region, ...]
    #: The walls that its heat budget counts, unless two Nusselt numbers say all, and the driven.
    counted_walls: tuple[str, ...]
    driven_walls: tuple[str, ...]
    #: Whether its equations can be solved in a moving frame.
    travels: bool
    #: Whether the model itself changes in time. Its heat must then be kept over a long history.
    evolves: bool
    forcing: Forcing | None

    @property
    def inertia(self) -> bool:
        """Whether the Prandtl number is finite."""
        return self.makeup.has_inertia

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

    def point(self, x: Expr, numbers: Mapping[str, Expr]) -> Point:
        """The material's expressions, where these constants are its numbers."""
        return self.makeup.at(x, numbers["inner_radius"] if self.is_round else None, numbers)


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
        names = [*s.makeup.numbers, "inner_radius", "shift", "blend"]
        self.numbers = {name: ufl.Constant(domain) for name in names}
        lower = ufl.FunctionSpace(domain, s.element(Part.of(PRESSURE)))
        #: The second is the temperature, in the space of pressure. It is not differentiated.
        self.mobility, self.smooth = ufl.Coefficient(lower), ufl.Coefficient(lower)
        #: A rigid motion that is asked about, and that of the frame. Each is a spin, then a slide.
        self.motion, self.frame = (
            ufl.Constant(domain, (s.dimension, s.dimension + 1)) for _ in range(2)
        )
        self._x = ufl.SpatialCoordinate(domain)
        self._point = s.point(self._x, self.numbers)
        self._material = self._point.material()
        self._test = fields.split(ufl.TestFunction(self._space))
        law = self._material.viscosity(
            fields.split(self.w).temperature, fields.split(self.lagged).velocity
        )
        used = extract_coefficients(law)
        #: Whether the generated kernels serve these forms, and not FFCx's.
        self.is_batched = s.cell in ("quadrilateral", "hexahedron") and can_lower(law)
        self._made: dict[Any, Any] = {}
        #: Whether the viscosity depends on the strain rate, and on the solution at all.
        self.yields, self.viscosity_varies = self.lagged in used, bool(used)
        self.viscosity_is_uniform = isinstance(law, ScalarValue)
        # UFL's own estimate of the degree is ruinous for the viscoplastic law.
        self._dx = ufl.dx(domain, degree=2 * s.degree + 1)
        self._normal = ufl.FacetNormal(domain)

    def _ds(self, region: Region | str) -> ufl.Measure:
        number = int(Region[region.upper()] if isinstance(region, str) else region)
        return ufl.Measure("ds", self._domain, number, self._dx.metadata())

    def _velocity_of(self, motion: Expr) -> Expr:
        return motion * ufl.as_vector([*self._x, 1])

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
        s, material = self.structure, self._material
        w, change = fields.split(self.w), fields.split(rate)
        if s.travels:
            passing = walls.seen_from(self._velocity_of(self.frame), w)
            change = fields.Unknowns(*(a - b for a, b in zip(change, passing, strict=True)))
        viscosity = material.viscosity(w.temperature, fields.split(straining).velocity)
        has_flow, has_mass, has_heat = (not isinstance(part, Zero) for part in test)
        forms = [s.forcing(material, self._x, test) * self._dx] if s.forcing else []
        forms += self._momentum(viscosity, w, change, test) if has_flow else []
        forms += self._mass(w, test) if has_mass else []
        forms += self._energy(viscosity, w, change, test) if has_heat else []
        return sum(forms[1:], forms[0])

    def _momentum(
        self, viscosity: Expr, w: fields.Unknowns, rate: fields.Unknowns, test: fields.Unknowns
    ) -> list[ufl.Form]:
        s, material, normal = self.structure, self._material, self._normal
        inside = momentum.viscous_force(material, viscosity, w, test)
        inside += momentum.pressure_force(material, w, test) + momentum.buoyancy(material, w, test)
        if s.inertia:
            inside += momentum.inertia(material, w, rate, test)
        forms, pressing = [inside * self._dx], walls.pressing(material, w, test, normal)
        across = ufl.dot(ufl.JacobianInverse(self._domain), normal)
        # Enough to outweigh the trace inequality on simplices, with room for variable viscosity.
        penalty = 8 * (s.degree + 1) ** 2 * ufl.sqrt(ufl.dot(across, across))
        for wall in s.weak_walls:
            radial = material.layer.up * ufl.sign(ufl.dot(material.layer.up, normal))
            true = radial if wall is Region.ROUND_SLIP else normal
            slip = walls.free_slip(material, viscosity, w, test, true, penalty)
            forms.append((pressing + slip) * self._ds(wall))
        if material.approximation.is_compressible:
            forms.append(-pressing * self._ds(Region.BOUNDARY))
        return forms

    def _mass(self, w: fields.Unknowns, test: fields.Unknowns) -> list[ufl.Form]:
        material = self._material
        outflow = test.pressure * walls.outflow(material, w.velocity, self._normal)
        forms = [momentum.continuity(material, w, test) * self._dx]
        forms += [outflow * self._ds(wall) for wall in self.structure.weak_walls]
        if material.approximation.is_compressible:
            forms.append(-outflow * self._ds(Region.BOUNDARY))
        return forms

    def _energy(
        self, viscosity: Expr, w: fields.Unknowns, rate: fields.Unknowns, test: fields.Unknowns
    ) -> list[ufl.Form]:
        s, material = self.structure, self._material
        imbalance = energy.imbalance(material, viscosity, w, rate)
        inside = imbalance * test.temperature
        inside += energy.diffusion(material, w.temperature, test.temperature)
        if s.evolves:
            inside += energy.conservation(material, w, self.smooth) * test.temperature
        if s.stabilised:
            spacing = s.degree * ufl.JacobianInverse(self._domain)
            inside += energy.streamline_upwinding(material, imbalance, w, test, spacing)
        fluxes = (-flux * test.temperature * self._ds(wall) for wall, flux in self._fluxes.items())
        return [inside * self._dx, *fluxes]

    @functools.cached_property
    def _fluxes(self) -> dict[str, Expr]:
        given = {wall: self._point.given(f"flux.{wall}") for wall in self.structure.counted_walls}
        return {wall: flux for wall, flux in given.items() if flux is not None}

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
    def integrands(self) -> dict[str, tuple[Expr, ufl.Measure]]:
        """What `integrals` sums, by name."""
        s, material, w = self.structure, self._material, fields.split(self.w)
        inside = integrals.volume_integrands(material, w)
        if s.counted_walls:
            inside |= integrals.budget_integrands(material, w, fields.split(self.rate))
        found = {name: (integrand, self._dx) for name, integrand in inside.items()}
        found["top_speed_squared"] = ufl.dot(w.velocity, w.velocity), self._ds("top")
        for wall in s.counted_walls or ("top", "bottom"):
            found[f"{wall}_area"] = ufl.as_ufl(1.0), self._ds(wall)
        for wall in s.counted_walls:
            found[f"{wall}_temperature"] = w.temperature, self._ds(wall)
        for wall in s.driven_walls:
            carried = w.temperature * walls.outflow(material, w.velocity, self._normal)
            found[f"{wall}_carried"] = carried, self._ds(wall)
        return found | {f"{wall}_flux": (q, self._ds(wall)) for wall, q in self._fluxes.items()}

    @functools.cached_property
    def integrals(self) -> ufl.Form:
        """All the integrals in one pass, one component each on every cell."""
        pairs = zip(self.integrands.values(), self._slots(len(self.integrands)), strict=True)
        return sum(integrand * slot * measure for (integrand, measure), slot in pairs)

    @functools.cached_property
    def derived_fields(self) -> dict[str, Expr]:
        """Those that are written out, by name."""
        return integrals.derived_fields(self._material, fields.split(self.w))

    @functools.cached_property
    def derived(self) -> ufl.Form:
        """The same, one component each."""
        values = ufl.as_vector([*self.derived_fields.values()])
        return ufl.dot(values, self._slots(len(values))) * self._dx

    def _pair(self, part: Part) -> tuple[Expr, Expr]:
        space = ufl.FunctionSpace(self._domain, self.structure.element(part))
        return ufl.TrialFunction(space), ufl.TestFunction(space)

    @functools.cached_property
    def pressure_mass(self) -> ufl.Form:
        """Over the viscosity."""
        (p, q), w = self._pair(Part.of(PRESSURE)), fields.split(self.w)
        weight = self._material.density * self._material.pressure_weight
        return weight * p * q / self._material.viscosity(w.temperature, w.velocity) * self._dx

    @functools.cached_property
    def drag(self) -> ufl.Form:
        """What resists a flow one layer long, as a scalar in the space of pressure."""
        (p, q), w = self._pair(Part.of(PRESSURE)), fields.split(self.w)
        viscosity = self._material.viscosity(w.temperature, w.velocity)
        inertia = self.numbers["shift"] * self.numbers["inverse_prandtl"]
        shear = viscosity * ufl.dot(ufl.grad(p), ufl.grad(q))
        weight = self._material.density * self._material.pressure_weight  # as in Darcy's force
        return weight * (shear + (viscosity + inertia) * p * q) * self._dx

    @functools.cached_property
    def seepage(self) -> ufl.Form:
        """Darcy's law for `mobility`."""
        p, q = self._pair(Part.of(PRESSURE))
        mobility = self.mobility * self._material.density * self._material.pressure_weight
        return mobility * (ufl.dot(ufl.grad(p), ufl.grad(q)) + LEAKAGE * p * q) * self._dx

    @functools.cached_property
    def wall_mass(self) -> ufl.Form:
        """The mass matrix of the nodes on the top and the bottom."""
        trial, test = self._pair(HEAT)
        return trial * test * self._ds("top") + trial * test * self._ds("bottom")

    @functools.cached_property
    def diffusion(self) -> ufl.Form:
        """The matrix of conduction."""
        return energy.diffusion(self._material, *self._pair(HEAT)) * self._dx

    @functools.cached_property
    def capacity(self) -> ufl.Form:
        """The heat that each node holds at a temperature of 1."""
        return self._material.density * self._test.temperature * self._dx

    @functools.cached_property
    def outflow(self) -> ufl.Form:
        """The mass that each shape function carries out through the walls that hold it."""
        each = walls.outflow(self._material, self._test.velocity, self._normal)
        weak = (-each * self._ds(wall) for wall in self.structure.weak_walls)
        return sum(weak, each * self._ds(Region.BOUNDARY))

    def heat_inflow(self, wall: str) -> ufl.Form:
        """By node: the flux that a wall is given, or else that of the solution's own gradient."""
        found = walls.heat_inflow(self._material, fields.split(self.w), self._normal)
        flux = self._fluxes.get(wall, found)
        return self._once(wall, lambda: flux * self._test.temperature * self._ds(wall))

    @functools.cached_property
    def momentum(self) -> ufl.Form:
        """That of each shape function, along `motion`."""
        motion = self._velocity_of(self.motion)
        return walls.momentum_along(self._material, motion, self._test) * self._dx

    @functools.cached_property
    def drift(self) -> ufl.Form:
        """M ẇ for the pattern moving against `motion`."""
        w, motion = fields.split(self.w), self._velocity_of(self.motion)
        return walls.pattern_drift(self._material, motion, w, self._test) * self._dx

    @functools.cached_property
    def slip_traction(self) -> ufl.Form:
        """Nitsche's terms on round walls that multiply v itself: −(σ_nn − penalty η u·n) v·n."""
        terms = self.flow_residual.integrals()
        on_wall = ufl.Form([each for each in terms if each.subdomain_id() == Region.ROUND_SLIP])
        gradient = ufl.grad(ufl.TestFunction(self._space))
        flat = {gradient: Zero(gradient.ufl_shape)}
        return ufl.replace(expand_derivatives(on_wall), flat)


equations_of = functools.lru_cache(maxsize=16)(Equations)
