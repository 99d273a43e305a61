"""The model's forms, put together from forms/ and compiled once for all meshes and values."""

import ctypes
import functools
import itertools
from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import ScalarValue, Zero
from ufl.core.expr import Expr

from fem_convect.assembly.compilation import compile_form, compile_kernels
from fem_convect.assembly.kernels.source import Kind
from fem_convect.assembly.kernels.translation import can_lower
from fem_convect.forms import (
    boundary_terms,
    energy,
    fields,
    gravity,
    integrals,
    momentum,
    transport,
)
from fem_convect.forms.material import Approximation
from fem_convect.forms.unknowns import HEAT, PRESSURE, Part
from fem_convect.mesh.grid import Region, coordinate_element
from fem_convect.model.structure import Structure

#: The mass that makes `seepage` regular.
LEAKAGE = 1e-3


class Equations:
    """Each form is made, and compiled, when it is first asked for."""

    def __init__(self, structure: Structure) -> None:
        self.structure = s = structure
        self._domain = domain = ufl.Mesh(coordinate_element(s.cell, s.order, s.dimension))
        self._space = ufl.FunctionSpace(domain, s.element(s.whole))
        self.w, self.rate, self.lagged = (ufl.Coefficient(self._space) for _ in range(3))
        names = [*s.makeup.numbers, "inner_radius", "shift", "blend"]
        # UFL orders constants by their counts as text. With its own, a kernel's name would depend
        # on what the process had made before.
        counts = itertools.count(10_000)
        self.numbers = {name: ufl.Constant(domain, count=next(counts)) for name in names}
        lower = ufl.FunctionSpace(domain, s.element(Part.of(PRESSURE)))
        #: The second is the temperature, in the space of pressure. It is not differentiated.
        self.mobility, self.smooth = ufl.Coefficient(lower), ufl.Coefficient(lower)
        #: A rigid motion that is asked about, and that of the frame. Each is a spin, then a slide.
        self.motion, self.frame = (
            ufl.Constant(domain, (s.dimension, s.dimension + 1), next(counts)) for _ in range(2)
        )
        self.means = ufl.Coefficient(ufl.FunctionSpace(domain, s.means))
        #: Each cell's own stretch of the tables by depth.
        self.tables = ufl.Coefficient(ufl.FunctionSpace(domain, s.tables))
        #: What takes the test function's place in a form that is `pulled_back`.
        self.dual = ufl.Coefficient(self._space)
        self._x = ufl.SpatialCoordinate(domain)
        self._split = functools.partial(fields.split, dimension=s.dimension)
        self._point = s.point(self._x, self.numbers, self.w, self.means, self.tables)
        self._material = self._point.material()
        self._test = self._split(ufl.TestFunction(self._space))
        law = self._material.viscosity(
            self._split(self.w).temperature, self._split(self.lagged).velocity
        )
        used = set(extract_coefficients(law)) - {self.tables}
        #: Whether the generated kernels serve these forms, and not FFCx's.
        self.is_batched = s.cell in ("quadrilateral", "hexahedron") and can_lower(law)
        self._made: dict[Any, Any] = {}
        #: Whether the viscosity depends on the strain rate, and on the solution at all.
        self.yields, self.viscosity_varies = self.lagged in used, bool(used)
        self.viscosity_is_uniform = isinstance(law, ScalarValue)
        #: Whether advection has the term with which the mesh conserves heat exactly. A history
        #: needs it, since a leak adds up. It makes the Jacobian inexact, so it is left out where
        #: the leak is slight: with a fixed viscosity, between two fixed temperatures.
        self.conserves_heat = s.has_end_time and bool(s.counted_boundaries or self.viscosity_varies)
        # UFL's own estimate of the degree is ruinous for the viscoplastic law.
        self._dx = ufl.dx(domain, degree=2 * s.degree + 1)
        self._normal = ufl.FacetNormal(domain)
        self._inverse_spacing = s.degree * ufl.JacobianInverse(domain)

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
        w, change = self._split(self.w), self._split(rate)
        if s.travels:
            passing = boundary_terms.seen_from(self._velocity_of(self.frame), w)
            change = change.less(passing)
        viscosity = material.viscosity(w.temperature, self._split(straining).velocity)
        has_flow, has_mass, has_heat = (not isinstance(part, Zero) for part in test[:3])
        forms = [s.forcing(material, self._x, test) * self._dx] if s.forcing else []
        forms += self._momentum(viscosity, w, change, test) if has_flow else []
        forms += self._mass(w, test) if has_mass else []
        forms += self._energy(viscosity, w, change, test) if has_heat else []
        forms += self._mixing(w, change, test)
        return sum(forms[1:], forms[0])

    def _mixing(
        self, w: fields.Unknowns, rate: fields.Unknowns, test: fields.Unknowns
    ) -> list[ufl.Form]:
        material, spacing = self._material, self._inverse_spacing
        every = material.compositions, w.compositions, rate.compositions, test.compositions
        return [
            transport.mixing(material, each.diffusivity, w.velocity, c, change, s, spacing)
            * self._dx
            for each, c, change, s in zip(*every, strict=True)
            if each.diffusivity is not None and not isinstance(s, Zero)
        ]

    def _momentum(
        self, viscosity: Expr, w: fields.Unknowns, rate: fields.Unknowns, test: fields.Unknowns
    ) -> list[ufl.Form]:
        s, material, normal = self.structure, self._material, self._normal
        inside = momentum.viscous_force(material, viscosity, w, test)
        inside += momentum.pressure_force(material, w, test) + momentum.buoyancy(material, w, test)
        if s.inertia:
            inside += momentum.inertia(material, w, rate, test)
        forms, pressing = [inside * self._dx], boundary_terms.pressing(material, w, test, normal)
        across = ufl.dot(ufl.JacobianInverse(self._domain), normal)
        # Enough to outweigh the trace inequality on simplices, with room for variable viscosity.
        penalty = 8 * (s.degree + 1) ** 2 * ufl.sqrt(ufl.dot(across, across))
        for boundary in s.weak_boundaries:
            radial = material.layer.up * ufl.sign(ufl.dot(material.layer.up, normal))
            true = radial if boundary is Region.ROUND_SLIP else normal
            slip = boundary_terms.free_slip(material, viscosity, w, test, true, penalty)
            forms.append((pressing + slip) * self._ds(boundary))
        if material.approximation.is_compressible:
            forms.append(-pressing * self._ds(Region.BOUNDARY))
        return forms

    def _mass(self, w: fields.Unknowns, test: fields.Unknowns) -> list[ufl.Form]:
        material = self._material
        outflow = test.pressure * boundary_terms.outflow(material, w.velocity, self._normal)
        forms = [momentum.continuity(material, w, test) * self._dx]
        forms += [outflow * self._ds(boundary) for boundary in self.structure.weak_boundaries]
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
        if self.conserves_heat:
            inside += energy.conservation(material, w, self.smooth) * test.temperature
        if s.stabilised:
            carried = w.velocity, w.temperature, imbalance, test.temperature
            inside += transport.streamline_upwinding(
                material, material.conductivity, *carried, self._inverse_spacing
            )
        fluxes = (
            -flux * test.temperature * self._ds(boundary) for boundary, flux in self._fluxes.items()
        )
        return [inside * self._dx, *fluxes]

    @functools.cached_property
    def _fluxes(self) -> dict[str, Expr]:
        given = {
            boundary: self._point.given(f"flux.{boundary}")
            for boundary in self.structure.counted_boundaries
        }
        return {boundary: flux for boundary, flux in given.items() if flux is not None}

    def _derivative(self, test: Expr, trial: Expr) -> ufl.Form:
        """`lagged` holds the same values as `w`, and is not differentiated."""
        change = self.w - self.lagged
        rate = self.rate + self.numbers["shift"] * change
        straining = self.lagged + self.numbers["blend"] * change
        return ufl.derivative(self._residual(rate, straining, self._split(test)), self.w, trial)

    @functools.cached_property
    def residual(self) -> ufl.Form:
        """R(w, ẇ) = M ẇ + F(w)."""
        return self._residual(self.rate, self.w, self._test)

    @functools.cached_property
    def flow_residual(self) -> ufl.Form:
        """Its rows of velocity and pressure."""
        none = (Zero(),) * len(self._test.compositions)
        test = self._test._replace(temperature=Zero(), compositions=none)
        return self._residual(self.rate, self.w, test)

    @functools.cached_property
    def heat_residual(self) -> ufl.Form:
        """Its rows of temperature, and of the compositions that diffuse."""
        test = self._test._replace(velocity=Zero((self.structure.dimension,)), pressure=Zero())
        return self._residual(self.rate, self.w, test)

    def jacobian(
        self, rows: Part | None = None, columns: Part | None = None, is_transposed: bool = False
    ) -> ufl.Form:
        """A block of F′ + shift M or of its transpose, or all of it.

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

        pair = rows or self.structure.whole, columns or self.structure.whole
        order = slice(None, None, -1 if is_transposed else 1)
        return self._once(
            (pair, is_transposed), lambda: self._derivative(*[*map(padded, pair, range(2))][order])
        )

    def couples(self, rows: Part, columns: Part) -> bool:
        """Whether a block is not zero."""
        form = self.jacobian(rows, columns)
        return self._once((form, "couples"), lambda: not expand_derivatives(form).empty())

    @functools.cached_property
    def mass(self) -> ufl.Form:
        """M."""
        return ufl.derivative(self.residual, self.rate)

    @functools.cached_property
    def mass_varies(self) -> bool:
        """Whether M depends on `w`, as with SUPG, a composition that diffuses, or latent heat."""
        return self.w in expand_derivatives(self.mass).coefficients()

    def pulled_back(self, form: ufl.Form, by_rate: bool = False) -> ufl.Form:
        """The gradient of a linear form at `dual`, with respect to `w` or to `rate`."""

        def make() -> ufl.Form:
            paired = ufl.replace(form, {form.arguments()[0]: self.dual})
            return ufl.derivative(paired, self.rate if by_rate else self.w)

        return self._once((form, "pulled back", by_rate), make)

    def gradient_of(self, name: str) -> ufl.Form:
        """That of one of the `integrands`, with respect to `w`."""
        integrand, measure = self.integrands[name]
        return self._once((name, "gradient"), lambda: ufl.derivative(integrand * measure, self.w))

    def _slots(self, count: int) -> Expr:
        element = basix.ufl.element("DG", self.structure.cell, 0, shape=(count,))
        return ufl.TestFunction(ufl.FunctionSpace(self._domain, element))

    @functools.cached_property
    def integrands(self) -> dict[str, tuple[Expr, ufl.Measure]]:
        """What `integrals` sums, by name."""
        s, material, w = self.structure, self._material, self._split(self.w)
        inside = integrals.volume_integrands(material, w)
        if s.counted_boundaries:
            inside |= integrals.budget_integrands(material, w, self._split(self.rate))
        if material.compositions:
            inside |= integrals.composition_integrands(material, w)
        if s.driven_boundaries:
            inside["hydrostatic_work"] = integrals.hydrostatic_work(material, w)
        if s.inertia:
            inside["acceleration"] = momentum.inertia(material, w, self._split(self.rate), w)
        found = {name: (integrand, self._dx) for name, integrand in inside.items()}
        found["top_speed_squared"] = ufl.dot(w.velocity, w.velocity), self._ds("top")
        for boundary in s.counted_boundaries or ("top", "bottom"):
            found[f"{boundary}_area"] = ufl.as_ufl(1.0), self._ds(boundary)
        for boundary in s.counted_boundaries:
            found[f"{boundary}_temperature"] = w.temperature, self._ds(boundary)
        for boundary in s.driven_boundaries:
            carried = w.temperature * boundary_terms.outflow(material, w.velocity, self._normal)
            found[f"{boundary}_carried"] = carried, self._ds(boundary)
        return found | {
            f"{boundary}_flux": (q, self._ds(boundary)) for boundary, q in self._fluxes.items()
        }

    @functools.cached_property
    def integrals(self) -> ufl.Form:
        """All the integrals in one pass, one component each on every cell."""
        pairs = zip(self.integrands.values(), self._slots(len(self.integrands)), strict=True)
        return sum(integrand * slot * measure for (integrand, measure), slot in pairs)

    @functools.cached_property
    def derived_fields(self) -> dict[str, Expr]:
        """Those that are written out, by name."""
        return integrals.derived_fields(self._material, self._split(self.w))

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
        (p, q), w = self._pair(Part.of(PRESSURE)), self._split(self.w)
        weight = self._material.density * self._material.pressure_weight
        return weight * p * q / self._material.viscosity(w.temperature, w.velocity) * self._dx

    @functools.cached_property
    def drag(self) -> ufl.Form:
        """What resists a flow one layer long, as a scalar in the space of pressure."""
        (p, q), w = self._pair(Part.of(PRESSURE)), self._split(self.w)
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
    def boundary_mass(self) -> ufl.Form:
        """The mass matrix of the nodes on the top and the bottom."""
        trial, test = self._pair(HEAT)
        return trial * test * self._ds("top") + trial * test * self._ds("bottom")

    @functools.cached_property
    def node_mass(self) -> ufl.Form:
        """The mass matrix of the temperature's nodes."""
        trial, test = self._pair(HEAT)
        return trial * test * self._dx

    @functools.cached_property
    def excess_weight(self) -> ufl.Form:
        """The weight of the density anomaly on each node, in the rows of temperature."""
        material, w, test = self._material, self._split(self.w), self._test.temperature
        form = gravity.excess_weight(material, w, test) * self._dx
        if material.approximation is Approximation.ANELASTIC:
            upward = w._replace(velocity=test * material.layer.up)
            form -= boundary_terms.pressing(material, w, upward, self._normal) * self._ds(
                Region.BOUNDARY
            )
        return form

    @functools.cached_property
    def side_shear(self) -> ufl.Form:
        """The upward traction of the sides on each node, in the rows of temperature."""
        shear = gravity.upward_shear(self._material, self._split(self.w), self._normal)
        every, top, bottom = (
            shear * self._test.temperature * self._ds(on) for on in ("boundary", "top", "bottom")
        )
        return every - top - bottom

    @functools.cached_property
    def diffusion(self) -> ufl.Form:
        """The matrix of conduction."""
        return energy.diffusion(self._material, *self._pair(HEAT)) * self._dx

    @functools.cached_property
    def dispersion(self) -> ufl.Form:
        """The same for a composition of unit diffusivity."""
        trial, test = self._pair(HEAT)
        return self._material.density * ufl.dot(ufl.grad(trial), ufl.grad(test)) * self._dx

    @functools.cached_property
    def capacity(self) -> ufl.Form:
        """The heat that each node holds at a temperature of 1."""
        return self._material.density * self._test.temperature * self._dx

    @functools.cached_property
    def outflow(self) -> ufl.Form:
        """The mass that each shape function carries out through the walls that hold it."""
        each = boundary_terms.outflow(self._material, self._test.velocity, self._normal)
        weak = (-each * self._ds(boundary) for boundary in self.structure.weak_boundaries)
        return sum(weak, each * self._ds(Region.BOUNDARY))

    def heat_inflow(self, boundary: str) -> ufl.Form:
        """By node: the flux that a wall is given, or else that of the solution's own gradient."""
        found = boundary_terms.heat_inflow(self._material, self._split(self.w), self._normal)
        flux = self._fluxes.get(boundary, found)
        return self._once(boundary, lambda: flux * self._test.temperature * self._ds(boundary))

    @functools.cached_property
    def momentum(self) -> ufl.Form:
        """That of each shape function, along `motion`."""
        motion = self._velocity_of(self.motion)
        return boundary_terms.momentum_along(self._material, motion, self._test) * self._dx

    @functools.cached_property
    def drift(self) -> ufl.Form:
        """M ẇ for the pattern moving against `motion`."""
        w, motion = self._split(self.w), self._velocity_of(self.motion)
        return boundary_terms.pattern_drift(self._material, motion, w, self._test) * self._dx

    @functools.cached_property
    def slip_traction(self) -> ufl.Form:
        """Nitsche's terms on round walls that multiply v itself: −(σ_nn − penalty η u·n) v·n."""
        terms = self.flow_residual.integrals()
        on_boundary = ufl.Form([each for each in terms if each.subdomain_id() == Region.ROUND_SLIP])
        gradient = ufl.grad(ufl.TestFunction(self._space))
        flat = {gradient: Zero(gradient.ufl_shape)}
        return ufl.replace(expand_derivatives(on_boundary), flat)


equations_of = functools.lru_cache(maxsize=16)(Equations)
