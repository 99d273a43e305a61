"""The text of a user's viscosity law and terms, by which two runs are told apart."""

import basix.ufl
import ufl

from fem_convect.case import Case, custom_law, settings_of
from fem_convect.case.case import compositions_read
from fem_convect.errors import CaseError
from fem_convect.material.symbolic_terms import symbolic_terms


def functions_text(case: Case) -> str:
    """Return the formulas of all the user's functions, having checked that each gives sound UFL."""
    return _law_text(case) + "".join(f"\n{each.text}" for each in symbolic_terms(case))


def _law_text(case: Case) -> str:
    if (law := custom_law(case)) is None:
        return ""
    x = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,))))
    names = sorted([*case["viscosity.parameters"], *compositions_read(law, settings_of(case))])
    parameters = {name: x[0] * x[1] + index for index, name in enumerate(names, start=1)}
    try:
        viscosity = ufl.as_ufl(law(x[0], x[1], x[2], **parameters))
    except Exception as error:
        raise CaseError(
            f"the viscosity law failed on UFL arguments: {error}. Build it from ufl.exp, ufl.ln, "
            "ufl.conditional and the like, not from math, numpy or `if`."
        ) from error
    if viscosity.ufl_shape:
        raise CaseError("the viscosity law must return a scalar.")
    return str(viscosity)
