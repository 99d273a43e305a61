"""The boundary of a mesh, once its cells are known to fill one region, and only once."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshes.repairs import components
from fem_convect.case.meshes.shapes import Block, labels, place
from fem_convect.errors import CaseError

# A cell this near outside a boundary facet, over the facet's shortest edge, makes it a seam.
_SEAM = 0.02
_REMEDY = "In Gmsh, use BooleanFragments or Coherence, so that the parts share their nodes."


@dataclass(frozen=True)
class Boundary:
    """The facets that bound a mesh, each with its corners, all its nodes, and its outward unit
    normal.
    """

    corners: Indices
    nodes: Indices
    normals: Floats


def normals_of(corners: Floats) -> Floats:
    """Return the unit normals of lines, triangles or quadrilaterals, given as [..., corner,
    axis].
    """
    if corners.shape[-2] == 2:
        normals = (corners[..., 1, ::-1] - corners[..., 0, ::-1]) * [1, -1]
    else:
        a, b, c, last = (corners[..., i, :] for i in (0, 1, 2, -1))
        normals = np.cross(c - a, last - b)
    return np.asarray(normals / np.linalg.norm(normals, axis=-1, keepdims=True))


def shortest_edges(corners: Floats) -> Floats:
    """Return the length of the shortest edge of each facet, given as [facet, corner, axis]."""
    return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1))


def orientations(points: Floats, cells: Block) -> Floats:
    """Return 1 or −1 for a cell that runs the same way round at every node, and 0 for any other."""
    reference, order, nodes = cells.shape.reference(cells.order), cells.order, points[cells.nodes]
    dimension = cells.shape.dimension
    powers = np.array(list(itertools.product(range(order + 1), repeat=dimension)))
    if len(cells.shape.corners) == dimension + 1:
        powers = powers[powers.sum(axis=1) <= order]
    basis = np.linalg.inv(np.prod(reference[:, None] ** powers, axis=2))
    slopes = [
        powers[:, axis]
        * np.prod(reference[:, None] ** np.maximum(powers - step, 0), axis=2)
        @ basis
        for axis, step in enumerate(np.eye(dimension, dtype=int))
    ]
    volume = np.linalg.det(np.einsum("aqn,cnx->cqxa", np.array(slopes), nodes))
    least = 1e-12 * np.ptp(nodes, axis=1).max(axis=1) ** dimension
    return np.asarray(1.0 * (volume.min(axis=1) > least) - (volume.max(axis=1) < -least))


def boundary_of(points: Floats, cells: Block) -> Boundary:
    """Return raises CaseError for cells that are inverted, overlap, or meet without sharing
    nodes.
    """
    signs, centres = orientations(points, cells), points[cells.corners].mean(axis=1)
    if len(bad := np.flatnonzero(signs == 0)):
        where = place(centres[bad[0]])
        raise CaseError(f"{len(bad)} of its cells are inverted or flat, the first at {where}.")
    facets = cells.nodes[:, np.array(cells.shape.facets)]
    normals = normals_of(points[facets]) * signs[:, None, None]
    sides, flat = facets.shape[1], normals.reshape(-1, points.shape[1])
    label = labels(facets.reshape(len(flat), -1))
    order = np.argsort(label, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(label[order]) == 0]
    count = np.bincount(label)[label]
    same_side = (flat[pairs].prod(axis=1).sum(axis=1) > 0) | (count[pairs[:, 0]] > 2)
    if same_side.any():
        where = place(centres[pairs[same_side][0, 0] // sides])
        raise CaseError(f"some of its cells are inverted, or overlap, the first at {where}.")

    cell, side = np.divmod(np.flatnonzero(count == 1), sides)
    amid = cells.shape.nodes(cells.order)
    on = [[i for i, a in enumerate(amid) if a <= set(facet)] for facet in cells.shape.facets]
    nodes = cells.nodes[cell[:, None], np.array(on)[side]]
    boundary = Boundary(facets[cell, side], nodes, normals[cell, side])

    x = points[boundary.corners]
    beyond = x.mean(axis=1) + _SEAM * shortest_edges(x)[:, None] * boundary.normals
    offsets = (points[facets].mean(axis=2) * normals).sum(axis=2)
    covered = np.zeros(len(x), dtype=bool)
    tree = scipy.spatial.KDTree(centres)
    for near in tree.query(beyond, k=[*range(1, min(32, len(centres)) + 1)])[1].T:
        covered |= (np.einsum("pfx,px->pf", normals[near], beyond) <= offsets[near]).all(axis=1)
    if covered.any():
        raise CaseError(
            f"it has a seam {span(x[covered])}, where parts touch or overlap but their nodes do "
            f"not match. {_REMEDY}"
        )
    piece = components(len(centres), pairs // sides)
    if piece.max():
        other = points[cells.corners[piece == np.bincount(piece).argmin()]]
        raise CaseError(
            f"it is in {piece.max() + 1} pieces, with a seam or a gap between them. The smallest "
            f"reaches {span(other)}. {_REMEDY}"
        )
    return boundary


def span(x: Floats) -> str:
    """Return the bounding box of some points, for a message."""
    x = x.reshape(-1, x.shape[-1])
    return f"from {place(x.min(axis=0))} to {place(x.max(axis=0))}"
