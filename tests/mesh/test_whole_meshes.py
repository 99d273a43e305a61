"""All that a mesh file holds is solved, as the file joins it, and nothing may be missing."""

import meshio
import numpy as np
import pytest
from building import model_of, plain, solve
from meshing import MESHES, case_on, grid, mesh_at, saved

from fem_convect import CaseError
from fem_convect.case.initial_conditions import noise
from fem_convect.initial_conditions.initial_state import initial_vector
from fem_convect.mesh.shapes import geometry_of

FLAWED = MESHES / "gmsh" / "flawed"


def linked(mesh, path, matrix):
    """Saved with a $Periodic section that has this affine map."""
    mesh.write(path, file_format="gmsh22", binary=False)
    affine = " ".join(map(str, np.ravel(matrix)))
    dimension = 2 if np.ptp(mesh.points[:, 2]) else 1
    with path.open("a") as file:
        file.write(f"$Periodic\n1\n{dimension} 2 4\nAffine {affine}\n0\n$EndPeriodic\n")
    return path


def moved(*shift):
    matrix = np.eye(4)
    matrix[:3, 3] = shift
    return matrix


def test_a_periodic_file_is_solved_as_periodic(tmp_path):
    """A period of 1 has its onset at Ra 125π⁴/4. With closed sides, this box would convect."""
    summary = solve(case_on(MESHES / "periodic.msh", {"physics.rayleigh": 2500}), tmp_path).summary
    assert summary["diagnostics"]["nusselt_top"] == pytest.approx(1)
    assert summary["growth_rate"] == pytest.approx(400 / np.pi**2 - 5 * np.pi**2, rel=0.01)
    assert not summary["warnings"]


@pytest.mark.parametrize("name", ["periodic-2.2", "periodic-4.1-binary"])
def test_each_format_says_that_it_is_periodic(name):
    assert case_on(FLAWED / f"{name}.msh")["boundaries.sides"] == "periodic"


def test_only_the_sides_that_the_file_pairs_are_joined(tmp_path):
    path = linked(grid(3, 3, 2, shape=lambda x: 700 * x), tmp_path / "m.msh", moved(0, -700, 0))
    assert geometry_of(case_on(path)).periods == pytest.approx(np.array([[0, 1, 0]]))


def test_a_mode_must_be_even_only_along_the_axis_that_is_joined(tmp_path):
    path = linked(grid(3, 3, 2), tmp_path / "m.msh", moved(0, 1, 0))
    assert case_on(path, {"initial.modes": [[1, 2]]})["initial.modes"] == ((1, 2),)
    with pytest.raises(CaseError, match="even numbers"):
        case_on(path, {"initial.modes": [[2, 1]]})


def test_a_top_that_is_meshed_like_the_bottom_leaves_the_sides_unjoined(tmp_path):
    path = linked(grid(3, 3), tmp_path / "m.msh", moved(0, 1, 0))
    assert case_on(path)["boundaries.sides"] == "free-slip"


def test_sides_that_a_rotation_pairs_are_refused_until_the_case_gives_them_a_condition(tmp_path):
    def sector(x):
        return (1 + x[:, 1:]) * np.hstack([f(np.pi / 2 * x[:, :1]) for f in (np.cos, np.sin)])

    path = linked(
        grid(8, 3, shape=sector), tmp_path / "m.msh", np.eye(4)[[1, 0, 2, 3]] * [1, -1, 1, 1]
    )
    with pytest.raises(CaseError, match=r"\$Periodic.*boundaries.sides"):
        case_on(path, {"domain.gravity": "radial"})
    assert mesh_at(
        path, {"domain.gravity": "radial", "boundaries.sides": "free-slip"}
    ).round_boundaries


def without(path, cells=lambda x: x[:, 0] < 0, facets=lambda x: x[:, 0] < 0):
    """A square that lacks the cells, and the tagged facets, whose middles these mark."""
    mesh = grid(6, 6)
    kept = [
        ~f(mesh.points[b.data].mean(1)) for f, b in zip((facets, cells), mesh.cells, strict=True)
    ]
    blocks = [(b.type, b.data[k]) for b, k in zip(mesh.cells, kept, strict=True)]
    data = {n: [t[k] for t, k in zip(v, kept, strict=True)] for n, v in mesh.cell_data.items()}
    return saved(meshio.Mesh(mesh.points, blocks, cell_data=data, field_data=mesh.field_data), path)


