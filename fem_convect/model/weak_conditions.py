"""The terms that the boundary conditions add to the weak form.

They are the fluxes and tractions that a condition gives, and free slip by Nitsche's method where a
boundary is not normal to a coordinate axis. Dirichlet values are in `model/boundary_conditions.py`.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from fem_convect.case.boundary_conditions import Boundary
from fem_convect.case.boundary_types import FlowCondition, Given, HeatCondition
from fem_convect.forms import boundary_terms
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.material import Material
from fem_convect.forms.terms import Term
from fem_convect.forms.unknowns import PRESSURE, TEMPERATURE, VELOCITY
from fem_convect.mesh.grid import Grid, Region

# Times (degree + 1)² over the cell's thickness, this outweighs the trace inequality on simplices,
# with room for a variable viscosity.
_PENALTY = 8


@dataclass(frozen=True)
class WeakConditions:
    """The types of the conditions that have weak terms. It holds no number, so forms can be shared.

    Each method takes `given`, which gives the UFL of one of the `weak_amounts` that
    `case/boundary_conditions.py` lists.
    """

    nitsche: tuple[Region, ...]
    flow: tuple[tuple[str, type[FlowCondition]], ...]
    heat: tuple[tuple[str, type[HeatCondition]], ...]

    @staticmethod
    def of(grid: Grid, boundaries: Mapping[str, Boundary]) -> "WeakConditions":
        """Collect the weak conditions of those boundaries that have facets on this grid."""
        present = [boundaries[name] for name in grid.present]
        return WeakConditions(
            grid.weak_boundaries,
            tuple((each.name, type(each.flow)) for each in present if each.flow.weak_amounts),
            tuple((each.name, type(each.heat)) for each in present if each.heat.weak_amounts),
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
        normal, terms = ufl.FacetNormal(domain), []
        pressing = boundary_terms.pressing(material, w, test, normal)
        outflow = test.pressure * boundary_terms.outflow(material, w.velocity, normal)
        across = ufl.dot(ufl.JacobianInverse(domain), normal)
        penalty = _PENALTY * (degree + 1) ** 2 * ufl.sqrt(ufl.dot(across, across))
        radial = material.layer.up * ufl.sign(ufl.dot(material.layer.up, normal))
        for region in self.nitsche:
            true = radial if region is Region.ROUND_SLIP else normal
            slip = boundary_terms.free_slip(material, viscosity, w, test, true, penalty)
            terms.append(Term("free slip", VELOCITY, pressing + slip, int(region)))
            terms.append(Term("free slip", PRESSURE, outflow, int(region)))
        if material.approximation.is_compressible:  # whose two terms are integrated by parts
            terms.append(Term("pressure", VELOCITY, -pressing, int(Region.BOUNDARY)))
            terms.append(Term("outflow", PRESSURE, -outflow, int(Region.BOUNDARY)))
        for name, traction in self._tractions(given, w, normal).items():
            force = ufl.dot(traction, test.velocity)
            terms.append(Term("traction", VELOCITY, -force, int(Region[name.upper()])))
        for name, inflow in self.heat_inflows(given, w).items():
            heat = inflow * test.temperature
            terms.append(Term("heat flux", TEMPERATURE, -heat, int(Region[name.upper()])))
        return terms

    def _tractions(self, given: Given, w: Unknowns, normal: Expr) -> dict[str, Expr]:
        return {
            name: ufl.as_vector(
                kind.surface_force(functools.partial(_on, name, given), w.velocity, normal)
            )
            for name, kind in self.flow
        }

    def powers(self, given: Given, w: Unknowns, normal: Expr) -> dict[str, tuple[Expr, str]]:
        """Return the integrand of the work that each given traction does, with its boundary."""
        tractions = self._tractions(given, w, normal).items()
        return {f"{name}_power": (ufl.dot(each, w.velocity), name) for name, each in tractions}

    def heat_inflows(self, given: Given, w: Unknowns) -> dict[str, Expr]:
        """Return the heat that enters through each boundary that has a weak condition on it."""
        return {
            name: kind.inflow(functools.partial(_on, name, given), w.temperature)
            for name, kind in self.heat
        }


def _on(boundary: str, given: Given, name: str) -> Expr:
    return given(f"{name}.{boundary}")
