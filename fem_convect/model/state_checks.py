"""Whether the rock's properties hold in a state: finite, above 0, and within the mineral table."""

from collections.abc import Iterator

import numpy as np

from fem_convect.arrays import Floats, Mask
from fem_convect.case import formula, settings_of, state_variables
from fem_convect.case.case import overridden
from fem_convect.case.consistency import FOLLOWING
from fem_convect.case.scales import YEAR
from fem_convect.case.schema import declared
from fem_convect.case.units import scales_of
from fem_convect.errors import CaseError, RunawayError, UnfitStateError
from fem_convect.material.properties import Makeup, load_at, place_of
from fem_convect.material.rock_values import ScaledTable, rock_of
from fem_convect.mesh.jumps import Formula
from fem_convect.mesh.pieces import Pieces
from fem_convect.model.model import Model

# The temperatures between those of the boundaries at which a property is examined.
_TEMPERATURES = 1001
# No model is scaled for a temperature of this size, or for a warming of this much in its own age.
_RUNAWAY = 1e6
# Where the steps stall, the properties are examined so much further on in temperature.
_BEYOND = (1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)


def check_state(model: Model, w: Floats) -> None:
    """Raise UnfitStateError on every rank, with the place and the time, if a property fails."""
    time, rows = float(model.numbers["time"].value), model.layout.temperature
    if problem := unfit_state(model, w, time=time):
        raise UnfitStateError(problem)
    if _has_feedback(model) and model.extremes(np.abs(w[rows]))[1] > _RUNAWAY:
        raise _runaway(model, w, time)


def explain_stall(model: Model, w: Floats, rate: Floats | None, time: float) -> None:
    """Raise UnfitStateError if the model itself is why no step can be made from this solution."""
    if model.springs and (problem := model.springs.overstrain(w)):
        raise UnfitStateError(problem)
    if rate is None or not time:
        return
    warming = model.extremes(rate[model.layout.temperature])[1]
    if _has_feedback(model) and warming * time > _RUNAWAY:
        raise _runaway(model, w, time)
    fastest = model.extremes(np.abs(rate[model.layout.temperature]))[1]
    for change in _BEYOND:
        if problem := unfit_state(model, w + change / (fastest or np.inf) * rate, time=time):
            raise UnfitStateError(f"the steps stall just short of a state in which {problem}")


def _has_feedback(model: Model) -> bool:
    """Return whether the heating may rise with the temperature."""
    is_sheared = "shear" in model.structure.makeup.heating_terms
    return bool(model.equations.sources_read or (is_sheared and model.equations.viscosity_varies))


def _runaway(model: Model, w: Floats, time: float) -> RunawayError:
    layout, sizes = model.layout, np.abs(w[model.layout.temperature])
    own = (-np.inf, "")
    if len(sizes):
        node = int(sizes.argmax())
        own = sizes[node], _place(model, layout.x[node], w[layout.temperature[node]], time)
    return RunawayError(
        f"the temperature runs away {max(model.comm.allgather(own))[1]}. The heating grows with "
        "it faster than the heat can escape, so that no state lasts."
    )


def unfit_state(model: Model, w: Floats, nodes: Mask | None = None, time: float = 0.0) -> str:
    """Return what is wrong with the first property that fails at a node, or nothing.

    Those that depend on temperature are examined only at these `nodes`, if any are given.
    """
    if not model.structure.makeup.of_state:
        return ""
    layout = model.layout
    for key, faults, problem, values in _faults(model, w, nodes):
        worst = (np.inf, "")
        if faults.any():
            ranks = np.where(faults, np.nan_to_num(values, nan=-1e300), np.inf)
            node = int(ranks.argmin())
            place = _place(model, layout.x[node], float(w[layout.temperature[node]]), time)
            worst = float(ranks[node]), f"{key} {problem.format(value=values[node], place=place)}"
        if found := min(model.comm.allgather(worst))[1]:
            return str(found)
    return ""


def _faults(model: Model, w: Floats, nodes: Mask | None) -> Iterator[tuple[str, Mask, str, Floats]]:
    """Yield each requirement: its key, the nodes that fail it, its message, and the values."""
    settings, layout, makeup = settings_of(model.case), model.layout, model.structure.makeup
    height, temperature = model.geometry.height(layout.x), w[layout.temperature]
    every, material = np.ones(len(height), dtype=bool), settings.material
    nodes, load = every if nodes is None else nodes, load_at(model.case, 1 - height)
    if material.table and material.beyond_table == "stop":
        table = ScaledTable(settings)
        pressures, kelvins = table.table.pressures / 1e9, table.table.temperatures
        problem = (
            "has no values at {value:.4g} GPa, {place}. It spans "
            f"{pressures[0]:.4g} to {pressures[-1]:.4g} GPa and {kelvins[0]:.4g} to "
            f"{kelvins[-1]:.4g} K, but for any failed points. To go beyond that, set "
            'material.beyond_table to "nearest" or "extrapolate".'
        )
        faults = nodes & table.lacks(load, temperature)
        yield "material.table", faults, problem, table.state(load, temperature)[0] / 1e9
    known = place_of(layout.x.T, height) | {"time": float(model.numbers["time"].value)}
    known |= {field.name: w[layout.rows[field]] for field in makeup.compositions}
    rock = rock_of(settings, known | {"T": temperature}, load).at(temperature).unloaded()
    if model.equations.feels_pressure:
        rock = rock.at(**model.nodal_pressures(w))
    for name in makeup.of_state:
        given = material.properties.get(name)
        read = state_variables.read_by(settings, given) - {*settings.composition.named}
        if read & {*state_variables.FLOW}:
            continue  # a solve fails by itself where that is not finite
        values = rock.property(name) * every
        is_thermal = given is None or read & {*state_variables.TEMPERATURES}
        among, key = nodes if is_thermal else every, f"material.{name}"
        is_tabulated = given is None and material.table
        label = f"the {name.replace('_', ' ')} of material.table" if is_tabulated else key
        yield label, among & ~np.isfinite(values), "is not finite {place}.", values
        if declared(key).is_positive:
            problem = "is {value:.3g} times its scale {place}, but it must be above 0."
            yield label, among & (values <= 0), problem, values


