"""The requirements that a setting declares in the schema as `when`, for it to have an effect.

A setting with no effect is an error, unless it was inherited from beneath the choice that made it
idle: `case4 --set viscosity.law=constant` simply drops case 4's yield stress.
"""

from typing import Any

from fem_convect.case.declarations import Requirement, declaration_of
from fem_convect.case.state_variables import has_equation_of_state


def unmet(settings: Any, key: str) -> list[Requirement]:
    """Return the requirements for `key` to have an effect that these settings fail."""
    table, _, name = key.partition(".")
    field = type(getattr(settings, table)).model_fields.get(name)
    return [each for each in declaration_of(field).when if not each.holds(settings)]


def lookup(settings: Any, key: str) -> Any:
    """Return the value of a dotted key, which may go on into a list or table."""
    value: Any = settings
    if "." not in key:
        raise KeyError(key)
    while key:
        if isinstance(value, dict) and key in value:  # whose own keys may have dots
            return value[key]
        name, _, key = key.partition(".")
        value = value[int(name)] if isinstance(value, tuple) else dict(value)[name]
    return value


def among(key: str, *choices: str) -> Requirement:
    """Require that a setting is one of these words."""
    text = f"{key} is {' or '.join(choices)}"
    return Requirement((key,), lambda settings: lookup(settings, key) in choices, text)


def given(key: str) -> Requirement:
    """Require that a setting is given."""
    return Requirement((key,), lambda settings: lookup(settings, key) is not None, f"{key} is set")


def absent(key: str) -> Requirement:
    """Require that a setting is not given."""
    return Requirement((key,), lambda settings: lookup(settings, key) is None, f"{key} is not set")


_HEATING_TERMS = ("shear", "adiabatic", "latent")


def heating_terms(settings: Any) -> tuple[str, ...]:
    """Return which of shear, adiabatic and latent heating are on, by switch or by approximation."""
    physics = settings.physics
    switches = {name: getattr(physics, f"{name}_heating") for name in _HEATING_TERMS}
    usual = physics.approximation != "boussinesq"
    return tuple(name for name, is_on in switches.items() if (usual if is_on is None else is_on))


#: The studies whose runs are of the kind `study.each`.
OF_MANY_RUNS = ("sweep", "convergence", "inversion")


def _is_transient(settings: Any) -> bool:
    study = settings.study
    many = study.kind in OF_MANY_RUNS
    return bool(study.kind == "transient" or (many and study.each == "transient"))


def is_instantaneous(settings: Any) -> bool:
    """Return whether each run of the study only solves for the flow at time 0."""
    study = settings.study
    return "instantaneous" in (study.kind, study.kind in OF_MANY_RUNS and study.each)


def has_composite_law(settings: Any) -> bool:
    """Return whether the background or a composition has the composite law."""
    laws = settings.viscosity, *settings.composition.laws.values()
    return any(each.law == "composite" for each in laws)


TRANSIENT = Requirement(("study.kind", "study.each"), _is_transient, "the study is transient")
CREEP = among("viscosity.law", "exponential", "viscoplastic", "arrhenius")
PLASTIC = among("viscosity.law", "viscoplastic", "composite")
COMPOSITE = among("viscosity.law", "composite")
YIELDS = Requirement(
    ("viscosity.yield_stress", "units.yield_stress"),
    lambda s: bool(s.viscosity.yield_stress or s.units.yield_stress),
    "there is a yield stress",
)
ADIABATIC = Requirement(
    ("physics.approximation", *(f"physics.{name}_heating" for name in _HEATING_TERMS)),
    lambda s: s.physics.approximation != "boussinesq" or bool(heating_terms(s)),
    "physics.approximation is not boussinesq, or shear, adiabatic or latent heating is on",
)
COMPRESSIBLE = among("physics.approximation", "truncated-anelastic", "anelastic")
EQUATION_OF_STATE = Requirement(
    ("material.density", "material.table"),
    has_equation_of_state,
    "the density depends on the state",
)
HAS_DENSITY = Requirement(
    COMPRESSIBLE.deciders,
    lambda s: COMPRESSIBLE.holds(s) or has_equation_of_state(s),
    f"{COMPRESSIBLE.text}, or it depends on temperature, pressure or a composition",
)
ABSOLUTE = Requirement(
    (*ADIABATIC.deciders, "viscosity.law", "composition"),
    lambda s: ADIABATIC.holds(s) or has_composite_law(s) or s.units.depth is not None,
    "the approximation is not boussinesq, the law is composite, or there are units",
)
BOX = among("domain.shape", "box")
FILE = among("domain.shape", "file")
ROUND = among("domain.shape", "annulus", "shell", "chunk")
BUILT = among("domain.shape", "box", "annulus", "shell", "chunk")
SIDES = Requirement(
    ("domain.shape", "domain.wedge"),
    lambda s: s.domain.shape in ("box", "chunk", "file") or s.domain.is_wedge,
    "the domain has sides",
)
DEEP = Requirement(
    ("domain.size", "domain.latitudes"), lambda s: len(s.domain.widths) == 2, "the domain is 3-D"
)
FOLLOWED = among("study.kind", "branches", "onset", "cycle", "regimes")
ALONG_A_RANGE = Requirement(
    ("study.kind", "study.range"),
    lambda s: s.study.kind != "cycle" or s.study.range is not None,
    "a cycle has a study.range",
)
FREE_SURFACE = Requirement(
    ("boundaries.top",),
    lambda s: s.boundaries.top == "free-surface" or hasattr(s.boundaries.top, "surface"),
    "boundaries.top is a free surface",
)
PARTICLES = Requirement(
    ("composition",), lambda s: bool(s.composition.carried), "particles are in use"
)
