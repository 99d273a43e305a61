"""Layers of particles that are level, or nearly so, on cells that do not lie in rows."""

import meshio
import numpy as np
import pytest
from building import plain, solve
from meshing import MESHES, saved

TIMED = {"study.kind": "transient", "study.mesh_error": False}
DENSE = {"initial": "height < 0.3", "rayleigh": 1e6}
LEVEL = TIMED | {"physics.rayleigh": 0, "composition.dense": DENSE, "study.end_time": 1e-3}
TRIANGLES = {"mesh.cell": "triangle", "mesh.resolution": 8}
FILE = {"domain.shape": "file", "domain.file": MESHES / "plain.msh"}
MIDDLE = {"initial": "(height >= 0.3) * (height < 0.62)", "rayleigh": 4e5, "viscosity_contrast": 9}
MESHED = {
    "triangles": TRIANGLES,
    "a file": FILE,
    "two layers on a file": FILE | {"composition.middle": MIDDLE},
    "a smooth profile": TRIANGLES | {"composition.dense": DENSE | {"initial": "depth^2"}},
    "tetrahedra": {"domain.size": [1, 1, 1], "mesh.cell": "tetrahedron", "mesh.resolution": 3},
    "an annulus": {"domain.shape": "annulus", "mesh.cell": "triangle", "mesh.resolution": 4},
}


@pytest.mark.parametrize("mesh", MESHED)
def test_stable_level_layers_stay_at_rest(mesh, tmp_path):
    """An interface that was tilted by a cell would flow at about 1e3."""
    result = solve(plain(LEVEL | MESHED[mesh]), tmp_path)
    assert result.table("timeseries")["rms_velocity"].max() < 1e-4


def test_layers_at_rest_have_a_hydrostatic_pressure_and_no_warning(tmp_path):
    result = solve(plain(LEVEL | TRIANGLES | {"study.mesh_error": True}), tmp_path)
    assert not result.summary["warnings"]
    mesh = result.mesh()
    pressure, height = mesh.point_data["pressure"], mesh.points[:, 1]
    assert pressure[height == 0] - pressure[height == 1].mean() == pytest.approx(3e5, rel=1e-3)


@pytest.mark.parametrize(("is_file", "error"), [(False, 0.01), (True, 0.1)])
def test_a_faint_ripple_grows_at_the_rate_of_linear_theory(is_file, error, tmp_path):
    """Van Keken et al. (1997) give the rate. The file has only ten cells across."""
    rate, width, mesh = 0.01094019, 0.9142, {"mesh.cell": "triangle", "mesh.resolution": 24}
    if is_file:
        square = meshio.read(MESHES / "plain.msh", "gmsh")
        square.points[:, 0] *= width
        mesh = FILE | {"domain.file": saved(square, tmp_path / "m.msh")}
    ripple = {"composition.light.initial": f"height < 0.2 + 1e-5 * cos(pi * x / {width})"}
    settings = TIMED | mesh | ripple | {"study.end_time": 2 / rate}
    speed = solve("van-keken-1a", tmp_path / "out", settings).table("timeseries")["rms_velocity"]
    assert np.log(speed[-1] / speed[0]) == pytest.approx(2, rel=error)
