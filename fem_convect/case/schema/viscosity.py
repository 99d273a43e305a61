"""The settings of the viscosity law."""

from typing import Annotated, Any, Literal

from pydantic import model_validator

from fem_convect.case import relevance
from fem_convect.case.declarations import REQUIRED, Requirement, Table, setting
from fem_convect.case.formula import PLACE
from fem_convect.case.relevance import absent, among, given
from fem_convect.case.state_variables import PRESSURES
from fem_convect.case.values import (
    Amount,
    NonNegative,
    Positive,
    Real,
    Word,
)

#: The variables of every formula for the viscosity law.
OF_LAW = ("temperature", "T", "strain_rate", *PLACE)

_ACTIVATED = among("viscosity.law", "composite", "creep")
_BY_PREFACTORS = among("viscosity.law", "creep")
_DIFFUSION = given("viscosity.diffusion_prefactor")
_DISLOCATION = Requirement(
    ("viscosity.transition_stress", "viscosity.dislocation_prefactor"),
    lambda s: bool(s.viscosity.transition_stress or s.viscosity.dislocation_prefactor),
    "viscosity.transition_stress or dislocation_prefactor is set",
)
#: Whether [viscosity] has Drucker and Prager's yield stress.
BRITTLE = given("viscosity.cohesion")
ANY_BRITTLE = Requirement(
    (*BRITTLE.deciders, "composition"),
    lambda s: any(law.cohesion is not None for law in (s.viscosity, *s.composition.laws.values())),
    "a law has a cohesion",
)
_BOUNDED = Requirement(
    (*_ACTIVATED.deciders, *BRITTLE.deciders),
    lambda s: _ACTIVATED.holds(s) or BRITTLE.holds(s),
    f"{_ACTIVATED.text}, or {BRITTLE.text}",
)
_SHARP = Requirement(
    _BOUNDED.deciders,
    lambda s: _BY_PREFACTORS.holds(s) or BRITTLE.holds(s),
    f"{_BY_PREFACTORS.text}, or {BRITTLE.text}",
)
_MIXED = Requirement(
    ("composition",),
    lambda s: bool(s.composition.carried or s.composition.laws),
    "a composition is on particles, or has its own law",
)
# The bounds that a law has unless it is given others.
_USUAL_BOUNDS = {
    "composite": {"min_viscosity": 0.0, "max_viscosity": 1e6},
    "creep": {"max_viscosity": 1e6},
}


def _law_variables(settings: Any) -> tuple[str, ...]:
    laws = settings.viscosity, *settings.composition.laws.values()
    parameters = (name for law in laws for name in law.parameters)
    return (*OF_LAW, *PRESSURES, *parameters, *settings.composition.named)


class Weakening(Table):
    """How [brittle rock](brittle.md#weakening-and-healing) weakens with its plastic strain."""

    strain: tuple[NonNegative, NonNegative] = setting(
        REQUIRED, "the plastic strains at which weakening begins and is complete"
    )
    cohesion: NonNegative = setting(1.0, "the part of the cohesion that is then left")
    friction: NonNegative = setting(1.0, "the part of the friction angle that is then left", le=1)
    healing_time: Positive | None = setting(
        None, "the plastic strain fades by a factor of e in this time", quantity="time"
    )

    @model_validator(mode="after")
    def _rises(self) -> "Weakening":
        if self.strain[0] >= self.strain[1]:
            raise ValueError("its second strain must be above its first")
        return self


