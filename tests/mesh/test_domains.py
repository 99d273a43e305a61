"""3-D boxes, round domains, and meshes from files."""

import meshio
import numpy as np
import pytest
from building import cli, model_of, plain, sets, solve, summary_of
from scipy.spatial import Delaunay

from fem_convect import CaseError
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.solvers.linear import System


@pytest.mark.parametrize(
    ("cell", "linear"), [("hexahedron", "fieldsplit"), ("tetrahedron", "mumps")]
)
@pytest.mark.long
def test_rolls_in_a_thin_3d_box_are_blankenbach_1a(cell, linear, tmp_path):
    settings = {"domain.size": [1, 0.2, 1], "mesh.cell": cell, "mesh.resolution": 8}
    result = solve(plain(settings | {"solver.linear": linear}), tmp_path)
    assert result.diagnostics["rms_velocity"] == pytest.approx(42.864947, rel=3e-3)
    volumes = result.mesh().compute_cell_sizes()["Volume"]
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(0.2)


@pytest.mark.long
def test_busse_1a_has_the_published_planform(tmp_path):
    numbers = solve("busse-1a", tmp_path, {"mesh.degree": 2, "mesh.resolution": 8}).diagnostics
    table_3 = {"nusselt_top": 3.5374, "rms_velocity": 40.999, "w_0b": 40.5, "T_00": 0.8013}
    table_3 |= {"Q_00": 6.7127, "Z_ab": -9107, "N_a0": -240.9, "T_mean_upper": 0.52148}
    assert {name: numbers[name] for name in table_3} == pytest.approx(table_3, rel=0.02)


def test_too_large_a_job_is_refused_with_what_would_fit(tmp_path):
    with pytest.raises(CaseError, match=r"needs about [\d,.]+ GiB.*mesh.resolution \d+ would fit"):
        solve("busse-1a", tmp_path / "out", {"mesh.resolution": 5000})
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_the_annulus_meets_its_reference_and_says_that_it_is_a_wedge(finished):
    result = finished("annulus")
    numbers = result.diagnostics["nusselt_top"], result.diagnostics["rms_velocity"]
    assert numbers == pytest.approx((9.541, 193.26), rel=2e-3)
    assert "wedge" in result.summary["warnings"][0]


@pytest.mark.long
def test_a_whole_annulus_agrees_with_its_wedge_and_has_no_neutral_mode(tmp_path):
    settings = {"physics.rayleigh": 1e4, "mesh.resolution": 6, "mesh.cell_aspect": 1.013}
    wedge = solve("annulus", tmp_path / "wedge", settings).diagnostics
    whole = settings | {"domain.wedge": 360, "solver.ranks": "all"}
    done = cli("annulus", *sets(whole), "--output", tmp_path / "whole", ranks=2)
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path / "whole")
    assert summary["growth_rate"] < -0.1
    for name, value in (("nusselt_top", 4.700), ("rms_velocity", 46.244)):
        assert summary["diagnostics"][name] == pytest.approx(wedge[name], rel=1e-6)
        assert wedge[name] == pytest.approx(value, rel=2e-3)


@pytest.mark.long
def test_conduction_in_a_shell_has_unit_nusselt_numbers(tmp_path):
    settings = {"physics.rayleigh": 100, "mesh.degree": 2, "mesh.resolution": 4}
    numbers = solve("shell-cubic", tmp_path, settings).diagnostics
    inner, outer = 11 / 9, 20 / 9
    mean = (
        3
        * inner
        * (outer * (outer**2 - inner**2) / 2 - (outer**3 - inner**3) / 3)
        / (outer**3 - inner**3)
    )
    found = [numbers[name] for name in ("nusselt_top", "nusselt_bottom", "mean_temperature")]
    assert found == pytest.approx([1, 1, mean], rel=1e-3)


def test_harmonics_are_orthonormal():
    model = model_of(
        plain({"domain.shape": "shell", "initial.modes": [[3, -2]], "initial.amplitude": 1}), 6
    )
    points, weights = model.geometry.section(model.level, 0.5)
    temperature = model.layout.state(initial_vector(model, None)).at(model.comm, points)[:, -1]
    harmonic = temperature - model.geometry.conductive(points)
    assert 4 * np.pi * np.average(harmonic**2, weights=weights) == pytest.approx(1, rel=5e-3)


@pytest.mark.long
def test_noise_is_the_same_on_any_ranks(tmp_path):
    settings = {"initial.noise": 0.05, "initial.seed": 7, "study.kind": "transient"}
    settings |= {"study.end_time": 0.001, "mesh.resolution": 4, "solver.ranks": "all"}
    alone = solve("annulus", tmp_path / "1", settings).summary["final"]
    assert cli("annulus", *sets(settings), "--output", tmp_path / "3", ranks=2).returncode == 0
    assert summary_of(tmp_path / "3")["final"] == pytest.approx(alone, rel=1e-5, abs=1e-9)
    other = solve("annulus", tmp_path / "2", settings | {"initial.seed": 8}).summary["final"]
    assert other["rms_velocity"] != pytest.approx(alone["rms_velocity"], rel=1e-3)


