"""Write this folder's meshes, which needs Gmsh's Python module:  python make.py

Each is a unit square or cube. A file's name lists the keys of its shape and its options.
"""

import tempfile
from pathlib import Path

import gmsh

SQUARE = """
Point(1) = {0, 0, 0, h}; Point(2) = {1, 0, 0, h}; Point(3) = {1, 1, 0, h};
Point(4) = {0, 1, 0, h}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
# As awkward as groups can be: overlapping, reversed, and with one name in several dimensions.
TRIANGLES = f"""h = 0.34; {SQUARE}
Physical Curve("all", 1) = {{1:4}}; Physical Curve("bottom", 11) = {{1}};
Physical Curve("top", 12) = {{-3}}; Physical Surface("top", 12) = {{1}};
Physical Surface("mantle", 11) = {{-1}}; Physical Point("top", 12) = {{1}};
"""
CUBE = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Transfinite Curve{:} = 3;
Physical Surface("all", 1) = {1:6}; Physical Surface("bottom", 11) = {5};
Physical Surface("top", 12) = {-6}; Physical Volume("top", 12) = {1};
"""
EXTRUDED = f"""h = 0.5; {SQUARE}
e[] = Extrude{{0, 0, 1}}{{Surface{{1}}; Layers{{2}}; Recombine;}};
Physical Surface("bottom", 11) = {{1}}; Physical Surface("top", 12) = {{e[0]}};
Physical Surface("sides", 13) = {{e[2], e[3], e[4], e[5]}}; Physical Volume("mantle") = {{1}};
"""
SHAPES = {
    "triangles": TRIANGLES,
    "quads": TRIANGLES + "Recombine Surface{1};",
    "mixed": TRIANGLES + "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;",
    "upright": TRIANGLES + "Rotate{{1, 0, 0}, {0, 0, 0}, Pi / 2}{Surface{1};}",
    "tetrahedra": CUBE,
    "pyramids": CUBE + "Transfinite Surface{5}; Recombine Surface{5};",
    "prisms": EXTRUDED,
    "hexahedra": EXTRUDED + "Transfinite Surface{1}; Recombine Surface{1};",
    "periodic": CUBE + "Periodic Surface{2} = {1} Translate{1, 0, 0};",
}
OPTIONS = {
    "2.2": {"MshFileVersion": 2.2},
    "4.0": {"MshFileVersion": 4.0},
    "4.1": {"MshFileVersion": 4.1},
    "binary": {"Binary": 1},
    "saveall": {"SaveAll": 1},
    "parametric": {"SaveParametric": 1},
    "second": {"ElementOrder": 2},
    "third": {"ElementOrder": 3},
    "serendipity": {"ElementOrder": 2, "SecondOrderIncomplete": 1},
    "partitioned": {},
    "ghosts": {"PartitionCreateGhostCells": 1},
    "renamed": {"PartitionOldStyleMsh2": 0},
    "split": {"PartitionSplitMeshFiles": 1},
}
FILES = """
triangles-2.2 triangles-2.2-binary triangles-4.0 triangles-4.1 triangles-4.1-binary-saveall
triangles-2.2-parametric triangles-4.1-parametric-second triangles-2.2-partitioned
triangles-2.2-binary-partitioned-renamed triangles-4.1-binary-partitioned-ghosts
triangles-4.1-partitioned-saveall upright-4.1 quads-2.2-binary-serendipity quads-4.1-second
mixed-2.2 mixed-4.1-binary-serendipity tetrahedra-2.2-binary tetrahedra-4.1-saveall-second
tetrahedra-4.1-partitioned-ghosts hexahedra-4.1-binary-serendipity hexahedra-2.2-second
prisms-4.1 prisms-2.2-serendipity pyramids-4.1-second
flawed/periodic-2.2 flawed/periodic-4.1-binary flawed/triangles-2.2-saveall
flawed/triangles-4.1-third flawed/triangles-4.1-partitioned-split
"""


def write(path: Path) -> None:
    shape, *options = path.stem.split("-")
    gmsh.initialize(readConfigFiles=False)
    with tempfile.NamedTemporaryFile("w", suffix=".geo") as script:
        print(SHAPES[shape], file=script, flush=True)
        gmsh.open(script.name)
    for option in options:
        for key, value in OPTIONS[option].items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(3)
    if "partitioned" in options:
        gmsh.model.mesh.partition(2 if "split" in options else 3)
    path.parent.mkdir(exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    for name in FILES.split():
        write(Path(__file__).parent / f"{name}.msh")
