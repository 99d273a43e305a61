"""Each format gives the function that was saved in it, however it was saved."""

import gzip

import numpy as np
import pytest
import xarray
from data_files import MYR, earth, read, unit_vectors, write_ascii, write_gpml, write_netcdf

import fem_convect
from fem_convect import CaseError

LATITUDES = np.arange(-90, 91, 30)
DEPTHS, LONGITUDES = np.array([0, 500, 2891.0]), np.arange(0, 360, 30)
NORTH, EAST, KM = ({"units": each} for each in ("degrees_north", "degrees_east", "km"))
SPOTS = {"longitude": [30, -60, 180], "latitude": [60, -30, 0], "depth": [1e5, 5e5, 2e6]}


def field(depth, latitude, longitude):
    """It is linear in depth, and has no symmetry."""
    return (1 + depth / 1000) * (unit_vectors(longitude, latitude) @ [1, 2, 3])


EXACT = field(np.array(SPOTS["depth"]) / 1e3, SPOTS["latitude"], SPOTS["longitude"])
VALUES = field(*np.meshgrid(DEPTHS, LATITUDES, LONGITUDES, indexing="ij"))
AXES = {"depth": (DEPTHS, KM), "lat": (LATITUDES, NORTH), "lon": (LONGITUDES, EAST)}
ROWS = np.column_stack(
    [each.ravel() for each in (*np.meshgrid(DEPTHS, LATITUDES, LONGITUDES, indexing="ij"), VALUES)]
)


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("axes", "values", "more"),
    [
        (AXES, VALUES, {}),
        (dict(reversed(AXES.items())), VALUES.T, {}),
        (AXES | {"lat": (LATITUDES[::-1], NORTH)}, VALUES[:, ::-1], {}),
        (AXES | {"lon": (LONGITUDES - 180, EAST)}, np.roll(VALUES, 6, 2), {}),
        (AXES | {"lon": ((LONGITUDES + 180) % 360 - 180, EAST)}, VALUES, {}),
        (AXES | {"lon": (np.arange(0, 361, 30), EAST)}, VALUES[..., [*range(12), 0]], {}),
        (AXES, VALUES, {"kind": "i2", "scale_factor": 1e-3, "add_offset": 2.0}),
        (
            {
                "radius": (6371e3 - 1e3 * DEPTHS, {"units": "meters"}),
                "colatitude": (np.radians(90 - LATITUDES), {"units": "radians"}),
                "x": (LONGITUDES, EAST),
            },
            VALUES,
            {"kind": "f4"},
        ),
        ({"time": ([0], {"units": "days since 2000-01-01"})} | AXES, VALUES[None], {}),
    ],
)
def test_netcdf_gives_one_field_in_every_layout(tmp_path, version, axes, values, more):
    path = write_netcdf(tmp_path / "model.grd", axes, values, version, **more)
    assert read(path).at(**SPOTS) == pytest.approx(EXACT, abs=1e-3 if more else 1e-12)


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("lost", [8, 1500])
def test_a_truncated_netcdf_file_is_named(tmp_path, version, lost):
    path = write_netcdf(tmp_path / "model.nc", AXES, VALUES, version)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(CaseError, match="truncated"):
        read(path)


def test_false_units_are_put_right_by_the_case(tmp_path):
    axes = AXES | {
        "lat": (np.radians(90 - LATITUDES), NORTH),
        "lon": (np.radians(LONGITUDES), EAST),
    }
    path = write_netcdf(tmp_path / "model.nc", axes, VALUES)
    with pytest.raises(CaseError, match="may be in radians"):
        read(path).at(**SPOTS)
    mended = read(path, axes={"lat": "colatitude rad", "lon": "longitude rad"})
    assert mended.at(**SPOTS) == pytest.approx(EXACT)


