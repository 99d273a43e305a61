"""Where the nodes are: regular, irregular, icosahedral or on a spiral, with their images."""

import itertools
import math

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from fem_convect.arrays import Floats
from fem_convect.case.schema import Mesh, Settings
from fem_convect.other_methods.voronoi.diagram import Diagram, Lattice, Projected, Scattered
from fem_convect.other_methods.voronoi.domain import TETRAHEDRAL, TOUCHING, Domain

#: How far an irregular node may stray along each axis, over the width of its cell.
_JITTER = 0.35
#: The layers of images behind a boundary.
_BAND = 2
#: The largest angle between neighbours, in radians.
_WIDEST = 0.36
#: The angle that an icosahedron's edge counts for. With a `cell_aspect` of 2 in the paper's shell,
#: the edge then has as many parts as the depth: its grids 8/642, 16/2562 and 32/10242.
_EDGE = 1.16


def _layout(domain: Domain, mesh: Mesh, resolution: int) -> tuple[list[int], list[float]]:
    """The cells along each axis, and their gradings. A shell has only its radius for an axis."""
    if not domain.is_round:
        counts = [max(_BAND, round(w * resolution / mesh.cell_aspect)) for w in domain.size[:-1]]
        # A wide box has plumes far from its sides, so it is graded less toward them.
        gradings = mesh.grading / np.maximum(1, domain.size)
        gradings[[*domain.periodic]] = 0
        return [*counts, resolution], gradings.tolist()
    if domain.dimension == 3:
        return [resolution], [mesh.grading]
    count = round(math.radians(domain.shape.wedge) / _spacing(domain, mesh, resolution))
    return [max(count, _BAND), resolution], [0.0, mesh.grading]


def _spacing(domain: Domain, mesh: Mesh, resolution: int) -> float:
    """The angle between neighbours."""
    return min(mesh.cell_aspect / resolution / (domain.inner + 0.5), _WIDEST)


def rough_count(settings: Settings, resolution: int) -> float:
    """Roughly the number of nodes, found without placing them."""
    domain, shape = Domain(settings), settings.domain
    count = math.prod(_layout(domain, settings.mesh, resolution)[0])
    if shape.shape != "shell":
        return count
    share = 1 / 24 if shape.symmetry else shape.wedge / 360 / (1 + shape.hemisphere)
    return count * share * 10 * (_EDGE / _spacing(domain, settings.mesh, resolution)) ** 2


def axes_of(domain: Domain, mesh: Mesh, resolution: int) -> list[Floats]:
    """Regular nodes between 0 and 1. The grading is odd about both, so those beyond are images."""
    return [
        _graded((np.arange(-_BAND, count + _BAND) + 0.5) / count, grading)
        for count, grading in zip(*_layout(domain, mesh, resolution), strict=True)
    ]


def diagram_of(domain: Domain, mesh: Mesh, resolution: int) -> Diagram:
    """The diagram with `resolution` cells across the depth. Its points inside are the nodes."""
    axes, is_shell = axes_of(domain, mesh, resolution), domain.shape.shape == "shell"
    if mesh.points != "regular" and not is_shell:
        return _irregular(domain, *_layout(domain, mesh, resolution))
    if not domain.is_round:
        return Lattice([size * axis for size, axis in zip(domain.size, axes, strict=True)])
    radii = domain.inner + axes[-1]
    if is_shell:
        directions = _directions(domain, mesh.points, _spacing(domain, mesh, resolution))
    else:
        directions = _on_circle(domain, axes[0] if domain.shape.is_wedge else axes[0][_BAND:-_BAND])
    return Projected(directions, radii[radii > 0])


def covering(domain: Domain, mesh: Mesh, resolution: int) -> Floats:
    """Directions in a shell, about as dense as its nodes, whose triangles fill a wedge exactly."""
    spacing = _spacing(domain, mesh, resolution)
    if domain.shape.symmetry or not domain.shape.is_wedge:
        found = _directions(domain, "regular" if domain.shape.symmetry else mesh.points, spacing)
    else:
        octants = np.array([np.diag(signs) for signs in itertools.product((-1.0, 1.0), repeat=3)])
        found = _subdivided(octants, math.ceil(math.sqrt(math.pi) / spacing))
    return found[domain.is_inside(found * (domain.inner + 0.5))]


