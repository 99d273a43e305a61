"""The numbers of a compressible model whose settings in SI rest on the local density.

`physics.local_density` lists those settings. Each was converted with the density of the top.
"""

import math
from collections.abc import Callable

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.relevance import COMPRESSIBLE
from fem_convect.case.schema import Settings, Viscosity
from fem_convect.case.state_variables import has_equation_of_state
from fem_convect.case.values import Profile
from fem_convect.material.gravity import adiabatic_density, gravity_at

#: The reference density ρ̄ at some heights.
type Density = Callable[[Floats], Floats]

# Rows of the table of pressure, and the pieces in which the density is summed between two rows.
_ROWS, _PIECES = 501, 16
_BESIDE = 1e-9


def per_volume(settings: Settings) -> tuple[str, ...]:
    """Return the names of the heatings and weights that are given for each unit of volume."""
    names = {"physics.internal_heating": "internal_heating", "material.heating": "heating"}
    for index, name in enumerate(settings.composition.named):
        names[f"composition.{name}.heating"] = f"composition{index}.heating"
        names[f"composition.{name}.buoyancy"] = f"composition{index}.rayleigh"
    return tuple(names[key] for key in settings.physics.local_density or () if key in names)


def numbers(settings: Settings, density: Density) -> dict[str, float]:
    """The slope and the jump of each phase, over ρ̄ at its depth, and the law's reference pressure.

    Where ρ̄ itself jumps at that depth, the geometric mean of its two sides gives the true change
    of volume, Δρ/(ρ₁ρ₂), and so the true latent heat.
    """
    found, listed = {}, settings.physics.local_density or ()
    for index, (name, phase) in enumerate(settings.phases.named.items()):
        for key in ("clapeyron", "buoyancy"):
            if f"phases.{name}.{key}" in listed:
                sides = density(np.clip(1 - phase.depth + np.array([-_BESIDE, _BESIDE]), 0, 1))
                found[f"phase{index}.{key}"] = getattr(phase, key) / math.sqrt(sides.prod())
        if settings.material.gravity is not None:  # a slope in pressure, made one in depth
            slope = found.get(key := f"phase{index}.clapeyron", phase.clapeyron)
            found[key] = slope / float(gravity_at(settings, np.array(1 - phase.depth)))
    for prefix, law in _feeling_pressure(settings).items():
        reference = np.interp(law.reference_depth, *lithostatic(settings, density))
        found[f"{prefix}.reference_pressure"] = float(reference)
    return found


def tables(settings: Settings, density: Density) -> dict[str, Profile]:
    """Return the reference density, and the pressure that a law needs, where no formula will do."""
    material, found = settings.material, {}
    if has_equation_of_state(settings):  # whose reference column has them
        return {}
    is_default = COMPRESSIBLE.holds(settings) and material.density is None
    if is_default and isinstance(table := adiabatic_density(settings), Profile):
        found["density"] = table
    if _feeling_pressure(settings) and (material.density or material.gravity):
        depth, pressure = lithostatic(settings, density)
        found["lithostatic"] = Profile(depth=depth.tolist(), values=pressure.tolist())
    return found


def _feeling_pressure(settings: Settings) -> dict[str, Viscosity]:
    """Return the composite laws, by the prefix of their numbers, if depth is not their pressure."""
    is_local = any(key.endswith("_volume") for key in settings.physics.local_density or ())
    own = enumerate(each.viscosity for each in settings.composition.named.values())
    laws = {"law": settings.viscosity} | {f"law{index}": law for index, law in own if law}
    composite = {prefix: law for prefix, law in laws.items() if law.law == "composite"}
    return composite if is_local or settings.material.gravity is not None else {}


def lithostatic(settings: Settings, density: Density) -> tuple[Floats, Floats]:
    """Return some depths, and ∫ ρ̄ g dz down to each."""
    count = (_ROWS - 1) * _PIECES
    heights = 1 - (np.arange(count) + 0.5) / count
    weights = (density(heights) * gravity_at(settings, heights)).reshape(-1, _PIECES).sum(axis=1)
    return np.linspace(0, 1, _ROWS), np.append(0, np.cumsum(weights) / count)
