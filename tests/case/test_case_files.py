"""Case files as people write them."""

import contextlib
import math
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_convect import CaseError, load
from fem_convect.case import formula
from fem_convect.case.case import check_runnable, single
from fem_convect.case.files import built_in_cases
from fem_convect.case.references import all_references, references_for
from fem_convect.case.schema import KEYS
from fem_convect.case.sweeps import values_of

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
PLAIN = '# Größe\n[physics]\nrayleigh = 1e5\n[boundaries]\ntop = "no-slip"\n'


def read(content, name="my case.toml"):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        check_runnable(case := load(path))
        return case


@seeded
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    number=st.sampled_from(["1e5", "100000", "100_000", '"1e5"', "100000.0", "1E+05"]),
    word=st.sampled_from(["no-slip", "No slip", "no_slip", " NO-SLIP "]),
)
def test_every_way_of_writing_a_case_gives_the_same_settings(encoding, line_end, number, word):
    text = PLAIN.replace("1e5", number).replace("no-slip", word).replace("\n", line_end)
    assert read(text.encode(encoding)).to_toml() == read(PLAIN).to_toml()


@seeded
@given(st.binary(max_size=200) | st.text(max_size=200).map(lambda text: PLAIN + text))
def test_any_bytes_give_a_case_or_one_line_that_names_the_file(content):
    message = "my case.toml"
    try:
        read(content)
    except CaseError as error:
        message = str(error)
    assert "my case.toml" in message
    assert "\n" not in message


values = st.recursive(
    st.booleans()
    | st.integers(-5, 500)
    | st.floats()
    | st.sampled_from(["auto", "none", "", "x", "3"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["from", "a"]), inner)
    ),
    max_leaves=5,
)


@pytest.mark.long
@settings(seeded, max_examples=600)
@given(
    st.sampled_from(["case4", "case5b", "busse-1c", "shell-cubic"]), st.sampled_from(KEYS), values
)
def test_any_value_is_refused_clearly_or_survives_being_saved(base, key, value):
    with contextlib.suppress(CaseError):
        check_runnable(case := load(base, {key: value}))
        try:
            again = read(case.to_toml())
        except CaseError as error:
            raise AssertionError(error) from None
        assert again.to_toml() == case.to_toml()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[viscosity]\nyeild_stress = 1", 'has no key "yeild_stress". Did you mean "yield_stress"'),
        ("rayleigh = 1", r"It belongs in \[physics\]"),
        ('base = "case-4"', 'Did you mean "case4"'),
        ("[physics]\nrayleigh = 1,5", "rayleigh = 1,5.*decimal point"),
        ('[physics]\nrayleigh = "1,5"', "physics.rayleigh.*decimal point"),
        ("[physics]\nrayleigh = -1", "physics.rayleigh is -1"),
        ("[physics]\nprandtl = nan", "physics.prandtl.*NaN"),
        ('base = "my case.toml"', "base makes a loop"),
        (
            'base = "case1"\n[viscosity]\nyield_stress = 2',
            "viscosity.yield_stress would be ignored",
        ),
        (
            "[initial]\ntemperature = \"__import__('os').getcwd()\"",
            "initial.temperature.*not allowed",
        ),
        ("#" * (2**26 + 1), "limit of 64 MiB"),
        ("format_version = 2", "Upgrade"),
        (
            '[study]\nkind = "sweep"\n'
            'parameters."physics.rayleigh" = {from = 1, to = 1e12, step = 1}',
            "limit of 10,000 points",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_with_its_file(text, message):
    with pytest.raises(CaseError, match=rf"my case\.toml.*{message}"):
        read(text)


def test_bases_are_relative_to_their_file_and_limited_in_depth(tmp_path):
    (tmp_path / "0.toml").write_text('base = "case4"')
    for depth in range(1, 40):
        (tmp_path / f"{depth}.toml").write_text(f'base = "{depth - 1}.toml"')
    assert load(tmp_path / "20.toml")["viscosity.depth_contrast"] == 10
    with pytest.raises(CaseError, match="more than 32 files deep"):
        load(tmp_path / "39.toml")


@pytest.mark.parametrize(
    "name", [*built_in_cases(), *Path(__file__).parents[2].glob("examples/*.toml")]
)
def test_every_shipped_case_survives_being_saved(name):
    assert read(load(name).to_toml()).to_toml() == load(name).to_toml()


def test_references_apply_to_their_own_physics_alone():
    for reference in all_references():
        assert reference in references_for(load(reference.case, reference.set))
    assert references_for(load("case4", {"mesh.degree": 4, "solver.linear": "fieldsplit"}))
    for change in (
        {"viscosity.yield_stress": 1.01},
        {"boundaries.top": "no-slip"},
        {"domain.size.0": 2},
    ):
        assert not references_for(load("case4", change))


def test_si_units_give_the_rayleigh_number_of_busse_table_1():
    assert load("busse-1a", {"units.viscosity": 8.0198e23})["physics.rayleigh"] == pytest.approx(
        3e4, rel=2e-3
    )


def test_a_range_ends_on_its_last_value():
    assert values_of({"from": 3, "to": 5, "step": 0.1}) == [n / 10 for n in range(30, 51)]
    assert values_of({"from": 0.3, "to": 0, "step": 0.1}) == [0.3, 0.2, 0.1, 0]


def test_a_formula_is_arithmetic():
    found = formula.evaluate("1 - y + 0.1*cos(pi*x)^2 * max(y, 0.75)", {"x": 0.25, "y": 0.5})
    assert found == pytest.approx(0.5 + 0.1 * math.cos(math.pi / 4) ** 2 * 0.75)


@pytest.mark.parametrize(
    ("base", "change", "dropped"),
    [
        ("case4", {"viscosity.law": "constant"}, "yield_stress"),
        ("morra", {"study.end_time": 0.1}, "average_from"),
        ("blankenbach-1a", {"domain.size": [1, 1, 1]}, "probes"),
        ("busse-1a", {"domain.size": [1, 1]}, "weights"),
        ("case5b-branches", {"study.cycle_from": None}, "cycle_step"),
    ],
)
def test_an_inherited_setting_gives_way_to_a_later_change(base, change, dropped):
    assert dropped in load(base).to_toml()
    assert dropped not in load(base, change).to_toml()


def test_a_stored_start_is_not_disturbed_by_an_inherited_perturbation():
    assert load("morra", {"initial.start": "blankenbach-1a"})["initial.amplitude"] == 0
    assert load("busse-1b")["initial.amplitude"] == 0.01


@pytest.mark.parametrize("name", ["morra-no-slip", "morra-free-slip"])
def test_morras_cases_share_one_noise_and_keep_their_references(name):
    sweep = load(name)
    assert (sweep["initial.noise"], sweep["initial.seed"]) == (1e-3, load("morra")["initial.seed"])
    point = single(sweep, {"physics.rayleigh": 1e6, "physics.prandtl": 100})
    assert [each.grade for each in references_for(point)] == ["published"]
    assert references_for(point.with_settings({"initial.noise": 0})) == references_for(point)
    assert not references_for(point.with_settings({"initial.noise": 0.1}))
