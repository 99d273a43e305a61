"""The stress that a case gives to elastic rock: at time 0, and where it enters."""

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.assembly.point_values import Points
from fem_convect.case import formula, settings_of
from fem_convect.case.initial_conditions import place_of
from fem_convect.errors import CaseError
from fem_convect.forms.elasticity import components
from fem_convect.model.model import Model


def stress_at(model: Model, name: str, x: Floats, time: float = 0.0) -> Floats:
    """Return the deviator of `stress.initial` or `stress.inflow`, by component and by point."""
    table, dimension = getattr(settings_of(model.case).stress, name), model.geometry.dimension
    known = place_of(x.T, model.geometry.height(x)) | {"time": time}
    stress = np.zeros((len(pairs := components(dimension)), len(x)))
    for values, (i, j) in zip(stress, pairs, strict=True):
        given = getattr(table, "xyz"[i] + "xyz"[j]) or 0.0
        values[:] = formula.evaluate(given, known) if isinstance(given, str) else given
    if model.total(int(not np.isfinite(stress).all())):
        raise CaseError(f"stress.{name} is not finite everywhere.")
    normal = [i == j for i, j in pairs]
    stress[normal] -= stress[normal].mean(axis=0)
    return stress


def impose_initial_stress(model: Model, w: Floats) -> None:
    """Give a solution `stress.initial`, in place.

    It is taken at the quadrature points, since a node on a jump belongs to neither side.
    """
    assert model.springs
    points = Points.in_each_cell(model.grid.mesh, places := model.structure.quadrature[0])
    stress = stress_at(model, "initial", points.x)
    w[model.springs.rows] = model.springs.fitted(stress.reshape(len(stress), -1, len(places)))
