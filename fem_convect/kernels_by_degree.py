"""The response of a shell to a sheet of mass, by the sheet's depth and harmonic degree."""

import numbers
import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case import Case, formula, load, settings_of
from fem_convect.case.boundary_conditions import every_boundary
from fem_convect.case.boundary_types import FreeSlip, NoSlip
from fem_convect.case.values import Profile
from fem_convect.diagnostics.geoid import BOUNDARIES, UNSTABLE, Gravity
from fem_convect.diagnostics.harmonics import Sphere
from fem_convect.diagnostics.planet import planet_of
from fem_convect.diagnostics.radial_flow import RadialLayers, sheet_responses
from fem_convect.errors import CaseError
from fem_convect.material.contrasts import check_gravity
from fem_convect.material.gravity import gravity_at
from fem_convect.material.point import typical_viscosity
from fem_convect.material.properties import Makeup, density_at, law_of

# The even layers in which viscosity is held uniform. One that changes smoothly by a factor of 1000
# then leaves an error of 1e-4. They are thin enough for the highest degree too.
_LAYERS, _HIGHEST_DEGREE = 200, 255
# A layer is halved, at most so many times, while its viscosity differs from the next one's by more
# than this in the logarithm, or its density by a tenth of that.
_HALVINGS, _STEP = 12, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Kernels:
    """Kernels by `[degree, depth]`, with `depths` from 0 at the top to 1 at the bottom.

    For one harmonic Y of degree l, a density anomaly δρ(r) Y gives:

    - a geoid of 4πG R / ((2l + 1) g) ∫ `geoid` δρ dr Y, where g is that at the top;
    - a free-air anomaly of 4πG (l − 1) / (2l + 1) ∫ `geoid` δρ dr Y;
    - a topography of ∫ `topography_top` δρ dr Y / Δρ, with that boundary's contrast;
    - a velocity of g₀ R / η₀ ∫ `velocity_top` δρ dr ∇Y, on the unit sphere, with the case's scales.
    """

    degrees: Floats
    depths: Floats
    geoid: Floats
    topography_top: Floats
    topography_bottom: Floats
    velocity_top: Floats
    velocity_bottom: Floats

    def __repr__(self) -> str:
        return f"<Kernels of {len(self.degrees)} degrees at {len(self.depths)} depths>"


def geoid_kernels(
    case: Case | str | os.PathLike[str],
    degrees: Iterable[int] = range(2, 21),
    depths: Iterable[float] | None = None,
) -> Kernels:
    """Return the kernels of a shell whose viscosity depends on depth alone.

    They have the case's boundary conditions, compressibility, gravity, density contrasts and
    self-gravitation. `depths` are from 0 at the top to 1 at the bottom: by default 101 even ones.
    """
    case = case if isinstance(case, Case) else load(case)
    wanted, depths = _degrees(degrees), _depths(depths)
    _check_is_layered(case)
    check_gravity(case)
    inner = case["domain.radius_ratio"] / (1 - case["domain.radius_ratio"])
    planet, heights = planet_of(case, inner), 1 - depths
    if not (gravity := Gravity(Sphere(max(wanted) + 1), planet)).is_stable:
        raise CaseError(f"there are no kernels with self-gravitation: {UNSTABLE}")
    layers = _layers(case, inner, heights)
    middles = (layers.radii[1:] + layers.radii[:-1]) / 2 - inner
    sheets = np.array([gravity.rises(each) for each in heights])
    walls = np.array([gravity.rises(each) for each in (0, 1)])
    within = np.array([gravity.rises(each) for each in middles])
    found = []
    for degree in wanted:
        flow = sheet_responses(layers, degree, inner + heights)
        rises = sheets[..., degree].T + walls[..., degree].T @ flow.boundary_masses
        rises += within[..., degree].T @ flow.squeezed_masses
        bottom, top = flow.boundary_masses + planet.attraction * planet.contrasts[:, None] * rises
        geoid = rises[1] * planet.gravity[-1] * (2 * degree + 1) / (2 * (inner + 1))
        found.append([geoid, top, bottom, *flow.velocities[::-1] / (inner + 1)])
    return Kernels(np.array(wanted), depths, *np.swapaxes(found, 0, 1))


