"""The remainder of the misfit's Taylor series falls as the square, for each unknown and datum."""

import pytest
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
