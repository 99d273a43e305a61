"""The Voronoi method against exact and published solutions. About two minutes on one core.

./run python benchmarks/voronoi.py [orders] [tosi] [sequence] [contrast]
"""

import runpy
from pathlib import Path
from typing import Any

import fem_convect  # isort: skip  (it caps the threads of BLAS, so it comes before NumPy)
import numpy as np
from measuring import main, show, timed

from fem_convect.case.references import references_for
from fem_convect.convergence.error_estimates import richardson

VORONOI = {"solver.method": "voronoi", "study.mesh_error": "false"}
# Section 3.3 of the paper: its layers, the nodes in each, and Nu at the bottom.
PAPER = ((8, 642, 3.3105), (16, 2562, 3.4514), (32, 10242, 3.4848))
# Euen et al. 2023, by ASPECT.
CONVERGED = 3.4965


def against(label: str, case: str, settings: dict[str, Any], source: str, row: str | None) -> None:
    """Each number within 1% of one row of a reference."""
    run = timed(case, VORONOI | settings)
    assert run.summary["regime"] == "steady"
    known = references_for(fem_convect.load(case, settings))
    reference = next(each for each in known if source in (each.grade, each.source))
    for name in reference.margin:
        values, found = reference.values(name), run.summary["diagnostics"][name]
        (wanted,) = [values[row]] if row else values.values()
        off = 100 * abs(found / wanted - 1)
        show(f"{label}: {name} {found:.6g}, % off {wanted:.6g}", off, at_most=1)
    show(f"{label}: seconds", run.seconds)


def orders() -> None:
    """On the tests' manufactured states, with finer grids than they can afford."""
    made = runpy.run_path(str(Path(__file__).parent.parent / "tests/manufactured.py"))
    irregular, plane = {"mesh.points": "irregular"}, (12, 24, 48, 96)
    thinning = {"viscosity.formula": made["THINNING"], "physics.prandtl": 0.3}
    annulus = {"domain.shape": "annulus", "domain.radius_ratio": 0.55, "domain.wedge": 45}
    shell = annulus | {"domain.shape": "shell", "domain.wedge": 90}
    for name, settings, cells in (
        ("regular box", {}, plane),
        ("irregular box", irregular, plane),
        ("the same, with inertia and shear thinning", irregular | thinning, plane),
        ("irregular annulus", irregular | annulus, plane),
        ("irregular cube", irregular | {"domain.size": [1, 1, 1]}, (6, 9, 12, 18)),
        ("icosahedral shell", shell, (4, 8, 16)),
        ("spiral shell", shell | {"mesh.points": "spiral"}, (4, 8, 16)),
        ("irregular shell", shell | irregular, (6, 8, 12, 16)),
    ):
        errors = [made["errors"](settings, each) for each in cells]
        velocity, pressure, temperature = -np.polyfit(np.log(cells), np.log(errors), 1)[0]
        show(f"{name}: order of velocity", velocity, at_least=1.85)
        show(f"{name}: order of temperature", temperature, at_least=1.85)
        show(f"{name}: order of pressure", pressure)


def tosi() -> None:
    for case in ("case1", "case2", "case3", "case4"):
        against(case, case, {}, "converged", None)


def sequence() -> None:
    """On the paper's grids. Two of their mirrors are the pattern's, so a quarter is enough."""
    layers, _, theirs = zip(*PAPER, strict=True)
    grids = {"domain.wedge": 90, "mesh.cell_aspect": 2}
    study = {"study.kind": "convergence", "study.resolutions": list(layers)}
    run = timed("shell-tetrahedral", VORONOI | grids | study)
    ours = [point["diagnostics"]["nusselt_bottom"] for point in run.summary["points"]]
    print(f"{'tetrahedral shell, Nu at the bottom':<40}{'ours':>10}{'the paper':>12}")
    for (cells, nodes, published), found in zip(PAPER, ours, strict=True):
        print(f"{f'{cells}/{nodes}':<40}{found:>10.4f}{published:>12.4f}")
    own, other = richardson(layers, ours), richardson(layers, theirs)
    print(f"{'order':<40}{own.order:>10.2f}{other.order:>12.2f}")
    print(f"{'extrapolated':<40}{own.value:>10.4f}{other.value:>12.4f}")
    show(f"the extrapolation, % off {CONVERGED}", 100 * abs(own.value / CONVERGED - 1), at_most=0.5)
    show("the sequence: seconds", run.seconds)


def contrast() -> None:
    for pattern in ("tetrahedral", "cubic"):
        settings, source = (
            {"viscosity.temperature_contrast": 20},
            "Hüttig and Stemmer 2008, Table 1",
        )
        against(f"{pattern} at 20", f"shell-{pattern}", settings, source, "its own")


if __name__ == "__main__":
    main({"orders": orders, "tosi": tosi, "sequence": sequence, "contrast": contrast})
