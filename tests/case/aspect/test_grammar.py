"""The grammar of parameter files and of their expressions, as users write them and spoil them."""

import math
import random
import time

import pytest
from parameter_files import BOX, FIELDS, MADE_OF, START, WAVE, blocks, loaded, written

from fem_convect import CaseError, load
from fem_convect.case import formula
from fem_convect.case.aspect import algebra, expressions
from fem_convect.case.aspect.parameter_file import ParameterFile

LAYERED = WAVE | {
    "End time": 1e6,
    f"{FIELDS}/Number of fields": 1,
    f"{MADE_OF}/List of model names": "function",
    f"{MADE_OF}/Function/Function expression": "if(y < 2e5 && x > 1e5, 1, 0);",
}


def entries(folder, text):
    (path := folder / "a.prm").write_bytes(text.encode() if isinstance(text, str) else text)
    return {"/".join(k): v.value for k, v in ParameterFile(path, "a.prm").entries.items()}


def test_lines_are_joined_before_comments_are_dropped(tmp_path):
    text = "SET a = 1 \\\n   2 # note \\\nset b = 3\nSubsection S\n\tset c=x=y\n set d =\nEND\n"
    assert entries(tmp_path, text) == {"a": "1 2", "S/c": "x=y", "S/d": ""}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_is_read(tmp_path, encoding):
    text = "# 1300 °C\r\nset a = 1,\\\r\n  2\r\n"
    assert entries(tmp_path, text.encode(encoding)) == {"a": "1,2"}


