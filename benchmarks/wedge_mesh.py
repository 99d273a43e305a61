"""Write the mesh of van Keken's subduction zone: `python benchmarks/wedge_mesh.py FILE [FACTOR]`.

Its triangles have edges on the slab's top and the plate's base, and shrink toward the corner of the
wedge. FACTOR multiplies every size. Lengths are in km, and y is the height above the bottom.
"""

import itertools
import sys

import meshio
import numpy as np
from scipy.spatial import Delaunay, KDTree

WIDTH, DEPTH, PLATE = 660.0, 600.0, 50.0
# In x and depth: the sides, the slab's top and the plate's base, each cut where another meets it.
LINES = [
    [
        (0, 0),
        (WIDTH, 0),
        (WIDTH, PLATE),
        (WIDTH, 200),
        (WIDTH, DEPTH),
        (DEPTH, DEPTH),
        (0, DEPTH),
        (0, 0),
    ],
    [(0, 0), (PLATE, PLATE), (DEPTH, DEPTH)],
    [(PLATE, PLATE), (WIDTH, PLATE)],
]


def size(points, factor):
    """Return the length of an edge that is wanted at some points."""
    x, depth = points.T
    at_corner = 0.4 + 0.12 * np.hypot(x - PLATE, depth - PLATE)
    on_slab = 4 + 0.04 * (depth - 120).clip(0) + 0.3 * np.abs(x - depth)
    under_plate = 5 + 0.04 * np.abs(x - PLATE) + 0.3 * np.hypot(depth - PLATE, (PLATE - x).clip(0))
    return factor * np.min([at_corner, on_slab, under_plate], axis=0).clip(max=45)


def along(first, last, factor):
    """Return points of the wanted spacing on a straight line, with both its ends."""
    fine = np.linspace(first, last, 4001)
    steps = np.linalg.norm(fine[1] - fine[0]) / size(fine[1:], factor)
    counts = np.append(0, steps.cumsum())
    even = np.linspace(0, counts[-1], round(counts[-1]) + 1)
    return np.column_stack([np.interp(even, counts, axis) for axis in fine.T])


def nodes(factor):
    """Return the points on the lines, and then those of a quadtree that keep clear of them."""
    pairs = (pair for line in LINES for pair in itertools.pairwise(line))
    fixed = np.unique(np.vstack([along(*pair, factor) for pair in pairs]).round(6), axis=0)
    boxes, width, free = np.array([[WIDTH / 2, DEPTH / 2]]), WIDTH, []
    while len(boxes):
        is_large = width > 1.4 * size(boxes, factor)
        free.append(boxes[~is_large])
        offsets = width / 4 * np.array([*itertools.product((-1, 1), repeat=2)])
        boxes, width = (boxes[is_large, None] + offsets).reshape(-1, 2), width / 2
    free = np.vstack(free)
    is_clear = KDTree(fixed).query(free)[0] > 0.8 * size(free, factor)
    return fixed, free[is_clear & (free > 0).all(axis=1) & (free < [WIDTH, DEPTH]).all(axis=1)]


def write(path, factor=1.0):
    """Smooth the free points toward the middles of their triangles, and write the mesh."""
    fixed, free = nodes(factor)
    points = np.vstack([fixed, free])
    for _ in range(8):
        cells, sums = Delaunay(points).simplices, np.zeros_like(points)
        np.add.at(sums, cells, points[cells].mean(axis=1)[:, None])
        points[len(fixed) :] = (sums / np.bincount(cells.ravel())[:, None])[len(fixed) :].round(2)
    mesh = Delaunay(points)
    x, depth = np.moveaxis(points[mesh.simplices], -1, 0)
    for side, near in ((x - depth, True), (depth - PLATE, x.min(axis=1) > PLATE)):
        assert not ((side.min(axis=1) < -1e-5) & (side.max(axis=1) > 1e-5) & near).any()
    levels = points[mesh.convex_hull, 1].mean(axis=1)
    tags = [np.select([levels == DEPTH, levels == 0], [1, 2], 3), np.full(len(mesh.simplices), 4)]
    names = {"bottom": [1, 1], "top": [2, 1], "sides": [3, 1], "rock": [4, 2]}
    meshio.Mesh(
        np.column_stack([points[:, 0], DEPTH - points[:, 1], np.zeros(len(points))]),
        [("line", mesh.convex_hull), ("triangle", mesh.simplices)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array(tag) for name, tag in names.items()},
    ).write(path, file_format="gmsh22", binary=False, float_fmt=".9g")
    print(f"{len(mesh.simplices)} triangles")


if __name__ == "__main__":
    write(sys.argv[1], *map(float, sys.argv[2:]))
