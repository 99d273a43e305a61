"""A side that is pushed in over a no-slip base, as in a sandbox, lets in all that it is given."""

import pytest
from building import solve

import fem_convect

pytestmark = pytest.mark.long


def test_no_flux_is_lost_at_the_corner_of_a_no_slip_base(tmp_path):
    case = fem_convect.load(
        {
            "units": {"density": "2800 kg/m3", "gravity": "10 m/s2", "viscosity": "1e21 Pa s"},
            "domain": {"size": ["40 km", "20 km"]},
            "boundaries": {
                **{"top": "stress-free", "bottom": "no-slip"},
                "left": {"normal_velocity": "-1 cm/yr"},
            },
            "mesh": {"resolution": 3},
            "study": {"kind": "instantaneous", "mesh_error": False},
        }
    )
    found = solve(case, tmp_path).summary["dimensional"]
    assert found["outflow_left_cm_per_yr"] == pytest.approx(-1, rel=1e-9)
    assert found["outflow_top_cm_per_yr"] == pytest.approx(0.5, rel=1e-9)
