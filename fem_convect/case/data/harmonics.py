"""Fields in spherical harmonics: the `.sph` files of S40RTS and its kin, and the `.ab` of HC."""

import re
from pathlib import Path

import numpy as np
from scipy import interpolate, special

from fem_convect.arrays import Floats, Mask
from fem_convect.case.data.samples import Places, outside_of, text_in
from fem_convect.case.schema.data import DataFile

#: The radii, in metres, of the core, the Moho and the surface in a `.sph` file.
CORE, MOHO, SURFACE = 3480e3, 6346e3, 6371e3
# The knots of the splines of S20RTS and S40RTS (Ritsema et al. 2011), from the core to the Moho.
_KNOTS = (
    *(-1.0, -0.78631, -0.59207, -0.41550, -0.25499, -0.10909, 0.02353, 0.14409, 0.25367, 0.35329),
    *(
        0.44384,
        0.52615,
        0.60097,
        0.66899,
        0.73081,
        0.78701,
        0.83810,
        0.88454,
        0.92675,
        0.96512,
        1.0,
    ),
)
# So many values of harmonics are held at a time.
_CHUNK = 2_000_000
# Points whose angles agree to so many decimals of a degree are in one column.
_DECIMALS = 9


def _legendre(top: int, latitudes: Floats) -> Floats:
    """Return the orthonormal functions of latitude by degree, order and point, with (−1)^m."""
    found = special.sph_legendre_p_all(top, top, np.radians(90 - latitudes))[0, :, : top + 1]
    found[:, 1:] *= 2**0.5
    return np.asarray(found)


def _waves(top: int, longitudes: Floats) -> Floats:
    """Return cos mφ and sin mφ, by order and point."""
    phases = np.arange(top + 1)[:, None] * np.radians(longitudes)
    return np.array([np.cos(phases), np.sin(phases)])


