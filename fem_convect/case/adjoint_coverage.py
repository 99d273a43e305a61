"""What the adjoint of a time integration does not cover."""

from fem_convect.case.brittle import laws_of
from fem_convect.case.free_surface import free_surface_of, moves_mesh
from fem_convect.case.layers import Merged
from fem_convect.case.schema import Settings


def uncovered(settings: Settings) -> str:
    """Return a clause that names the first such feature of a case, or nothing if it has none."""
    carried = ", ".join(f"composition.{name}" for name in settings.composition.carried)
    elastic = ", ".join(
        f"{key}.shear_modulus" for key, law in laws_of(settings) if law.shear_modulus
    )
    features = {
        f"particles, which carry {carried}": carried,
        "a mesh that moves with a free surface": moves_mesh(settings),
        "a free surface": free_surface_of(settings),
        f"elastic rock ({elastic})": elastic,
        "solves that stop early, as solver.yield_tolerance lets them": (
            settings.solver.yield_tolerance
        ),
        'solver.method = "paper"': settings.solver.method == "paper",
    }
    found = next((name for name, is_present in features.items() if is_present), None)
    return f"the adjoint of a run in time does not cover {found}" if found else ""


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError if sensitivities are asked of a run whose steps have no adjoint."""
    study = settings.study
    if study.sensitivities and study.end_time and (reason := uncovered(settings)):
        raise merged.error("study.sensitivities", f"cannot be had, since {reason}.")
