"""Tables as people save them, units, and combinations that are refused by name."""

import numpy as np
import pytest
from building import plain, solve

from fem_convect import CaseError

SI = {
    "units.depth": 2.89e6,
    "units.density": 4000,
    "units.gravity": 10,
    "units.temperature_drop": 2500,
    "units.thermal_expansivity": 2e-5,
    "units.thermal_diffusivity": 1e-6,
    "units.viscosity": 1e22,
    "physics.surface_temperature": "300 K",
}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("depth (km),viscosity (Pa s)\n0,1e21\n1445.5,2.5e21\n2890,1e23\n", "utf-8-sig"),
        (
            "sep=;\r\nTiefe [km];η [Pa·s]\r\n0;1E+21\r\n1.445,5;2,5E+21\r\n2.890;1E+23\r\n;\r\n",
            "utf-16",
        ),
        (
            "Profondeur (km)\tViscosité (Pa·s)\r0\t1e21\r1\xa0445,5\t2,5e21\r2\xa0890\t1e23",
            "cp1252",
        ),
        ('"depth_km","eta (Pa.s)"\n"0","1e21"\n"1445,5","2,5e21"\n"2890","1e23"\n', "utf-8"),
        ('depth (km),eta (Pa s)\n0,1e21\n"1,445.5",2.5e21\n"2,890",1e23\n', "ascii"),
        (
            "# A model\n# depth (m)   eta (Pa s)\n 2.89D6  1.D23\n\n 1.4455D6  2.5D21\n 0  1D21\n",
            "ascii",
        ),
        (
            "layer,radius,rho,viscosity,\n-,km,kg/m3,Pa s,\nD,3481,5,1e23,\nL,4925.5,4,2.5e21,"
            "\nU,6371,3,1e21,",
            "utf-16-le",
        ),
    ],
)
def test_a_table_is_read_however_it_was_saved(text, encoding, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
    table = plain(SI | {"material.viscosity": path})["material.viscosity"]
    assert table.depth == pytest.approx([0, 1445.5 / 2890, 1])
    assert table.values == pytest.approx([0.1, 0.25, 10])


def test_a_long_table_is_thinned_and_keeps_its_jump(tmp_path):
    depth = np.sort(np.append(np.linspace(0, 1, 3001), 0.25))
    values = np.exp(depth) * np.where(np.arange(len(depth)) > 750, 30, 1)
    np.savetxt(path := tmp_path / "eta.txt", np.column_stack([depth, values]))
    table = plain({"material.viscosity": path})["material.viscosity"]
    assert table.depth == pytest.approx([0, 0.25, 0.25, 1])
    assert table.values == pytest.approx(np.exp(table.depth) * [1, 1, 30, 30])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n2890,30\n", "Give depth_unit"),
        ("0,1e21\n1,1e23\n", "give its unit"),
        ("0,1\n0.5,2\n", "covers only"),
        ("0,1\n0.5,n/a\n1,2\n", "line 2 has 'n/a'"),
        ("depth,a,b\n0,1,1\n1,2,2\n", "say which"),
        ("depth,log10 eta\n0,21\n1,23\n", "logarithms"),
        ("depth,eta (poise)\n0,1\n1,2\n", "none of Pa s"),
        ("0,1\n1,0\n", "above 0"),
        ("", "at least two rows"),
    ],
)
def test_a_table_that_could_mislead_is_refused(text, words, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(CaseError, match=words):
        plain(SI | {"material.viscosity": path})


YEAR = 365.25 * 86400
TIMED = {"study.kind": "transient", "study.end_time": 1}


@pytest.mark.parametrize(
    ("key", "given", "expected"),
    [
        ("time.snapshot_interval", "100Myr", 1e8 * YEAR * 1e-6 / 2.89e6**2),
        ("heat.bottom", "2800 K", 1),
        ("heat.top", "26.85 °C", 0),
        ("heat.bottom.flux", "20 mW m⁻²", 0.02 * 2.89e6 / (5 * 2500)),
        ("heat.bottom.core_capacity", "5e12 J/(m^2 K)", 5e12 / (5e6 * 2.89e6)),
        ("boundaries.top.velocity", ["5 cm/yr", 0], (0.05 / YEAR * 2.89e12, 0)),
        ("material.heating", "5 pW/kg", 5e-12 * 4000 * 2.89e6**2 / (5 * 2500)),
        ("material.expansivity", "1e-5 1/K", 0.5),
        ("phases.a.depth", "660 km", 660 / 2890),
        ("phases.a.clapeyron", "-2.5 MPa/K", -2.5e6 * 2500 / (4e4 * 2.89e6)),
        ("phases.a.buoyancy", "400 kg/m3", 400 / (4000 * 2e-5 * 2500)),
    ],
)
def test_a_setting_in_si(key, given, expected):
    case = plain(SI | TIMED | {"phases.a.depth": 0.5, key: given})
    assert case[key] == pytest.approx(expected, abs=1e-12)


def test_units_give_the_dissipation_number_and_can_be_swept():
    sweep = {"heat.bottom": {"from": "2300 K", "to": "2800 K", "step": "250 K"}}
    case = plain(
        SI
        | {"physics.approximation": "anelastic", "study.kind": "sweep", "study.parameters": sweep}
    )
    assert case["physics.dissipation_number"] == pytest.approx(2e-5 * 10 * 2.89e6 / 1250)
    assert case["study.parameters"]["heat.bottom"] == pytest.approx(
        {"from": 0.8, "to": 1, "step": 0.1}
    )


def test_a_step_in_celsius_is_a_difference():
    steps = {"physics.surface_temperature": {"from": "0 °C", "to": "500 °C", "step": "250 °C"}}
    case = plain(SI | {"study.kind": "sweep", "study.parameters": steps})
    assert case["study.parameters"]["physics.surface_temperature"] == pytest.approx(
        {"from": 273.15 / 2500, "to": 773.15 / 2500, "step": 0.1}
    )


def test_a_study_cannot_move_the_scale_of_its_own_values():
    """The unit of stress is η₀ κ / D², in which the density has no part."""
    key, stresses, base = "viscosity.yield_stress", ["1 MPa", "2 MPa"], {"study.kind": "sweep"}
    base |= SI | {"viscosity.law": "viscoplastic"}
    case = plain(base | {"study.parameters": {"units.density": [3300, 4100], key: stresses}})
    assert case["study.parameters"][key][0] == pytest.approx(1e6 * 2.89e6**2 / 1e16)
    sweep = {"study.parameters": {"units.viscosity": [1e21, 1e22], key: stresses}}
    diagram = {"study.kind": "regimes", "study.parameter": key, "study.range": stresses}
    diagram |= {"study.second_parameter": "units.viscosity", "study.second_range": [1e21, 1e22]}
    for study in (sweep, diagram):
        with pytest.raises(CaseError, match=f"changes the scale of {key}"):
            plain(base | study)


PERIODIC = {"boundaries.sides": "periodic"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"physics.approximation": "anelastic"}, "needs physics.dissipation_number"),
        ({"physics.dissipation_number": 0.5}, "would be ignored"),
        ({"heat.top": "insulated"}, '"insulating"'),
        ({"heat.top": {"flx": 1}}, "heat.top.flx is not a known key"),
        ({"heat.top": {"core_capacity": 1}}, "heat.top.core_capacity is not a known key"),
        ({"heat.top": "300 K"}, "needs the six scales"),
        ({"heat.bottom": {"core_capacity": 1}}, "heat.bottom changes in time"),
        ({"physics.half_life": 1} | TIMED, "no heating"),
        ({"physics.half_life": [1, 2], "physics.internal_heating": 1} | TIMED, "heating_shares"),
        ({"boundaries.top": "periodic"}, "boundaries.top is 'periodic'"),
        ({"boundaries.left": "periodic"}, "right wall must be too"),
        (PERIODIC | {"heat.left": 1}, "heat.left is given"),
        (PERIODIC | {"initial.modes": [[3]]}, "even numbers"),
        (PERIODIC | {"domain.shape": "annulus", "domain.wedge": 90}, "needs a box"),
        ({"boundaries.top": {"velocity": [1]}}, "2 components"),
        ({"material.expansivity": "1 + x"}, '"x" is unknown'),
        ({"material.conductivity": "1 - 2 * depth"}, "above 0"),
        ({"viscosity.law": "composite", "viscosity.activation_energy": 3e5}, "kJ/mol"),
        ({"viscosity.law": "composite", "viscosity.stress_exponent": 3}, "transition_stress"),
        ({"viscosity.formula": "exp(-temp)"}, '"temp" is unknown'),
        ({"phases.depth": 0.5}, "needs a plain name"),
        ({"phases.a": {"width": 0.1}}, "phases.a.depth is missing"),
        (SI | {"study.kind": "transient", "study.end_time": "4.5 Gy"}, "must be one of"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, words):
    with pytest.raises(CaseError, match=words):
        plain(settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"viscosity.formula": "1 - 2 * T"}, "viscosity.formula must be above 0"),
        ({"material.viscosity": "x - 0.5"}, "material.viscosity must be above 0"),
        ({"heat.top": "log(x)"}, "heat.top is not finite"),
    ],
)
def test_what_only_the_mesh_shows_is_refused_before_any_solve(settings, words, tmp_path):
    with pytest.raises(CaseError, match=words):
        solve(plain(settings), tmp_path)
    assert not (tmp_path / "timeseries.csv").exists()
