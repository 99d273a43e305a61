"""Meshes as people make them. Gmsh made each of meshes/*.msh from the .geo beside it."""

import itertools
import shutil

import basix
import meshio
import numpy as np
import pytest
from building import cli, sets, solve, summary_of
from dolfinx import io
from dolfinx import mesh as dolfinx_mesh
from meshing import MESHES, case_on, grid, mesh_at, saved, side_by_side, warnings_at
from mpi4py import MPI

import fem_convect
from fem_convect import CaseError
from fem_convect.mesh.shapes import geometry_of

# Blankenbach et al. (1989), case 1a.
SQUARE = {"nusselt_top": 4.884409, "rms_velocity": 42.864947, "mean_temperature": 0.5}
FLAWED = MESHES / "gmsh" / "flawed"
RADIAL = {"domain.gravity": "radial"}
TWO_STEPS = {"study.kind": "transient", "study.end_time": 0.002, "time.step": 0.001}
BY_NUMBER = {"domain.top": 2, "domain.bottom": 1}


def about_the_mesh(summary):
    return [text for text in summary["warnings"] if not text.startswith("Under-resolved")]


def assert_is_a_unit_box(case):
    """Its cells fill it, with their nodes in Basix's order, and each boundary is in its place."""
    geometry = geometry_of(case)
    mesh, d = geometry.mesh, geometry.dimension
    areas = dict.fromkeys(("bottom", "top", "sides"), 0.0)
    for facet, boundary in mesh.boundaries.items():
        x = mesh.points[list(facet)]
        assert boundary == {0: "bottom", 1: "top"}.get(round(x[:, -1].mean(), 9), "sides")
        spans = [np.diff(simplex, axis=0) for simplex in itertools.combinations(x, d)]
        # The four triangles among a quadrilateral's corners cover it twice.
        sizes = [np.linalg.det(span @ span.T) ** 0.5 / (d - 1) for span in spans]
        areas[boundary] += sum(sizes) / (2 if len(x) == 4 else 1)
    assert areas == pytest.approx({"bottom": 1, "top": 1, "sides": 2 * d - 2})
    points, weights = basix.make_quadrature(basix.CellType[geometry.cell], 6)
    slopes = geometry.lagrange(mesh.cells.order, equispaced=True).tabulate(1, points)[1:, ..., 0]
    nodes = geometry.nodes_of(np.arange(len(mesh.cells.nodes)))
    jacobians = np.einsum("aqn,cnx->cqxa", slopes, mesh.points[nodes])
    assert (np.abs(np.linalg.det(jacobians)) @ weights).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        *((name, None) for name in ("plain", "overlap", "saveall", "partitioned", "signed")),
        *((name, None) for name in ("samename", "numbered_int", "named_by_number")),
        *((name, None) for name in ("mixed", "serendipity")),
        ("nosides", "taken as sides"),
        ("unglued", "seam from (0.5, 0) to (0.5, 1)"),
    ],
)
def test_a_square_from_gmsh_is_blankenbach_1a(name, warning, tmp_path):
    summary = solve(MESHES / f"{name}.toml", tmp_path).summary
    assert summary["regime"] == "steady"
    assert {key: summary["diagnostics"][key] for key in SQUARE} == pytest.approx(SQUARE, rel=1e-3)
    assert [warning in text for text in about_the_mesh(summary)] == [True] * bool(warning)


def test_a_square_from_dolfinx_is_blankenbach_1a_within_its_error(tmp_path):
    found = solve(MESHES / "dolfinx.toml", tmp_path).summary
    assert found["regime"] == "steady"
    for name in ("nusselt_top", "rms_velocity"):
        error = abs(found["diagnostics"][name] - SQUARE[name])
        assert error < found["errors"][name] < 0.01 * SQUARE[name]


@pytest.mark.long
def test_a_sector_with_rounded_corners_is_the_exact_one(tmp_path):
    summary = solve(MESHES / "sector_km.toml", tmp_path).summary
    assert summary["diagnostics"]["nusselt_top"] == pytest.approx(4.70, abs=0.005)
    assert not about_the_mesh(summary)


@pytest.mark.long
def test_two_ranks_agree_with_one_on_a_mesh_that_needs_mending(tmp_path):
    case, settings = MESHES / "unglued.toml", TWO_STEPS | {"solver.ranks": "all"}
    done = cli(case, *sets(settings), "--output", tmp_path / "2", ranks=2)
    assert done.returncode == 0, done.stderr
    one, two = solve(case, tmp_path / "1", settings).summary, summary_of(tmp_path / "2")
    assert two["working_ranks"] == 2
    assert two["final"] == pytest.approx(one["final"], rel=1e-5, abs=1e-9)
    assert two["warnings"] == one["warnings"]


