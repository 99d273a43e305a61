"""Which forms the generated kernels cover, and which no assembler here can take.

A form goes to the kernels only if every integral, element and operator in it is listed here as
known. Any other goes to FFCx, or is refused by name where FFCx would fail or get it wrong.
"""

import functools
import math
from collections.abc import Container, Iterator
from typing import Any

import basix
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_convect.errors import CaseError

# Exact types, since a subclass may mean something else. UFL rewrites the compound operators and the
# derivatives in terms of the others, before the kernels are written.
_TERMINALS = "Zero IntValue FloatValue Identity MultiIndex Label Constant Coefficient Argument"
_GEOMETRY = "SpatialCoordinate JacobianInverse"
_ALGEBRA = "Sum Product Division Power Abs Conj Real Variable MinValue MaxValue"
_INDEXING = "Indexed IndexSum ComponentTensor ListTensor"
_CONDITIONS = "Conditional LT LE GT GE EQ NE AndCondition OrCondition NotCondition"
_FUNCTIONS = "Sqrt Exp Ln Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan Atan2 Erf"
_COMPOUND = (
    "Dot Inner Outer Cross Perp Transposed Trace Determinant Inverse Cofactor Deviatoric Skew Sym"
)
_DERIVATIVES = (
    "Grad Div Curl NablaGrad NablaDiv VariableDerivative CoefficientDerivative ExprList ExprMapping"
)
_KNOWN = frozenset(
    getattr(c, name)
    for names in (
        *(_TERMINALS, _GEOMETRY, _ALGEBRA, _INDEXING),
        *(_CONDITIONS, _FUNCTIONS, _COMPOUND, _DERIVATIVES),
    )
    for name in names.split()
)
_IN_SPACE = (c.Grad, c.Div, c.Curl, c.NablaGrad, c.NablaDiv)
_BOXES = (basix.CellType.quadrilateral, basix.CellType.hexahedron)


@functools.lru_cache(maxsize=1024)
def suits_kernels(form: ufl.Form) -> bool:
    """Whether the generated kernels know all of a form."""
    domains, functions = form.ufl_domains(), [*form.coefficients(), *form.arguments()]
    elements = [domains[0].ufl_coordinate_element(), *(f.ufl_element() for f in functions)]
    if len(domains) > 1 or not all(map(_is_known_element, elements)):
        return False
    if not _has_known_measures(form):
        return False
    # Expanding the derivatives is slow, but may remove a term that the kernels do not know.
    return _has_known_operators(form) or _has_known_operators(expand_derivatives(form))


def _is_known_element(element: Any) -> bool:
    """Whether an element is a scalar Lagrange element on a box, or several of those."""
    if element.is_mixed:
        return all(not e.reference_value_shape and _is_lagrange(e) for e in element.sub_elements)
    if shape := element.reference_value_shape:
        return element.block_size == math.prod(shape) and _is_lagrange(element.sub_elements[0])
    return _is_lagrange(element)


def _is_lagrange(element: Any) -> bool:
    if element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return False
    return element.cell_type in _BOXES and bool(element.basix_element.interpolation_is_identity)


def _has_known_measures(form: ufl.Form) -> bool:
    """Whether it spans all cells and numbered boundaries, with one Gauss rule on each."""
    degrees: dict[Any, int] = {}
    for integral in form.integrals():
        kind, where = integral.integral_type(), integral.subdomain_id()
        is_boundary = kind == "exterior_facet" and isinstance(where, int) and where > 0
        if not is_boundary and (kind, where) != ("cell", "everywhere"):
            return False
        if [*integral.metadata()] != ["quadrature_degree"]:
            return False
        degree = integral.metadata()["quadrature_degree"]
        if degree < 0 or degrees.setdefault(where, degree) != degree:
            return False
    return True


def _has_known_operators(form: ufl.Form) -> bool:
    for integral in form.integrals():
        parts = [*unique_pre_traversal(integral.integrand())]
        unknown = {part._ufl_class_ for part in parts} - _KNOWN
        if unknown == {c.FacetNormal} and integral.integral_type() == "exterior_facet":
            slopes = (part for part in parts if isinstance(part, _IN_SPACE))
            unknown &= {type(each) for slope in slopes for each in unique_pre_traversal(slope)}
        if unknown:
            return False
    return True


def require_measures(form: ufl.Form, boundaries: Container[int]) -> None:
    """Raise CaseError unless a form integrates over all cells, and over these boundaries or all."""
    for integral in form.integrals():
        kind, where = integral.integral_type(), integral.subdomain_id()
        name = ufl.measure.integral_type_to_measure_name[kind]
        if kind not in ("cell", "exterior_facet"):
            raise CaseError(f"an integral over {name} cannot be assembled: only dx and ds can.")
        for number in where if isinstance(where, tuple) else [where]:
            is_marked = kind != "cell" and number in boundaries
            if integral.subdomain_data() is not None or not (is_marked or number == "everywhere"):
                raise CaseError(
                    f"an integral over {name}({number}) cannot be assembled, since the mesh has no "
                    "such region. Multiply the integrand by a ufl.conditional instead."
                )


def for_ffcx[T: (ufl.Form, c.Expr)](whole: T) -> T:
    """Return a form or an expression as FFCx can take it, or raise CaseError with the reason."""
    diameters = {}
    for part in _parts(whole):
        if isinstance(part, c.BesselI | c.BesselK):
            raise CaseError(
                f"ufl.bessel_{type(part).__name__[-1]} cannot be compiled, since C has no modified "
                "Bessel functions. It has bessel_J and bessel_Y."
            )
        # C's jn and yn would round the order down in silence.
        if isinstance(part, c.BesselFunction) and float(part.ufl_operands[0]) % 1:
            raise CaseError(
                f"ufl.bessel_{type(part).__name__[-1]} of order {part.ufl_operands[0]} cannot be "
                "compiled: the order must be a whole number."
            )
        if isinstance(part, c.GeometricQuantity):
            domain = ufl.domain.extract_unique_domain(part)
            is_curved = domain.ufl_coordinate_element().embedded_subdegree > 1
            if isinstance(part, c.CellDiameter) and is_curved:
                diameters[part] = _between_corners(domain)
    return ufl.replace(whole, diameters) if diameters else whole


def geometric_quantities(whole: ufl.Form | c.Expr) -> list[str]:
    """The names of those in a form or an expression that FFCx does not give on every cell."""
    kinds = {type(part) for part in _parts(whole) if isinstance(part, c.GeometricQuantity)}
    return sorted(kind.__name__ for kind in kinds - _KNOWN - {c.CellVertices})


def _parts(whole: ufl.Form | c.Expr) -> Iterator[c.Expr]:
    for each in (
        [i.integrand() for i in whole.integrals()] if isinstance(whole, ufl.Form) else [whole]
    ):
        yield from unique_pre_traversal(each)


def _between_corners(domain: ufl.Mesh) -> c.Expr:
    """The greatest distance between two corners of a cell. UFL gives it for straight cells only."""
    corners = c.CellVertices(domain)
    count = corners.ufl_shape[0]
    gaps = [corners[i, :] - corners[j, :] for i in range(count) for j in range(i)]
    return ufl.sqrt(functools.reduce(ufl.max_value, [ufl.dot(gap, gap) for gap in gaps]))
