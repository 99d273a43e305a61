"""Small files of data in the layouts of other programs, and cases that read them."""

import netCDF4
import numpy as np

import fem_convect

MYR = 1e6 * 365.25 * 86400
UNITS = {
    "depth": "2891 km",
    "density": 4450,
    "gravity": 10,
    "temperature_drop": 3000,
    "thermal_expansivity": 3e-5,
    "thermal_diffusivity": 1e-6,
    "viscosity": 1e23,
}


def earth(shape="shell", settings=None, **data):
    """A case with the Earth's radii, and these tables of [data]."""
    domain = {"shape": shape} | ({} if shape == "box" else {"radius_ratio": 3480 / 6371})
    tables = {"domain": domain, "units": UNITS, "physics": {"surface_temperature": "300 K"}}
    return fem_convect.load(tables | {"data": data} | (settings or {}))


def read(file, shape="shell", **settings):
    return earth(shape, given={"file": file, **settings}).data("given")


def unit_vectors(longitude, latitude):
    longitude, latitude = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def write_netcdf(path, axes, values, version="NETCDF4", kind="f8", **attributes):
    """`axes` holds the values and the attributes of each dimension, in the array's order."""
    with netCDF4.Dataset(path, "w", format=version) as file:
        for name, (along, said) in axes.items():
            file.createDimension(name, len(along))
            (variable := file.createVariable(name, "f8", name)).setncatts(said)
            variable[:] = along
        fill = attributes.pop("fill_value", None)
        variable = file.createVariable("field", kind, tuple(axes), fill_value=fill)
        variable.setncatts(attributes)
        variable[:] = values
    return path


def write_ascii(path, axes, function, heading=""):
    """ASPECT's layout, in which the first coordinate varies fastest."""
    x = [each.ravel(order="F") for each in np.meshgrid(*axes, indexing="ij")]
    points = f"# POINTS: {' '.join(str(len(each)) for each in axes)}"
    rows = np.column_stack([*x, function(*x)])
    np.savetxt(path, rows, header=f"{points}\n{heading}".strip(), comments="")
    return path


def write_gpml(path, spin, age=0, points=None):
    """A rigid rotation, whose vector `spin` is in cm/yr. By default a pole is at longitude 0."""
    if points is None:
        grid = np.meshgrid(np.arange(-180, 180, 15.0), np.linspace(90, -90, 13))
        points = np.where(abs(grid[1]) == 90, 0, grid[0]).ravel(), grid[1].ravel()
    longitude, latitude = points
    velocity = np.cross(spin, unit_vectors(longitude, latitude))
    south, east = unit_vectors(longitude, latitude - 90), unit_vectors(longitude + 90, 0)
    pairs = zip((velocity * south).sum(1), (velocity * east).sum(1), strict=True)
    positions = (f"<gml:pos>{b} {a}</gml:pos>" for a, b in zip(longitude, latitude, strict=True))
    parts = "".join(
        f'<gml:valueComponent><gpml:Velocity{name} gpml:uom="urn:x-si:v1999:uom:cm_per_year"/>'
        "</gml:valueComponent>"
        for name in ("Colat", "Lon")
    )
    path.write_text(
        '<gpml:FeatureCollection xmlns:gpml="urn:gpml" xmlns:gml="urn:gml"><gpml:VelocityField>'
        f"<gpml:reconstructedTime><gml:timePosition>{age}</gml:timePosition>"
        f"</gpml:reconstructedTime><gml:domainSet>{''.join(positions)}</gml:domainSet>{parts}"
        f"<gml:tupleList>{' '.join(f'{a},{b}' for a, b in pairs)}</gml:tupleList>"
        "</gpml:VelocityField></gpml:FeatureCollection>"
    )
    return path
