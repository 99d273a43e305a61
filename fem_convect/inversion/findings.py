"""What an inversion has found, as the entries of its summary, its files and its warnings."""

import itertools
import math
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.inversion.data_kinds import RELIEFS, units_of
from fem_convect.inversion.misfit import UNFELT, Evaluation, Misfit
from fem_convect.inversion.uncertainty import Uncertainty, uncertainty
from fem_convect.output.folder import write_table
from fem_convect.output.xdmf import FieldWriter
from fem_convect.post.inversion_tables import combination, name_of_unit
from fem_convect.runs.run import Run, Summary
from fem_convect.runtime.ranks import together

# A variable this near to a bound is on it.
_ON_BOUND = 1e-4
# Data are not explained if χ² is so many of its standard deviations above its mean. If their noise
# is not known, they are not explained if the residual is this part of their size.
_DEVIATIONS, _POOR = 4, 0.3


def errors_of(misfit: Misfit, best: Evaluation, jacobian: Floats) -> Uncertainty:
    """Return the errors of the optimiser's variables at its best point."""
    noises = [each.noise and each.noise / each.scale for each in misfit.data]
    is_known = all(each.noise == each.scale for each in misfit.data)
    sizes = np.repeat([*misfit.sizes, misfit.size], [len(each) for each in best.parts])
    return uncertainty(
        jacobian, best.parts, [*noises, 1.0 if is_known else None], UNFELT * np.sqrt(sizes)
    )


def of_settings(run: Run, misfit: Misfit, best: Evaluation, known: Uncertainty | None) -> Summary:
    """Return the values that were found, with what is known of their errors."""
    each, (low, high) = misfit.unknowns.each, misfit.bounds
    names = [unknown.name for unknown in each]
    errors: dict[str, float | None] = dict.fromkeys(names)
    found: Summary = {"values": misfit.unknowns.values(best.x), "errors": errors}
    found["first_guess"] = {unknown.name: unknown.first for unknown in each}
    found |= {"layers": misfit.unknowns.layers} if misfit.unknowns.layers else {}
    for index, name in enumerate(names):
        if min(best.x[index] - low[index], high[index] - best.x[index]) < _ON_BOUND:
            run.warn(f"{name} is on one of its bounds, so the best fit may lie beyond it.")
    if not known:
        if names:
            run.warn("The settings have no errors, since the initial temperature is sought too.")
        return found
    found["undetermined"] = [
        {name: round(float(share), 3) for name, share in zip(names, row, strict=True) if share}
        for row in known.undetermined
    ]
    for shares in found["undetermined"]:
        run.warn(f"The data do not determine {combination(shares)}.")
    if known.covariance is None:
        run.warn(
            "There are no errors, since the data are too few to show their own noise. Give "
            "inversion.uncertainties."
        )
        return found
    sizes, kept = np.sqrt(np.diag(known.covariance)), np.flatnonzero(~known.is_free)
    errors |= {names[i]: float(sizes[i] * each[i].slope(best.x[i])) for i in kept}
    ratios = known.covariance / (np.outer(sizes, sizes) + 1e-300)
    found["correlations"] = {names[i]: {names[j]: float(ratios[i, j]) for j in kept} for i in kept}
    return found


def in_si(best: Evaluation, found: Summary) -> Summary:
    """Return the values and their errors in physical units, if the case has any."""
    if not (units := units_of(best.case)).scales:
        return {}
    entries = {}
    for key, value in found["values"].items():
        unit, error = units.unit(name_of_unit(key)), found["errors"][key]
        entries[key] = {
            "value": value * unit.factor + unit.offset,
            "error": error and error * unit.factor,
            "unit": unit.symbol,
        }
    return {"dimensional": entries}


def of_data(run: Run, misfit: Misfit, best: Evaluation) -> Summary:
    """Write residuals.csv, and return how well each kind of data is fitted."""
    predicted, rows, found = iter(best.predicted), list[dict[str, Any]](), {}
    for group, part in zip(misfit.data, best.parts, strict=False):
        first = len(rows)
        for datum in group.data:
            observed, fitted = map(datum.reading.shown, (datum.observed, next(predicted)))
            where = {"data": group.name, "time": datum.time}
            for name in observed:
                columns = (
                    datum.reading.points.tolist(),
                    observed[name].tolist(),
                    fitted[name].tolist(),
                )
                rows += (
                    where
                    | {"component": name, "observed": a, "fitted": b}
                    | dict(zip("xyz", x, strict=False))
                    for x, a, b in zip(*columns, strict=True)
                )
        pairs = np.array(
            [(row["observed"], row["fitted"]) for row in itertools.islice(rows, first, None)]
        )
        size, gap = (math.sqrt(np.mean(each**2)) for each in (pairs[:, 0], np.diff(pairs)))
        found[group.name] = {"count": group.count, "unit": group.unit}
        found[group.name] |= {"rms_observed": size, "rms_residual": gap}
        if group.name in RELIEFS:
            found[group.name]["degrees"] = misfit.band
        if group.noise == group.scale:
            found[group.name]["chi_squared"] = mean = float(part @ part) / group.count
            if mean > 1 + _DEVIATIONS * math.sqrt(2 / group.count):
                run.warn(
                    f"The model does not explain the {group.name}: its residuals are "
                    f"{math.sqrt(mean):.2g} times its uncertainty, so the errors are too small."
                )
        elif np.linalg.norm(part) * group.scale > _POOR * group.size * math.sqrt(group.count):
            run.warn(
                f"The model explains little of the {group.name}: the residual is {gap:.3g} in "
                f"{size:.3g}. This may be a local minimum, so try another first guess."
            )
    with together(misfit.model.comm):
        if run.folder and misfit.model.comm.rank == 0:
            write_table(run.folder / "residuals.csv", rows)
    return found


def write_fields(run: Run, misfit: Misfit, best: Evaluation) -> None:
    """Write the fitted final state, and any initial temperature beside its first guess."""
    model, final = misfit.model, best.final
    model.retune(best.case)
    model.at_time(final.time, model.boundary_conditions.core_temperature(final.w))
    run.write_state(model, final.w, final.rate)
    if run.folder and misfit.field:
        given = (misfit.temperature(x) for x in (best.x, misfit.start))
        table = model.layout.on_cells(np.column_stack([each for each in given if each is not None]))
        fields = {"temperature": table[..., 0], "first_guess": table[..., 1]}
        FieldWriter(model, run.folder).scalars("initial", fields)
