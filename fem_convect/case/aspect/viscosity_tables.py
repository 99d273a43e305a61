"""A material's laws as our tables of viscosity, with a scale that suits them."""

import math
from typing import Any

import numpy as np

from fem_convect.case.aspect.algebra import (
    PRESSURE,
    Term,
    Value,
    call,
    is_truth,
    leading_factor,
    with_unit,
)
from fem_convect.case.aspect.equations import Equations
from fem_convect.case.aspect.rock import Law, Rheology
from fem_convect.case.aspect.states import States


def write_viscosity(equations: Equations, states: States) -> None:
    """Add the scale of viscosity, and the law of the background and of each rock."""
    draft, rheology, settings = equations.draft, equations.rheology, equations.draft.settings
    scale = rheology.background.viscosity
    if isinstance(scale, Term) or rheology.background.keys or rheology.rocks:
        typical = (_typical(each, draft.typical_strain_rate) for each in rheology.laws)
        values = [states.at_start(each, draft.geometry.inside) for each in typical]
        powers = np.median(np.log10(np.clip(values, 1e-300, 1e300)), axis=1)
        scale = 10.0 ** round(np.nan_to_num(powers.mean()))
    if relative := _relative(rheology, scale):
        scale, settings["viscosity.formula"] = relative
    settings["units.viscosity"] = with_unit(scale, "Pa s")
    if rheology.background != Law(scale) and not relative:
        settings |= {f"viscosity.{k}": v for k, v in _table_of(rheology.background).items()}
    for field, law in rheology.rocks:
        equations.fields.table(field)["viscosity"] = _table_of(law)
    for field, contrast in rheology.contrasts:
        equations.fields.table(field)["viscosity_contrast"] = contrast
    averaging = rheology.averaging
    # At a sharp interface the mean is a matter of method, and so the file's own is taken.
    if rheology.contrasts and all(is_truth(field.initial) for field, _ in rheology.contrasts):
        given = (draft.root / "Material model").text("Material averaging").partition(" ")[0]
        averaging = given if given in ("harmonic", "arithmetic") else averaging
    if (rheology.rocks or rheology.contrasts) and averaging != "harmonic":
        settings["viscosity.averaging"] = averaging


def _relative(rheology: Rheology, typical: float) -> tuple[float, str] | None:
    """Return the first factor and the rest of a lone law that is a product.

    As `units.viscosity`, that factor can be changed or swept, as the file's `Viscosity` can.
    """
    viscosity, keys = rheology.background
    parts = None if keys or rheology.rocks else leading_factor(viscosity)
    return parts if parts and 1e-4 < parts[0] / typical < 1e4 else None


def _table_of(law: Law) -> dict[str, Any]:
    own = {} if "law" in law.keys else {"formula": with_unit(law.viscosity, "Pa s")}
    return own | law.keys


def _typical(law: Law, strain_rate: float) -> Value:
    """Return a law's viscosity at a strain rate, after any yielding."""
    if "cohesion" not in law.keys:
        return law.viscosity
    keys = ("cohesion", "min_viscosity", "damper")
    cohesion, least, damper = (float(law.keys.get(key, "0").split()[0]) for key in keys)
    strength = cohesion + math.sin(math.radians(law.keys.get("friction_angle", 0))) * PRESSURE
    return call("max", call("min", law.viscosity, strength / (2 * strain_rate)), least + damper)