@pytest.mark.parametrize("name", ["grid.txt", "grid.txt.gz"])
@pytest.mark.parametrize("heading", ["", "r phi theta T", "# Columns: r phi theta my field [K]"])
def test_aspects_grid_has_radius_longitude_and_colatitude(tmp_path, name, heading):
    axes = 6371e3 - 1e3 * DEPTHS[::-1], np.linspace(0, 2 * np.pi, 13), np.linspace(0, np.pi, 7)

    def saved(r, phi, theta):
        return field(6371 - r / 1e3, 90 - np.degrees(theta), np.degrees(phi))

    path = write_ascii(tmp_path / name, axes, saved, heading)
    assert read(path).at(**SPOTS) == pytest.approx(EXACT)
    data = path.read_bytes()
    path.write_bytes(data[: data.rindex(b"\n", 0, -900) + 1] if name == "grid.txt" else data[:-9])
    with pytest.raises(CaseError, match="truncated"):
        read(path)


def test_aspects_box_is_not_transposed_and_a_wall_is_asked_about(tmp_path):
    axes = [0, 1e6, 3e6], [0, 2e6, 3e6]
    path = write_ascii(tmp_path / "box.txt", axes, lambda x, y: x + 10 * y)
    assert read(path, "box").at(x=5e5, y=1e6) == pytest.approx(1.05e7)
    wall = write_ascii(tmp_path / "wall.txt", axes[1:], lambda y: 2 * y)
    with pytest.raises(CaseError, match="does not say what its 1 coordinate"):
        read(wall, "box")
    assert read(wall, "box", axes=["y"]).at(y=1e6) == pytest.approx(2e6)


def test_a_jump_of_a_profile_stays_sharp(tmp_path):
    path = tmp_path / "profile.txt"
    path.write_text("radius_km rho vs\n6371 1 0\n3480 5 0\n3480 9 0\n0 13 0\n")
    found = read(path, column="rho").at(depth=[2891e3 - 1e-3, 2891e3 + 1e-3])
    assert found == pytest.approx([5, 9])


@pytest.mark.parametrize(
    ("heading", "separator", "mark", "settings"),
    [
        ("depth (km),lat,lon,dvs", ",", ".", {}),
        ('My model;;;\n"Depth [km]";"Latitude";"Longitude";"dVs"', ";", ",", {}),
        ("# depth lat lon dvs\n# km deg deg %", " ", ".", {}),
        ("", "\t", ".", {"axes": ["depth km", "latitude", "longitude"]}),
    ],
)
def test_a_table_may_have_its_rows_in_any_order(tmp_path, heading, separator, mark, settings):
    rows = np.random.default_rng(0).permutation(ROWS)
    lines = (separator.join(f"{each:.10g}".replace(".", mark) for each in row) for row in rows)
    (path := tmp_path / "points.csv").write_text("\r\n".join([heading, *lines]), "utf-8-sig")
    assert read(path, **settings).at(**SPOTS) == pytest.approx(EXACT)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0 1\n0 1 2\n1 0 3\n1 1 4", "which columns are coordinates"),
        ("lon lat v\n0 0 1\n0 1 2\n1 0 3\n1 1 4", '"longitude deg" or "longitude rad"'),
        ("lon lat v\n0 10 1\n0 170 2\n50 10 3\n50 170 4", "beyond the poles"),
        ("depth v\n0 1\n2891 2", '"depth km" or "depth m"'),
        ("depth v\n0 1\n28 2", "with no unit"),
        ("depth_km v\n0 1\n2891 2\n0 3\n2891 4", "several rows at depth 0 km"),
        ("depth_km a b\n0 1 1\n2891 2 2", "say which to take"),
        ("lon lat v\n0 10 1\n0 70 2\n50 10 3\n50 70 4\n50 70 5", "two different values"),
        ("lon lat v\n0 10 1\n0 70 2\n50 10 3\n50 7", "truncated"),
        ("lon lat v\n0 10 1\n0 70 2\n50 10 3\n50 70 O.5", "line 5"),
    ],
)
def test_what_a_table_leaves_open_is_asked_for(tmp_path, text, cause):
    (path := tmp_path / "points.txt").write_text(text)
    with pytest.raises(CaseError, match=cause):
        read(path)


