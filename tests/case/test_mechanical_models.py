"""Models in SI that have no heat in them, or no gravity, as a lithosphere modeller writes them."""

import pytest

import fem_convect as fc
from fem_convect.case.scales import YEAR
from fem_convect.errors import CaseError

SHEARED = {
    "units": {"gravity": 0, "viscosity": "1e21 Pa s"},
    "domain": {"size": ["20 km", "10 km"]},
    "boundaries": {"top": {"velocity": ["2 cm/yr", 0]}, "bottom": "no-slip", "sides": "periodic"},
    "viscosity": {"formula": "3e20 Pa s"},
    "diagnostics": {"means": {"shear": {"of": "stress"}}},
    "mesh": {"resolution": 3},
    "study": {"kind": "instantaneous"},
}


def test_a_sheared_layer_needs_neither_gravity_nor_density(tmp_path):
    found = fc.run(fc.load(SHEARED), tmp_path / "run", quiet=True).summary["dimensional"]
    rate = 0.02 / YEAR / 1e4
    assert found["shear_MPa"] == pytest.approx(3e20 * rate / 1e6)
    assert found["dissipation_nW_per_m3"] == pytest.approx(3e20 * rate**2 * 1e9)
    assert found["max_viscosity_Pa_s"] == pytest.approx(3e20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"units.viscosity": None}, "is 0, so there is no Rayleigh number"),
        ({"units.gravity": None}, "lacks units.density, units.gravity"),
        ({"physics.ocean_density": 0.3}, "no meaning without units.density"),
    ],
)
def test_a_scale_that_a_weightless_model_needs_cannot_be_left_out(settings, message):
    with pytest.raises(CaseError, match=message):
        fc.load(SHEARED, settings)
