"""No solver takes the pressure's level to be free where a boundary condition sets it."""

import numpy as np
import pytest
from building import model_of, plain

from fem_convect.case.boundary_types import FreeSlip
from fem_convect.forms.unknowns import PRESSURE
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton


@pytest.mark.parametrize("method", ["mumps", "frontal", "fieldsplit", "matrix-free"])
def test_the_pressure_beneath_an_open_top_is_the_weight_of_the_column(method, monkeypatch):
    monkeypatch.setattr(FreeSlip, "fixes_normal", False)  # which leaves the top free of traction
    rigid = {"boundaries.bottom": "no-slip", "boundaries.sides": "no-slip"}
    model = model_of(plain(rigid | {"physics.rayleigh": 100}), 4)
    layout, w = model.layout, np.zeros(model.layout.size)
    w[layout.temperature], w[layout.pressure] = 2 - layout.x[:, 1], 7  # 1 above the reference
    w = newton(System(model, method, "stokes"), w, 1e-10, 20).w
    pressure = layout.table(model.levelled(w))[..., layout.column(PRESSURE)]
    assert pressure == pytest.approx(-100 * (1 - layout.on_cells(layout.x)[..., 1]), abs=1e-6)
    assert model.speed(w) < 1e-9
