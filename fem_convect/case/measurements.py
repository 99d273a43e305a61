"""Checks of the user's probes, means, fields and tracers, and the units of what they measure."""

import math
import re
from collections.abc import Iterator, Mapping

from fem_convect.case import data_settings, formula, state_variables
from fem_convect.case import standard_diagnostics as table
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.files import suggestion
from fem_convect.case.layers import Merged
from fem_convect.case.positions import point_of, point_of_probe
from fem_convect.case.quantities import QUANTITIES, VARIABLES, Converter
from fem_convect.case.schema import Settings
from fem_convect.case.schema.diagnostics import PROBE_WORDS
from fem_convect.case.standard_diagnostics import Unit
from fem_convect.case.units import scales_of
from fem_convect.case.variables import Variables

#: The quantity of each kind of probe that is no variable.
_OF_PROBES = {
    "mean-temperature": "temperature",
    "gradient-integral": "perturbation",
    "vertical-velocity": "speed",
    "vorticity": "frequency",
    "heat-flux": "flux",
    "topography": "metres",
    "geoid": "metres",
}
#: The unit of each quantity.
_OF_QUANTITIES = {
    "metres": Unit("m", lambda scales: 1.0),  # in which such probes are measured from the start
    "perturbation": Unit("K", lambda scales: scales.temperature),
    "frequency": table.RATE,
    "flux": table.FLUX,
    "temperature": table.TEMPERATURE,
    "speed": table.SPEED,
    "time": table.TIME,
    "viscosity": table.VISCOSITY,
    "length": Unit("km", lambda scales: scales.depth / 1e3),
    "stress": Unit("MPa", lambda scales: scales.stress / 1e6 if scales.has_stress else math.nan),
    "rate": Unit("per_s", QUANTITIES["rate"].scale),
    "density": Unit("kg_per_m3", QUANTITIES["density"].scale),
    "expansivity": Unit("per_K", QUANTITIES["expansivity"].scale),
    "heat_capacity": Unit("J_per_kg_per_K", lambda scales: scales.heat_capacity),
    "conductivity": Unit("W_per_m_per_K", QUANTITIES["conductivity"].scale),
}
#: Every unit that a probe or a mean may have.
UNITS = tuple(_OF_QUANTITIES.values())
PURE = Unit("", lambda scales: 1.0)
# A setting whose formula has no scale of its own, by which the names in SI are spelt out.
_UNSCALED = "composition.any.initial"


def quantity_of(text: str) -> str | None:
    """Return what a probe's word or a formula measures, if it is one variable or its magnitude."""
    return _OF_PROBES.get(text.strip()) or VARIABLES.get(_unsigned(text))


def _unsigned(text: str) -> str:
    return found[1] if (found := re.fullmatch(r"\s*abs\(\s*(\w+)\s*\)\s*", text)) else text.strip()


def unit_of(settings: Settings, name: str) -> Unit | None:
    """Return the unit of a probe or a mean. A composition and a comparison are pure numbers."""
    own = settings.diagnostics
    text = str(own.probes[name].quantity if name in own.probes else own.means[name].of).strip()
    if _unsigned(text) in settings.composition.named or re.fullmatch(r"[^<>()]+[<>][^()]+", text):
        return PURE
    return _OF_QUANTITIES.get(quantity_of(text) or "")


def dimensionless(settings: Settings, given: float | str) -> str:
    """Return a formula with its names in SI, such as `T_si` and `km`, spelt out in numbers.

    The settings keep it as it was written, since it names a column or decides a unit.
    """
    return data_settings.in_formula(
        settings, str(Converter(lambda: settings)(_UNSCALED, str(given)))
    )


def dimensionless_formulas(settings: Settings) -> list[tuple[str, str]]:
    """Return the formulas of the probes, means and tracers, each after its key."""
    return [(key, dimensionless(settings, given)) for key, given in _formulas(settings)]


