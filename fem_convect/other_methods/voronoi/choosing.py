"""The grids that suit a case. It imports nothing heavy."""

import math

from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.schema import Settings

#: The fewest cells across the depth whose images enclose every face.
_FEWEST = 4


def fewest_cells(settings: Settings) -> int:
    """The fewest cells across the depth. The images in a core must stop short of its centre."""
    domain = settings.domain
    return _FEWEST if domain.shape == "box" else max(_FEWEST, int(2 / domain.radius_ratio) - 1)


def _least_resolution(settings: Settings) -> int:
    """Boundary layers thin with Ra, which counts here at the viscosity of the hot rock."""
    viscosity, physics = settings.viscosity, settings.physics
    softening = viscosity.temperature_contrast ** (1 - viscosity.reference_temperature)
    vigour = physics.rayleigh * max(softening, 1) * max(physics.internal_heating / 4, 1)
    vigour /= min(physics.prandtl, 1) ** 1.5  # the speed goes as Ra^⅔, and Re as that over Pr
    is_uniform = viscosity.law in ("constant", "exponential") and math.isclose(
        viscosity.temperature_contrast, 1
    )
    if dimension_of(settings) == 3:
        cells = 8 if vigour <= 2e5 else 12
    elif is_uniform and vigour <= 2e5:
        cells = 16
    else:
        cells = 24 if vigour <= (2e6 if is_uniform else 2e7) else 32
    return max(cells, fewest_cells(settings))


def settling_resolution(settings: Settings) -> int:
    """The resolution of the first time integration, which chooses the pattern.

    With 8 cells, a box loses Busse's bimodal flow, and a shell can lose the tetrahedral one.
    """
    return _least_resolution(settings) + 4 * (dimension_of(settings) == 3)


def resolutions(settings: Settings) -> tuple[int, int, int]:
    """Three resolutions, the last the default. Steady states take more, as they need few solves."""
    cells, study = _least_resolution(settings), settings.study
    is_one = study.kind in ("steady", "transient")
    if study.coarse_start and (study.kind if is_one else study.each) == "steady":
        first = settling_resolution(settings)
        return first, round(math.sqrt(first * 4 * cells)), 4 * cells
    if dimension_of(settings) == 2:
        cells = max(cells, 24)
    return cells, cells * 3 // 2, 2 * cells
