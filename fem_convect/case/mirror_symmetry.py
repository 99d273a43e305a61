"""The symmetry that a part of a ring or a shell imposes on every perturbation."""

from fem_convect.case.boundary_conditions import every_boundary
from fem_convect.case.boundary_types import FreeSlip
from fem_convect.case.schema import Settings


def symmetry_entry(settings: Settings) -> dict[str, str]:
    """Return the summary's entry that names the symmetry within which stability is tested.

    There is none for a whole domain, nor for a wedge whose sides are walls and not mirror planes.
    """
    domain = settings.domain
    if domain.shape not in ("annulus", "shell") or not domain.is_wedge:
        return {}
    sides = every_boundary(settings)["sides"]
    if not (type(sides.flow) is FreeSlip and sides.insulates):
        return {}
    if domain.symmetry:
        return {"symmetry": f"the {domain.symmetry} symmetry of a 24th of the shell"}
    parts = [f"a {domain.wedge:g}° wedge"] * (domain.wedge < 360)
    parts += ["a hemisphere"] * domain.hemisphere
    return {"symmetry": f"the mirror symmetry of {' of '.join(parts)}"}
