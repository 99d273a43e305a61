"""Viscosity, strain rate and stress as they are written out, right on both sides of a jump.

A node on a jump belongs to neither side, so each cell is read from just inside its nodes. And where
viscosity changes within a cell, its product with the cell's smooth strain rate can be wrong by the
whole contrast. The stress that the equations balance is that product's projection on to the
polynomials of the strain rate, so that is taken.
"""

import weakref
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.classes import Conditional

from fem_convect.arrays import Floats
from fem_convect.assembly.compilation import compile_expression
from fem_convect.forms import integrals
from fem_convect.material.properties import formulas_of_place
from fem_convect.mesh.jumps import Formula
from fem_convect.model.model import Model
from fem_convect.runtime.timing import timed

NAMES = ("viscosity", "strain_rate", "stress")
# The part of the way from a node to the centre of its cell at which it is read. In the thinnest
# cell of a seam, that is still more than the rounding of the seam's height.
_INSET = 3e-4
# A cell is uniform if its rock's viscosity varies by less than this part.
_UNIFORM = 1e-6
_EXPRESSIONS: "weakref.WeakKeyDictionary[Model, Any]" = weakref.WeakKeyDictionary()


def may_jump(model: Model) -> bool:
    """Return whether viscosity is given by place, in a table, a formula or a law with a
    condition.
    """
    material, w = model.expressions()
    return (
        "viscosity" in model.structure.makeup.tables
        or any(each.name == "viscosity" for each in formulas_of_place(model.case))
        or has_type(material.viscosity_at(w.temperature, ufl.as_ufl(1.0)), Conditional)
    )


def _is_factor(model: Model) -> bool:
    """Return whether `material.viscosity` varies, and is a plain factor of the viscosity."""
    makeup = model.structure.makeup
    is_of_place = "viscosity" in dict(makeup.varying) and "viscosity" not in makeup.of_state
    return is_of_place and not model.equations.yields


def stiffness_at(model: Model, x: Floats) -> Floats:
    """Return `material.viscosity` at any points, if it is a plain factor of the viscosity, and
    else 1.
    """
    if not _is_factor(model):
        return np.ones(x.shape[:-1])
    given = model.case["material.viscosity"]
    if isinstance(given, str):
        return Formula(given, model.geometry)(x)
    return model.tables["viscosity"](1 - model.geometry.height(x))


def _points(model: Model) -> tuple[Floats, Floats, Floats]:
    """Return the points beside the reference cell's nodes, and the points and weights of the
    equations' quadrature.
    """
    cell, nodes = basix.CellType[model.geometry.cell], model.layout.element.points
    points, weights = map(np.asarray, basix.make_quadrature(cell, 2 * model.level.degree + 1))
    return nodes + _INSET * (basix.geometry(cell).mean(axis=0) - nodes), points, weights


def _evaluated(model: Model, w: Floats) -> Floats:
    """Return by cell and point the NAMES, the felt stiffness, the rock's own viscosity, the
    position and τ.
    """
    if model not in _EXPRESSIONS:
        (material, u), x = model.expressions(), ufl.SpatialCoordinate(model.grid.mesh)
        found = integrals.derived_fields(material, u)
        stiffness = material.stiffness if _is_factor(model) else 1.0
        rock = material.viscosity_at(ufl.as_ufl(0.5), ufl.as_ufl(1.0))
        stress = material.stress(found["viscosity"], u.velocity)
        parts = [*(found[name] for name in NAMES), stiffness, rock, *x]
        parts += [stress[index] for index in np.ndindex(stress.ufl_shape)]
        with timed("compilation"):
            points = np.vstack(_points(model)[:2])
            _EXPRESSIONS[model] = compile_expression(ufl.as_vector(parts), points)
    model.load(w)
    cells = np.arange(len(model.grid.cell_numbers), dtype=np.int32)
    return np.asarray(_EXPRESSIONS[model].eval(model.grid.mesh, cells))


def rheology(model: Model, w: Floats) -> dict[str, Floats]:
    """Return the NAMES at the nodes of this rank's cells, and if it `may_jump`, their
    `stiffness`.
    """
    if not may_jump(model):
        derived = model.derived(w)
        return {name: derived[name] for name in NAMES}
    (nodes, points, weights), d = _points(model), model.geometry.dimension
    values = _evaluated(model, w)
    viscosity, rate, stress, felt = np.moveaxis(values[:, : len(nodes), :4], -1, 0)
    rock, x, tensor = (
        values[..., 4],
        values[:, : len(nodes), 5 : 5 + d],
        values[:, len(nodes) :, 5 + d :],
    )
    lower = model.geometry.lagrange(model.level.degree - 1)
    basis, at_nodes = (lower.tabulate(0, each)[0, :, :, 0] for each in (points, nodes))
    tensor = at_nodes @ np.linalg.solve(basis.T * weights @ basis, basis.T * weights) @ tensor
    # In a plane model, the deviator's part that is out of the plane is what its trace lacks.
    squares = np.square(tensor).sum(axis=-1) + (d == 2) * tensor[..., :: d + 1].sum(axis=-1) ** 2
    varies = rock.max(axis=1) > (1 + _UNIFORM) * rock.min(axis=1)
    stress, stiffness = (
        np.where(varies[:, None], np.sqrt(squares / 2), stress),
        stiffness_at(model, x),
    )
    viscosity = viscosity * stiffness / felt
    found = viscosity, rate if model.springs else stress / (2 * viscosity), stress
    return dict(zip(NAMES, found, strict=True)) | {"stiffness": stiffness}