def square(cells=14, second_order=False, names=("bottom", "top", "sides")):
    """An unstructured unit square, with three coordinates as Gmsh saves it."""
    line = np.linspace(0, 1, cells + 1)
    points = np.array(np.meshgrid(line, line)).reshape(2, -1).T
    inside = ((points > 0) & (points < 1)).all(axis=1)
    points[inside] += np.random.default_rng(0).uniform(-0.25, 0.25, (inside.sum(), 2)) / cells
    mesh = Delaunay(points)
    triangles, edges = mesh.simplices, mesh.convex_hull
    height = points[edges, 1].mean(axis=1)
    tags = np.select([height == 0, height == 1], [1, 2], 3)
    blocks = [("line", edges), ("triangle", triangles)]
    if second_order:
        pairs = np.sort(np.vstack([edges, triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)]))
        unique, middle = np.unique(pairs, axis=0, return_inverse=True)
        middle, points = (
            len(points) + middle.ravel(),
            np.vstack([points, points[unique].mean(axis=1)]),
        )
        blocks = [
            ("line3", np.column_stack([edges, middle[: len(edges)]])),
            ("triangle6", np.hstack([triangles, middle[len(edges) :].reshape(-1, 3)])),
        ]
    data = [tags, np.full(len(triangles), 4)]
    return meshio.Mesh(
        np.pad(points, [(0, 0), (0, 1)]),
        blocks,
        cell_data={"gmsh:physical": data, "gmsh:geometrical": data},
        field_data={name: np.array([tag, 1]) for tag, name in enumerate(names, start=1)},
    )


def on_file(mesh, path, **options):
    mesh.write(path, **(options or {"file_format": "gmsh22"}))
    return plain({"domain.shape": "file", "domain.file": path})


@pytest.mark.long
@pytest.mark.parametrize(("second_order", "binary"), [(False, False), (True, True)])
def test_blankenbach_1a_on_an_unstructured_mesh(second_order, binary, tmp_path):
    case = on_file(
        square(second_order=second_order),
        tmp_path / "a mesh.msh",
        file_format="gmsh22",
        binary=binary,
    )
    summary = solve(case, tmp_path / "out").summary
    error = abs(summary["diagnostics"]["nusselt_top"] - 4.884409)
    assert error < summary["errors"]["nusselt_top"] < 0.02


def test_an_xdmf_mesh_names_its_boundaries_by_number(tmp_path):
    mesh = square(6)
    meshio.Mesh(mesh.points, mesh.cells, cell_data={"tags": mesh.cell_data["gmsh:physical"]}).write(
        tmp_path / "m.xdmf"
    )
    settings = {
        "domain.shape": "file",
        "domain.file": tmp_path / "m.xdmf",
        "domain.bottom": "1",
        "domain.top": "2",
    }
    result = solve(plain(settings | {"physics.rayleigh": 100}), tmp_path / "out")
    assert result.diagnostics["nusselt_top"] == pytest.approx(1)


def test_a_missing_wall_name_is_named(tmp_path):
    with pytest.raises(CaseError, match=r'no boundary named "top".*Did you mean "tpo"'):
        on_file(square(4, names=("bottom", "tpo", "sides")), tmp_path / "m.msh")


def test_inverted_cells_are_named(tmp_path):
    mesh = square(4)
    mesh.points[12] = [0.95, 0.9, 0]
    with pytest.raises(CaseError, match="inverted"):
        on_file(mesh, tmp_path / "m.msh")


@pytest.mark.long
def test_the_tetrahedral_shell_has_the_nusselt_number_of_aspect(finished):
    numbers = finished("shell-tetrahedral").diagnostics
    found = [numbers[name] for name in ("nusselt_top", "nusselt_bottom", "mean_temperature")]
    assert found == pytest.approx([3.49653, 3.49653, 0.215594], rel=1e-3)


def test_net_rotation_is_judged_on_the_ring_that_a_branch_has_stretched_to():
    """A speed of r − c round a ring has no angular momentum if c is ∫r³ over ∫r²."""
    case = plain({"domain.shape": "annulus", "domain.radius_ratio": 0.7})
    model = model_of(case, 4)
    system, w = System(model), np.zeros(model.layout.size)
    model.retune(case.with_settings({"domain.radius_ratio": 0.5}))
    system.hold_pattern(w)
    x = model.layout.x
    radius, turned = np.linalg.norm(x, axis=1, keepdims=True), x[:, ::-1] * [-1, 1]
    w[model.layout.velocity] = turned
    rigid = system.penalties[0] @ w
    w[model.layout.velocity] = turned * (1 - (15 / 4) / (7 / 3) / radius)
    assert abs(system.penalties[0] @ w) < 1e-5 * abs(rigid)
