"""Curves of bifurcations over two parameters, and the regions between them."""

import numpy as np
import pytest
from building import cli, plain, sets, solve, summary_of
from mpi4py import MPI
from scipy.linalg import block_diag
from scipy.optimize import fsolve

import fem_convect
from fem_convect.continuation.regimes import problem
from fem_convect.continuation.regimes.attractors import Attractor, AttractorSearch
from fem_convect.continuation.regimes.cycle_folds import CycleSection
from fem_convect.continuation.regimes.overlaps import Overlap, Section, borders, bracketed
from fem_convect.continuation.regimes.plane import ParameterPlane
from fem_convect.diagnostics.regions import Regions
from fem_convect.errors import SolveError
from fem_convect.runs.run import Run
from fem_convect.runtime.ranks import Team

WIDTH, RAYLEIGH = "domain.size.0", "physics.rayleigh"


class NormalForm:
    """The sheet of a small system ẇ = f(w, a, b), for a and b from −1/2 to 1/2."""

    def __init__(self, rates):
        self._rates = lambda x: 50 * np.array(rates(x[:-2], *(x[-2:] - 0.5)))

    def _jacobian(self, x):
        return np.transpose([self._rates(x + 1e-20j * e).imag / 1e-20 for e in np.eye(len(x))])

    def inner(self, a, b, x):
        return 0.09 * a @ b

    def corrected(self, guess, one, other):
        x, _, status, _ = fsolve(
            lambda x: [*self._rates(x), one @ (x - guess), other @ (x - guess)],
            guess,
            fprime=lambda x: np.vstack([self._jacobian(x), one, other]),
            full_output=True,
        )
        assert status == 1 or np.abs(self._rates(x)).max() < 1e-10
        return x

    def slopes(self, x):
        return np.linalg.svd(self._jacobian(x))[2][-2:]

    def modes(self, x):
        values, vectors = np.linalg.eig(self._jacobian(x)[:, :-2])
        found = []
        for value, v in sorted(zip(values, vectors.T, strict=True), key=lambda p: -p[0].real):
            rows = np.pad([v.real, v.imag][: 1 + bool(value.imag)], [(0, 0), (0, 2)])
            if value.imag >= 0:
                found.append(problem.Mode(complex(value), problem.orthonormal(self, rows, x)))
        return found

    def followed(self, w, a, b, heading, most=200):
        """The points from a neutral state to a side, and their values of a and b."""
        points = [problem.first_point(self, np.array([*w, a + 0.5, b + 0.5]))]
        points[0].tangent[:] *= np.sign(points[0].tangent[-2:] @ heading)
        while points[-1].step and len(points) < most:
            points += problem.next_points(self, points[-1])
        return points, *np.transpose([point.x[-2:] - 0.5 for point in points])


def spiral(growth, frequency):
    return [[growth, -frequency], [frequency, growth]]


def test_a_fold_is_followed_through_its_cusp():
    form = NormalForm(lambda w, a, b: [a + b * w[0] - w[0] ** 3, -w[1]])
    points, a, b = form.followed([0.3, 0], -0.054, 0.27, heading=[0, -1])
    assert 27 * a**2 == pytest.approx(4 * b**3, abs=1e-6)
    assert (a[-1], b[-1]) == pytest.approx((np.sqrt(0.5 / 27), 0.5), abs=1e-6)
    assert all(point.is_fold and not point.takes_over for point in points)


def test_a_hopf_curve_is_followed_round_turns_in_both_parameters():
    form = NormalForm(lambda w, a, b: block_diag(spiral(0.16 - a * a - b * b, 2 + a), -1) @ w)
    points, a, b = form.followed([0, 0, 0], 0.4, 0, heading=[0, 1], most=50)
    assert np.hypot(a, b) == pytest.approx(0.4, abs=1e-6)
    assert np.unwrap(np.arctan2(b, a))[-1] > 2 * np.pi
    assert [point.frequency for point in points] == pytest.approx(50 * (2 + a), rel=1e-5)