def test_the_files_of_pandas_and_of_other_models_are_read(tmp_path):
    array = xarray.DataArray(VALUES, {n: (n, *each) for n, each in AXES.items()}, [*AXES], "v")
    table = array.to_dataframe().reset_index().rename(columns={"depth": "depth_km"})
    table.to_csv(tmp_path / "frame.csv")
    array.swap_dims(lat="j", lon="i").to_netcdf(tmp_path / "indexed.nc")
    for name in ("frame.csv", "indexed.nc"):
        assert read(tmp_path / name).at(**SPOTS) == pytest.approx(EXACT)


def test_numpy_files_and_arrays_need_their_axes(tmp_path):
    axes = ["depth km", "latitude deg", "longitude deg"]
    coordinates = {"depth": DEPTHS, "latitude": [-90, 90], "longitude": [0, 330]}
    np.save(tmp_path / "a.npy", VALUES)
    np.savez(tmp_path / "a.npz", lon=LONGITUDES, lat=LATITUDES, depth_km=DEPTHS, v=VALUES.T)
    np.savez(tmp_path / "b.npz", **dict(zip(("depth_km", "lat", "lon", "v"), ROWS.T, strict=True)))
    array = xarray.DataArray(VALUES, {n: (n, *each) for n, each in AXES.items()}, [*AXES])
    for data in (
        read(tmp_path / "a.npy", axes=axes, coordinates=coordinates),
        read(tmp_path / "a.npz"),
        read(tmp_path / "b.npz"),
        earth().with_data("a", VALUES, axes=axes, coordinates=coordinates).data("a"),
        earth().with_data("a", array.T).with_settings({"mesh.degree": 3}).data("a"),
    ):
        assert data.at(**SPOTS) == pytest.approx(EXACT)
    with pytest.raises(CaseError, match="does not say what its dimension"):
        read(tmp_path / "a.npy")
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(CaseError, match="Python's objects"):
        read(tmp_path / "objects.npy")


def test_the_seam_and_the_poles_of_cell_centres_leave_no_mark():
    longitudes, latitudes = np.arange(2.5, 360, 5), np.arange(-87.5, 90, 5)
    values = field(0, latitudes[:, None], longitudes)
    data = read(xarray.DataArray(values, {"lat": latitudes, "lon": longitudes}))
    at = {
        "longitude": np.array([-1e-9, 0, 1, 77, 200]),
        "latitude": np.array([[-90], [10], [89], [90]]),
    }
    found = data.at(**at)
    assert found == pytest.approx(field(0, at["latitude"], at["longitude"]), abs=8e-3)
    assert np.ptp(found[[0, -1]], axis=1).max() < 1e-12
    assert found[:, 0] == pytest.approx(found[:, 1])
    # The harmonics of degree 1 are √(3/4π) times z, −x and −y.
    expected = np.array([[3, -1], [0, -2]]) * (4 * np.pi / 3) ** 0.5
    assert data.harmonics(3)[:, 1, :2] == pytest.approx(expected, rel=2e-3)


def test_a_regional_grid_may_straddle_the_seam():
    longitudes = np.array([-180, -170, -160, 160, 170])
    values = np.tile(longitudes % 360, (2, 1))
    data = read(xarray.DataArray(values, {"lat": [-20, 20], "lon": longitudes}))
    assert data.at(longitude=[175, -165], latitude=0) == pytest.approx([175, 195])
    with pytest.raises(CaseError, match="does not cover"):
        data.at(longitude=0, latitude=0)


