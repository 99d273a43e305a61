"""The sensitivities of a steady state on each of its meshes, with their errors and files."""

import contextlib
import functools
from collections.abc import Mapping

from fem_convect.arrays import Floats
from fem_convect.convergence.refinement import Solutions
from fem_convect.errors import SolveError
from fem_convect.final_states.derivatives import Derivatives, Sensitivity
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.sizing import Task
from fem_convect.model.variations import Variation, physical_settings, variations
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.run import Run, Summary
from fem_convect.runs.stages import Stage
from fem_convect.runtime.timing import timed
from fem_convect.solvers.linear import System
from fem_convect.solvers.nullspace import SHIFT
from fem_convect.solvers.stability import Spectrum

NAME = "sensitivities"
# A number smaller than this is zero but for rounding, and has no exponent.
_ZERO = 1e-8


class Sensing:
    """Collects `study.sensitivities`. It does nothing for a run that only serves another."""

    def __init__(self, run: Run) -> None:
        self._run = run
        is_own = bool(run.folder) and not isinstance(run, Stage)
        self.is_wanted = is_own and bool(run.case["study.sensitivities"])

    @functools.cached_property
    def _variations(self) -> list[Variation]:
        return variations(self._run.case)

    def derivatives(
        self, system: System, w: Floats, spectrum: Spectrum | None, is_finest: bool = False
    ) -> Derivatives | None:
        """Return the derivatives of a state that `system` has solved for, and write the finest.

        Where they cannot be had there are none, and the state stands.
        """
        if not self.is_wanted:
            return None
        try:
            return self._derivatives(system, w, spectrum, is_finest)
        except SolveError as error:
            self._run.warn(f"There are no sensitivities on {system.model.level}: {error}.")
            return None

    @timed(NAME)
    def _derivatives(
        self, system: System, w: Floats, spectrum: Spectrum | None, is_finest: bool
    ) -> Derivatives:
        run, model = self._run, system.model
        if run.case["solver.petsc_options"]:  # which need not suit the transpose
            frame, system = system.frame, run.system(model, Task.NEWTON, preliminary=True)
            system.frame, system.shift = frame, SHIFT if model.boundary_conditions.floating else 0.0
            system.hold_pattern(w)
        sensitivity = Sensitivity(system, w, self._variations)
        found = sensitivity.of_numbers()
        if is_finest and run.folder:
            FieldWriter(model, run.folder).scalars(NAME, sensitivity.viscosity_kernels())
        has_means = bool(run.case["diagnostics.means"])
        if (spectrum or has_means) and run.is_direct(model.level):
            with contextlib.suppress(SolveError):  # the summary says what is lacking
                direct = System(model) if system.is_iterative else system
                tangents = sensitivity.tangents(direct)
                if has_means:
                    found |= sensitivity.of_means(tangents)
                if spectrum:
                    found["growth_rate"] = sensitivity.of_growth(direct, spectrum.leading, tangents)
        return found

    def summary(
        self, found: Mapping[Discretisation, Derivatives], state: Summary, missed: float
    ) -> Summary:
        """Write the table, and return what joins the summary, given the meshes in order.

        No relative error is below that which layers too thin for the mesh leave, which is `missed`.
        """
        if not found:
            return {}
        run, settings = self._run, physical_settings(self._run.case)
        values = state["diagnostics"] | {"growth_rate": state["growth_rate"]}
        *_, finest = found
        rows = []
        for name in dict.fromkeys([*found[finest], *run.case["diagnostics.means"], "growth_rate"]):
            slopes = {level: each[name] for level, each in found.items() if name in each}
            for key in [*slopes.values()][-1] if slopes else ():
                series = {level: each[key] for level, each in slopes.items() if key in each}
                each = Solutions(tuple(series), tuple(series.values()))
                slope = each.last, each.error(float), each.mesh
                rows.append(row_of(name, values[name], key, settings[key], *slope))
        for row in (row for row in rows if row["error"] is not None):
            row["error"] = max(row["error"], missed * abs(row["derivative"]))
        summary = tabulated(run, rows)
        self._warn(summary[NAME], [*settings], any("growth_rate" in d for d in found.values()))
        if lone := dict.fromkeys(row["quantity"] for row in rows if row["error"] is None):
            run.warn(f"Sensitivities of {', '.join(lone)} are from one mesh, and have no error.")
        return summary

    def _warn(self, found: Derivatives, keys: list[str], has_growth: bool) -> None:
        run, varied = self._run, found["mean_temperature"]
        if lacking := [key for key in keys if key not in varied]:
            run.warn(
                f"There is no sensitivity to {', '.join(lacking)}: changed alone, each would upset "
                "the balance of heat or of mass, or change the form of the model."
            )
        if lacking := [name for name in run.case["diagnostics.means"] if name not in found]:
            run.warn(
                f"There are no sensitivities of {', '.join(lacking)}: a mean needs a region that "
                "holds rock, and a mesh that can be solved directly."
            )
        if not has_growth:
            run.warn(
                "The growth rate has no sensitivities: they need its mode, on a mesh that can be "
                "solved directly."
            )
        elif lacking := [key for key in varied if key not in found.get("growth_rate", ())]:
            run.warn(
                f"The growth rate has no derivative with respect to {', '.join(lacking)}: "
                "several modes share it, and would part."
            )


def tabulated(run: Run, rows: list[Summary]) -> Summary:
    """Write the table, and return its entries in the summary."""
    run.tabulate(f"{NAME}.csv", rows)
    parts = {NAME: "derivative", "sensitivity_errors": "error", "exponents": "exponent"}
    summary: Summary = {part: {} for part in parts}
    for row in rows:
        for part, column in parts.items():
            if row[column] is not None:
                summary[part].setdefault(row["quantity"], {})[row["setting"]] = row[column]
    return summary


def row_of(
    name: str,
    value: float,
    key: str,
    setting: float,
    slope: float,
    error: float | None,
    level: Discretisation,
) -> Summary:
    """Return the table's row for the derivative of one number by one setting."""
    return {
        "quantity": name,
        "setting": key,
        "value": setting,
        "derivative": slope,
        "error": error,
        "exponent": slope * setting / value if setting and abs(value) > _ZERO else None,
        "resolution": level.resolution,
        "degree": level.degree,
    }
