"""The sensitivities of the final numbers of a run with an end time, with their errors and files.

The run is made again on its finest mesh, and swept backward by the adjoint. Coarser meshes with
longer steps give the errors.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_convect.adjoint.objective import DiagnosticTerm, Moment
from fem_convect.adjoint.timed_model import TimedModel
from fem_convect.arrays import Floats
from fem_convect.case import settings_of
from fem_convect.case.relevance import unmet
from fem_convect.convergence.error_estimates import Spacing, discretisation_error
from fem_convect.diagnostics.budget import headline
from fem_convect.diagnostics.state_diagnostics import STILL
from fem_convect.errors import CaseError, SolveError
from fem_convect.final_states.companion_runs import CRITERIA
from fem_convect.final_states.derivatives import Derivatives
from fem_convect.final_states.sensitivities import NAME, row_of, tabulated
from fem_convect.forms.unknowns import HEAT
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.model.state import State
from fem_convect.model.variations import physical_settings, upsets_balance, variations
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.run import Run, Summary
from fem_convect.simulation.integrator import Integrator
from fem_convect.simulation.mesh_choice import SCALE, first_level, scaled
from fem_convect.simulation.origin import DECAY, Origin, continued
from fem_convect.simulation.termination import Reason, Termination

# The numbers of the initial condition that are varied, where they have an effect.
_INITIAL = ("initial.amplitude", "initial.interior_temperature", "initial.boundary_layer")
# If a change of the initial temperature by less than this would change a number by its own size,
# the derivatives hold for no change that matters. A perturbation of the usual size is ten times it.
_NARROW = 1e-3
# The relative error of a derivative that the adjoint's own solves and differences leave.
_PRECISION = 1e-4


class _Found(NamedTuple):
    """The derivatives on one mesh."""

    level: Discretisation
    values: dict[str, float]
    derivatives: Derivatives
    #: For each number, the least rms change of the initial temperature that would double it.
    reaches: dict[str, float]


def final_sensitivities(
    integrator: Integrator, termination: Termination, state: Summary
) -> Summary:
    """Write the table and the fields, and return what joins the summary of the run."""
    run, level = integrator.run, termination.level
    if termination.notes.user.edits or not run.case["study.end_time"]:
        run.warn("There are no sensitivities, since the run was edited, or stopped at time 0.")
        return {}
    first = replace(first_level(run), stabilised=level.stabilised)
    level, origin = max(level, first, key=lambda each: each.fineness), termination.notes.origin
    on = functools.partial(_on, source=integrator.source(), origin=origin or Origin())
    try:
        found = [on(run, level)]
    except (SolveError, CaseError) as error:
        run.warn(f"There are no sensitivities: {str(error).rstrip('.')}.")
        return {}
    lacking = "study.mesh_error is false"
    for factor in (SCALE, SCALE**2) if run.case["study.mesh_error"] else ():
        coarser = scaled(run.with_coarsening(factor), level)
        if not (found[0].level.refines(coarser) and coarser.degree > 1):
            lacking = f"there is no coarser mesh than {level}"
            break
        try:
            found.insert(0, on(_coarsened(run, factor), coarser))
        except (SolveError, CaseError) as error:
            lacking = f"on {coarser}, {str(error).rstrip('.')}"
            break
    if len(found) == 1:
        run.warn(f"The sensitivities are from one mesh, and have no errors: {lacking}.")
    _warn(run, found[-1], state, termination)
    return tabulated(run, _rows(run, found, state, termination.yields))


def _coarsened(run: Run, factor: float) -> Run:
    """Return a run with steps that suit a mesh whose cells are larger by a factor."""
    case = run.case
    if step := case["time.step"]:
        case = case.with_settings({"time.step": factor * step})
    return replace(run.inner(case), coarsening=factor * run.coarsening)


def _settings(run: Run) -> dict[str, float]:
    initial = {key: run.case[key] for key in _INITIAL if not unmet(settings_of(run.case), key)}
    return physical_settings(run.case) | {k: v for k, v in initial.items() if isinstance(v, float)}


def _on(run: Run, level: Discretisation, source: State | None, origin: Origin) -> _Found:
    """Return the derivatives on one mesh. A run with a folder writes its fields."""

    def task(model: Model) -> _Found:
        model.age = origin.get("ages", {}).get(DECAY, 0.0)
        timed = TimedModel(run, model, source, origin.get("keeps_core", False))
        terms = [DiagnosticTerm(name, [run.case["study.end_time"]]) for name in _names(model)]
        unfit = {each.key for each in variations(model.case) if upsets_balance(model, each)}
        keys = [key for key in _settings(run) if key not in unfit and _can_vary(timed, key)]
        path = timed.forward(terms)
        slopes, volume = timed.gradients(path, keys), model.integrals(path.final.w)["volume"]
        derivatives, reaches, fields = {}, {}, {}
        for term, value, each in zip(terms, path.values, slopes, strict=True):
            if term.name == "rms_velocity" and value < STILL * min(1, model.buoyancy or 1):
                continue  # the speed of a layer at rest has no derivative
            derivatives[term.name], kernel = each.settings, _density(model, each.temperature)
            size = math.sqrt(volume * abs(model.total(kernel @ each.temperature)))
            reaches[term.name] = max(abs(value), 1) / (size + 1e-300)
            fields[term.name] = model.layout.on_cells(kernel[:, None])[..., 0]
        if run.folder:
            FieldWriter(model, run.folder).scalars(NAME, fields)
        values = {term.name: value for term, value in zip(terms, path.values, strict=True)}
        return _Found(level, values, derivatives, reaches)

    run.say(f"Integrating forward and backward on {level}, for the sensitivities")
    return replace(run, case=continued(run.case, origin)).on(level, task, source)


def _names(model: Model) -> list[str]:
    """Return the numbers whose derivatives are taken."""
    numbers = DiagnosticTerm("", ()).numbers(Moment(model, 0.0, np.zeros(model.layout.size)))
    own = ("core_temperature", *model.case["terms.diagnostic"])
    return [*headline(numbers), *(name for name in own if name in numbers)]


def _can_vary(timed: TimedModel, key: str) -> bool:
    try:
        timed.nudge(key)
    except CaseError:
        return False
    return True


def _density(model: Model, by_node: Floats) -> Floats:
    """Return the field K with which ∫ K δT dV is the product of these derivatives and δT."""
    heat = model.layout.subspace(HEAT)
    matrix = model.matrix(model.equations.node_mass, heat, heat)
    solver, (kernel, load) = PETSc.KSP().create(model.comm), matrix.createVecs()
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("jacobi")
    solver.setTolerances(rtol=1e-10, atol=1e-300, divtol=1e300)
    load.array[:] = by_node
    solver.solve(load, kernel)
    found, has_converged = np.array(kernel.array_r), solver.getConvergedReason() > 0
    for each in (solver, matrix, kernel, load):
        each.destroy()
    if not has_converged:
        raise SolveError("the sensitivity to the initial temperature could not be solved for")
    return found


def _rows(run: Run, found: list[_Found], state: Summary, yields: bool) -> list[Summary]:
    """Return the rows of the table. No derivative is truer, for its size, than its number is."""
    step, finest, rows = run.case["time.step"], found[-1], []
    is_brief = step and run.case["study.end_time"] < CRITERIA.fewest_steps * step
    is_rough = finest.level.is_rough or bool(is_brief or (step and run.case["time.order"] == 1))
    degree, settings = 1 if step or yields else finest.level.degree, _settings(run)
    for name, slopes in (each for each in finest.derivatives.items() if each[0] in state["final"]):
        value, of_number = state["final"][name], state["errors"].get(f"final.{name}") or 0.0
        of_number = max(of_number, abs(value - finest.values[name]))  # if the run changed its mesh
        least = max(_PRECISION, of_number / max(abs(value), of_number, 1e-300))
        for key, slope in slopes.items():
            known = [each for each in found if key in each.derivatives.get(name, ())]
            meshes, error = [Spacing(each.level.fineness, degree, is_rough) for each in known], None
            if len(known) > 1:
                error = discretisation_error(
                    meshes, [each.derivatives[name][key] for each in known]
                )
                error = max(error, least * abs(slope))
            rows.append(row_of(name, value, key, settings[key], slope, error, finest.level))
    return rows


def _warn(run: Run, found: _Found, state: Summary, termination: Termination) -> None:
    varied = found.derivatives["mean_temperature"]
    if lacking := [key for key in _settings(run) if key not in varied]:
        run.warn(
            f"There is no sensitivity to {', '.join(lacking)}: changed alone, each would upset the "
            "balance of mass, move a jump in time, or change the form of the model."
        )
    if means := run.case["diagnostics.means"]:
        run.warn(
            f"There are no sensitivities of {', '.join(means)}, since diagnostics.means have no "
            "adjoint in time. A diagnostic that is given by with_diagnostic has."
        )
    name = min(found.reaches, key=found.reaches.__getitem__)
    is_determined = state.get("predictability", {}).get("determined", True)
    if termination.reason is Reason.IRREGULAR or not is_determined:
        run.warn(
            "The sensitivities are those of this one history, and say nothing of its means: the "
            "flow is chaotic, so they grow without bound with the end time. Shorten the run, or "
            "sweep the setting."
        )
    elif found.reaches[name] < _NARROW:
        run.warn(
            "The sensitivities hold only for minute changes, as after chaos or an instability: to "
            f"first order, a change of the initial temperature by {found.reaches[name]:.1g} of its "
            f"drop, in rms, could change the final {name} by its own size."
        )