def test_scattered_points_are_joined_by_triangles(tmp_path):
    x = np.vstack([np.random.default_rng(0).random((50, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]])
    np.savetxt(path := tmp_path / "xy.txt", np.column_stack([x, x @ [2, 3]]), header="x y v")
    data = fem_convect.load({"data": {"v": path}}).data("v")
    assert data.at(x=[0.3, 1], y=0.4) == pytest.approx([1.8, 3.2])
    with pytest.raises(CaseError, match="does not cover"):
        data.at(x=1.2, y=0.4)


def spiral(count):
    steps = np.arange(count) + 0.5
    return steps * 137.50776 % 360, np.degrees(np.arcsin(1 - 2 * steps / count))


def test_layers_of_points_on_a_sphere(tmp_path):
    rows = [[*p, d, field(d, *p[::-1])] for d in DEPTHS for p in zip(*spiral(1500), strict=True)]
    np.savetxt(path := tmp_path / "layers.xyz", rows, header="lon lat depth_km v")
    assert read(path).at(**SPOTS) == pytest.approx(EXACT, rel=6e-3)


@pytest.mark.parametrize("points", [None, spiral(300)], ids=["grid", "scattered"])
def test_a_rigid_plate_is_rigid_everywhere(tmp_path, points):
    path = write_gpml(tmp_path / "plates.gpml", spin := [1, 2, 3], points=points)
    (packed := tmp_path / "plates.gpmlz").write_bytes(gzip.compress(path.read_bytes()))
    longitude, latitude = np.meshgrid([-180, -1e-9, 7, 100, 179], [-90, -84, 3, 50, 90])
    found = read(packed).at(longitude=longitude, latitude=latitude)
    exact = np.cross(spin, unit_vectors(longitude, latitude))
    assert found == pytest.approx(exact, abs=1e-9 if points else 0.02)
    path.write_text(path.read_text()[:-200])
    with pytest.raises(CaseError, match="truncated"):
        read(path)


def test_a_series_of_plates_runs_from_the_oldest(tmp_path):
    for age in (0, 5, 10):
        write_gpml(tmp_path / f"v_{age}.gpml", [0, 0, age], age)
    pattern, at = tmp_path / "v_%d.gpml", {"longitude": 0, "latitude": 0, "time": 2 * MYR}
    assert read(pattern).at(**at) == pytest.approx([0, 8, 0])
    assert read(pattern, numbers=[10, 0], interval="2 Myr").at(**at) == pytest.approx([0, 5, 0])
    with pytest.raises(CaseError, match="back in time"):
        read(pattern, interval="2 Myr")
    with pytest.raises(CaseError, match=r"no file .*v_20"):
        read(pattern, numbers=[20, 0], interval="2 Myr")


def write_sph(path, by_radius):
    """Degrees to 2, with a00 = 1, a11 = 2 and b22 = 3, times a function of the knots' x."""
    from fem_convect.case.data.harmonics import _KNOTS

    blocks = by_radius(np.array(_KNOTS[::-1]))[:, None] * [1, 0, 2, 0, 0, 0, 0, 0, 3]
    np.savetxt(path, blocks, header="2 111 24 000111111111111111111111", comments="")
    return path


def test_ritsemas_harmonics_have_no_root_of_two_and_have_the_phase(tmp_path):
    path = write_sph(tmp_path / "model.sph", lambda x: 1 + x + x**2)  # which its spline holds
    x, y, _ = unit_vectors(40, 25)
    parts = np.array([1, -2 * 1.5**0.5 * x, 3 * 1.875**0.5 * 2 * x * y]) / (4 * np.pi) ** 0.5
    knot = 2 * (np.array([3500, 5000, 6346]) - 3480) / (6346 - 3480) - 1
    at = {"longitude": 40, "latitude": 25, "radius": [3500e3, 5000e3, 6360e3]}
    assert read(path).at(**at) == pytest.approx(parts.sum() * (1 + knot + knot**2))
    assert read(path, degrees=[1, 1]).at(**at) == pytest.approx(parts[1] * (1 + knot + knot**2))
    assert read(path, outside=0).at(**at)[-1] == 0
    plain = fem_convect.load({"domain": {"shape": "shell"}, "data": {"s": path}}).data("s")
    assert plain.at(longitude=40, latitude=25, depth=1371e3) == pytest.approx(
        read(path).at(**at)[1]
    )
    path.write_text(path.read_text()[:-60])
    with pytest.raises(CaseError, match="truncated"):
        read(path)


def test_the_harmonics_of_hc_are_orthonormal(tmp_path):
    (path := tmp_path / "geoid.ab").write_text("1 0 0 1 1 0\n0 0\n3 0\n-1 -2\n")
    assert read(path).at(longitude=40, latitude=25) == pytest.approx(
        field(0, 25, 40) * (0.75 / np.pi) ** 0.5
    )
    path.write_text("0 0 2000 2 1 0\n3 0\n0 1 0 2 1 0\n1 0\n")
    assert read(path).at(longitude=0, latitude=0, depth=1e6) == pytest.approx(np.pi**-0.5)