def test_another_hopf_pair_takes_over_though_its_frequency_is_the_same():
    form = NormalForm(lambda w, a, b: block_diag(spiral(a + b * b, 2), spiral(b - 0.2, 2.01)) @ w)
    points, a, b = form.followed([0] * 4, -0.16, -0.4, heading=[0, 1])
    (corner,) = [i for i, point in enumerate(points) if point.takes_over]
    assert (a[corner], b[corner]) == pytest.approx((-0.04, 0.2), abs=1e-6)
    assert np.maximum(a + b * b, b - 0.2) == pytest.approx(0, abs=1e-6)
    assert (a[-1], points[-1].frequency) == pytest.approx((-0.5, 100.5))


@pytest.mark.parametrize("start", [([0, 0, 0], 0, -0.4), ([0.2, 0, 0], 0.04, -0.4)])
def test_a_hopf_curve_and_a_fold_meet_at_a_bogdanov_takens_point(start):
    """The state is stable between the Hopf line a = 0 and the fold 4 a = b², for b < 0."""
    form = NormalForm(lambda w, a, b: [w[1], a + b * w[0] + w[0] ** 2 - w[0] * w[1], -w[2]])
    points, a, b = form.followed(*start, heading=[0, 1])
    is_hopf = np.array([point.frequency > 0 for point in points])
    assert a == pytest.approx(np.where(is_hopf, 0, b * b / 4), abs=1e-6)
    assert [point.is_fold for point in points] == [*~is_hopf]
    assert np.count_nonzero(np.diff(is_hopf)) == 1
    assert -0.06 < b.max() <= 0  # the gap that the manual allows
    assert b[-1] == pytest.approx(-0.5)


def test_regions_have_their_areas_and_hold_their_probes():
    angles = np.linspace(0, 2 * np.pi, 100)
    circle = 0.5 + 0.2 * np.transpose([np.cos(angles), np.sin(angles)])
    regions = Regions([circle, np.array([[0.1, 0.005], [0.1, 0.995]])])
    disc = np.pi * 0.04
    areas = [regions.area(number) for number in regions.numbers]
    assert areas == pytest.approx([0.9 - disc, disc, 0.1], abs=0.005)
    for number in regions.numbers:
        assert {regions.at(place) for place in regions.probes(number)} == {number}


def test_a_flow_that_outlasts_a_curve_is_bracketed():
    """This one lasts wherever s > 0.3 − 0.2 r, though the curve is at s = 0.6."""

    class Integrations:
        def integrated(self, place, start):
            regime = "irregular" if place[0] > 0.3 - 0.2 * place[1] else "steady"
            return Attractor(None, place, "", {"regime": regime})

    regions = Regions([line := np.array([[0.6, 0], [0.6, 1]])])
    (border,) = borders(line, regions, {regions.at((0.8, 0.5))})
    unsteady = [Integrations().integrated((0.8, 0.5), None)]
    edges = [bracketed(Integrations(), each, unsteady) for each in border.sections.values()]
    assert [edge.held[1] for edge in edges] == [0, 0.5, 1]
    for held, lost, _ in edges:
        assert lost[0] <= 0.3 - 0.2 * held[1] < held[0] < lost[0] + 0.041
    outline = Overlap(border, edges).outline
    assert (outline[:, 0] > 0.3 - 0.2 * outline[:, 1]).all()
    assert len(Regions([line, outline]).numbers) == 3


def test_a_bracket_that_rests_on_a_failed_time_integration_is_in_doubt(monkeypatch):
    def fail(*_):
        raise SolveError("the steps shrank to nothing")

    monkeypatch.setattr(AttractorSearch, "_found", fail)
    plane = ParameterPlane(Run(plain(CONDUCTION), Team(MPI.COMM_SELF), None, 2**31, quiet=True))
    section = Section((0.4, 0.5), (0.5, 0.5), 0, (1, 0))
    bracketed(
        AttractorSearch(plane),
        section,
        [Attractor(None, section.inside, "", {"regime": "irregular"})],
    )
    (doubt,) = plane.doubts
    assert "shrank to nothing" in doubt


