"""The remainder of the misfit's Taylor series falls as the square, for each unknown and datum."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from building import mpirun
from twins import EVERY_FIELD, inversion, model, remainder_order

import fem_convect as fc

SETTINGS = {"physics.rayleigh": 4e3, "material.viscosity": 1.5}
FIELD = {"initial.temperature": None}


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "shape", "law", "guesses"),
    [
        ("steady", "box", "exponential", SETTINGS),
        ("instantaneous", "ring", "constant", SETTINGS),
        ("instantaneous", "box", "yielding", FIELD),
        ("transient", "ring", "exponential", SETTINGS | FIELD),
    ],
)
def test_the_remainder_falls_at_second_order(tmp_path, kind, shape, law, guesses):
    case = model(kind, shape, law)
    truth = fc.run(case, tmp_path, quiet=True)
    layers = [0.5] if "material.viscosity" in guesses else None
    for name in [*EVERY_FIELD[kind == "instantaneous" and guesses is SETTINGS :], "rms_velocity"]:
        problem = fc.InverseProblem(inversion(case, truth.folder, guesses, [name], layers=layers))
        assert remainder_order(problem) > 1.95, name


@pytest.mark.long
def test_two_ranks_have_the_same_order_and_the_same_answer(tmp_path):
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [*mpirun(2), sys.executable, "-m", "mpi4py", __file__, str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, env=environment)
    assert done.returncode == 0, done.stderr


def on_all_ranks(folder):
    case = model("transient", "ring", settings={"solver.ranks": "all"})
    truth = fc.run(case, folder / "truth", quiet=True).folder
    both = inversion(case, truth, SETTINGS | FIELD, EVERY_FIELD, layers=[0.5], iterations=1)
    assert remainder_order(fc.InverseProblem(both)) > 1.95
    first = fc.run(both, folder / "both", quiet=True).summary["inversion"]["misfit"]
    longer = both.with_settings({"inversion.iterations": 2})
    misfits = fc.run(longer, folder / "both", resume=True, quiet=True).summary["inversion"][
        "misfit"
    ]
    assert misfits[:2] == first
    assert misfits[2] < first[1]
    sought = inversion(case, truth, {"physics.rayleigh": 4e3}, EVERY_FIELD)
    found = fc.run(sought, folder / "one", quiet=True).summary["inversion"]["values"]
    assert found["physics.rayleigh"] == pytest.approx(3e3, rel=1e-3)


if __name__ == "__main__":
    on_all_ranks(Path(sys.argv[1]))