def test_an_include_is_pasted_in_place_and_the_last_value_wins(tmp_path, monkeypatch):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/b.prm").write_text("set a = 2\nset b = 2\n")
    text = "subsection S\nset a = 1\ninclude $ASPECT_SOURCE_DIR/parts/b.prm\nset b = 3\nend"
    monkeypatch.delenv("ASPECT_SOURCE_DIR", raising=False)
    assert entries(tmp_path, text) == {"S/a": "2", "S/b": "3"}
    assert entries(tmp_path, "include parts/b.prm") == {"a": "2", "b": "2"}
    monkeypatch.setenv("ASPECT_SOURCE_DIR", str(tmp_path / "parts"))
    assert entries(tmp_path, "include $ASPECT_SOURCE_DIR/b.prm") == {"a": "2", "b": "2"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\ninclude b.prm", r"b.prm, line 1: the includes make a loop: a.prm → b.prm → a.prm"),
        ("include c0.prm", "more than 50 includes"),
        ("include nothing.prm", "line 1: there is no file 'nothing.prm'"),
        ("include .", "there is no file"),
        ("set a = 1\nend", "line 2: this `end` closes no subsection"),
        ("\nsubsection S", "line 2: the subsection 'S' has no `end`"),
        ("subsecton S\nend", 'Did you mean "subsection"'),
        ("set a", "cannot be read"),
        ("subsection S\n" * 99, "more than 20 deep"),
        ("#" * 1_000_001, "over the limit"),
    ],
    ids=range(10),
)
def test_a_flaw_of_grammar_is_named(tmp_path, text, message):
    (tmp_path / "b.prm").write_text("include a.prm")
    for level in range(30):  # each includes the next twice, which would come to 2³⁰ files
        (tmp_path / f"c{level}.prm").write_text(f"include c{level + 1}.prm\n" * 2 * (level < 29))
    with pytest.raises(CaseError, match=message):
        entries(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^-1 + 2^3^x / 512", -4 + 0.5 + 1),
        ("1.e3 * .5 - x - (x - 1) / (x * 2) / 2", 500 - 2 - 1 / 8),
        ("x > 1 ? x < 2 ? 5 : 6 : 7", 6),
        ("if (x / 5, 1, 2) + 10 * (x / 5 ? 1 : 2)", 12),  # only `if` rounds its condition
        ("(x / 5 | 0) + 2 * (x / 5 || 0) + 4 * (x & 1) + 8 * (x < 1 && x > 0 || x > 1)", 14),
        ("(x == 2) + 2 * (x != 2) + 4 * (3 > x > 1)", 1),
        ("if(x > 3, sqrt(x - 3) / (x - 2), 1)", 1),
        ("floor(x) + ceil(x + 0.1) + floor(-x / 4) + int(x + 0.6) + rint(x + 0.4)", 9),
        ("min(5, x, 3) + max(x, 9) + sum(x, x) + avg(x, 4) + sign(-x)", 17),
        ("log(x) + ln(x) + log2(x) + log10(50 * x) + pow(x, 3)", 2 * math.log(2) + 11),
        ("asin(1 / x) + acos(1 / x) + atan(x - 1) + atan2(x, 0)", 1.25 * math.pi),
        ("sinh(asinh(-x)) + cosh(acosh(x)) + tanh(atanh(1 / x))", 0.5),
        ("erfc(x) + cot(x) * sec(x) / csc(x)", math.erfc(2) + 1),
    ],
)
def test_an_expression_means_what_it_does_in_muparser(text, expected):
    assert expressions.translated(text, {"x": 2.0}) == pytest.approx(expected, abs=1e-9)
    varying = algebra.written(expressions.translated(text, {"x": algebra.Term("x")}))
    assert formula.evaluate(varying, {"x": 2.0}) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "text",
    ["__import__('os').mkdir('made')", "mkdir(1)", "x.real", "[x]", "2 x", "1 / 0", "(" * 9999],
    ids=range(7),
)
def test_an_expression_is_never_run_as_code(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(CaseError, match=r"model.prm, line \d+: .*Function expression cannot be"):
        loaded(tmp_path, {f"{START}/Function/Function expression": text})
    assert not (tmp_path / "made").exists()


def test_variables_are_bound_by_their_places_and_a_box_may_be_shifted(tmp_path):
    changes = {
        f"{BOX}/Box origin Y coordinate": -1e6,
        f"{START}/Function/Variable names": "y, x",
        f"{START}/Function/Function expression": "300 - x / 1000",
    }
    case = loaded(tmp_path, changes)
    above_top = formula.evaluate(case["initial.temperature"], {"y": 0.25})
    kelvins = (above_top + case["physics.surface_temperature"]) * case["units.temperature_drop"]
    assert kelvins == pytest.approx(1050)


def respaced(line, chance):
    word, _, rest = line.partition(" ")
    rest = rest.replace(" = ", chance.choice(["=", " \t= ", " = \\\n\t"]), 1)
    ending = chance.choice(["", "  ", " # a note", "\r", "\n"])
    return f"{' ' * chance.randrange(4)}{chance.choice([word, word.upper()])}\t{rest}{ending}"


@pytest.mark.parametrize("seed", range(10))
def test_order_and_spacing_do_not_change_the_case(tmp_path, seed):
    chance, expected = random.Random(seed), load(written(tmp_path, LAYERED)).to_toml()
    chance.shuffle(parts := blocks(LAYERED))
    lines = (respaced(line, chance) for part in parts for line in part)
    (tmp_path / "model.prm").write_text("\n".join(lines))
    assert load(tmp_path / "model.prm").to_toml() == expected


def garbled(text, chance):
    at, other = sorted(chance.randrange(len(text)) for _ in range(2))
    junk = bytes(chance.choices(b"=#\\\n,;:|()-e019 \x00\xff", k=chance.randint(1, 4)))
    return chance.choice(
        [text[:at], text[:at] + text[other:], text[:at] + junk + text[at + chance.randrange(3) :]]
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_cut_or_garbled_file_gives_a_case_or_a_clear_error_quickly(tmp_path, seed):
    chance, path = random.Random(seed), written(tmp_path, LAYERED)
    text, messages = path.read_bytes(), []
    load(path)
    for _ in range(100):
        path.write_bytes(garbled(text, chance))
        started = time.process_time()
        try:
            load(path)
        except CaseError as error:
            messages.append(str(error))
        assert time.process_time() - started < 1
    assert len(messages) > 80
    assert all(each.startswith(str(path)) and len(each) < 5000 for each in messages)


@pytest.mark.parametrize("key", LAYERED)
def test_any_value_gives_a_case_or_a_clear_error(tmp_path, key):
    for value in ("", "0", "-1", "1e308", "1e-320", "nan", "1,5", "a: b|c", "x"):
        try:
            assert load(written(tmp_path, LAYERED | {key: value})).name == "model"
        except CaseError as error:
            assert "model.prm" in str(error)  # noqa: PT017


@pytest.mark.parametrize("key", LAYERED)
def test_a_misspelt_name_gets_a_suggestion(tmp_path, key):
    for name in key.split("/"):
        slip = key.replace(name, name[:2] + name[3:], 1)
        with pytest.raises(CaseError, match=rf'line \d+: .*Did you mean "{name}"'):
            load(written(tmp_path, LAYERED | {key: None, slip: LAYERED[key]}))
