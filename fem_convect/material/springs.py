"""From the shear moduli of a case to the `Spring` at a point, in UFL."""

from collections.abc import Callable, Mapping

import ufl
from ufl.core.expr import Expr

from fem_convect.case.brittle import laws_of
from fem_convect.case.elasticity import CREEP_RATE, SLIP
from fem_convect.case.schema import Settings
from fem_convect.forms.elasticity import Spring, components, symmetric
from fem_convect.forms.fields import Unknowns
from fem_convect.forms.material import Material

#: The Constant δ of `forms/elasticity.py`, which is 0 unless a time step is being solved.
STEP = "spring.step"


def amounts(settings: Settings) -> dict[str, float | str]:
    """Return the shear modulus of each rock that has one, by its place among the laws, and δ.

    That of [viscosity] holds for every rock that gives none, whatever its law.
    """
    moduli = (
        table.shear_modulus or settings.viscosity.shear_modulus for _, table in laws_of(settings)
    )
    found: dict[str, float | str] = {f"spring.{i}": each for i, each in enumerate(moduli) if each}
    return found and found | {STEP: 0.0}


def stress_names(dimension: int) -> list[str]:
    """Return the name of the field of each component of the stress."""
    return [f"stress_{'xyz'[i]}{'xyz'[j]}" for i, j in components(dimension)]


def slip_names(dimension: int) -> list[str]:
    """Return the name of the field of each component of the spring's `slip`."""
    return [f"{SLIP}_{axis}" for axis in "xyz"[:dimension]]


def remembered(settings: Settings, dimension: int) -> list[str]:
    """Return the names of the fields of elastic rock. A box has no use for Nitsche's method."""
    slips = slip_names(dimension) if settings.domain.shape != "box" else []
    return [*stress_names(dimension), CREEP_RATE, *slips]


def spring(
    material: Material,
    given: Callable[[str], Expr | None],
    w: Unknowns,
    looked_up: Mapping[str, Expr],
    frozen: Callable[[Expr], Expr],
) -> Spring:
    """Return the spring of a material. Rocks that share a point bear one stress."""
    mixture, step, dimension = material.mixture, given(STEP), len(w.velocity)
    moduli = (given(f"spring.{index}") for index in range(len(mixture.shares)))
    return Spring(
        compliance=mixture.mean([0.0 if each is None else 1 / each for each in moduli]),
        step=step,
        stress=symmetric([w.further[name] for name in stress_names(dimension)], dimension),
        creep_rate=ufl.conditional(ufl.gt(step, 0), looked_up[CREEP_RATE], w.further[CREEP_RATE]),
        slip=ufl.as_vector([w.further.get(name, 0.0) for name in slip_names(dimension)]),
        frozen=frozen,
        leaves_plane=dimension == 2 and material.approximation.is_compressible,
    )