@pytest.mark.long
def test_the_episodic_lid_ends_in_a_fold_of_cycles():
    """The codes of Tosi et al. 2015 find it at a yield stress of 4.5, and not at 4.6."""
    case = fem_convect.load("case5b-regimes", {"mesh.resolution": 8, "mesh.tolerance": 0.01})
    plane = ParameterPlane(Run(case, Team(MPI.COMM_SELF), None, 2**31, quiet=True))
    section = Section((0.62, 0.5), (0.66, 0.5), 0, (0.8, -0.6))
    edge = CycleSection(plane, section, []).edge()
    assert (edge.fold.kind, edge.lost) == ("cycle-fold", None)
    stress, rayleigh = plane.values(edge.held).values()
    assert 4.5 < stress < 4.6
    assert rayleigh == 100


def onset(width, cells):
    """Rayleigh 1916: the least Ra at which so many cells grow between free-slip walls."""
    return np.pi**4 * (cells**2 + width**2) ** 3 / (cells**2 * width**4)


CONDUCTION = {
    "study.kind": "regimes",
    "study.state": "conductive",
    "study.parameter": WIDTH,
    "study.range": [1.9, 2.2],
    "study.second_parameter": RAYLEIGH,
    "study.second_range": [600, 1000],
    "mesh.degree": 3,
    "mesh.resolution": 3,
}


def check_onset(summary):
    """One cell gives way to two where both grow alike."""
    curves = sorted(summary["curves"], key=lambda c: min(point[WIDTH] for point in c["points"]))
    assert [curve["kind"] for curve in curves] == ["pitchfork"] * 2
    for cells, curve in enumerate(curves, start=1):
        assert sorted(curve["ends"]) == ["curve", "range"]
        for point, errors in zip(curve["points"], curve["errors"], strict=True):
            assert set(point) == {WIDTH, RAYLEIGH}
            assert abs(point[RAYLEIGH] - onset(point[WIDTH], cells)) <= errors[RAYLEIGH] < 5
    one, two = ([point[WIDTH] for point in curve["points"]] for curve in curves)
    corner = 2 ** (1 / 3) * np.sqrt(1 + 2 ** (2 / 3))
    assert [min(one), max(one), min(two), max(two)] == pytest.approx(
        [1.9, corner, corner, 2.2], rel=1e-3
    )
    assert summary["confirmed"]
    assert len(summary["regions"]) == 2
    for probe in (probe for region in summary["regions"] for probe in region["probes"]):
        width, rayleigh = probe["point"].values()
        is_still = rayleigh < min(onset(width, 1), onset(width, 2))
        assert probe["regimes"] == ["conduction" if is_still else "steady mobile lid"]


@pytest.mark.long
def test_the_onset_of_conduction_over_width_and_rayleigh_number(tmp_path):
    result = solve(plain(CONDUCTION), tmp_path)
    check_onset(result.summary)
    table = result.table("regimes")
    assert table[RAYLEIGH] == pytest.approx(
        np.minimum(*(onset(table[WIDTH], n) for n in (1, 2))), rel=1e-3
    )
    assert (tmp_path / "regimes.png").exists()
    assert "The regime diagram." in result.report().read_text("utf-8")


@pytest.mark.long
def test_a_diagram_that_is_stopped_again_and_again_ends_on_two_ranks(tmp_path):
    (path := tmp_path / "plain.toml").write_text("")
    settings = CONDUCTION | {"solver.ranks": "all"}
    stopping = fem_convect.load(path, settings | {"time.wall_limit": 0.5})
    while len([*tmp_path.glob("out/stages/curve-*/checkpoint.h5")]) < 2:
        with pytest.raises(fem_convect.errors.Interrupted):
            solve(stopping, tmp_path / "out", resume=True)
    done = cli(path, *sets(settings), "--output", tmp_path / "out", "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    check_onset(summary_of(tmp_path / "out"))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"study.second_parameter": WIDTH}, "must name another"),
        ({"study.second_parameter": "mesh.degree"}, "a physical number or a length"),
        ({"study.second_range": None}, "must give the two ends"),
        ({"study.second_range": [600, 600]}, "two different ends"),
        ({"study.range": [-1, 2]}, "domain.size"),
    ],
)
def test_bad_axes_are_refused_before_any_work(settings, cause, tmp_path):
    with pytest.raises(fem_convect.CaseError, match=cause):
        solve(plain(CONDUCTION), tmp_path / "out", settings)
    assert not (tmp_path / "out").exists()
