"""Each solver where a boundary condition or a force takes a null space away."""

import numpy as np
import pytest
import ufl
from building import model_of, plain

from fem_convect.case.boundary_types import FreeSlip
from fem_convect.forms.unknowns import PRESSURE
from fem_convect.model import null_spaces
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton

METHODS = ["mumps", "frontal", "fieldsplit", "matrix-free"]


@pytest.mark.parametrize("method", METHODS)
def test_the_pressure_beneath_an_open_top_is_the_weight_of_the_column(method, monkeypatch):
    monkeypatch.setattr(FreeSlip, "fixes_normal", False)  # which leaves the top free of traction
    rigid = {"boundaries.bottom": "no-slip", "boundaries.sides": "no-slip"}
    model = model_of(plain(rigid | {"physics.rayleigh": 100}), 4)
    layout, w = model.layout, np.zeros(model.layout.size)
    w[layout.temperature], w[layout.pressure] = 2 - layout.x[:, 1], 7  # 1 above the reference
    w = newton(System(model, method, "stokes"), w, 1e-10, 20).w
    pressure = layout.table(null_spaces.levelled(model, w))[..., layout.column(PRESSURE)]
    assert pressure == pytest.approx(-100 * (1 - layout.on_cells(layout.x)[..., 1]), abs=1e-6)
    assert model.speed(w) < 1e-9


def driven_against_a_quadratic_drag(velocity):
    return ufl.as_vector([9, 0]) - ufl.sqrt(ufl.dot(velocity, velocity)) * velocity


@pytest.mark.parametrize("method", METHODS)
def test_a_drag_with_no_slope_at_rest_sets_the_speed_of_a_free_slip_channel(method):
    case = plain({"boundaries.sides": "periodic"}).with_force(driven_against_a_quadratic_drag)
    model = model_of(case, 4)
    w = newton(System(model, method, "stokes"), conduction(model), 1e-8, 200).w
    assert model.speed(w) == pytest.approx(3, rel=1e-7)
