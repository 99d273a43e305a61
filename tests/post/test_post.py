"""Result folders from Python: figures, the report, and units."""

import csv
import html.parser
import shutil

import pytest
from building import solve
from PIL import Image

import fem_convect
from fem_convect.cli import main
from fem_convect.output.folder import write_table


def test_the_public_names_are_few():
    assert all(getattr(fem_convect, name) for name in fem_convect.__all__)
    assert {name for name in dir(fem_convect.Case) if name[0] != "_"} == {
        "data",
        "to_toml",
        "with_data",
        "with_diagnostic",
        "with_force",
        "with_heating",
        "with_settings",
        "with_viscosity",
    }


def test_a_moved_folder_still_opens(finished, tmp_path):
    shutil.copytree(finished("case3").folder, tmp_path / "moved")
    result = fem_convect.open_result(tmp_path / "moved")
    assert result.settings["physics"]["rayleigh"] == 100
    assert result.mesh()["temperature"].max() == pytest.approx(1)
    assert "3.0348" in result._repr_html_()


def test_an_unfinished_folder_says_so(tmp_path):
    (tmp_path / "case.toml").touch()
    with pytest.raises(fem_convect.CaseError, match="has not finished"):
        fem_convect.open_result(tmp_path)


@pytest.mark.long
def test_figures_have_labelled_axes_and_a_logarithmic_viscosity(finished):
    axes = finished("case4").figure().axes
    assert all(each.get_xlabel() or each.get_ylabel() for each in axes)
    assert next(each for each in axes if each.get_ylabel() == "viscosity").get_yscale() == "log"


@pytest.mark.long
def test_an_animation_covers_one_cycle(finished, tmp_path):
    with Image.open(finished("case5a").animate(tmp_path / "cycle.gif")) as image:
        assert image.n_frames == pytest.approx(0.0767 / 0.004, abs=1)


@pytest.mark.long
def test_the_report_stands_alone_and_keeps_a_users_text_as_text(tmp_path):
    text = "<script>alert(1)</script> & <img src=x>"
    (case := tmp_path / "<b>.toml").write_text(f'base = "blankenbach-1a"\ndescription = "{text}"')
    tags, words = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed(solve(case, tmp_path / "out").report().read_text())
    assert text in words
    assert "4.884409" in words
    assert not {"script", "b"} & {tag for tag, _ in tags}
    links = [
        attributes[key] for _, attributes in tags for key in ("src", "href") if key in attributes
    ]
    assert len(links) > 2
    assert all(link.startswith("data:") for link in links)


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    write_table(tmp_path / "t.csv", [{"error": '=1+1, "so"', "value": -1.5}])
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file))[1] == ['\'=1+1, "so"', "-1.5"]


def test_results_come_in_physical_units_too(finished):
    si = finished("blankenbach-1a").summary["dimensional"]
    # k = ρ c κ = 5 W/(m K), over 1,000 km and 1,000 K; κ/D is 1e-12 m/s.
    assert si["heat_flux_top_mW_per_m2"] == pytest.approx(4.884409 * 5, rel=1e-4)
    assert si["rms_velocity_cm_per_yr"] == pytest.approx(42.864947e-10 * 3.15576e7, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "mark"), [("pdf", b"%PDF"), pytest.param("svg", b"<svg", marks=pytest.mark.long)]
)
def test_figures_are_written_for_a_paper(finished, tmp_path, kind, mark):
    shutil.copytree(finished("case4").folder, folder := tmp_path / "case4")
    assert main(["report", str(folder), "--figures", kind]) == 0
    files = sorted((folder / "figures").iterdir())
    assert [file.name for file in files] == [
        f"{n}.{kind}" for n in ("fields", "surface", "timeseries", "view")
    ]
    assert all(mark in file.read_bytes()[:400] for file in files)