def _irregular(domain: Domain, counts: list[int], gradings: list[float]) -> Diagram:
    cells = np.indices(counts).reshape(len(counts), -1).T
    logical = _graded((cells + 0.5 + _jitter(cells.shape)) / counts, gradings)
    if domain.is_round:
        nodes = _on_circle(domain, logical[:, 0]) * (domain.inner + logical[:, 1:])
        lengths = np.array([math.radians(domain.shape.wedge) * (domain.inner + 1), 1])
    else:
        nodes, lengths = logical * domain.size, domain.size
    return Scattered(_with_images(domain, nodes, (_BAND + 1) * max(lengths / counts)))


def _on_circle(domain: Domain, shares: Floats) -> Floats:
    angles = math.radians(domain.shape.wedge) * shares
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _graded(s: Floats, grading: Floats | list[float] | float) -> Floats:
    return np.asarray(s - np.asarray(grading) * np.sin(2 * np.pi * s) / (2 * np.pi))


def _jitter(shape: tuple[int, ...]) -> Floats:
    return np.random.default_rng(2008).uniform(-_JITTER, _JITTER, shape)


def _with_images(domain: Domain, nodes: Floats, reach: float) -> Floats:
    """The nodes, and then their images that are within reach of the domain."""
    points = nodes
    for axis in domain.periodic:
        period = np.eye(domain.dimension)[axis] * domain.size[axis]
        points = np.vstack([points, points - period, points + period])
    points = points[domain.is_inside(points, reach)]
    for mirror in domain.mirrors:
        gap = mirror.beyond(points)[0]
        points = np.vstack([points, mirror.image(points[(gap < 0) & (gap > -reach)])])
    # The plane of one side of a wide wedge passes close to the other side.
    is_image = KDTree(nodes).query(domain.fold(points).place)[0] < TOUCHING
    return _distinct(points[is_image])


def _distinct(points: Floats) -> Floats:
    return np.delete(points, KDTree(points).query_pairs(TOUCHING, output_type="ndarray")[:, 1], 0)


def _directions(domain: Domain, kind: str, spacing: float) -> Floats:
    """The directions in and round a shell's wedge. They are symmetric in its mirrors."""
    parts = round(_EDGE / spacing)
    if kind == "regular":  # the icosahedron lacks the mirrors of the tetrahedral pattern
        found = _subdivided(TETRAHEDRAL[None] if domain.shape.symmetry else _icosahedron(), parts)
    else:
        found = _spiral(10 * parts**2 + 2)
    if kind == "irregular":
        found = _unit(found + _jitter(found.shape) * spacing)
    # Only a regular grid has nodes on the mirrors. Others keep clear, or their cells would be thin.
    margin = TOUCHING if kind == "regular" else -0.2 * spacing
    for mirror in domain.mirrors[2:]:
        found = found[mirror.beyond(found)[0] < margin]
    before = 0
    while len(found) > before:
        before = len(found)
        for mirror in domain.mirrors[2:]:
            found = _distinct(np.vstack([found, mirror.image(found)]))
    found = found[np.argsort(found[:, 2], kind="stable")]  # so that a rank's nodes lie together
    radius = domain.inner + 0.5
    is_kept = domain.is_inside(found * radius, (_BAND + 2) * spacing * radius)
    is_kept[(_icosahedron() @ found.T).argmax(axis=-1)] = True  # for a hull round the origin
    return found[is_kept]


def _unit(x: Floats) -> Floats:
    return np.asarray(x / np.linalg.norm(x, axis=-1, keepdims=True))


def _icosahedron() -> Floats:
    """The triangles of an icosahedron. The planes of the axes are its mirrors."""
    golden = (1 + 5**0.5) / 2
    signs = itertools.product((-1, 1), repeat=2)
    corners = np.array([np.roll([0, a, b * golden], k) for a, b in signs for k in range(3)])
    return _unit(corners[ConvexHull(corners).simplices])


def _subdivided(triangles: Floats, parts: int) -> Floats:
    """The corners of the parts² pieces of each spherical triangle."""
    shares = np.array(
        [(i, j, parts - i - j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    )
    # With sines for weights, the edges are cut into equal arcs.
    arc = np.arccos(np.einsum("tcx,tcx->tc", triangles, np.roll(triangles, 1, axis=1))).mean()
    return _distinct(_unit(np.sin(arc * shares / parts) @ triangles).reshape(-1, 3))


def _spiral(count: int) -> Floats:
    """Equal steps along a spiral from pole to pole, whose turns are one step apart."""
    colatitude = np.arccos(1 - (2 * np.arange(count) + 1) / count)
    longitude = math.sqrt(math.pi * count) * colatitude
    ring = np.sin(colatitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.cos(colatitude)])
