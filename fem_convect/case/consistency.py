"""Checks that involve more than one setting."""

import math
from dataclasses import replace
from typing import Any

from fem_convect.case import (
    adjoint_coverage,
    brittle,
    compositions,
    elasticity,
    formula,
    free_surface,
    inversion_settings,
    measurements,
    parameters,
    physics_checks,
)
from fem_convect.case.boundary_conditions import divisions
from fem_convect.case.effective_settings import (
    SCALING,
    dimension_of,
    dimensionless,
    is_numeric,
)
from fem_convect.case.files import suggestion
from fem_convect.case.layers import Merged
from fem_convect.case.relevance import lookup, unmet
from fem_convect.case.schema import KEYS, TABLES, Settings, declared
from fem_convect.case.sweeps import points_of, values_of

#: The studies that solve for states, and so need equations that do not change in time.
FOLLOWING = ("branches", "onset", "cycle", "regimes")
# The least and the greatest width of a box, in depths. Beyond them a length has lost its unit.
_WIDTHS = 1e-3, 1e4
# The temperature offset of Busse et al. 1994 is 15 / ln(contrast) − 1/2, which must stay above 0.
_MOST_LOG_CONTRAST = 29
# More snapshots than this would fill a disk, and come of a mistaken interval.
_MOST_SNAPSHOTS = 100_000


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first combination of settings that cannot be run."""
    for part in (
        _domain,
        brittle.check,
        elasticity.check,
        compositions.check,
        free_surface.check,
        physics_checks.check,
        compositions.check_sources,
        _initial,
        _time,
        _study,
        _unknowns,
        adjoint_coverage.check,
        measurements.check,
    ):
        part(settings, merged)


def is_continuable(settings: Settings, key: str) -> bool:
    """Return whether the equations on one mesh depend smoothly on a numeric setting.

    They do not on a parameter within a comparison, which moves a jump past the quadrature points.
    Nor do they on a length of the domain, which would move the ends of parts past the facets.
    """
    if key.startswith(("domain.", "units.depth")) and divisions(settings):
        return False
    if key.startswith((parameters.PREFIX, "viscosity.parameters.")):
        name = key.rpartition(".")[2]
        return not any(formula.compares(text, name) for text in parameters.formulas(settings))
    return _is_physical(key)


def _is_physical(key: str) -> bool:
    own = declared(key).is_continuable
    return TABLES[key.partition(".")[0]].is_continuable if own is None else own


def _domain(settings: Settings, merged: Merged) -> None:
    domain, dimension = settings.domain, dimension_of(settings)
    if domain.shape == "file" and not domain.file:
        raise merged.error("domain.shape", 'is "file", so domain.file must name a mesh.')
    if domain.shape == "shell" and domain.wedge not in (90, 180, 360):
        raise merged.error(
            "domain.wedge", f"is {domain.wedge:g}, but a shell takes 90, 180 or 360."
        )
    if not all(_WIDTHS[0] <= length / domain.size[-1] <= _WIDTHS[1] for length in domain.size):
        raise merged.error("domain.size", "must give widths between 0.001 and 10,000 depths.")
    cells = ("quadrilateral", "triangle") if dimension == 2 else ("hexahedron", "tetrahedron")
    if settings.mesh.cell not in cells:
        raise merged.error("mesh.cell", f"must be {' or '.join(cells)} in {dimension}-D.")
    viscosity = settings.viscosity
    if viscosity.law == "arrhenius":
        if viscosity.reference_temperature < 0:
            raise merged.error("viscosity.reference_temperature", "must not be negative.")
        if (
            not viscosity.temperature_offset
            and abs(math.log(viscosity.temperature_contrast)) > _MOST_LOG_CONTRAST
        ):
            raise merged.error(
                "viscosity.temperature_contrast", "is too large without a temperature_offset."
            )


def _initial(settings: Settings, merged: Merged) -> None:
    initial, domain, dimension = settings.initial, settings.domain, dimension_of(settings)
    is_round = domain.shape in ("annulus", "shell") or domain.gravity == "radial"
    for mode in initial.modes:
        if is_round and dimension == 3:
            if len(mode) != 2 or not abs(mode[1]) <= mode[0] <= 500:
                raise merged.error("initial.modes", "must be pairs [l, m] with |m| ≤ l ≤ 500.")
        elif not 1 <= len(mode) < dimension:
            example = "[[1]]" if dimension == 2 else "[[1, 0], [0, 1]]"
            raise merged.error("initial.modes", f"must look like {example} in this domain.")
        if is_round and initial.amplitude and not _fits(settings, mode):
            raise merged.error(
                "initial.modes",
                f"holds {list(mode)}, which lacks the wedge's mirror symmetry. "
                "Change it, or domain.wedge.",
            )
    if initial.weights is not None and len(initial.weights) != len(initial.modes):
        raise merged.error("initial.weights", f"must hold {len(initial.modes)}: one for each mode.")


def _fits(settings: Settings, mode: tuple[int, ...]) -> bool:
    domain, order = settings.domain, mode[-1]
    if domain.symmetry:
        return mode == (3, 2)
    if domain.hemisphere and sum(mode) % 2:
        return False
    half_waves = order * domain.wedge / 180
    return domain.wedge == 360 or (order >= 0 and abs(half_waves - round(half_waves)) < 1e-6)


def _time(settings: Settings, merged: Merged) -> None:
    time, study = settings.time, settings.study
    if time.step and time.order > 2:
        raise merged.error("time.order", "must be 1 or 2 with a fixed time.step.")
    if settings.solver.method == "paper":
        if time.order > 1:
            raise merged.error("time.order", "must be 1 with the paper's method.")
        if study.kind in FOLLOWING or settings.solver.linear not in ("auto", "mumps"):
            raise merged.error("solver.method", "steps in time with MUMPS, and nothing else.")
    if study.end_time and (study.average_from or 0) >= study.end_time:
        key = max("study.average_from", "study.end_time", key=merged.age)
        raise merged.error(
            key,
            f"leaves no window from study.average_from ({study.average_from:g}) to "
            f"study.end_time ({study.end_time:g}).",
        )
    if (study.end_time or 0) > _MOST_SNAPSHOTS * (time.snapshot_interval or math.inf):
        raise merged.error(
            "time.snapshot_interval", f"would give more than {_MOST_SNAPSHOTS:,} snapshots."
        )


def _study(settings: Settings, merged: Merged) -> None:
    study = settings.study
    if study.kind == "sweep":
        if not study.parameters:
            raise merged.error("study.parameters", "must name at least one setting to sweep.")
        for key, given in study.parameters.items():
            _require_variable(settings, merged, "study.parameters", key)
            is_first_seed = study.ensemble and key == "initial.seed"
            if merged.age(key) > merged.age("study.parameters") and not is_first_seed:
                raise merged.error(key, "would be ignored: study.parameters sweeps over it.")
            try:
                values_of(given)
            except ValueError as error:
                raise merged.error(f"study.parameters.{key}", str(error)) from None
        try:
            points_of(study.parameters)
        except ValueError as error:
            raise merged.error("study.parameters", str(error)) from None
    if study.kind == "regimes":
        if study.second_parameter in (None, study.parameter):
            raise merged.error("study.second_parameter", "must name another numeric setting.")
        _axis(settings, merged, "study.second_")
    if study.kind in FOLLOWING and (study.kind != "cycle" or study.range):
        _axis(settings, merged, "study.")
        own, ends = lookup(settings, study.parameter), study.range
        if study.kind == "cycle" and ends and not min(ends) <= own <= max(ends):
            raise merged.error("study.range", f"must hold the case's own {study.parameter}.")
        origin = study.cycle_from
        if (
            study.range
            and origin is not None
            and not min(study.range) <= origin <= max(study.range)
        ):
            raise merged.error("study.cycle_from", "must lie within study.range.")
    if study.kind == "convergence":
        if settings.domain.shape == "file":
            raise merged.error("study.kind", "cannot refine a mesh file. Sweep over mesh.degree.")
        if study.resolutions and list(study.resolutions) != sorted(set(study.resolutions)):
            raise merged.error("study.resolutions", "must increase.")
    _fixed_scales(settings, merged)


def _fixed_scales(settings: Settings, merged: Merged) -> None:
    """Refuse a study that moves the scale of its own values in SI, since those are converted
    once.
    """

    def ends(changes: dict[str, float]) -> dict[str, tuple[float, float]]:
        values = dimensionless(replace(merged, values=merged.values | changes))
        varied: dict[str, Any] = dict(values.get("study.parameters", {}))
        if settings.study.kind == "regimes":
            for prefix in ("study.", "study.second_"):
                varied[lookup(settings, f"{prefix}parameter")] = values[f"{prefix}range"]
        return {key: (min(v := values_of(given)), max(v)) for key, given in varied.items()}

    if len(settings.study.parameters) < 2 and settings.study.kind != "regimes":
        return
    own = ends({})
    for scale, end in [(key, end) for key in own if key.startswith(SCALING) for end in own[key]]:
        for key, moved in ends({scale: end}).items():
            if not all(map(math.isclose, moved, own[key])):
                raise merged.error(
                    "study.parameters" if settings.study.parameters else "study.second_parameter",
                    f"varies {scale}, which changes the scale of {key}. Give that without a unit, "
                    "or make one study for each value.",
                )


def _axis(settings: Settings, merged: Merged, prefix: str) -> None:
    """Check the parameter of a continuation, and its range."""
    key, ends = lookup(settings, f"{prefix}parameter"), lookup(settings, f"{prefix}range")
    _require_variable(settings, merged, f"{prefix}parameter", key)
    if not _is_physical(key):
        raise merged.error(f"{prefix}parameter", "must be a physical number or a length.")
    if lookup(settings, key) is None and ends:
        raise merged.error(f"{prefix}parameter", f"names {key}, which needs a value.")
    if ends is None and settings.study.kind != "onset":
        raise merged.error(
            f"{prefix}range", f"must give the two ends of the {settings.study.kind}."
        )
    if ends and ends[0] == ends[1]:
        raise merged.error(f"{prefix}range", "must have two different ends.")


def _unknowns(settings: Settings, merged: Merged) -> None:
    inversion_settings.check(settings, merged)
    for key in settings.inversion.unknowns or ():
        if key not in (inversion_settings.FIELD, inversion_settings.PROFILE):
            _require_variable(settings, merged, "inversion.unknowns", key)


def _require_variable(settings: Settings, merged: Merged, owner: str, key: str) -> None:
    if not is_numeric(settings, key):
        own = (parameters.PREFIX + name for name in settings.parameters.named)
        known = [each for each in (*KEYS, "domain.size.0", *own) if is_numeric(settings, each)]
        hint = suggestion(key, known)
        raise merged.error(owner, f"names {key!r}, which is not a numeric setting.{hint}")
    if conditions := unmet(settings, ".".join(key.split(".")[:2])):
        raise merged.error(owner, f"names {key}, which is used only when {conditions[0].text}.")
