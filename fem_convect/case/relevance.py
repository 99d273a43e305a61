"""Which settings have an effect, given the others.

A setting with no effect is an error, unless it was inherited from beneath the choice that made it
idle: `case4 --set viscosity.law=constant` simply drops case 4's yield stress.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from fem_convect.case.schema import Settings


class Condition(NamedTuple):
    """The keys that decide, a test of the settings, and that test in words."""

    deciders: tuple[str, ...]
    holds: Callable[[Settings], bool]
    text: str


def lookup(settings: Settings, key: str) -> Any:
    """The value of a dotted key, which may go on into a list or table."""
    value: Any = settings
    if "." not in key:
        raise KeyError(key)
    while key:
        if isinstance(value, dict) and key in value:  # whose own keys may have dots
            return value[key]
        name, _, key = key.partition(".")
        value = value[int(name)] if isinstance(value, tuple) else dict(value)[name]
    return value


def _among(key: str, *choices: str) -> Condition:
    text = f"{key} is {' or '.join(choices)}"
    return Condition((key,), lambda settings: lookup(settings, key) in choices, text)


def _given(key: str) -> Condition:
    return Condition((key,), lambda settings: lookup(settings, key) is not None, f"{key} is set")


def _absent(key: str) -> Condition:
    return Condition((key,), lambda settings: lookup(settings, key) is None, f"{key} is not set")


def _is_transient(settings: Settings) -> bool:
    study = settings.study
    many = study.kind in ("sweep", "convergence")
    return study.kind == "transient" or (many and study.each == "transient")


_TRANSIENT = Condition(("study.kind", "study.each"), _is_transient, "the study is transient")
_CREEP = _among("viscosity.law", "exponential", "viscoplastic", "arrhenius")
_PLASTIC = _among("viscosity.law", "viscoplastic", "composite")
_COMPOSITE = _among("viscosity.law", "composite")
_DISLOCATION = _given("viscosity.transition_stress")
_YIELDS = Condition(
    ("viscosity.yield_stress", "units.yield_stress"),
    lambda s: bool(s.viscosity.yield_stress or s.units.yield_stress),
    "there is a yield stress",
)
_ADIABATIC = _among("physics.approximation", "extended", "truncated-anelastic", "anelastic")
_COMPRESSIBLE = _among("physics.approximation", "truncated-anelastic", "anelastic")
_ABSOLUTE = Condition(
    ("physics.approximation", "viscosity.law"),
    lambda s: _ADIABATIC.holds(s) or _COMPOSITE.holds(s) or s.units.depth is not None,
    "the approximation is not boussinesq, the law is composite, or there are units",
)
_BOX = _among("domain.shape", "box")
_FILE = _among("domain.shape", "file")
_ROUND = _among("domain.shape", "annulus", "shell")
_BUILT = _among("domain.shape", "box", "annulus", "shell")
_SIDES = Condition(
    ("domain.shape", "domain.wedge"),
    lambda s: s.domain.shape in ("box", "file") or s.domain.is_wedge,
    "the domain has sides",
)
_DEEP = Condition(("domain.size",), lambda s: len(s.domain.size) == 3, "the box is 3-D")
_FOLLOWED = _among("study.kind", "branches", "onset", "cycle", "regimes")
_ALONG_A_RANGE = Condition(
    ("study.kind", "study.range"),
    lambda s: s.study.kind != "cycle" or s.study.range is not None,
    "a cycle has a study.range",
)
_OPEN_ENDED = [_among("study.kind", "steady", "transient", "sweep"), _absent("study.end_time")]
_BOUNDARIES = {
    "sides": [_SIDES],
    "left": [_BOX],
    "right": [_BOX],
    "front": [_BOX, _DEEP],
    "back": [_BOX, _DEEP],
}

CONDITIONS: dict[str, list[Condition]] = {
    "domain.size": [_BOX],
    "domain.radius_ratio": [_ROUND],
    "domain.wedge": [_ROUND, _absent("domain.symmetry")],
    "domain.symmetry": [_among("domain.shape", "shell")],
    "domain.hemisphere": [_among("domain.shape", "shell"), _absent("domain.symmetry")],
    **{f"domain.{key}": [_FILE] for key in ("file", "gravity", "top", "bottom")},
    "physics.rayleigh": [_absent("units.viscosity")],
    "physics.internal_heating": [_absent("units.internal_heating")],
    "physics.heating_shares": [_given("physics.half_life")],
    "physics.dissipation_number": [_ADIABATIC],
    "physics.surface_temperature": [_ABSOLUTE],
    "physics.local_density": [_COMPRESSIBLE],
    "physics.rayleigh_length": [_BOX, _absent("units.depth")],
    "viscosity.temperature_contrast": [_CREEP],
    "viscosity.depth_contrast": [_CREEP],
    "viscosity.reference_temperature": [
        _among("viscosity.law", "exponential", "viscoplastic", "arrhenius", "composite")
    ],
    "viscosity.temperature_offset": [_among("viscosity.law", "arrhenius")],
    "viscosity.yield_stress": [_PLASTIC, _absent("units.yield_stress")],
    "viscosity.plastic_floor": [_among("viscosity.law", "viscoplastic")],
    **{f"viscosity.activation_{key}": [_COMPOSITE] for key in ("energy", "volume")},
    **{f"viscosity.{key}_viscosity": [_COMPOSITE] for key in ("diffusion", "min", "max")},
    **{f"viscosity.{key}": [_COMPOSITE] for key in ("reference_depth", "transition_stress")},
    **{f"viscosity.dislocation_{key}": [_COMPOSITE, _DISLOCATION] for key in ("energy", "volume")},
    "viscosity.stress_exponent": [_COMPOSITE, _DISLOCATION],
    "viscosity.yield_gradient": [_COMPOSITE, _YIELDS],
    "viscosity.formula": [_among("viscosity.law", "formula")],
    "viscosity.parameters": [_among("viscosity.law", "formula", "custom")],
    "material.density": [_COMPRESSIBLE],
    **{
        f"{table}.{boundary}": conditions
        for table in ("boundaries", "heat")
        for boundary, conditions in _BOUNDARIES.items()
    },
    "initial.start": [_absent("initial.temperature"), _absent("initial.interior_temperature")],
    "initial.temperature": [_absent("initial.start"), _absent("initial.interior_temperature")],
    "initial.interior_temperature": [_absent("initial.start"), _absent("initial.temperature")],
    "initial.boundary_layer": [_given("initial.interior_temperature")],
    **{f"mesh.{key}": [_BUILT] for key in ("cell", "grading", "cell_aspect", "coarsest")},
    "mesh.particles": [
        Condition(("composition",), lambda s: bool(s.composition.carried), "particles are in use")
    ],
    "mesh.points": [_among("solver.method", "voronoi")],
    "mesh.adapt": [_BUILT, _absent("mesh.resolution")],
    "mesh.resolution": [
        _BUILT,
        _among(
            "study.kind", "steady", "transient", "sweep", "branches", "onset", "cycle", "regimes"
        ),
    ],
    "time.tolerance": [_absent("time.step")],
    "time.loosen": [_absent("time.step")],
    "time.scheme": [_among("solver.method", "coupled")],
    "time.courant": [_absent("time.step")],
    "study.each": [_among("study.kind", "sweep", "convergence")],
    "study.end_time": [_TRANSIENT],
    "study.average_from": [_TRANSIENT, _given("study.end_time")],
    "study.coarse_start": [_absent("study.end_time")],
    "study.parameters": [_among("study.kind", "sweep")],
    "study.start": [_among("study.kind", "sweep")],
    "study.range": [_FOLLOWED],
    **{f"study.{key}": [_FOLLOWED, _ALONG_A_RANGE] for key in ("parameter", "state")},
    **{f"study.second_{key}": [_among("study.kind", "regimes")] for key in ("parameter", "range")},
    "study.switch": [_among("study.kind", "branches")],
    "study.other_states": [_among("study.kind", "steady", "transient"), _absent("study.end_time")],
    "study.sensitivities": _OPEN_ENDED,
    "study.cycle_from": [_among("study.kind", "branches")],
    "study.cycle_step": [_among("study.kind", "branches"), _given("study.cycle_from")],
    "study.resolutions": [_among("study.kind", "convergence")],
    "units.heat_capacity": [_given("units.depth")],
    "units.yield_stress": [_PLASTIC],
    "diagnostics.probes": [_BOX],
    "diagnostics.ratios": [_BOX, _given("study.end_time")],
}


def unmet(settings: Settings, key: str) -> list[Condition]:
    """The conditions for `key` to have an effect that these settings fail."""
    return [condition for condition in CONDITIONS.get(key, ()) if not condition.holds(settings)]