def without_values(settings: Settings, found: Mapping[str, float | None]) -> Iterator[str]:
    """Yield a warning for each mean or probe among a result's diagnostics that has no value."""
    own = settings.diagnostics
    for name in (*own.means, *own.probes):
        if name in found and ((value := found[name]) is None or not math.isfinite(value)):
            cause = "its region is empty, or " * (name in own.means)
            yield f"{name} has no value: {cause}its formula is not finite there."


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first thing that is wrong."""
    for key, given in _formulas(settings):
        try:
            _check_formula(settings, given)
        except ValueError as error:
            raise merged.error(key, str(error)) from None
    for part in (_probes, _fields, _tracers):
        part(settings, merged)


def _formulas(settings: Settings) -> Iterator[tuple[str, float | str]]:
    for name, probe in settings.diagnostics.probes.items():
        if probe.quantity not in PROBE_WORDS:
            yield f"diagnostics.probes.{name}.quantity", probe.quantity
    for name, mean in settings.diagnostics.means.items():
        yield from ((f"diagnostics.means.{name}.{key}", dict(mean)[key]) for key in ("of", "where"))
    if statistics := settings.diagnostics.statistics:
        yield from (("diagnostics.statistics", given) for given in statistics.formulas)
    yield from (("tracers.record", given) for given in settings.tracers.record or ())


def _variables(settings: Settings) -> list[str]:
    absent = state_variables.PLANE if dimension_of(settings) == 3 else state_variables.SOLID
    return [name for name in state_variables.of_state(settings) if name not in absent]


def _check_formula(settings: Settings, given: float | str) -> None:
    text = dimensionless(settings, given)
    try:
        formula.evaluate(text, dict.fromkeys(_variables(settings), 0.5))
        formula.check_limits(text, {})
    except ValueError as error:
        word = re.fullmatch(r"[a-z]+(-[a-z]+)*", text) and suggestion(text, PROBE_WORDS)
        problem = f"is {text!r}.{word}" if word and "Did you" not in str(error) else ""
        raise ValueError(problem or f"cannot be read: {error}") from None
    if scales_of(settings):
        variables = Variables(settings, Converter(lambda: settings), {})
        if problem := variables.misread(text, "", None):
            raise ValueError(problem)


def _probes(settings: Settings, merged: Merged) -> None:
    for name, ratio in settings.diagnostics.ratios.items():
        if not set(ratio.between) <= set(settings.diagnostics.probes):
            raise merged.error(f"diagnostics.ratios.{name}", "must be between two probes.")
    for name, mean in settings.diagnostics.means.items():
        for index, at in enumerate(mean.at or ()):
            try:
                point_of(settings, at)
            except ValueError as error:
                raise merged.error(f"diagnostics.means.{name}.at.{index}", str(error)) from None
    for name, probe in settings.diagnostics.probes.items():
        key, is_box = f"diagnostics.probes.{name}", settings.domain.shape == "box"
        if probe.quantity == "gradient-integral" and not (is_box and dimension_of(settings) == 3):
            raise merged.error(key, "integrates along y, which needs a 3-D box.")
        try:
            point_of_probe(settings, probe)
        except ValueError as error:
            raise merged.error(key, str(error)) from None
        has_scales = settings.units.depth and settings.physics.rayleigh
        if probe.quantity in ("topography", "geoid") and not has_scales:
            raise merged.error(key, "needs [units] and a Rayleigh number above 0.")


def _fields(settings: Settings, merged: Merged) -> None:
    known = [*_variables(settings), *data_settings.readers(settings)]
    for name in settings.diagnostics.fields or ():
        if name not in known:
            hint = suggestion(name, known) or f" There are {', '.join(known)}."
            raise merged.error("diagnostics.fields", f"has {name!r}, which is no variable.{hint}")


def _tracers(settings: Settings, merged: Merged) -> None:
    tracers, study = settings.tracers, settings.study
    if not (given := [f"tracers.{key}" for key, value in tracers if value is not None]):
        return
    if not tracers.are_given:
        raise merged.error(given[0], "would be ignored without tracers.points or tracers.count.")
    if tracers.points and tracers.count:
        raise merged.error("tracers.count", 'is given with tracers.points. Set one to "none".')
    kind = study.each if study.kind in ("sweep", "convergence") else study.kind
    if not (study.end_time or kind == "steady"):
        raise merged.error(
            given[0],
            "needs study.end_time, for the paths from time 0, or a steady study, for those in the "
            "steady state. Any other jumps from state to state, and so takes no true path.",
        )
    for number, at in enumerate(tracers.points or ()):
        try:
            point_of(settings, at)
        except ValueError as error:
            raise merged.error(f"tracers.points.{number}", str(error)) from None