class Harmonics:
    """An `Interpolant` with orthonormal `coefficients` by layer, cos or sin, degree and order.

    `shapes` gives the weight of each layer at any value of the axis `level`, within its `ends`.
    """

    def __init__(
        self,
        coefficients: Floats,
        level: str = "",
        shapes: interpolate.BSpline | None = None,
        knots: Floats | None = None,
        ends: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self.coefficients, self._level, self._shapes, self._ends = coefficients, level, shapes, ends
        self.knots = {"longitude": np.array([0.0, 360.0]), "latitude": np.array([-90.0, 90.0])}
        self.knots |= {} if knots is None else {level: knots}

    def _layers(self, longitudes: Floats, latitudes: Floats) -> Floats:
        """Return the value of each layer in each direction."""
        top, found = self.coefficients.shape[2] - 1, []
        degrees, orders = np.tril_indices(top + 1)
        weights = self.coefficients[:, :, degrees, orders].reshape(len(self.coefficients), -1)
        for first in range(0, len(latitudes), count := max(1, _CHUNK // weights.shape[1])):
            rings, ring = np.unique(latitudes[first : first + count], return_inverse=True)
            basis = _waves(top, longitudes[first : first + count])[:, orders]
            basis *= _legendre(top, rings)[degrees, orders][:, ring]
            found.append(weights @ basis.reshape(weights.shape[1], -1))
        return np.hstack(found)

    def __call__(self, places: Places) -> Floats:
        angles = (places["latitude"] + 1j * places["longitude"]).round(_DECIMALS)
        columns, column = np.unique(angles, return_inverse=True)
        layers = self._layers(columns.imag, columns.real)
        if self._shapes is None:
            return layers[:, column]
        levels, found = places[self._level].clip(*self._ends), np.zeros((1, len(column)))
        for first in range(0, len(column), count := _CHUNK // len(layers)):
            part = slice(first, first + count)
            found[0, part] = (self._shapes(levels[part]) * layers.T[column[part]]).sum(axis=1)
        return found

    def extremes(self) -> tuple[float, float]:
        """Return about the least and the greatest value, from four points to the shortest wave."""
        top = self.coefficients.shape[2] - 1
        rings = _legendre(top, np.linspace(-90, 90, 2 * top + 3))
        waves = _waves(top, np.linspace(0, 360, 4 * top + 5))
        values = np.einsum("kclm,lmi,cmj->kij", self.coefficients, rings, waves, optimize=True)
        return float(values.min()), float(values.max())

    def beyond(self, places: Places, slack: float) -> dict[str, Mask]:
        """Return which points lie above or below it, by more than this part of its range."""
        word = self._level
        return {word: outside_of(self.knots[word], places[word], slack)} if word else {}

    def gap(self, places: Places, is_region: bool) -> None:
        """Return nothing, since no value is missing."""


def quadrature(top: int) -> tuple[Floats, Floats, Floats]:
    """Return the longitudes and the latitudes of Gauss's grid for a degree, and the latter's
    weights."""
    sines, weights = np.polynomial.legendre.leggauss(top + 1)
    return np.linspace(0, 360, 2 * top + 2, endpoint=False), np.degrees(np.arcsin(sines)), weights


def analysed(values: Floats, top: int) -> Floats:
    """Return the coefficients up to a degree of values on a `quadrature`, by latitude first."""
    longitudes, latitudes, weights = quadrature(len(values) - 1)
    rings = _waves(top, longitudes) @ values.T * weights * 2 * np.pi / len(longitudes)
    return np.asarray(np.einsum("cmi,lmi->clm", rings, _legendre(top, latitudes)))


def _numbers(text: str) -> Floats:
    """Return the numbers in a text of Fortran's, whose signs may stand in place of spaces."""
    words = re.sub(r"(?<=\d)-", " -", re.sub("(?m)#.*", "", text)).upper().replace("D", "E").split()
    try:
        numbers = np.array(words, dtype=float)
    except ValueError as error:
        raise ValueError(f"it is truncated or damaged: {error}.") from None
    if not np.isfinite(numbers).all():
        raise ValueError("some of its coefficients are missing values.")
    return numbers


def _band(coefficients: Floats, given: DataFile) -> Floats:
    """Keep the degrees that the case asks for. Raises ValueError."""
    first, last = given.degrees or (0, (top := coefficients.shape[2] - 1))
    if not first <= last <= (top := coefficients.shape[2] - 1):
        raise ValueError(f"it has the degrees 0 to {top}, but `degrees` is [{first}, {last}].")
    coefficients[:, :, :first] = 0
    return coefficients[:, :, : last + 1, : last + 1]


def _knots(given: DataFile) -> Floats:
    if not given.knots:
        return np.array(_KNOTS)
    lines = (line.strip() for line in text_in(Path(given.knots)).splitlines())
    knots = np.sort(_numbers(" ".join(each for each in lines if re.match(r"[-+.\d]", each))))
    if len(np.unique(knots)) < max(3, len(knots)) or (knots[0], knots[-1]) != (-1, 1):
        raise ValueError("the file of `knots` must hold different numbers, from −1 to 1.")
    return knots


def read_sph(path: Path, given: DataFile) -> Harmonics:
    """Read a model in Ritsema's format. Raises ValueError.

    Its blocks are the field at the knots of one cubic spline, from the Moho down. Each holds
    a00; a10 a11 b11; and so on, which lack the √2 of orthonormal harmonics.
    """
    header, _, body = re.sub(r"(?m)^\s*#.*", "", text_in(path)).strip().partition("\n")
    if not re.fullmatch(r"\d{1,3}(\s+\d+)*\s*", header):
        raise ValueError("its first line must begin with the top degree, as that of S40RTS does.")
    top, knots, numbers = int(header.split()[0]), _knots(given), _numbers(body)
    if len(numbers) != (count := len(knots) * (top + 1) ** 2):
        cause = "It is truncated" if len(numbers) < count else "It has other layers"
        raise ValueError(
            f"it has {len(numbers):,} coefficients, but {len(knots)} splines to degree {top} need "
            f"{count:,}. {cause}, or else it needs its own `knots`."
        )
    blocks = numbers.reshape(len(knots), -1)[::-1]
    coefficients = np.zeros((len(knots), 2, top + 1, top + 1))
    for degree in range(top + 1):
        own = blocks[:, degree**2 : (degree + 1) ** 2]
        coefficients[:, 0, degree, 0] = own[:, 0]
        coefficients[:, 0, degree, 1 : degree + 1] = own[:, 1::2] / 2**0.5
        coefficients[:, 1, degree, 1 : degree + 1] = own[:, 2::2] / 2**0.5
    radii, each = CORE + (MOHO - CORE) * (knots + 1) / 2, np.eye(len(knots))
    # The authors' spline has at each end the slope of the parabola through the last three knots.
    slopes = [
        [(1, interpolate.make_interp_spline(radii[part], each[part], k=2)(radii[end], nu=1))]
        for part, end in ((slice(3), 0), (slice(-3, None), -1))
    ]
    shapes = interpolate.make_interp_spline(
        radii, each, bc_type="natural" if given.spline == "natural" else slopes
    )
    # The model says nothing of the crust. That takes the Moho's value, unless the case gives one.
    covered = radii if isinstance(given.outside, float) else np.append(radii, SURFACE)
    ends = (-np.inf, np.inf) if given.outside == "extrapolate" else (CORE, MOHO)
    return Harmonics(_band(coefficients, given), "radius", shapes, covered, ends)


def read_ab(path: Path, given: DataFile) -> Harmonics:
    """Read a map or a stack of layers in the format of HC. Raises ValueError.

    Each layer has a line that begins with its top degree, its number, its depth in km and the count
    of layers. Then comes a row of two orthonormal coefficients for each degree and order.
    """
    lines = [line for line in text_in(path).splitlines() if line.partition("#")[0].strip()]
    layers, count, first = dict[float, Floats](), 1, 0
    while len(layers) < count:
        if first >= len(lines):
            raise ValueError(f"it is truncated: it has {len(layers)} of its {count} layers.")
        header = _numbers(lines[first])
        if len(header) not in (1, 6) or header[0] % 1 or header[0] < 0 or header[4:5].sum() > 1:
            raise ValueError(
                f"{lines[first][:40]!r} is not the heading of one scalar layer of HC's."
            )
        top = int(header[0])
        depth, count = (float(header[2]), max(1, int(header[3]))) if len(header) > 1 else (0.0, 1)
        rows = (top + 1) * (top + 2) // 2
        numbers = _numbers(" ".join(lines[first + 1 : first + 1 + rows]))
        if len(numbers) != 2 * rows:
            problem = "it is truncated" if len(numbers) < 2 * rows else "it has other columns"
            raise ValueError(f"{problem}: degree {top} needs {rows:,} rows, each of two numbers.")
        if 1e3 * depth in layers:
            raise ValueError(f"it has two layers at a depth of {depth:g} km.")
        layers[1e3 * depth], first = np.zeros((2, top + 1, top + 1)), first + 1 + rows
        layers[1e3 * depth][:, *np.tril_indices(top + 1)] = numbers.reshape(-1, 2).T
    if first < len(lines) or len({each.shape for each in layers.values()}) > 1:
        raise ValueError("its rows are not those that its first line announces.")
    depths = np.sort([*layers])
    coefficients = _band(np.array([layers[depth] for depth in depths]), given)
    if count == 1:
        return Harmonics(coefficients)
    shapes = interpolate.make_interp_spline(depths, np.eye(len(depths)), k=1)
    return Harmonics(coefficients, "depth", shapes, depths, (depths[0], depths[-1]))
