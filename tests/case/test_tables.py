"""Tables as people save them give the clean table's model, or a refusal that names the cause."""

import random
from pathlib import Path

import numpy as np
import pytest
from building import plain, solve

from fem_convect import CaseError, load
from fem_convect.case.case import differences
from fem_convect.case.values import MAX_ROWS

SAMPLES = Path(__file__).parents[1] / "tables"
SI = {
    "units.depth": 2.89e6,
    "units.density": 4000,
    "units.gravity": 10,
    "units.temperature_drop": 1000,
    "units.thermal_expansivity": 2e-5,
    "units.thermal_diffusivity": 1e-6,
    "units.viscosity": 1e22,
}
EARTH = {"domain.shape": "annulus", "domain.radius_ratio": 3481 / 6371}
# For each property: its scale in SI, its values there, and its units, each with its size in SI.
PROPERTIES = {
    "viscosity": (
        1e22,
        [1e23, 2.5e20, 1e21, 3e22, 1.25e23],
        {"Pa s": 1, "Pa·s": 1, "Pa.s": 1, "1e21 Pa s": 1e21, "10^20 Pa s": 1e20, "poise": 0.1},
    ),
    "conductivity": (5, [3.5, 2.25, 4, 5.5, 9], {"W/m/K": 1, "W/(m K)": 1, "W m-1 K-1": 1}),
    "expansivity": (2e-5, [3e-5, 2.6e-5, 2.2e-5, 2e-5, 1e-5], {"1/K": 1, "1e-5 K^-1": 1e-5}),
}
KILOMETRES = np.array([0, 144.5, 660, 660, 2890])
_TITLES = {
    "depth": ("depth", "Depth", "DEPTH", "Tiefe", "mean_depth"),
    "height": ("height", "z_height", "Höhe", "Height"),
    "radius": ("radius", "r", "Radius"),
}


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def viscosity_of(given, settings=SI):
    return plain(settings | {"material.viscosity": given})["material.viscosity"]


def random_table(draw, name):
    """The profile of a property in a random layout, and the settings of a layer that it fits."""
    scale, values, units = PROPERTIES[name]
    depths, values = list(KILOMETRES), list(values)
    coordinate, is_round = draw.choice(list(_TITLES)), draw.random() < 0.5
    length, per_km = draw.choice([("km", 1), ("m", 1e3), ("", 1 / 2890)])
    if length and (is_round or coordinate != "radius") and draw.random() < 0.5:
        depths, values = [-50, *depths, 2890, 6371], [values[0], *values, 0, 0]  # air and core
    top = {"depth": None, "height": 2890, "radius": 6371}[coordinate]
    unit, size = draw.choice([*units.items(), ("", scale)])
    columns = [
        (
            draw.choice(_TITLES[coordinate]),
            length,
            [per_km * (top - d if top else d) for d in depths],
        ),
        (draw.choice([name, name.title()]), unit, [value / size for value in values]),
        ("temperature", "K", [300.5 + depth for depth in depths]),
    ][: draw.choice([2, 3])]
    draw.shuffle(columns)
    separator = draw.choice([",", ";", "\t", "   ", " | "])
    mark = draw.choice(".,") if separator in ";\t" else "."
    style = draw.choice(["{} ({})", "{} [{}]", "{} / {}", "{} in {}", "{}_{}", None])
    heading = [[style.format(t, u) if style and u else t for t, u, _ in columns]]
    heading += [[u or "-" for _, u, _ in columns]] * (style is None)
    digits = draw.choice([".15g", ".14E"])
    cells = ([f"{each:{digits}}".replace(".", mark) for each in numbers] for *_, numbers in columns)
    rows = [*zip(*cells, strict=True)][:: draw.choice([1, -1])]
    quote = draw.choice(['"{}"', "{}"]) if len(separator) == 1 else "{}"
    comment = draw.choice(["", "# ", "% "]) if quote == "{}" else ""
    lines = draw.choice([[], ["My model"], ["# Depth profile, version 2", ""]])
    lines += [comment + separator.join(map(quote.format, line)) for line in heading]
    lines += draw.choice([[], ["# lower mantle first, then upper"]])
    lines += [separator.join(map(quote.format, row)) for row in rows]
    lines += draw.choice([[], [""], [separator, "Source: my thesis"]])
    return draw.choice(["\n", "\r\n", "\r"]).join(lines), SI | (EARTH if is_round else {})