def _place(model: Model, x: Floats, temperature: float, time: float) -> str:
    """Return where and when a state is, in SI too if the case has scales."""
    scales, depth = scales_of(settings_of(model.case)), 1 - model.geometry.height(x[None])[0]
    position = ", ".join(f"{each:.4g}" for each in x.round(12) + 0.0)
    parts = [f"at ({position})", f"at depth {round(depth, 12) + 0.0:.4g}", f"T = {temperature:.4g}"]
    parts += [f"t = {time:.6g}"] * bool(time)
    if scales:
        parts[1] += f" ({round(depth, 12) * scales.depth / 1e3 + 0.0:.4g} km)"
        if scales.surface is not None:
            parts[2] += f" ({scales.surface + temperature * scales.temperature:.5g} K)"
        if time:
            parts[3] += f" ({time * scales.time / YEAR / 1e6:.6g} Myr)"
    return f"{parts[0]}, {parts[1]}, where " + " and ".join(parts[2:])


def with_initial_compositions(model: Model, w: Floats) -> Floats:
    """Give a state the compositions of the case's formulas at its nodes, in place.

    One that jumps is averaged round each node, as particles are, since nodes lie on its interface.
    """
    named = settings_of(model.case).composition.named
    for field in model.structure.makeup.compositions:
        start = Formula(named[field.name].initial, model.geometry)
        values = _round_nodes(model, start) if start.has_jumps else start(model.layout.x)
        w[model.layout.rows[field]] = values
    return w


def _round_nodes(model: Model, given: Formula) -> Floats:
    pieces = Pieces.of(model.geometry, model.level.degree, 1)
    middles = model.grid.in_cells(pieces.middles)
    shares = pieces.hats / pieces.hats.sum(axis=0)
    return model.layout.on_nodes((given(middles) @ shares)[..., None])[:, 0]


def check_material(model: Model) -> None:
    """Raise CaseError for a property that fails in a state which every run of the case has.

    Those states are the Dirichlet boundaries', and every temperature between them.
    """
    _check_scales(model)
    if not model.structure.makeup.of_state:
        return
    layout, settings = model.layout, settings_of(model.case)
    w = layout.impose(with_initial_compositions(model, np.zeros(layout.size)))
    held = np.isin(layout.temperature, layout.held)
    if problem := unfit_state(model, w, held):
        raise CaseError(problem)
    low, high = model.extremes(w[layout.temperature][held])
    between = np.linspace(low, high, _TEMPERATURES) if low < high else np.zeros(0)
    for name, given in settings.material.properties.items():
        if isinstance(given, str) and {*formula.variables_of(given)} <= {"T", "temperature"}:
            values = formula.evaluate(given, {"T": between, "temperature": between}) + 0 * between
            is_positive = declared(f"material.{name}").is_positive
            if (faults := ~np.isfinite(values) | (is_positive & (values <= 0))).any():
                raise CaseError(
                    f"material.{name} must be finite{' and above 0' * is_positive}, but it is "
                    f"{values[faults][0]:.3g} at T = {between[faults][0]:.4g}, which lies between "
                    "the temperatures of the boundaries."
                )


def _check_scales(model: Model) -> None:
    """Refuse to follow a setting that would change a property which the forms hold fixed."""
    study, own = settings_of(model.case).study, model.structure.makeup
    if study.kind not in FOLLOWING or not model.case["units.depth"]:
        return
    for key in filter(None, (study.parameter, study.second_parameter)):
        ends = study.range if key == study.parameter else study.second_range
        if not (ends or (study.kind == "onset" and model.case[key])):
            continue
        for value in ends or [1.02 * model.case[key]]:
            other = Makeup.of(overridden(model.case, "the study", {key: value}))
            before, after = (dict(m.varying, viscosity_law=(m.law, m.laws)) for m in (own, other))
            if name := next((n for n in before if after.get(n, before[n]) != before[n]), ""):
                raise CaseError(
                    f"the study varies {key}, which changes the scale of the "
                    f"{name.replace('_', ' ')}. That is given in SI, by place alone or with a "
                    "jump. Write it without units, or sweep."
                )
