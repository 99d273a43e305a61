"""The forms with which a time step finds the new stress of elastic rock."""

import functools
from typing import Any

import basix.ufl
import ufl
from ufl.core.expr import Expr

from fem_convect.case.boundary_types import Given
from fem_convect.forms.boundary_terms import slip_force
from fem_convect.forms.elasticity import components
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.material import Material
from fem_convect.model.structure import Structure


class ElasticForms:
    """Each form tests some values against a discontinuous element, on the reference cell."""

    def __init__(
        self, structure: Structure, material: Material, w: Unknowns, given: Given, dx: ufl.Measure
    ) -> None:
        self._material, self._w, self._given = material, w, given
        assert material.spring
        self._structure, self._spring, self._dx = structure, material.spring, dx
        self._law = material.dashpot(w.temperature)
        self._viscosity = self._law(material.spring.creep_rate)
        self._strain_rate = material.strain_rate(w.velocity)

    def _test(self, degree: int, shape: tuple[int, ...] | None) -> Any:
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("DG", self._structure.cell, degree, variant, shape=shape)
        return ufl.TestFunction(ufl.FunctionSpace(self._dx.ufl_domain(), element))

    def _tested(self, values: list[Expr], degree: int) -> ufl.Form:
        stretch = abs(ufl.det(ufl.JacobianInverse(self._dx.ufl_domain())))
        test = self._test(degree, (len(values),))
        return stretch * ufl.dot(ufl.as_vector(values), test) * self._dx

    @functools.cached_property
    def dashpot(self) -> ufl.Form:
        """The spring's `wanted_rate`, that with no viscosity, and its `slope`."""
        spring, viscosity = self._spring, self._viscosity
        values = [spring.wanted_rate(each, self._strain_rate) for each in (viscosity, 0.0)]
        return self._tested([*values, spring.slope(self._law)], self._structure.lookups.degree)

    @functools.cached_property
    def outcome(self) -> ufl.Form:
        """The new stress and rate of creep, then 1 − a, (1 − a) η, the size of ε̇, τ/G, and the
        part of an error in τ̂ that is left. That is a in linear creep, and 0 where rock yields."""
        spring, viscosity, rate = self._spring, self._viscosity, self._strain_rate
        stress, fading = spring.new_stress(viscosity, rate), spring.fading(viscosity)
        values = [stress[index] for index in components(self._structure.dimension)]
        values += [spring.wanted_rate(viscosity, rate), fading, fading * viscosity]
        values.append(ufl.sqrt(spring.squared(rate)))
        values.append(spring.compliance * ufl.sqrt(spring.squared(stress) / 2))
        values.append(1 - fading / spring.slope(self._law))
        return self._tested(values, self._structure.degree)

    @functools.cached_property
    def slip(self) -> ufl.Form:
        """The new `slip_force` on the boundaries that Nitsche's method holds."""
        structure, domain, forms = self._structure, self._dx.ufl_domain(), []
        normal, inverse = ufl.FacetNormal(domain), ufl.JacobianInverse(domain)
        across = ufl.dot(normal, ufl.cofac(inverse).T)
        test = self._test(structure.degree, (structure.dimension,))
        for constraint, _, _, held in structure.weak.held(self._material, self._given, normal):
            force = slip_force(self._material, self._viscosity, self._w, *held)
            ds = ufl.Measure("ds", domain, constraint.region, self._dx.metadata())
            forms.append(ufl.sqrt(ufl.dot(across, across)) * ufl.dot(force, test) * ds)
        return sum(forms[1:], forms[0])
