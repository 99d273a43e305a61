"""The generated kernels, against FFCx's own compilation of the same forms."""

import dataclasses
import itertools

import numpy as np
import pytest
import ufl
from building import model_of, plain
from dolfinx import fem
from mpi4py import MPI

from fem_convect.assembly.bound_forms import Batched, CellByCell
from fem_convect.assembly.coverage import suits_kernels
from fem_convect.forms import integrals
from fem_convect.forms.unknowns import TEMPERATURE, VELOCITY, Part
from fem_convect.mesh.shapes import geometry_of
from fem_convect.model.blocks import MatrixFree, Stored
from fem_convect.model.equations import Equations
from fem_convect.model.model import Model


def winding(temperature, depth, strain_rate, *, strength):
    """Every kind of operator that a user's law may hold."""
    is_warm = ufl.And(ufl.gt(temperature, 0.3), ufl.Or(ufl.le(depth, 0.6), ufl.Not(depth < 0.8)))
    creep = ufl.conditional(
        is_warm, strain_rate ** (-2 / 3), ufl.erf(depth) + ufl.cosh(temperature)
    )
    smooth = ufl.atan2(1 + temperature**2, strength) + ufl.ln(2 + abs(temperature - 0.5)) ** -3
    return ufl.min_value(ufl.max_value(creep, 0.05), 1.9) * smooth * (2 + ufl.sign(depth - 0.45))


YIELDING = {"viscosity.law": "viscoplastic", "viscosity.temperature_contrast": 1e3}
RING = {"domain.shape": "annulus", "domain.wedge": 45}
TABLES = {
    f"material.{name}": {"depth": [0, 0.3, 0.3, 0.8, 1], "values": [1, 2, last, 3, 2.5]}
    for name, last in {"viscosity": 9, "conductivity": 4, "heating": -1}.items()
}
CASES = {
    "own law": plain({"domain.size": [1.7, 1]}).with_viscosity(winding, strength=0.7),
    "wedge": plain(RING | YIELDING | TABLES | {"physics.prandtl": 3, "mesh.degree": 3}),
    "shell": plain(YIELDING | {"domain.shape": "shell", "domain.symmetry": "tetrahedral"}),
}


@pytest.fixture(
    scope="module", params=["own law", "wedge", pytest.param("shell", marks=pytest.mark.long)]
)
def model(request):
    """At a random state, with a count of cells that leaves the last batch part empty."""
    case = CASES[request.param]
    level = geometry_of(case).level(3, case["mesh.degree"])
    level = dataclasses.replace(level, cells=(3,) * len(level.cells))
    model = Model(case, dataclasses.replace(level, stabilised=len(level.cells) < 3), MPI.COMM_SELF)
    w, rate = np.random.default_rng(0).random((2, model.layout.size))
    w[model.layout.velocity] *= 60
    model.linearise(w, rate, shift=7.0, blend=0.8)
    return model


def both(model, form):
    cells = np.arange(len(model.grid.cell_numbers), dtype=np.int32)
    return [kind(model.setting, form, model.spaces(form), cells) for kind in (Batched, CellByCell)]


def filled(method, shape, *arguments):
    method(*arguments, out := np.zeros(shape))
    return out


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12 * np.abs(theirs).max())


@pytest.mark.parametrize("name", ["residual", "integrals"])
def test_vectors_are_those_of_ffcx(model, name):
    form = getattr(model.equations, name)
    size = len(fem.Function(model.spaces(form)[0]).x.array)
    assert_same(*(filled(each.vector, size) for each in both(model, form)))


@pytest.mark.long
def test_matrices_their_products_and_their_diagonals_are_those_of_ffcx(model):
    part = model.structure.whole if model.geometry.dimension == 2 else Part.of(VELOCITY)
    ours, theirs = both(model, model.equations.jacobian(part, part))
    dofmap = model.layout.subspace(part).space.dofmap
    rows = (dofmap.bs * dofmap.list[..., None] + np.arange(dofmap.bs)).reshape(len(dofmap.list), -1)
    matrices = filled(theirs.cell_matrices, (*rows.shape, rows.shape[1]))
    assert_same(filled(ours.cell_matrices, matrices.shape), matrices)

    def summed(by_cell):
        return np.bincount(rows.ravel(), by_cell.ravel())

    x = np.random.default_rng(1).normal(size=rows.max() + 1)
    ours.keep()
    assert_same(filled(ours.product, len(x), x), summed(matrices @ x[rows][..., None]))
    assert_same(filled(ours.diagonal, len(x)), summed(matrices.diagonal(axis1=1, axis2=2)))


@pytest.mark.long
def test_the_boundaries_join_the_components_of_a_node_as_in_the_matrix():
    model = model_of(CASES["wedge"], 3)
    model.linearise(np.random.default_rng(0).random(model.layout.size), blend=0)
    form, field = (
        model.equations.jacobian(Part.of(VELOCITY), Part.of(VELOCITY)),
        model.layout.subspace(Part.of(VELOCITY)),
    )
    boundaries = ufl.Form([each for each in form.integrals() if each.integral_type() != "cell"])
    stored, free = Stored(model, boundaries, field, field), MatrixFree(model, form, field, field)
    stored.update()
    pairs = np.arange(len(field.unknowns)).reshape(-1, 2)
    pairs = pairs[~np.isin(pairs, field.fixed).any(axis=1)]
    assert_same(
        free.beside_diagonal()[pairs[:, 0]], [stored.matrix[i, j] for i, j in pairs.tolist()]
    )


def test_derived_fields_are_those_of_ffcx(model):
    ours = model.derived(model._w.x.array.copy())
    found = integrals.derived_fields(*model.expressions())
    values = ufl.as_vector([*found.values()])
    cells = np.arange(len(model.grid.cell_numbers), dtype=np.int32)
    theirs = fem.Expression(values, model.layout.element.points).eval(model.grid.mesh, cells)
    for index, name in enumerate(found):
        assert_same(ours[name], theirs[..., index])


def test_a_law_with_a_bessel_function_is_left_to_ffcx():
    case = plain().with_viscosity(lambda temperature, depth, rate: 2 + ufl.bessel_J(0, temperature))
    equations = model_of(case, 2).equations
    assert not suits_kernels(equations.residual)
    assert suits_kernels(equations.jacobian(*[Part.of(TEMPERATURE)] * 2))


def test_a_forms_signature_does_not_depend_on_what_was_made_before(monkeypatch):
    structure, signatures = model_of(plain({"viscosity.law": "viscoplastic"}), 2).structure, set()
    for first in (0, 90, 995):
        monkeypatch.setattr(ufl.Constant, "_counter", itertools.count(first))
        signatures.add(Equations(structure).residual.signature())
    assert len(signatures) == 1
