"""From merged layers to settings that are complete and valid one by one."""

import functools
from typing import Any

from pydantic import ValidationError

from fem_convect.case import (
    brittle,
    data_settings,
    ensembles,
    inversion_settings,
    local_density,
    own_laws,
    parameters,
)
from fem_convect.case.boundary_conditions import periodic_axes
from fem_convect.case.files import suggestion
from fem_convect.case.layers import Merged
from fem_convect.case.quantities import Converter, kind_of, parted, units_of
from fem_convect.case.relevance import lookup, unmet
from fem_convect.case.schema import TABLES, Settings
from fem_convect.case.units import SCALE_KEYS, derived_settings
from fem_convect.case.values import BRANCH, PERIODIC
from fem_convect.errors import CaseError

#: How the keys begin whose numbers decide what a value in SI comes to.
SCALING = ("units.", "physics.rayleigh", "physics.surface_temperature", "domain.radius_ratio")
# The settings that others are converted by, which must therefore be converted first.
_FIRST = (
    *("domain.wedge", "domain.longitudes", "domain.latitudes"),
    *(*SCALE_KEYS, "units.heat_capacity", "units.viscosity", "physics.surface_temperature"),
)


def resolve(merged: Merged, is_as_run: bool = False) -> Settings:
    """Drop what is idle and inherited, then fill in the defaults and what SI units imply.

    A record that `is_as_run` keeps its own word on which settings rest on the local density.
    """
    if (
        merged.age("viscosity.formula") > merged.age("viscosity.law")
        and "viscosity.formula" in merged.values
    ):
        merged.values["viscosity.law"] = "formula"
        merged.origin["viscosity.law"] = merged.age("viscosity.formula")
    data_settings.read(merged, _validate, is_as_run)
    while True:
        implied = {"study.each": "transient"} if "study.end_time" in merged.values else {}
        implied |= inversion_settings.implied(merged)
        values = dimensionless(merged)
        settings = _validate(merged, own_laws.completed(implied | values))
        if not _drop_idle(merged, settings):
            break
    if settings.domain.file and "boundaries.sides" not in merged.values:
        from fem_convect.case.meshfile import is_periodic

        if is_periodic(settings.domain):  # as if the case had said so where it names the file
            merged.values["boundaries.sides"] = PERIODIC
            merged.origin["boundaries.sides"] = merged.age("domain.file")
            return resolve(merged, is_as_run)
    given = [key for key in merged.values if key.startswith("units.")]
    if missing := [key for key in SCALE_KEYS if given and key not in given]:
        hint = " A model with no drop of temperature may give it as 0." * ("drop" in str(missing))
        raise merged.error(given[0], f"needs the other scales too: {', '.join(missing)}.{hint}")
    values = implied | _defaults(settings) | _freedoms(merged) | values
    values |= ensembles.as_sweep(merged, settings)
    if not is_as_run:
        values[local_density.KEY] = local_density.keys_of(merged, settings) or None
    _check_depth(merged, settings)
    values |= derived_settings(settings)
    if settings.composition.laws:
        values = own_laws.settled(values, functools.partial(_validate, merged), merged)
    return _validate(merged, brittle.with_plastic_strain(values))


def _check_depth(merged: Merged, settings: Settings) -> None:
    """Refuse sizes in SI that disagree with the scale, since only the ratios of a box's sizes
    count.
    """
    has_units = any(parted("domain.size", each)[1] for each in merged.values.get("domain.size", ()))
    if has_units and abs((depth := settings.domain.size[-1]) - 1) > 1e-9:
        raise merged.error(
            "domain.size",
            f"ends with a depth of {depth:.6g} times units.depth, but the two must be equal.",
        )


def dimensionless(merged: Merged) -> dict[str, Any]:
    """Return the merged values, with those that were written with a unit turned into numbers."""
    values, done = dict(merged.values), set[str]()

    @functools.cache
    def scaling() -> Settings:
        keys = [key for key in values if key.startswith(("domain.", "physics.rayleigh"))]
        return _validate(merged, {key: values[key] for key in {*keys, *done} - {"domain.size"}})

    convert, numbers, defined = (
        Converter(scaling, merged.values),
        {},
        parameters.definitions(merged),
    )
    if given := parameters.values_of(merged):
        parameters.check_names(merged)
        values |= given
        numbers = _validate(merged, given).parameters.named
    for key in sorted(values, key=lambda key: (*_FIRST, key).index(key)):
        try:
            if key == "study.parameters" and isinstance(values[key], dict):
                values[key] = {
                    name: convert.swept(name, each) for name, each in values[key].items()
                }
            elif key in ("study.range", "study.cycle_from"):
                values[key] = convert.swept(str(values.get("study.parameter")), values[key])
            elif key == "study.cycle_step":
                step = convert.swept(str(values.get("study.parameter")), {"step": values[key]})
                values[key] = step["step"]
            elif key == "study.second_range":
                values[key] = convert.swept(str(values.get("study.second_parameter")), values[key])
            else:
                values[key] = convert(key, values[key])
                if numbers:
                    values[key] = parameters.filled(key, values[key], numbers, defined)
        except CaseError:
            raise
        except ValueError as error:
            raise merged.error(key, str(error)) from None
        if key in _FIRST:
            done.add(key)
            scaling.cache_clear()
    return data_settings.filled(merged, values, _validate)