def right(x):
    return x[:, 0] > 0.67


def corner(x):
    return right(x) & (x[:, 1] > 0.67)


@pytest.mark.parametrize(
    ("lacking", "cause"),
    [
        ({"cells": right}, r'"top" \(domain.top\) borders no cell'),
        ({"cells": right, "facets": lambda x: right(x) & (x[:, 0] < 1)}, '"sides".* no cell'),
        ({"cells": lambda x: np.abs(x - [0.5, 0.5, 0]).max(axis=1) < 0.1}, "surround a hole"),
        ({"cells": corner, "facets": corner}, "face up or down"),
        ({"facets": lambda x: right(x) & (x[:, 1] == 1)}, r"\(1, 1\) face up or down"),
    ],
)
def test_a_mesh_with_a_missing_part_is_refused(lacking, cause, tmp_path):
    with pytest.raises(CaseError, match=cause):
        case_on(without(tmp_path / "m.msh", **lacking))


def in_two(text, name):
    """The same file of version 2.2, with a section split into two."""
    before, rest = text.split(f"${name}\n")
    body, after = rest.split(f"$End{name}\n")
    rows = body.splitlines(keepends=True)[1:]
    parts = rows[: len(rows) * 2 // 3], rows[len(rows) * 2 // 3 :]
    return before + "".join(f"${name}\n{len(p)}\n{''.join(p)}$End{name}\n" for p in parts) + after


def test_sections_that_repeat_are_all_read(tmp_path):
    whole = MESHES / "gmsh" / "triangles-2.2.msh"
    text = in_two(in_two(in_two(whole.read_text(), "Nodes"), "Elements"), "PhysicalNames")
    (path := tmp_path / "m.msh").write_text(text)
    assert (mesh_at(path).identity, mesh_at(path).boundaries) == (
        mesh_at(whole).identity,
        mesh_at(whole).boundaries,
    )


def test_elements_in_a_second_section_of_version_4_are_read(tmp_path):
    whole = MESHES / "gmsh" / "triangles-4.1.msh"
    empty = "$Nodes\n0 0 0 0\n$EndNodes\n$Elements\n0 0 0 0\n$EndElements\n"
    (path := tmp_path / "m.msh").write_text(whole.read_text().replace("$Nodes", empty + "$Nodes"))
    assert mesh_at(path).identity == mesh_at(whole).identity


def test_two_files_in_one_are_refused_if_their_numbers_clash(tmp_path):
    grid(3, 3).write(path := tmp_path / "m.msh", file_format="gmsh22", binary=False)
    first = path.read_text()
    grid(3, 3, shape=lambda x: x + np.array([1, 0])).write(path, "gmsh22", binary=False)
    path.write_text(first + path.read_text())
    with pytest.raises(CaseError, match="two nodes of the number 1"):
        case_on(path)


@pytest.mark.parametrize("periods", [[[2, 0]], [[0.1, 0]], [[1.5, 0, 0], [0, 0.7, 0]]])
def test_noise_repeats_with_each_period_and_varies_within_it(periods):
    periods = np.array(periods)
    x = np.random.default_rng(0).random((200, periods.shape[1]))
    for period in periods:
        assert noise(3, x + period, periods) == pytest.approx(noise(3, x, periods), abs=1e-12)
        assert np.std(noise(3, x + period / 2, periods) - noise(3, x, periods)) > 0.3


@pytest.mark.parametrize("is_file", [False, True])
def test_a_noisy_start_is_as_smooth_at_a_periodic_seam_as_elsewhere(is_file, tmp_path):
    settings = {"boundaries.sides": "periodic", "initial.noise": 0.05, "initial.seed": 3}
    case = plain(settings | {"domain.size": [2, 1]})
    if is_file:  # whose sides lean, so that it is wider than its period
        mesh = grid(48, 4, shape=lambda x: x @ [[2, 0], [0.5, 1]])
        case = case_on(saved(mesh, tmp_path / "m.msh"), settings)
    model = model_of(case, 24)
    x, start = model.layout.x, initial_vector(model, None)[model.layout.temperature]
    row = np.flatnonzero(np.isclose(x[:, 1], 0.5))
    spectrum = np.abs(np.fft.rfft(start[row[x[row, 0].argsort()]]))
    assert spectrum[12:].max() < 1e-10 * spectrum[1:].max()