def test_one_profile_gives_one_model_in_every_layout_unit_and_direction(tmp_path):
    draw = random.Random(28)
    for _ in range(250):
        text, settings = random_table(draw, name := draw.choice(list(PROPERTIES)))
        encoding = draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
        path, (scale, values, _) = written(tmp_path / "a.csv", text, encoding), PROPERTIES[name]
        try:
            table = plain(settings | {f"material.{name}": path})[f"material.{name}"]
        except CaseError as error:
            raise AssertionError(text.replace("\r", "\n")) from error
        assert table.depth == pytest.approx(KILOMETRES / 2890, abs=1e-11), text
        assert table.values == pytest.approx(np.divide(values, scale), rel=1e-11), text


_REFUSED_SAMPLES = {
    "log10.csv": "'viscosity_log10' holds logarithms",
    "thousands.csv": "line 5 has '1,000', which could be 1000 or 1",
    "no_header.dat": r"has no titles.*radius \(km\)",
    "mac_roman.csv": "save it as UTF-8",
}


@pytest.mark.parametrize("path", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_each_sample_holds_the_plain_profile_or_is_refused_with_its_cause(path):
    if cause := _REFUSED_SAMPLES.get(path.name):
        with pytest.raises(CaseError, match=cause):
            viscosity_of(path)
    else:
        assert viscosity_of(path).depth == pytest.approx([0, 0.1, 0.3, 1])
        assert viscosity_of(path).values == pytest.approx([1, 1, 10, 1000])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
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
        ('"depth\n(km)","viscosity\n(Pa s)"\n0,10²¹\n1445.5,2.5×10^21\n2890,1 x 10²³\n', "utf-8"),
        ("depth km viscosity Pa s\n0 1e21 # lid\n1445.5 2.5e21\n2890 1e23 the core\n", "ascii"),
        ("depth viscosity\nkm Pa s\n0 1e21\n1445.5 2.5e21\n2890 1e23\n3000 NaN\n", "ascii"),
        ("Model 2 of 2006\ndepth_km eta_Pas\n0,0 1e21\n1445,5 2,5e21\n2890,0 1e23\n", "ascii"),
        ("radius_km,eta_Pas\n0,\n900,-\n3481,1e23\n4925.5,2.5e21\n6371,1e21\n", "ascii"),
        ("depth (km),eta\nkm,Pa s\n0,1e21\n1445.5,2.5e21\n2890,1e23\n", "ascii"),
        ("depth (km),0,1445.5,2890\nviscosity (Pa s),1e21,2.5e21,1e23\n", "ascii"),
        ('"depth_km" "eta_Pas"\n"1" 0 1e21\n"2" 1445.5 2.5e21\n"3" 2890 1e23\n', "ascii"),
        (",depth_km,model 2 (Pa s)\n0,2890,1e23\n1,0,1e21\n2,1445.5,2.5e21\n", "ascii"),
        ("# Columns: depth[km], eta[Pa s]\n0 1e21\n1445.5 2.5e21\n2890 1e23\n", "ascii"),
        ("# depth (km) eta (Pa s)\ndepth eta\n0 1e21\n1445.5 2.5e21\n2890 1e23\n", "ascii"),
    ],
)
def test_a_table_is_read_however_it_was_saved(text, encoding, tmp_path):
    table = viscosity_of(written(tmp_path / "table.csv", text, encoding))
    assert table.depth == pytest.approx([0, 1445.5 / 2890, 1])
    assert table.values == pytest.approx([0.1, 0.25, 10])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n2890,30\n", 'Give depth_unit = "km"'),
        ("depth,eta\n0,1\n2890000,30\n", 'Give depth_unit = "m"'),
        ("depth (km),eta\n0,1\n2890000,30\n", 'reaches too far.*Give depth_unit = "m"'),
        ("depth (m),eta\n0,1\n2890,30\n", 'covers only.*Give depth_unit = "km"'),
        ("depth (km),eta\n-2890,1\n0,30\n", "covers only"),
        ("height (km),eta\n3481,1\n6371,30\n", "covers only"),
        ("radius (km),eta\n0,1\n6371,30\n", "flat layer has no radius.*surface_radius"),
        ("0,1e21\n1,1e23\n", "its unit"),
        ("0,1\n0.5,2\n", "covers only"),
        ("0,1\n0.5,n/a\n1,2\n", "line 2 has 'n/a'"),
        ("depth,eta\n0,#DIV/0!\n0.01,1\n1,2\n", "line 2 has '#DIV/0!'"),
        ("depth,a,b\n0,1,1\n1,2,2\n", "say which"),
        ("z,eta\n0,1\n1,2\n", "'z' could run either way"),
        ("# y eta\n0 1\n1 2\n", "'y' could run either way"),
        ("depth above CMB,eta\n0,1\n1,2\n", "could run either way"),
        ("# column 1: height\n# column 2: eta\n0 1\n1 2\n", "does not give one title to each"),
        ("depth,log10 eta\n0,21\n1,23\n", "logarithms"),
        ("depth,lg(eta)\n0,21\n1,23\n", "logarithms"),
        ("depth,eta\n-,log10 Pa s\n0,21\n1,23\n", "logarithms"),
        ("depth,eta (stokes)\n0,1\n1,2\n", "none of Pa s"),
        ("depth,eta / 1e21\n0,1\n1,2\n", "a unit or a factor"),
        ("depth,eta_MPa\n0,1\n1,2\n", "a unit or a factor"),
        ("depth;eta\n0;1\n1;1.000\n", "could be 1000 or 1"),
        ("depth,eta\n0,1\n1,1,000\n", "line 3.*has 3 cells"),
        ("depth eta T\n0 1 5\n0.5 7\n1 2 9\n", "line 3.*has 2 cells"),
        ("depth,eta\n0,1\n1,2\n0,3\n1,4\n", "out of order"),
        ("top depth,end depth,eta\n0,0.3,1\n0.3,0.99,2\n0.99,1,3\n", "both 'top depth' and"),
        ("# POINTS: 2 2\n0 0 1\n1 0 1\n0 1 2\n1 1 2\n", "a grid"),
        ("0,1\n1,0\n", "above 0"),
        ("", "at least two rows"),
    ],
)
def test_a_table_that_could_mislead_is_refused(text, words, tmp_path):
    with pytest.raises(CaseError, match=words):
        viscosity_of(written(tmp_path / "table.csv", text))