def _freedoms(merged: Merged) -> dict[str, Any]:
    """Return what a run may adapt, which is nothing that the user has chosen."""
    free = [name for name in ("grading", "degree") if f"mesh.{name}" not in merged.values]
    return {"time.loosen": "time.tolerance" not in merged.values, "mesh.adapt": free}


def _outgrown(settings: Settings) -> list[tuple[str, str, bool]]:
    """Return the keys that are not inherited past a later change of another, if they no longer
    fit.
    """
    study, dimension = settings.study, len(settings.domain.size)
    probes = settings.diagnostics.probes.values()
    misplaced = any(len(probe.at) != probe.coordinates(dimension) for probe in probes)
    too_deep = any(len(mode) >= dimension for mode in settings.initial.modes)
    needs_flow = any(probe.quantity in ("topography", "geoid") for probe in probes)
    is_odd = any(count % 2 for mode in settings.initial.modes for count in mode)
    is_joined = PERIODIC in dict(settings.boundaries).values()
    has_geoid = any(probe.quantity == "geoid" for probe in probes)
    return [
        *(
            (f"initial.{key}", f"boundaries.{boundary}", is_odd and is_joined)
            for key in ("modes", "weights")
            for boundary in ("sides", "left", "front")
        ),
        *(("diagnostics.probes", key, has_geoid) for key in beyond_geoid(settings)),
        *((f"initial.{key}", "domain.shape", True) for key in ("modes", "weights")),
        *((f"initial.{key}", "domain.size", too_deep) for key in ("modes", "weights")),
        ("initial.weights", "initial.modes", True),
        ("time.loosen", "time.tolerance", True),
        ("study.end_travel", "study.end_time", True),
        *(("mesh.adapt", f"mesh.{key}", True) for key in ("grading", "degree")),
        *((f"initial.{key}", "initial.start", True) for key in ("amplitude", "noise")),
        *(("domain.symmetry", f"domain.{key}", True) for key in ("wedge", "hemisphere")),
        (
            "study.average_from",
            "study.end_time",
            (study.average_from or 0) >= (study.end_time or 1e300),
        ),
        ("diagnostics.probes", "domain.size", misplaced),
        *(
            (f"diagnostics.{key}", "domain.shape", settings.domain.shape != "box")
            for key in ("probes", "ratios")
        ),
        ("diagnostics.probes", "physics.rayleigh", needs_flow and not settings.physics.rayleigh),
    ]


def beyond_geoid(settings: Settings) -> list[str]:
    """Return the settings past which a geoid probe is not inherited.

    Stored runs have none with them.
    """
    keys = [f"phases.{name}" for name in settings.phases.named]
    named = settings.composition.named.items()
    keys += [f"composition.{name}" for name, each in named if each.rayleigh or each.buoyancy]
    keys += ["material.expansivity"] * (settings.material.expansivity is not None)
    keys += ["physics.approximation"] * settings.physics.approximation.endswith("anelastic")
    return keys + [
        f"boundaries.{boundary}" for boundary, slip in settings.boundaries if slip == PERIODIC
    ]


def _drop_idle(merged: Merged, settings: Settings) -> bool:
    idle = {key: found for key in merged.values if (found := unmet(settings, key))}
    inherited = [
        key
        for key, decider, no_longer_fits in _outgrown(settings)
        if no_longer_fits and key in merged.values and merged.age(key) < merged.age(decider)
    ]
    for key, conditions in idle.items():
        deciders = (decider for condition in conditions for decider in condition.deciders)
        if max(map(merged.age, deciders)) > merged.age(key):
            inherited.append(key)
    for key in set(inherited):
        del merged.values[key], merged.origin[key]
    if idle and not inherited:
        key = max(idle, key=merged.age)
        raise merged.error(key, f"would be ignored: it is used only when {idle[key][0].text}.")
    return bool(inherited)


