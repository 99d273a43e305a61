"""All that is integrated over a solution for its diagnostics, in one pass over the mesh."""

from collections.abc import Mapping

import ufl
from ufl.core.expr import Expr

from fem_convect.case.standard_diagnostics import MEANS
from fem_convect.forms import boundary_terms, integrals, momentum
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.material import Material
from fem_convect.forms.unknowns import TOPOGRAPHY
from fem_convect.model.structure import Structure

#: Integrands by name, each with the name of its boundary, or None if it is over the volume.
type Integrands = dict[str, tuple[Expr, str | None]]


def integrands(
    structure: Structure,
    material: Material,
    w: Unknowns,
    rate: Unknowns,
    normal: Expr,
    heat_inflows: Mapping[str, Expr],
) -> Integrands:
    """Return the integrands of the table of diagnostics, and of the budgets of heat and power."""
    inside = integrals.volume_integrands(material, w)
    if structure.counted_boundaries:
        inside |= integrals.budget_integrands(material, w, rate)
    if material.compositions:
        inside |= integrals.composition_integrands(material, w)
    if structure.driven_boundaries or TOPOGRAPHY in w.further:
        inside["hydrostatic_work"] = work = integrals.hydrostatic_work(material, w)
        if material.compositions:  # whose level layers then do work too
            rising = ufl.dot(w.velocity, material.layer.up)
            inside["sinking"] += work - material.rayleigh * material.reference_lightness * rising
    if material.spring:
        inside |= integrals.elastic_integrands(material, w)
    if structure.inertia:
        inside["acceleration"] = momentum.inertia(material, w, rate, w)
    found: Integrands = {name: (integrand, None) for name, integrand in inside.items()}
    for each in MEANS:
        assert each.integrand
        over = None if each.over == "volume" else each.over
        found[each.key] = each.integrand(integrals.Sample(material, w)), over
    for name in structure.counted_boundaries or ("top", "bottom"):
        found[f"{name}_area"] = ufl.as_ufl(1.0), name
    for name in structure.counted_boundaries:
        found[f"{name}_temperature"] = w.temperature, name
    for name in structure.driven_boundaries:
        carried = material.heat() * boundary_terms.outflow(material, w.velocity, normal)
        found[f"{name}_carried"] = carried, name
    return found | {f"{name}_flux": (inflow, name) for name, inflow in heat_inflows.items()}
