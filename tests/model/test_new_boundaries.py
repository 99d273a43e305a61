"""A boundary condition that the model has never met is solved from what its class declares."""

from dataclasses import replace

import pytest
from building import model_of, plain

from fem_convect.case import boundary_conditions
from fem_convect.case.boundary_types import FlowCondition, HeatCondition
from fem_convect.diagnostics.state_diagnostics import Diagnostics
from fem_convect.model.conduction import conduction
from fem_convect.solvers.linear import System
from fem_convect.solvers.newton import newton


class Robin(HeatCondition):
    fixes_level = True

    @property
    def weak_amounts(self):
        return {"transfer": 2.0}

    @staticmethod
    def conducted(given, temperature):
        return -given("transfer") * temperature


class Traction(FlowCondition):
    fixes_normal, fixes_tangential, allows_sliding = False, False, True

    @property
    def weak_amounts(self):
        return {"shear": 3.0, "load": 5.0}

    @staticmethod
    def surface_force(given, velocity, normal):
        return [given("shear"), -given("load")]


def test_a_top_with_a_traction_and_newtons_cooling_gives_couette_flow(monkeypatch):
    """u = 3 z, the load fixes the pressure at 5, and the two conductances act in series."""
    usual = boundary_conditions._boundary

    def with_new_top(settings, name):
        boundary = usual(settings, name)
        return replace(boundary, flow=Traction(), heat=Robin()) if name == "top" else boundary

    monkeypatch.setattr(boundary_conditions, "_boundary", with_new_top)
    settings = {"physics.rayleigh": 0, "initial.amplitude": 0}
    settings |= {"boundaries.sides": "periodic", "boundaries.bottom": "no-slip", "heat.top.flux": 0}
    model = model_of(plain(settings), 3)
    at_rest = conduction(model)
    w = newton(System(model), at_rest.copy(), 1e-10, 5).w
    numbers = Diagnostics(model)(w)
    assert at_rest[model.layout.top] == pytest.approx(1 / 3)
    assert numbers["surface_rms_velocity"] == pytest.approx(3)
    assert numbers["wall_work"] == pytest.approx(9)
    assert numbers["heat_flux_top"] == pytest.approx(2 / 3)
    assert w[model.layout.pressure] == pytest.approx(5)