def dimension_of(settings: Settings) -> int:
    """Return the dimension, 2 or 3. This reads the mesh file, if there is one."""
    domain = settings.domain
    if domain.shape == "file" and domain.file:
        from fem_convect.case.meshfile import read_mesh

        return read_mesh(domain).dimension
    return len(domain.widths) + 1


def _defaults(settings: Settings) -> dict[str, Any]:
    """Return the defaults that depend on other settings."""
    dimension, domain = dimension_of(settings), settings.domain
    defaults: dict[str, Any] = {}
    if dimension == 3:
        defaults |= {"mesh.cell": "hexahedron", "mesh.tolerance": 2e-3}
    if domain.shape == "shell":
        defaults["mesh.cell_aspect"] = 2.0
    if domain.shape in ("annulus", "shell") or domain.gravity == "radial":
        defaults["initial.modes"] = [[4]] if dimension == 2 else [[3, 2]]
    if domain.shape in ("box", "file") and PERIODIC in dict(settings.boundaries).values():
        defaults["initial.modes"] = [[1 if periodic_axes(settings) == (1,) else 2]]
    if settings.viscosity.law == "composite":
        defaults["viscosity.reference_temperature"] = 1.0
    else:
        defaults["viscosity.yield_stress"] = 1.0
    is_absolute = not unmet(settings, "physics.surface_temperature")
    if is_absolute and settings.units.depth is None:
        defaults["physics.surface_temperature"] = 0.091  # 273 K over 3000 K, as in King et al. 2010
    if settings.initial.start or settings.initial.temperature:
        defaults["initial.amplitude"] = 0.0
    if settings.composition.named and not settings.physics.rayleigh:  # no boundary layers form
        defaults |= {"mesh.grading": 0.0, "initial.amplitude": 0.0}
    if settings.time.step:
        defaults["time.order"] = 2
    if settings.time.snapshot_interval:
        defaults["study.coarse_start"] = False
    if settings.study.kind in ("branches", "cycle", "regimes"):
        defaults["study.state"] = "settled"
    if settings.units.viscosity is not None and not unmet(settings, "study.parameter"):
        defaults["study.parameter"] = "units.viscosity"  # which sets the Rayleigh number
    if settings.study.kind == "regimes":  # about the width of a line in the diagram
        defaults["mesh.tolerance"] = 2e-3
    if settings.solver.method == "paper":
        defaults |= {"time.order": 1, "mesh.stabilisation": "none", "study.coarse_start": False}
        if dimension == 2 and domain.shape == "box":
            defaults |= {"mesh.resolution": 80, "mesh.cell": "triangle", "mesh.grading": 0.0}
        if not settings.time.step:
            defaults["time.courant"] = 1.0
    return defaults


def _validate(merged: Merged, values: dict[str, Any]) -> Settings:
    tables: dict[str, dict[str, Any]] = {name: {} for name in TABLES}
    for key, value in values.items():
        table, name = key.split(".")
        tables[table][name] = value
    try:
        return Settings.model_validate(tables)
    except ValidationError as error:
        first = min(error.errors(), key=lambda each: each["type"] == "missing")
    key = ".".join(str(part) for part in first["loc"] if not str(part).startswith(BRANCH))
    if first["type"] in ("missing", "extra_forbidden"):
        problem = "is missing." if first["type"] == "missing" else "is not a known key."
        raise merged.error(key if key.isprintable() else repr(key), problem)
    reason = first["msg"].removeprefix("Value error, ")
    reason = reason.replace("Input should", "it must").replace("a valid tuple", "a list")
    reason = reason.replace("Tuple should", "it must").replace(" after validation", "")
    hint = ""
    if first["type"] == "literal_error":
        hint = suggestion(str(first["input"]), first["ctx"]["expected"].split("'")[1::2])
    if first["type"] == "less_than_equal" and kind_of(key) and "units.depth" in values:
        hint = (
            f" A plain number is dimensionless. For SI, add its unit: {' or '.join(units_of(key))}."
        )
    if key.startswith(parameters.PREFIX) and isinstance(first["input"], str):
        hint = " A parameter has no unit: give that to the formula which uses it."
    shown = repr(first["input"])[:60]
    raise merged.error(key if key.isprintable() else repr(key), f"is {shown}, but {reason}.{hint}")


def is_numeric(settings: Settings, key: str) -> bool:
    """Return whether a dotted key holds a single number."""
    try:
        value = lookup(settings, key)
    except (AttributeError, LookupError, ValueError, TypeError):
        return False
    if value is None:
        table, name, *entry = key.split(".")
        if entry or table in ("heat", "material"):
            return True
        kind = str(TABLES[table].model_fields[name].annotation)
        return "tuple" not in kind and ("float" in kind or "int" in kind)
    return isinstance(value, int | float) and not isinstance(value, bool)
