"""Any form is assembled as plain DOLFINx assembles it, or is refused by name."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from building import model_of, plain
from dolfinx import fem

from fem_convect.assembly import cache
from fem_convect.assembly.bound_forms import Batched, CellByCell, Setting
from fem_convect.assembly.compilation import compile_expression
from fem_convect.assembly.coverage import suits_kernels
from fem_convect.errors import CaseError


class Forms:
    """The symbols of one mesh, and forms that are bound to it."""

    def __init__(self, settings):
        self.model = model_of(plain(settings), 2)
        self.mesh = self.model.grid.mesh
        self.space = fem.functionspace(self.mesh, ("Q", 1))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.x, self.dx = ufl.SpatialCoordinate(self.mesh), ufl.dx(self.mesh, degree=3)
        self.ds = ufl.ds(self.mesh, degree=3)

    def function(self, *element, **options):
        if isinstance(element[0], str):
            element = [basix.ufl.element(element[0], "quadrilateral", *element[1:], **options)]
        function = fem.Function(fem.functionspace(self.mesh, element[0]))
        function.x.array[:] = np.random.default_rng(0).uniform(-1, 1, len(function.x.array))
        return function

    def bound(self, form):
        terminals = {each: each for each in form.coefficients()}
        setting = Setting(
            self.model.setting.code, self.mesh, self.model.setting.boundaries, terminals
        )
        return setting.bound(form, [self.space] * len(form.arguments()))

    def vector(self, form):
        self.bound(form).vector(out := fem.Function(self.space).x.array.copy())
        return out


@pytest.fixture(scope="module")
def box():
    return Forms({"domain.size": [1.5, 1]})


@pytest.fixture(scope="module")
def wedge():
    return Forms({"domain.shape": "annulus", "domain.wedge": 45})


def by_dolfinx(form):
    options = {"cache_dir": cache.folder() / "plain", "cffi_extra_compile_args": ["-O0"]}
    return fem.assemble_vector(fem.form(form, jit_options=options)).array


def total(function):
    return sum(function[index] for index in np.ndindex(function.ufl_shape))


def mixed(f):
    vector, scalar = (basix.ufl.element("P", "quadrilateral", 1, shape=s) for s in ((2,), None))
    return total(f.function(basix.ufl.mixed_element([vector, scalar])))


UNKNOWN_FACTORS = {
    "cell diameter": lambda f: ufl.CellDiameter(f.mesh),
    "Jacobian": lambda f: ufl.JacobianDeterminant(f.mesh) + ufl.MinCellEdgeLength(f.mesh),
    "Bessel": lambda f: ufl.bessel_J(1, 3 * f.x[0]) + ufl.bessel_Y(0, 1 + f.x[1]),
    "Raviart-Thomas": lambda f: total(f.function("RT", 1)),
    "serendipity": lambda f: f.function("serendipity", 2),
    "Legendre": lambda f: f.function("DG", 1, basix.LagrangeVariant.legendre),
    "symmetric": lambda f: total(f.function("P", 1, shape=(2, 2), symmetry=True)),
    "mixed with a vector": mixed,
    "quadrature": lambda f: f.function(basix.ufl.quadrature_element("quadrilateral", degree=3)),
}
UNKNOWN_MEASURES = {
    "two degrees": lambda f: (f.dx, f.dx(degree=8)),
    "no degree": lambda f: (ufl.dx(f.mesh),),
    "another rule": lambda f: (f.dx(degree=3, scheme="GLL"),),
    "the whole boundary": lambda f: (f.dx, f.ds),
}


@pytest.mark.parametrize("name", [*UNKNOWN_FACTORS, *UNKNOWN_MEASURES])
def test_what_the_kernels_do_not_know_goes_to_ffcx(name, box):
    if name in UNKNOWN_FACTORS:
        form = UNKNOWN_FACTORS[name](box) * box.v * box.dx
    else:
        form = sum(box.x[0] ** 5 * box.v * each for each in UNKNOWN_MEASURES[name](box))
    assert isinstance(box.bound(form), CellByCell)
    assert box.vector(form) == pytest.approx(by_dolfinx(form), rel=1e-12, abs=1e-14)


def test_the_kernels_know_tensors_and_lagrange_elements_of_any_degree(wedge):
    f = wedge
    tensor, u = f.function("DG", 1, shape=(2, 2)) + 3 * ufl.Identity(2), f.function("P", 3)
    algebra = ufl.det(tensor) + ufl.tr(ufl.inv(tensor).T * ufl.cofac(ufl.skew(tensor)))
    slopes = ufl.div(ufl.dev(ufl.sym(tensor)) * ufl.perp(ufl.nabla_grad(u))) + ufl.curl(u * f.x)
    functions = ufl.tan(u / 9) + ufl.asin(u / 9) * ufl.acos(u / 9) + ufl.atan(u) * ufl.sinh(u)
    form = (algebra + slopes + functions + ufl.diff(ufl.tanh(s := ufl.variable(u)), s)) * f.v * f.dx
    assert isinstance(f.bound(form), Batched)
    assert f.vector(form) == pytest.approx(by_dolfinx(form), rel=1e-10)


def test_a_branch_that_is_not_taken_may_be_nan(box):
    """Melting above a solidus is such a term. The rows of its matrix sum to its slope."""
    t = box.function("P", 1)
    melt = ufl.conditional(t > 0, t**1.5, 0) * box.v * box.dx
    bound, dofmap = box.bound(ufl.derivative(melt, t, box.u)), box.space.dofmap.list
    bound.cell_matrices(matrices := np.zeros((len(dofmap), 4, 4)))
    slope = by_dolfinx(ufl.conditional(t > 0, 1.5 * t**0.5, 0) * box.v * box.dx)
    assert isinstance(bound, Batched)
    assert np.bincount(dofmap.ravel(), matrices.sum(axis=2).ravel()) == pytest.approx(slope)


def test_a_derivative_that_loses_the_unknown_term_goes_to_the_kernels(box):
    a, b = box.function("P", 1), box.function("P", 1)
    form = (a**2 + ufl.bessel_J(0, b)) * box.v * box.dx
    assert [suits_kernels(ufl.derivative(form, each)) for each in (a, b)] == [True, False]


def test_the_diameter_of_a_curved_cell_is_the_greatest_distance_between_its_corners(wedge):
    nodes = wedge.mesh.geometry
    corners = nodes.x[nodes.dofmaps[0][:, :4]]
    exact = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=-1).max(axis=(1, 2))
    found = compile_expression(ufl.CellDiameter(wedge.mesh), np.array([[0.5, 0.5]]))
    assert found.eval(wedge.mesh, np.arange(len(exact))).ravel() == pytest.approx(exact)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda f: f.v * f.dx + f.v * f.dx(1), r"dx\(1\)"),
        (lambda f: f.v * f.dx + ufl.avg(f.v) * ufl.dS(f.mesh, degree=3), "dS"),
        (lambda f: f.v * f.ds(77), r"ds\(77\)"),
        (lambda f: ufl.bessel_K(0, 1 + f.x[0]) * f.v * f.dx, "bessel_K"),
        (lambda f: ufl.bessel_J(0.5, f.x[0]) * f.v * f.dx, "bessel_J of order 0.5"),
        (lambda f: ufl.Circumradius(f.mesh) * f.v * f.dx, "Circumradius"),
        (lambda f: ufl.CellVolume(f.mesh) * f.v * f.dx, "CellVolume"),
        (lambda f: ufl.FacetNormal(f.mesh)[0] * f.v * f.dx, "FacetNormal"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only know how")
def test_what_no_assembler_can_take_is_refused_by_name(make, words, box):
    with pytest.raises(CaseError, match=words):
        box.bound(make(box))