class Viscosity(Table):
    """The viscosity law."""

    is_continuable = True
    law: Annotated[
        Literal[
            "constant",
            "exponential",
            "viscoplastic",
            "arrhenius",
            "composite",
            "creep",
            "formula",
            "custom",
        ],
        Word,
    ] = setting("constant", "`custom` is a Python function given to `Case.with_viscosity`")
    temperature_contrast: Positive = setting(
        1.0, "viscosity at T = 0 over that at T = 1", when=(relevance.CREEP,)
    )
    depth_contrast: Positive = setting(
        1.0, "viscosity at the bottom over that at the top", when=(relevance.CREEP,)
    )
    reference_temperature: Real = setting(
        0.0,
        "where the linear viscosity is 1, at the top; 1 by default in the composite law",
        quantity="temperature",
        when=(among("viscosity.law", "exponential", "viscoplastic", "arrhenius", "composite"),),
    )
    temperature_offset: Positive | None = setting(
        None,
        "absolute surface temperature over ΔT; without it, that of Busse et al.",
        quantity="surface",
        when=(among("viscosity.law", "arrhenius"),),
    )
    yield_stress: Positive | None = setting(
        None,
        "σ_Y, in units of η₀ κ / D²; 1 by default in the viscoplastic law",
        quantity="stress",
        when=(relevance.PLASTIC, absent("units.yield_stress")),
    )
    plastic_floor: NonNegative = setting(
        1e-3,
        "η*, the plastic viscosity at high strain rate",
        quantity="viscosity",
        when=(among("viscosity.law", "viscoplastic"),),
    )
    activation_energy: NonNegative = setting(
        0.0, "of diffusion creep, E / (R ΔT)", quantity="energy", when=(_ACTIVATED,)
    )
    activation_volume: NonNegative = setting(
        0.0, "of diffusion creep, V ρ g D / (R ΔT)", quantity="volume", when=(_ACTIVATED,)
    )
    reference_depth: NonNegative = setting(
        0.0,
        "goes with `reference_temperature`",
        le=1,
        quantity="length",
        when=(relevance.COMPOSITE,),
    )
    diffusion_viscosity: Positive = setting(
        1.0,
        "that of diffusion creep at the reference",
        quantity="viscosity",
        when=(relevance.COMPOSITE,),
    )
    transition_stress: Positive | None = setting(
        None,
        "the stress at which dislocation creep has a viscosity of 1, at the reference",
        quantity="stress",
        when=(relevance.COMPOSITE,),
    )
    stress_exponent: Positive = setting(
        3.5,
        "n, of dislocation creep",
        ge=1,
        le=20,
        when=(_ACTIVATED, _DISLOCATION),
    )
    dislocation_energy: NonNegative | None = setting(
        None,
        "`activation_energy` by default",
        quantity="energy",
        when=(_ACTIVATED, _DISLOCATION),
    )
    dislocation_volume: NonNegative | None = setting(
        None,
        "`activation_volume` by default",
        quantity="volume",
        when=(_ACTIVATED, _DISLOCATION),
    )
    yield_gradient: NonNegative = setting(
        0.0,
        "the rise of the yield stress across the layer",
        quantity="gradient",
        when=(relevance.COMPOSITE, relevance.YIELDS),
    )
    diffusion_prefactor: Positive | None = setting(
        None, "A of diffusion creep, always in SI: mᵐ / (Pa s)", when=(_BY_PREFACTORS,)
    )
    grain_size: Positive | None = setting(
        None, "d, in m", si_units=("m", "mm"), when=(_BY_PREFACTORS, _DIFFUSION)
    )
    grain_size_exponent: NonNegative = setting(
        3.0, "m: diffusion creep goes as d⁻ᵐ", le=10, when=(_BY_PREFACTORS, _DIFFUSION)
    )
    dislocation_prefactor: Positive | None = setting(
        None, "A of dislocation creep, always in SI: 1 / (Paⁿ s)", when=(_BY_PREFACTORS,)
    )
    creep_pressure: Annotated[Literal["lithostatic", "whole"], Word] = setting(
        "lithostatic", "the pressure that an activation volume feels", when=(_BY_PREFACTORS,)
    )
    cohesion: NonNegative | None = setting(
        None,
        "C; with it the rock is [brittle](brittle.md), and yields at C cos φ + p sin φ",
        quantity="stress",
    )
    friction_angle: NonNegative = setting(0.0, "φ, in degrees", lt=90, when=(BRITTLE,))
    yield_pressure: Annotated[Literal["whole", "lithostatic"], Word] = setting(
        "whole", "the pressure that friction feels", when=(BRITTLE,)
    )
    yield_cone: Annotated[Literal["plane-strain", "triaxial"], Word] = setting(
        "plane-strain",
        "`triaxial` multiplies the yield stress by 2√3 / (3 + sin φ), as ASPECT does in 3-D",
        when=(BRITTLE,),
    )
    max_yield_stress: Positive | None = setting(
        None, "a cap on that yield stress", quantity="stress", when=(BRITTLE,)
    )
    yielding: Annotated[Literal["sharp", "smooth"], Word] = setting(
        "sharp", "`smooth` adds the fluidities of creep and of yielding", when=(BRITTLE,)
    )
    damper: NonNegative = setting(
        0.0,
        "a viscosity in parallel with the yielding, which gives a shear band its width",
        quantity="viscosity",
        when=(BRITTLE,),
    )
    weakening: Weakening | None = setting(None, "by plastic strain", when=(BRITTLE,))
    min_viscosity: NonNegative | None = setting(
        None,
        "a bound, which is smooth in the composite law, and otherwise sharp",
        quantity="viscosity",
        when=(_BOUNDED,),
    )
    max_viscosity: Positive | None = setting(
        None,
        "likewise; 1e6 by default in the composite and creep laws",
        quantity="viscosity",
        when=(_BOUNDED,),
    )
    min_strain_rate: Positive | None = setting(
        None,
        "the least second invariant that the creep law and brittle yielding are given",
        quantity="rate",
        when=(_SHARP,),
    )
    shear_modulus: Amount | None = setting(
        None,
        "G, which makes the rock [elastic](elasticity.md), with any law",
        quantity="stress",
        variables=PLACE,
    )
    averaging: Annotated[Literal["harmonic", "geometric", "arithmetic", "maximum"], Word] = setting(
        "harmonic",
        "the [mean of the compositions](rock-types.md#averaging) that share a cell",
        when=(_MIXED,),
        is_tacit=True,
    )
    formula: Amount | None = setting(
        None,
        "of `temperature` or `T`, `pressure`, `strain_rate` and the place; it sets `law`",
        quantity="viscosity",
        variables=_law_variables,
        when=(among("viscosity.law", "formula"),),
    )
    parameters: dict[str, Real] = setting(
        {},
        "named numbers of the formula or the custom law",
        when=(among("viscosity.law", "formula", "custom"),),
    )

    @model_validator(mode="before")
    @classmethod
    def _with_bounds(cls, given: Any) -> Any:
        """Fill in the bounds of a law that needs them."""
        if not isinstance(given, dict):
            return given
        usual = _USUAL_BOUNDS.get(str(given.get("law")).strip().lower(), {})
        return given | {name: value for name, value in usual.items() if given.get(name) is None}
