"""The model's forms, put together from forms/ and compiled once for all meshes and values."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import basix
import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import ScalarValue, Zero
from ufl.core.expr import Expr

from fem_convect.assembly.compilation import CompiledForms
from fem_convect.case.standard_diagnostics import MEAN
from fem_convect.forms import (
    boundary_terms,
    energy,
    fields,
    gravity,
    integrals,
    momentum,
)
from fem_convect.forms.material import Approximation, Material
from fem_convect.forms.pressure_projection import excess_modes
from fem_convect.forms.terms import Term
from fem_convect.forms.unknowns import FIELDS, FLOW, HEAT, PRESSURE, TEMPERATURE, Field, Part
from fem_convect.material.laws import is_brittle
from fem_convect.mesh.grid import Region, coordinate_element, region_number
from fem_convect.model.dual_stress import DualStress
from fem_convect.model.elastic_forms import ElasticForms
from fem_convect.model.integrands import integrands
from fem_convect.model.outside import Outside
from fem_convect.model.structure import Structure
from fem_convect.model.surface_terms import SurfaceTerms, lifted, surface_field
from fem_convect.model.terms import flow_terms, transport_terms

#: The mass that makes `seepage` regular.
LEAKAGE = 1e-3


def _forces(material: Material, w: fields.Unknowns) -> dict[str, Expr]:
    return momentum.body_forces(material, material.viscosity(w.temperature, w.velocity), w)


def _production(material: Material, w: fields.Unknowns) -> dict[str, Expr]:
    viscosity = material.viscosity(w.temperature, w.velocity)
    return {"": material.heating(viscosity)} | material.user_terms("heating", w, viscosity)


def _flow_properties(material: Material, w: fields.Unknowns) -> dict[str, Expr]:
    viscosity = material.viscosity(w.temperature, w.velocity)
    return {"viscosity": viscosity, "buoyancy": material.lightness(w.temperature)}


def _transport_properties(material: Material, w: fields.Unknowns) -> dict[str, Expr]:
    viscosity = material.viscosity(w.temperature, w.velocity)
    sources = {
        f"source {i}": each.source(viscosity) for i, each in enumerate(material.compositions)
    }
    return {**material.of_state, **sources}


class Equations:
    """The forms of one `Structure`, and what a solver may assume of them.

    Each form is made when it is first asked for.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = s = structure
        self._domain = domain = ufl.Mesh(coordinate_element(s.cell, s.order, s.dimension))
        self._space = ufl.FunctionSpace(domain, s.element(s.whole))
        self.w, self.rate, self.lagged = (ufl.Coefficient(self._space) for _ in range(3))
        names = [*s.makeup.numbers, "inner_radius", "shift", "blend"]
        names += ["pressure_level", "heating_share", "blur", "imbalance", "ocean_density"]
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
        #: The pressure of the reference state, which the unknown pressure leaves out.
        self.lithostatic = ufl.Coefficient(ufl.FunctionSpace(domain, s.element(HEAT)))
        #: The values of the reference column and of a mineral table, if there are any.
        self.lookups = None
        if s.makeup.looked_up:
            self.lookups = ufl.Coefficient(ufl.FunctionSpace(domain, s.lookups))
        #: How far each node of a moving mesh has risen, and more: see `SurfaceTerms`.
        self.lift = None
        if s.moves_mesh:
            self.lift = ufl.Coefficient(ufl.FunctionSpace(domain, s.scalar(s.degree, (3,))))
        self._x = ufl.SpatialCoordinate(domain)
        self._split = s.split
        known = self.means, self.tables, self.lithostatic, self.lookups, self.lagged
        self._point = lifted(s.point(self._x, self.numbers, self.w, *known), self.lift)
        self._material = self._point.material()
        self._test = self._split(ufl.TestFunction(self._space))
        law = self._material.viscosity(
            self._split(self.w).temperature, self._split(self.lagged).velocity
        )
        used = set(extract_coefficients(law)) - {self.tables, self.lookups}
        self.code = CompiledForms(s.is_aligned, same={self.lagged: self.w})
        self._made: dict[Any, Any] = {}
        #: Whether the viscosity depends on the strain rate, and on the solution at all.
        self.yields, self.viscosity_varies = self.lagged in used, bool(used)
        #: Whether it depends on the pressure of the reference state.
        self.reads_lithostatic = self.lithostatic in used
        self.viscosity_is_uniform = isinstance(law, ScalarValue)
        #: Whether advection has the term with which the mesh conserves heat exactly. A history
        #: needs it, since a leak adds up. It makes the Jacobian inexact, so it is left out where
        #: the leak is slight: with a fixed viscosity, between two fixed temperatures.
        self.conserves_heat = s.has_end_time and bool(s.counted_boundaries or self.viscosity_varies)
        #: The body forces other than buoyancy, by name.
        self.body_forces = _forces(self._material, self._split(self.w))
        #: The fields on which those forces depend, and those on which the production of heat does.
        self.forces_read, self.sources_read = map(self._read_by, (_forces, _production))
        #: Whether the viscosity or the buoyancy changes with the pressure.
        self.flow_feels_pressure = PRESSURE in self._read_by(_flow_properties)
        #: Whether those forces are a part of the matrix of the flow, as a drag is.
        self.forces_feel_flow = bool(self.forces_read.intersection(FLOW.fields))
        #: Whether the equations change with the level of the pressure.
        self.feels_pressure = self.flow_feels_pressure or PRESSURE in (
            self.forces_read | self.sources_read | self._read_by(_transport_properties)
        )
        #: Whether the matrix of the flow is symmetric. Nitsche's terms are not, if the rock yields.
        self.has_symmetric_flow = not (
            s.inertia
            or surface_field(s)
            or is_brittle(s.makeup.numbers)
            or self.forces_feel_flow
            or self.flow_feels_pressure
            or (self.yields and s.weak_boundaries)
            or s.makeup.approximation is Approximation.TRUNCATED
        )
        self._dx = ufl.dx(domain, degree=s.quadrature_degree)
        #: What Newton's method for brittle rock adds to the Jacobian.
        self.dual_stress = None
        if is_brittle(s.makeup.numbers) and not s.makeup.is_elastic:  # a spring does as much
            self.dual_stress = DualStress(s, self._material, self.w, self.dual, self._dx)
        self._normal = ufl.FacetNormal(domain)
        self._inverse_spacing = s.degree * ufl.JacobianInverse(domain)
        #: What the boundary conditions read beyond the case's own amounts.
        self.outside = Outside(s, self._dx, self._point, self._test)
        #: The terms of a free surface, if there is one.
        self.surface = None
        if field := surface_field(s):
            self.surface = SurfaceTerms(s, field, self._dx, self._point, self.lift, self._test)
        #: The fields that are solved for in Stokes flow.
        self.flow = Part.of(*FLOW.fields, *filter(None, [field]))

    def _ds(self, region: int | str) -> ufl.Measure:
        number = region_number(region) if isinstance(region, str) else int(region)
        return ufl.Measure("ds", self._domain, number, self._dx.metadata())

    def _measure(self, region: int | str | None) -> ufl.Measure:
        return self._dx if region is None else self._ds(region)

    def _velocity_of(self, motion: Expr) -> Expr:
        return motion * ufl.as_vector([*self._x, 1])

    def _once[T](self, key: Any, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        made: T = self._made[key]
        return made

    def _terms(self, rate: Expr, straining: Expr, test: fields.Unknowns) -> list[Term]:
        """List the terms of R(w, rate), with the viscosity taken at the velocity of `straining`.

        An equation whose test function is zero is left out.
        """
        s, material = self.structure, self._material
        w, change = self.outside.seen(self._split(self.w)), self._split(rate)
        if self.surface:
            change = self.surface.seen_from_rest(change, w)
        if s.travels:
            change = change.less(fields.seen_from(self._velocity_of(self.frame), w))
        viscosity = material.viscosity(w.temperature, self._split(straining).velocity)
        # UFL takes no gradient of a zero, so such an equation is at first tested in full.
        own, whole = test.each, self._test.each
        tested = {f: v for f, v in zip(s.whole.fields, own, strict=True) if not isinstance(v, Zero)}
        test = test.holding([tested.get(f, v) for f, v in zip(s.whole.fields, whole, strict=True)])
        terms = list[Term]()
        if tested.keys() & FLOW.fields:
            terms += flow_terms(material, viscosity, w, change, test)
            terms += self._excess_modes(w.pressure, test.pressure, viscosity)
        if tested.keys() & s.diffusing:
            smooth, spacing = self.smooth if self.conserves_heat else None, self._inverse_spacing
            terms += transport_terms(s, material, viscosity, w, change, test, spacing, smooth)
        if self.surface and tested.keys() & self.flow.fields:
            terms += self.surface.terms(w, change, test)
        given, mixed = self.outside.given, s.makeup.compositions
        terms += s.weak.terms(material, viscosity, w, test, given, self._domain, s.degree)
        passing = self.surface.seen_from_surface(w, change) if self.surface else w
        terms += s.weak.composition_terms(mixed, material, passing, test, given, self._normal)
        return [term for term in terms if term.field in tested]

    def _excess_modes(self, pressure: Expr, test: Expr, viscosity: Expr) -> list[Term]:
        """List the term that makes a discontinuous pressure stable, if there is one."""
        if not self.structure.has_discontinuous_pressure:
            return []
        cell = self.structure.degree, ufl.JacobianInverse(self._domain)
        term = excess_modes(pressure, test, self._material.step_viscosity(viscosity), *cell)
        return [Term("excess modes", PRESSURE, term)]

    def _residual(self, rate: Expr, straining: Expr, test: fields.Unknowns) -> ufl.Form:
        """Sum the terms, into one integral for each equation and region."""
        sums: dict[tuple[Field, int | None], Expr] = {}
        for _, field, integrand, region in self._terms(rate, straining, test):
            sums[field, region] = sums.get((field, region), 0) + integrand
        return sum(integrand * self._measure(region) for (_, region), integrand in sums.items())

    @functools.cached_property
    def _apart(self) -> tuple[Material, fields.Unknowns]:
        """The material and the solution, with a symbol of its own for each field."""
        s = self.structure
        spaces = (ufl.FunctionSpace(self._domain, s.element(Part.of(field))) for field in FIELDS)
        u, p, t = map(ufl.Coefficient, spaces)
        w = fields.Unknowns(u, p, t, further=self._split(self.rate).further)  # any other symbols
        return replace(self._point, w=w).material(), w

    def _read_by(self, terms: Callable[[Material, fields.Unknowns], dict[str, Expr]]) -> set[Field]:
        """Return the fields on which some terms depend."""
        s, (material, w) = self.structure, self._apart
        expressions = map(ufl.as_ufl, terms(material, w).values())
        used = {each for term in expressions for each in extract_coefficients(term)}
        found = {field for field, symbol in zip(FIELDS, w, strict=False) if symbol in used}
        found |= {TEMPERATURE} if self.lagged in used else set()  # as a mineral table does
        return found | {*(s.makeup.compositions if used & {self.w, self.means} else ())}

    @functools.cached_property
    def _fluxes(self) -> dict[str, Expr]:
        return self.structure.weak.heat_inflows(self._point.given, self._split(self.w))

    def _derivative(self, test: Expr, trial: Expr) -> ufl.Form:
        """Return the Jacobian. `lagged` holds the same values as `w`, and is not differentiated."""
        change = self.w - self.lagged
        rate = self.rate + self.numbers["shift"] * change
        straining = self.lagged + self.numbers["blend"] * change
        form = ufl.derivative(self._residual(rate, straining, self._split(test)), self.w, trial)
        return self.dual_stress.added_to(form, test, trial) if self.dual_stress else form

    @functools.cached_property
    def residual(self) -> ufl.Form:
        """The residual of all the equations, R(w, ẇ) = M ẇ + F(w)."""
        return self._residual(self.rate, self.w, self._test)

    @functools.cached_property
    def flow_residual(self) -> ufl.Form:
        """The residual's rows of velocity and pressure, and of a free surface."""
        none = (Zero(),) * len(self._test.compositions)
        test = self._test._replace(temperature=Zero(), compositions=none)
        return self._residual(self.rate, self.w, test)

    @functools.cached_property
    def heat_residual(self) -> ufl.Form:
        """The residual's rows of temperature, and of the compositions that diffuse."""
        test = self._test._replace(velocity=Zero((self.structure.dimension,)), pressure=Zero())
        test = test._replace(further=dict.fromkeys(test.further, Zero()))
        return self._residual(self.rate, self.w, test)

    def jacobian(
        self, rows: Part | None = None, columns: Part | None = None, is_transposed: bool = False
    ) -> ufl.Form:
        """Return a block of F′ + shift M or of its transpose, or all of it.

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
        """Return whether a block of the Jacobian is not zero."""
        form = self.jacobian(rows, columns)
        return self._once((form, "couples"), lambda: not expand_derivatives(form).empty())

    @functools.cached_property
    def mass(self) -> ufl.Form:
        """The mass matrix M, which is the residual's derivative with respect to ẇ."""
        return ufl.derivative(self.residual, self.rate)

    @functools.cached_property
    def mass_varies(self) -> bool:
        """Whether M depends on `w`, as with SUPG, a composition that diffuses, or latent heat."""
        return self.w in expand_derivatives(self.mass).coefficients()

    def pulled_back(self, form: ufl.Form, by_rate: bool = False) -> ufl.Form:
        """Return the gradient of a linear form at `dual`, with respect to `w` or to `rate`."""

        def make() -> ufl.Form:
            paired = ufl.replace(form, {form.arguments()[0]: self.dual})
            return ufl.derivative(paired, self.rate if by_rate else self.w)

        return self._once((form, "pulled back", by_rate), make)

    def gradient_of(self, name: str) -> ufl.Form:
        """Return the gradient of one of the `integrands`, with respect to `w`."""
        integrand, measure = self.integrands[name]
        return self._once((name, "gradient"), lambda: ufl.derivative(integrand * measure, self.w))

    def _slots(self, count: int) -> Expr:
        element = basix.ufl.element("DG", self.structure.cell, 0, shape=(count,))
        return ufl.TestFunction(ufl.FunctionSpace(self._domain, element))

    @functools.cached_property
    def integrands(self) -> dict[str, tuple[Expr, ufl.Measure]]:
        """The integrands that `integrals` sums, by name, each with its measure."""
        material, w, rate = self._material, self._split(self.w), self._split(self.rate)
        w = self.outside.seen(w)
        rate = self.surface.seen_from_rest(rate, w) if self.surface else rate
        found = integrands(self.structure, material, w, rate, self._normal, self._fluxes)
        viscosity = material.viscosity(w.temperature, w.velocity)
        found |= self.outside.integrands(viscosity, w)
        found |= self.surface.integrands(w) if self.surface else {}
        if forces := self.body_forces.values():
            found["force_work"] = sum(ufl.dot(force, w.velocity) for force in forces), None
        for name, integrand in material.user_terms("diagnostic", w, viscosity).items():
            found[MEAN + name] = integrand, None
        if not self.structure.counted_boundaries:  # whose budget lacks the sources, being uniform
            sources = material.user_terms("heating", w, viscosity)
            found |= {"uniform_heating": (sum(sources.values()), None)} if sources else {}
        if self.structure.makeup.capacity_varies:
            heat_rate = expand_derivatives(ufl.derivative(material.heat(), self.w, self.rate))
            if self.surface:
                heat_rate -= ufl.dot(self.surface.mesh_velocity, ufl.grad(material.heat()))
            found["capacity_heating"] = energy.capacity_heating(material, w, rate, heat_rate), None
        return {name: (each, self._measure(region)) for name, (each, region) in found.items()}

    @functools.cached_property
    def integrals(self) -> ufl.Form:
        """All the integrals in one pass, one component each on every cell."""
        pairs = zip(self.integrands.values(), self._slots(len(self.integrands)), strict=True)
        return sum(integrand * slot * measure for (integrand, measure), slot in pairs)

    @functools.cached_property
    def derived_fields(self) -> dict[str, Expr]:
        """The fields that follow from a solution and are written out, by name."""
        return integrals.derived_fields(self._material, self._split(self.w))

    @functools.cached_property
    def derived(self) -> ufl.Form:
        """The `derived_fields` as one form, with a component for each."""
        values = ufl.as_vector([*self.derived_fields.values()])
        return ufl.dot(values, self._slots(len(values))) * self._dx

    @functools.cached_property
    def elastic(self) -> ElasticForms:
        """The forms with which a time step finds the new stress of elastic rock."""
        w = self._split(self.w)
        return ElasticForms(self.structure, self._material, w, self.outside.given, self._dx)

    def _pair(self, part: Part) -> tuple[Expr, Expr]:
        space = ufl.FunctionSpace(self._domain, self.structure.element(part))
        return ufl.TrialFunction(space), ufl.TestFunction(space)

    @functools.cached_property
    def pressure_mass(self) -> ufl.Form:
        """The mass matrix of the pressure, over the viscosity."""
        (p, q), w = self._pair(Part.of(PRESSURE)), self._split(self.w)
        weight = self._material.density * self._material.pressure_weight
        viscosity = self._material.viscosity(w.temperature, w.velocity)
        return weight * p * q / self._material.step_viscosity(viscosity) * self._dx

    @functools.cached_property
    def drag(self) -> ufl.Form:
        """The resistance to a flow one layer long, as a scalar in the space of pressure."""
        (p, q), w = self._pair(Part.of(PRESSURE)), self._split(self.w)
        viscosity = self._material.viscosity(w.temperature, w.velocity)
        inertia = self.numbers["shift"] * self.numbers["inverse_prandtl"]
        if self.forces_feel_flow:  # the size of the body forces for each unit of velocity
            moving = w._replace(velocity=ufl.variable(w.velocity))
            forces = [*momentum.body_forces(self._material, viscosity, moving).values()]
            slope = ufl.diff(sum(forces[1:], forces[0]), moving.velocity)
            inertia += ufl.sqrt(ufl.inner(slope, slope) / self.structure.dimension)
        viscosity = self._material.step_viscosity(viscosity)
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
        """The density anomaly on each node, times Ra, in the rows of temperature."""
        material, w, test = self._material, self._split(self.w), self._test.temperature
        test = test / material.gravity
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
    def conducted(self) -> ufl.Form:
        """The heat that conduction alone takes from each node of the solution."""
        temperature = self._split(self.w).temperature
        return energy.diffusion(self._material, temperature, self._test.temperature) * self._dx

    @functools.cached_property
    def conducted_jacobian(self) -> ufl.Form:
        """The derivative of `conducted` by the temperature, on which conductivity may depend."""
        (trial, test), temperature = self._pair(HEAT), self._split(self.w).temperature
        (index,) = HEAT.components(self.structure.dimension)
        change = ufl.as_vector([trial if i == index else 0 for i in range(len(self.w))])
        flow = energy.diffusion(self._material, temperature, test) * self._dx
        return ufl.derivative(flow, self.w, change)

    @functools.cached_property
    def dispersion(self) -> ufl.Form:
        """The matrix of diffusion of a composition whose diffusivity is 1."""
        trial, test = self._pair(HEAT)
        return self._material.density * ufl.dot(ufl.grad(trial), ufl.grad(test)) * self._dx

    @functools.cached_property
    def top_weights(self) -> ufl.Form:
        """The area of the top that each shape function of the pressure stands for."""
        return self._test.pressure * self._ds("top")

    @functools.cached_property
    def reference_weight(self) -> ufl.Form:
        """The load, in the rows of temperature, for which `dispersion` gives `lithostatic`."""
        material, rise = self._material, ufl.grad(self._test.temperature)
        weight = material.density * material.reference_weight / material.pressure_weight
        return -weight * ufl.dot(material.layer.up, rise) * self._dx

    @functools.cached_property
    def force_loads(self) -> ufl.Form:
        """The load that the `body_forces` put on each shape function of the velocity."""
        return sum(ufl.dot(f, self._test.velocity) for f in self.body_forces.values()) * self._dx

    @functools.cached_property
    def capacity(self) -> ufl.Form:
        """The mass that each node stands for."""
        return self._material.density * self._test.temperature * self._dx

    @functools.cached_property
    def heat_capacity(self) -> ufl.Form:
        """The heat that warms each node of the solution by 1."""
        material = self._material
        return material.density * material.heat_capacity * self._test.temperature * self._dx

    @functools.cached_property
    def outflow(self) -> ufl.Form:
        """The mass that each shape function carries out through the Dirichlet boundaries."""
        each = boundary_terms.outflow(self._material, self._test.velocity, self._normal)
        weak = (-each * self._ds(boundary) for boundary in self.structure.weak_boundaries)
        return sum(weak, each * self._ds(Region.BOUNDARY))

    def heat_inflow(self, boundary: str) -> ufl.Form:
        """Return by node the flux that a boundary is given, or else the solution's own."""
        found = boundary_terms.heat_inflow(self._material, self._split(self.w), self._normal)
        flux = self._fluxes.get(boundary, found)
        return self._once(boundary, lambda: flux * self._test.temperature * self._ds(boundary))

    @functools.cached_property
    def momentum(self) -> ufl.Form:
        """The momentum of each shape function along the rigid `motion`."""
        motion = self._velocity_of(self.motion)
        return boundary_terms.momentum_along(self._material, motion, self._test) * self._dx

    @functools.cached_property
    def drift(self) -> ufl.Form:
        """M ẇ for the pattern moving against `motion`."""
        w, motion = self._split(self.w), self._velocity_of(self.motion)
        return boundary_terms.pattern_drift(self._material, motion, w, self._test) * self._dx

    @functools.cached_property
    def slip_traction(self) -> ufl.Form:
        """Nitsche's terms on round boundaries that multiply v: −(σ_nn − penalty η u·n) v·n."""
        terms, regions = self.flow_residual.integrals(), self.structure.weak.round_regions
        on_boundary = ufl.Form([each for each in terms if each.subdomain_id() in regions])
        gradient = ufl.grad(ufl.TestFunction(self._space))
        flat = {gradient: Zero(gradient.ufl_shape)}
        return ufl.replace(expand_derivatives(on_boundary), flat)


equations_of = functools.lru_cache(maxsize=16)(Equations)