@pytest.mark.parametrize("path", sorted(MESHES.glob("gmsh/*.msh")), ids=lambda path: path.stem)
def test_every_way_in_which_gmsh_saves_a_box_gives_that_box(path):
    assert_is_a_unit_box(case_on(path))
    assert not warnings_at(path)
    assert (
        mesh_at(path, {"domain.top": 12, "domain.bottom": ["11"]}).boundaries
        == mesh_at(path).boundaries
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_dolfinx_writes_a_box_with_tags_on_cells_and_facets(cell, encoding, tmp_path):
    kind, d = dolfinx_mesh.CellType[cell], 3 if cell.endswith("hedron") else 2
    create = dolfinx_mesh.create_unit_cube if d == 3 else dolfinx_mesh.create_unit_square
    box = create(MPI.COMM_SELF, *[3] * d, kind)
    box.topology.create_connectivity(d - 1, d)
    facets = dolfinx_mesh.exterior_facet_indices(box.topology)
    height = dolfinx_mesh.compute_midpoints(box, d - 1, facets)[:, d - 1]
    boundaries = np.select([height < 1e-9, height > 1 - 1e-9], [1, 2], 3).astype(np.int32)
    cells = np.arange(box.topology.index_map(d).size_local, dtype=np.int32)
    path = tmp_path / "box.xdmf"
    with io.XDMFFile(MPI.COMM_SELF, path, "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(box)
        for dimension, entities, values in [(d, cells, 1 + cells % 2), (d - 1, facets, boundaries)]:
            tags = dolfinx_mesh.meshtags(box, dimension, entities, values)
            tags.name = f"tags-{dimension}"
            file.write_meshtags(tags, box.geometry)
    assert_is_a_unit_box(case_on(path, BY_NUMBER))


def test_windows_line_ends_are_read(tmp_path):
    (path := tmp_path / "PLAIN.MSH").write_text((MESHES / "plain.msh").read_text(), newline="\r\n")
    assert_is_a_unit_box(case_on(path))


@pytest.mark.parametrize("name", ["periodic-2.2", "periodic-4.1-binary"])
def test_a_periodic_section_that_the_case_overrules_is_not_ignored_in_silence(name):
    (warning,) = warnings_at(FLAWED / f"{name}.msh", {"boundaries.sides": "free-slip"})
    assert "$Periodic" in warning


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("triangles-2.2-saveall", "save it as version 4.1"),
        ("triangles-4.1-third", "Mesh.ElementOrder 1 or 2"),
        ("triangles-4.1-partitioned-split_1", "without Mesh.PartitionSplitMeshFiles"),
        ("triangles-4.1-partitioned-split_2", "without Mesh.PartitionSplitMeshFiles"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_with_the_remedy(name, remedy):
    with pytest.raises(CaseError, match=remedy):
        case_on(FLAWED / f"{name}.msh")


def test_a_mesh_one_cell_deep_is_too_coarse(tmp_path):
    with pytest.raises(CaseError, match="too coarse"):
        fem_convect.load(MESHES / "two_cells.toml")
    for counts in [(1, 1), (8, 1), (3, 3, 1)]:
        with pytest.raises(CaseError, match="too coarse"):
            case_on(saved(grid(*counts), tmp_path / "m.msh"))


@pytest.mark.long
def test_the_coarsest_mesh_that_is_taken_owns_up_to_its_error(tmp_path):
    summary = solve(case_on(saved(grid(2, 2), tmp_path / "m.msh")), tmp_path / "out").summary
    error = abs(summary["diagnostics"]["nusselt_top"] - SQUARE["nusselt_top"])
    assert error < summary["errors"]["nusselt_top"]
    assert summary["warnings"][0].startswith("Under-resolved")


def halves(left, right, gap=0.0):
    scale = [0.5, *[1] * (len(left) - 1)]
    shift = (0.5 + gap) * np.eye(len(left))[0]
    parts = grid(*left, shape=lambda x: x * scale), grid(*right, shape=lambda x: x * scale + shift)
    return side_by_side(*parts)


@pytest.mark.parametrize(("counts", "gap"), [((2, 3), 1e-9), ((2, 2, 3), 0)])
def test_a_seam_whose_nodes_match_is_joined(counts, gap, tmp_path):
    path = saved(halves(counts, counts, gap), tmp_path / "m.msh")
    assert_is_a_unit_box(case_on(path))
    (warning,) = warnings_at(path)
    assert "seam from (0.5, 0" in warning


@pytest.mark.parametrize(
    ("left", "right", "gap"),
    [((2, 3), (2, 4), 0), ((2, 3), (2, 6), 0), ((2, 2, 3), (2, 3, 3), 0), ((2, 3), (2, 3), 0.1)],
)
def test_any_other_seam_is_refused_by_its_place(left, right, gap, tmp_path):
    with pytest.raises(CaseError, match=r"seam.* \(0\.5, .*BooleanFragments"):
        case_on(saved(halves(left, right, gap), tmp_path / "m.msh"))


def sector(x):
    """Of the Earth's mantle, in km: a 45° arc, or in 3-D a patch 45° square."""
    angles, radius = np.pi / 4 * x[:, :-1] + 0.3, 3480 + 2891 * x[:, -1:]
    up = np.column_stack([np.cos(angles[:, 0]), np.sin(angles[:, 0])])
    if x.shape[1] == 3:
        up = np.column_stack([up * np.cos(angles[:, 1:] - 0.7), np.sin(angles[:, 1] - 0.7)])
    return radius * up


@pytest.mark.long
def test_rounding_every_node_leaves_the_flow_in_a_sector_as_it_was(tmp_path):
    settings, speeds = RADIAL | TWO_STEPS | {"initial.amplitude": 0.1}, []
    for digits in (12, 0):
        mesh = meshio.read(MESHES / "sector_km.msh", "gmsh")
        mesh.points = mesh.points.round(digits)
        case = case_on(saved(mesh, tmp_path / f"{digits}.msh"), settings)
        result = solve(case, tmp_path / str(digits))
        speeds.append(result.summary["final"]["rms_velocity"])
    assert speeds[1] == pytest.approx(speeds[0], rel=1e-3)


@pytest.mark.parametrize("counts", [(6, 4), (6, 6, 3)])
def test_rounded_spheres_keep_their_true_normal(counts, tmp_path):
    path = saved(grid(*counts, shape=lambda x: sector(x).round(1)), tmp_path / "m.msh")
    assert set(mesh_at(path, RADIAL).round_boundaries) == {"top", "bottom"}
    assert not [text for text in warnings_at(path, RADIAL) if '"sides"' not in text]


def test_a_wall_that_is_not_there_is_refused_with_those_that_are():
    with pytest.raises(CaseError, match=r'"Lower" \(11\), "Upper" \(12\), "Walls" \(13\)'):
        case_on(MESHES / "named_by_number.msh")
    with pytest.raises(CaseError, match=r"in both domain\.top and domain\.bottom"):
        case_on(MESHES / "overlap.msh", {"domain.top": 2, "domain.bottom": [1, 3]})


@pytest.mark.parametrize("name", ["script.msh", "script.geo"])
def test_a_gmsh_script_is_refused_and_never_run(name, tmp_path):
    script = (MESHES / "plain.geo").read_text() + f'Printf("run") > "{tmp_path / "trace"}";\n'
    (tmp_path / name).write_text(script)
    with pytest.raises(CaseError, match="Mesh it with gmsh"):
        case_on(tmp_path / name)
    assert not (tmp_path / "trace").exists()


@pytest.mark.parametrize("name", ["triangles-2.2", "triangles-2.2-binary", "triangles-4.1"])
def test_a_file_that_lost_a_stretch_is_refused_or_still_whole(name, tmp_path):
    data = (MESHES / "gmsh" / f"{name}.msh").read_bytes()
    whole, refusals = mesh_at(MESHES / "gmsh" / f"{name}.msh"), 0
    for start in range(0, len(data), 97):
        (path := tmp_path / f"{start}.msh").write_bytes(data[:start] + data[start + 150 :])
        try:
            assert mesh_at(path).boundaries == whole.boundaries
        except CaseError:
            refusals += 1
    assert refusals > 10


def test_xdmf_without_its_data_names_the_missing_file(tmp_path):
    with pytest.raises(CaseError, match=r"dolfinx\.h5, which is missing"):
        case_on(shutil.copy(MESHES / "dolfinx.xdmf", tmp_path), BY_NUMBER)
