"""Carrying out what a termination criterion asks for."""

from dataclasses import replace

from fem_convect.diagnostics.between_nodes import beyond_nodes
from fem_convect.output.checkpoint import Checkpoint
from fem_convect.simulation.criteria.actions import Action, Forget, Perturb, Refine, Stop, Wait
from fem_convect.simulation.criteria.steady_state import StopOnSolution
from fem_convect.simulation.integration import Integration
from fem_convect.simulation.remeshing import finer_level, moved
from fem_convect.simulation.series_summary import recorded
from fem_convect.simulation.termination import Reason, Termination
from fem_convect.simulation.termination_criteria import Criteria


def after_step(integration: Integration, criteria: Criteria) -> Termination | None:
    """Ask each criterion in turn, and carry out the first action that can be."""
    for criterion in criteria.in_order:
        action = criterion.check(integration)
        if termination := carried_out(integration, action):
            return termination
        if action and not isinstance(action, Refine):  # there may be no finer mesh
            break
    return carried_out(integration, criteria.step_limit.check(integration))


def carried_out(integration: Integration, action: Action | None) -> Termination | None:
    """Carry out an action, and return the end of the integration on this mesh if it is one."""
    so_far = integration.notes.regime
    match action:
        case Wait(until):
            so_far.quiet_until = max(so_far.quiet_until, until)
        case Forget():
            integration.forget_rows()
        case Perturb():
            so_far.quiet_until = max(so_far.quiet_until, action.quiet_until)
            if action.forget:
                integration.forget_rows()
            integration.history.restart(integration.time, integration.w + action.change)
            if action.then and action.then.regime:
                return Termination(Reason(action.then.regime.name), integration.checkpoint())
        case Refine(regime, least) if finer := finer_level(integration, least):
            comm, so_far_here = integration.model.comm, _termination(integration, Stop(regime))
            record = None if comm.rank else recorded(integration.run, so_far_here)
            integration.notes.mesh.coarser = comm.bcast(record)
            return moved(integration, finer)
        case StopOnSolution():
            return _on_solution(integration, action)
        case Stop():
            return ended(integration, action)
    return None


def ended(integration: Integration, stop: Stop) -> Termination:
    """End on the newest solution of the time steps, and write it out."""
    termination = _termination(integration, stop)
    integration.run.save(integration.model.comm, termination.checkpoint)
    if not integration.progress.preliminary:
        integration.write_state()
        gaps = beyond_nodes(integration.model, integration.w)
        termination = replace(termination, beyond_nodes=gaps)
    if isinstance(stop, StopOnSolution):
        numbers, spectrum = _diagnostics(integration, stop), stop.solution.spectrum.without_modes()
        return replace(termination, regime=None, numbers=numbers, spectrum=spectrum)
    return termination


def _termination(integration: Integration, stop: Stop) -> Termination:
    return Termination(
        Reason(stop.regime.name if stop.regime else "unsettled"),
        integration.checkpoint(),
        stop.regime,
        unknowns=integration.model.layout.unknowns,
        doubt=stop.doubt,
        budget=integration.diagnostics.budget,
        yields=integration.model.equations.yields,
    )


def _on_solution(integration: Integration, stop: StopOnSolution) -> Termination:
    """End on the steady state that was solved for, which finer meshes are then to refine."""
    layout, notes = integration.model.layout, integration.notes
    progress = replace(integration.progress, times=[integration.time], step=None, stepper=None)
    progress = replace(progress, solved=True, notes=notes.stored())
    return Termination(
        Reason.STEADY,
        Checkpoint([layout.state(stop.solution.w)], progress),
        numbers=_diagnostics(integration, stop),
        spectrum=stop.solution.spectrum.without_modes(),
        lingered=stop.lingered or notes.mesh.outran,
        unknowns=layout.unknowns,
    )


def _diagnostics(integration: Integration, stop: StopOnSolution) -> dict[str, float]:
    integration.model.move_frame(stop.solution.frame)
    return integration.diagnostics(stop.solution.w)
