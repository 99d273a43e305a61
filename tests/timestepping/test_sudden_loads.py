"""A load that jumps in time, on elastic rock."""

import pytest
from building import plain

import fem_convect as fc


@pytest.mark.long
def test_a_sudden_traction_leaves_no_spike_in_the_speed():
    """The springs take it up at once. The layer then creeps as a viscous one does, with u = y."""
    top = {"velocity": ["free", 0], "traction": ["time > 0.1", 0]}
    layer = {"boundaries.top": top, "boundaries.bottom": "no-slip", "boundaries.sides": "periodic"}
    rock = {"physics.rayleigh": 0, "viscosity.shear_modulus": 20, "mesh.resolution": 4}
    sim = fc.Simulation(plain(layer | rock | {"study.kind": "transient", "study.end_time": 0.25}))
    sim.advance(0.1)
    for _ in range(3):
        sim.step()
        found = sim.diagnostics["rms_stress"], sim.diagnostics["rms_velocity"]
        assert found == pytest.approx((1, 3**-0.5), rel=0.01)