def test_a_case_can_say_what_a_title_leaves_open(tmp_path):
    path = written(tmp_path / "a.csv", "z,eta\n0,0\n3481,0\n3481,9\n6082,2\n6371,1\n")
    given = {"file": path, "coordinate": "radius", "depth_unit": "km", "surface_radius": 6371}
    assert viscosity_of(given).depth == pytest.approx([0, 0.1, 1])
    assert viscosity_of(given).values == (1, 2, 9)


def test_a_shell_that_is_larger_than_the_tables_planet_is_refused():
    table = {"radius": [0, 6371], "values": [1, 2], "depth_unit": "km"}
    with pytest.raises(CaseError, match=r"top of the layer is at 6422.*radius_ratio = 0\.546382"):
        viscosity_of(table, SI | {"domain.shape": "shell"})


@pytest.mark.long
def test_a_table_that_goes_on_above_the_top_keeps_its_jump_in_place(tmp_path):
    """Heat crosses 500 km of 10 W/m/K, and 500 km of 2.5: 1000 K / (5e4 + 2e5) is 4 mW/m²."""
    text = "height (km),conductivity (W/m/K)\n0,10\n500,10\n500,2.5\n1100,2.5\n"
    layer = SI | {"units.depth": 1e6, "units.viscosity": 1e28, "mesh.resolution": 4}
    case = plain(layer | {"material.conductivity": written(tmp_path / "k.csv", text)})
    found = solve(case, tmp_path / "out").summary["dimensional"]
    assert found["heat_flux_top_mW_per_m2"] == pytest.approx(4, rel=1e-6)


def test_a_long_table_keeps_every_row_and_survives_being_saved(tmp_path):
    depth = np.linspace(0, 1, 30_001)
    values = 2 + np.random.default_rng(0).random(len(depth))
    np.savetxt(path := tmp_path / "eta.txt", np.column_stack([depth, values]))
    case = plain({"material.viscosity": path})
    again = load(written(tmp_path / "case.toml", case.to_toml()))
    inline = plain({"material.viscosity": {"depth": depth, "values": values}})
    for each in (case, again, inline):
        assert np.array_equal(each["material.viscosity"].values, values)
    thinned = plain({"material.viscosity": {"depth": depth[::300], "values": values[::300]}})
    assert "only 101 of its 30001 rows" in differences(thinned, case)["material.viscosity"]


def test_a_table_past_the_limit_of_rows_is_refused():
    rows = np.linspace(0, 1, MAX_ROWS + 1)
    with pytest.raises(CaseError, match="limit of 200,000 rows"):
        viscosity_of({"depth": rows, "values": 1 + rows})