def _degrees(given: Iterable[int]) -> list[int]:
    degrees = np.ravel([*given] if isinstance(given, Iterable) else given).tolist()
    fits = (isinstance(n, numbers.Integral) and 2 <= int(n) <= _HIGHEST_DEGREE for n in degrees)
    if not (degrees and all(fits)):
        raise CaseError(f"degrees must be whole numbers from 2 to {_HIGHEST_DEGREE}.")
    return [*degrees]


def _depths(given: Iterable[float] | None) -> Floats:
    if given is None:
        return np.linspace(0, 1, 101)
    depths = np.ravel([*given] if isinstance(given, Iterable) else given)
    if not (len(depths) and depths.dtype.kind in "iuf" and ((depths >= 0) & (depths <= 1)).all()):
        raise CaseError("depths must be numbers from 0 (the top) to 1 (the bottom).")
    return depths.astype(float)


def _check_is_layered(case: Case) -> None:
    """Raise CaseError unless each harmonic of density drives a creeping flow of its own."""
    settings, makeup = settings_of(case), Makeup.of(case)
    if settings.domain.shape != "shell":
        raise CaseError(f'kernels need domain.shape = "shell", not "{settings.domain.shape}".')
    for name in BOUNDARIES:
        if type(every_boundary(settings)[name].flow) not in (FreeSlip, NoSlip):
            raise CaseError(f"kernels need boundaries.{name} to be free-slip or no-slip.")
    if settings.boundaries.interior:
        raise CaseError("kernels need a flow that is free everywhere: remove boundaries.interior.")
    if settings.terms.force or makeup.has_inertia or makeup.is_elastic:
        raise CaseError("kernels need viscous flow with no inertia, and no force but buoyancy.")
    texts = law_of(case)[0], settings.material.viscosity
    varies = any(formula.uses(each, "x", "y", "z", "theta", "dynamic_pressure") for each in texts)
    varies |= bool(makeup.read) or "viscosity" in makeup.of_state
    varies |= any(c.viscosity_contrast or c.viscosity for c in settings.composition.named.values())
    inner = settings.domain.radius_ratio / (1 - settings.domain.radius_ratio)
    for height in np.linspace(0.01, 0.99, 15):
        states = ((0.5, 1.0), (0.1, 1.0), (0.5, 1e6))
        first, *others = (
            typical_viscosity(case, (inner + height, 0, 0), inner, *s) for s in states
        )
        varies |= not np.allclose(others, first, rtol=1e-9, atol=0)
    if varies:
        raise CaseError(
            "kernels need a viscosity that depends on depth alone, and this one also depends on "
            "the place, the temperature, the flow or a composition."
        )


def _layers(case: Case, inner: float, heights: Floats) -> RadialLayers:
    """Return thin layers that meet at these heights, and are thinnest where the rock jumps."""
    settings, known = settings_of(case), dict[float, float]()
    tables = (each for each in settings.material.properties.values() if isinstance(each, Profile))
    rows = [1 - depth for table in tables for depth in table.depth]
    edges = np.unique(np.clip([*np.linspace(0, 1, _LAYERS + 1), *heights, *rows], 0, 1).round(9))
    for halvings in range(_HALVINGS + 1):
        middles = (edges[1:] + edges[:-1]) / 2
        for height in {*middles.tolist()} - {*known}:
            known[height] = typical_viscosity(case, (inner + height, 0, 0), inner)
        viscosities = np.array([known[height] for height in middles])
        if not (np.isfinite(viscosities) & (viscosities > 0)).all():
            raise CaseError("the viscosity is not finite and above 0 at every depth.")
        densities = density_at(case, edges)
        is_steep = np.abs(np.diff(np.log(viscosities))) > _STEP
        is_steep = np.append(is_steep, False) | np.append(False, is_steep)
        is_steep |= np.abs(np.diff(np.log(densities))) > _STEP / 10
        if halvings == _HALVINGS or not is_steep.any():
            break
        edges = np.union1d(edges, middles[is_steep])
    boundaries = every_boundary(settings)
    return RadialLayers(
        inner + edges,
        viscosities,
        densities,
        gravity_at(settings, edges),
        is_squeezed=settings.physics.approximation == "anelastic",
        slips=[isinstance(boundaries[name].flow, FreeSlip) for name in BOUNDARIES],
    )
