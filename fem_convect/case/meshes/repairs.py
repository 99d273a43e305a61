"""From the cells of a file to cells of one complete type that share their nodes."""

import itertools

import numpy as np
import scipy

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshes.shapes import SHAPES, Block, Corners, Shape, labels
from fem_convect.errors import CaseError

# Two nodes are one if they are closer than this, over the shortest edge of their cells.
_COINCIDENT = 0.01


def components(count: int, pairs: Indices) -> Indices:
    """Return for each of so many things the number of the set that these pairs link it into."""
    links = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return np.asarray(scipy.sparse.csgraph.connected_components(links, directed=False)[1])


def distinct(block: Block) -> Block:
    """Return each cell once. MSH 2.2 writes it for each physical group that it is in."""
    first = np.unique(labels(block.nodes), return_index=True)[1]
    return Block(block.shape, block.nodes[np.sort(first)])


def joined(points: Floats, blocks: list[Block]) -> Indices:
    """Return for each point the first of those that are in the same place."""
    reach = np.full(len(points), np.inf)
    for block in blocks:
        lengths = [
            np.linalg.norm(points[block.nodes[:, a]] - points[block.nodes[:, b]], axis=1)
            for a, b in block.shape.edges
        ]
        np.minimum.at(reach, block.nodes, _COINCIDENT * np.min(lengths, axis=0)[:, None])
    doubled = np.flatnonzero(scipy.spatial.KDTree(points).query(points, k=2)[0][:, 1] < reach)
    number = np.arange(len(points))
    if len(doubled):
        tree = scipy.spatial.KDTree(points[doubled])
        near = tree.query_ball_point(points[doubled], reach[doubled])
        pairs = np.array([(one, other) for one, others in enumerate(near) for other in others])
        cluster = components(len(doubled), pairs)
        number[doubled] = doubled[np.unique(cluster, return_index=True)[1]][cluster]
    return number


def uniform(points: Floats, blocks: list[Block]) -> tuple[Floats, Block]:
    """Return cells of one type.

    Serendipity cells get their centres, and a mixture, or prisms, are cut into simplices.
    """
    if len({block.order for block in blocks}) > 1:
        raise CaseError("it has cells of both first and second order. Use one order throughout.")
    if blocks[0].order == 2:
        points, blocks = _completed(points, blocks)
    shapes = {block.shape for block in blocks}
    if len(shapes) > 1 or blocks[0].shape.name in ("prism", "pyramid"):
        blocks = [piece for block in blocks for piece in _simplices(points, block)]
    return points, Block(blocks[0].shape, np.concatenate([block.nodes for block in blocks]))


def second_order(points: Floats, cells: Block) -> tuple[Floats, Block]:
    """Return the same straight cells with the nodes of second order, numbered after the others."""
    if cells.order == 2:
        return points, cells
    ends = cells.nodes[:, np.array(cells.shape.edges)].reshape(-1, 2)
    _, first, new = np.unique(labels(ends), return_index=True, return_inverse=True)
    nodes = np.hstack([cells.nodes, len(points) + new.reshape(len(cells.nodes), -1)])
    points = np.vstack([points, points[ends[first]].mean(axis=1)])
    points, (cells,) = _completed(points, [Block(cells.shape, nodes)])
    return points, cells


def edges_of(cells: Block) -> Indices:
    """Return each edge of second-order cells once, as its two ends and the node amid them."""
    shape = cells.shape
    columns = [(*ends, len(shape.corners) + i) for i, ends in enumerate(shape.edges)]
    edges = cells.nodes[:, np.array(columns)].reshape(-1, 3)
    return np.asarray(edges[np.unique(edges[:, 2], return_index=True)[1]])


def with_centres(values: Floats, cells: Block) -> Floats:
    """Give the centres of second-order cells, in place, what their corners and edges imply."""
    nodes = cells.shape.nodes(2)
    for amid in map(frozenset, cells.shape.centres):
        values[cells.nodes[:, nodes.index(amid)]] = _centre(values, cells, amid)
    return values


def _centre(values: Floats, block: Block, amid: frozenset[int]) -> Floats:
    """Return the value of the serendipity shape functions amid these corners of each cell."""
    shape, nodes = block.shape, block.shape.nodes(2)
    edges = [nodes.index(frozenset(edge)) for edge in shape.edges if amid >= set(edge)]
    weight, corners = 1 / 2 if len(amid) == 4 else 1 / 4, block.nodes[:, list(amid)]
    return np.asarray(weight * values[block.nodes[:, edges]].sum(1) - values[corners].sum(1) / 4)


def _completed(points: Floats, blocks: list[Block]) -> tuple[Floats, list[Block]]:
    """Add each missing centre, where the serendipity shape functions put it."""
    keys, places, lacking = [], [], []
    for block in blocks:
        lacking.append(block.shape.nodes(2)[block.nodes.shape[1] :])
        for amid in lacking[-1]:
            corners = block.nodes[:, list(amid)]
            places.append(_centre(points, block, amid))
            keys.append(np.pad(corners, [(0, 0), (0, 8 - len(amid))], constant_values=-1))
    if not keys:
        return points, blocks
    _, first, new = np.unique(labels(np.vstack(keys)), return_index=True, return_inverse=True)
    columns = iter(np.split(len(points) + new, np.cumsum([len(key) for key in keys])))
    return np.vstack([points, np.vstack(places)[first]]), [
        Block(block.shape, np.column_stack([block.nodes, *itertools.islice(columns, len(centres))]))
        for block, centres in zip(blocks, lacking, strict=True)
    ]


def _simplices(points: Floats, block: Block) -> list[Block]:
    """Cut cells into simplices.

    In 3-D every cut goes through the lowest-numbered corner, so neighbours cut a face alike.
    """
    shape, corners = block.shape, block.corners
    simplex = SHAPES["triangle" if shape.dimension == 2 else "tetrahedron"]
    if shape == simplex:
        return [block]
    faces = [range(len(shape.corners)), *(face for face in shape.facets if len(face) == 4)]
    choices = np.column_stack([corners[:, list(face)].argmin(axis=1) for face in faces])
    if shape.dimension == 2:  # through the widest angle, which may be a straight one
        x = points[corners] @ [1, 1j]
        turns = np.angle((np.roll(x, -1, axis=1) - x) * np.conj(x - np.roll(x, 1, axis=1)))
        choices = (turns * np.sign(turns.sum(axis=1, keepdims=True))).argmin(axis=1)[:, None]
    kinds, kind = np.unique(choices, axis=0, return_inverse=True)
    nodes, pieces = shape.nodes(block.order), []
    for index, (apex, *starts) in enumerate(kinds.tolist()):
        for piece in _cone(shape, apex, starts):
            spans = ({piece[i] for i in amid} for amid in simplex.nodes(block.order))
            columns = [next(i for i, amid in enumerate(nodes) if amid >= span) for span in spans]
            pieces.append(Block(simplex, block.nodes[kind.ravel() == index][:, columns]))
    return pieces


def _cone(shape: Shape, apex: int, starts: list[int]) -> list[Corners]:
    """Return simplices from one corner to the facets opposite.

    Each four-sided one is cut at one of its `starts`.
    """
    bases = [facet for facet in shape.facets if len(facet) < 4 and apex not in facet]
    for face, start in zip((f for f in shape.facets if len(f) == 4), starts, strict=True):
        if apex not in face:
            a, b, c, d = face[start:] + face[:start]
            bases += [(a, b, c), (a, c, d)]
    return [(apex, *base) for base in bases]
