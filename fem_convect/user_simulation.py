"""`Simulation`: the public face of the time loop, which a user's own code drives and edits."""

import contextlib
import math
import os
import signal
import time as clock
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from fem_convect.arrays import Floats
from fem_convect.case import Case, settings_of
from fem_convect.case.case import overridden
from fem_convect.case.files import suggestion
from fem_convect.case.free_surface import for_driven_steps
from fem_convect.case.quantities import QUANTITIES, Converter
from fem_convect.errors import CaseError, Interrupted
from fem_convect.post.result import Result, open_result
from fem_convect.request import (
    Given,
    Request,
    all_ranks,
    case_of,
    check,
    check_one_integration,
    failing_together,
    loading_fenicsx,
    request_for,
)
from fem_convect.simulation.callbacks import ROUNDING, Callback, Callbacks, Time, time_of
from fem_convect.simulation.user_errors import abort_on_uncaught_errors, meet

if TYPE_CHECKING:
    from dolfinx import fem
    from mpi4py import MPI

    from fem_convect.simulation.fields import Fields
    from fem_convect.simulation.integrator import Integrator


class Simulation:
    """A case at time 0, with its flow solved, to be stepped, read and edited.

    Its steps, changes of mesh and stabilisation are those of `run`. With a folder as `output` it
    writes the time series, snapshots and checkpoints as it goes, and `resume` goes on from the last
    of those. If the folder holds results, it needs `resume` or `overwrite`.

    All numbers are dimensionless, unless a text gives their unit. Under MPI every rank has a part
    of the mesh, and must make the same calls. Only the properties, `scale`, `points`, and `get` of
    the temperature, the velocity or a composition may be used by one rank alone.
    """

    _integrator: "Integrator"
    _callbacks: Callbacks

    def __init__(
        self,
        case: Given,
        output: str | os.PathLike[str] | None = None,
        *,
        callbacks: Iterable[Callback] = (),
        resume: bool = False,
        overwrite: bool = False,
        quiet: bool = True,
    ) -> None:
        check_one_integration(case := case_of(case, resume), "a Simulation needs")
        if moving := for_driven_steps(settings_of(case)):
            case = overridden(case, "the Simulation", moving)
        if output is not None or resume:
            request = request_for(case, output, resume, overwrite, quiet)
        else:
            check(case)
            request = Request(case, None, resume, overwrite, quiet)
        self._callbacks = Callbacks(callbacks, request.case, face_of)
        self._started, world = clock.monotonic(), all_ranks()
        from fem_convect.runtime import ranks

        if world.size > 1:
            abort_on_uncaught_errors()
        working, memory = ranks.workers(world, everyone=True)
        working.Free()
        with failing_together(world):
            with loading_fenicsx():
                from fem_convect.final_states.search import Settling
                from fem_convect.launch import Session

            self._session = session = Session(request, world, memory, is_driven=True)
            weakref.finalize(self, session.close)
            with session.closing_on_failure():
                session.claim(even_if_done=True)
                self._settling = Settling.of(session.run, callbacks=self._callbacks)
                self._integrator = self._settling.integrator
                self._integrator.begin(*self._settling.accurate_start())

    def __repr__(self) -> str:
        where = f"at t = {self.time:g}" if self._is_open else "finished"
        return f"<Simulation {self.case.name}: {where}>"

    @property
    def case(self) -> Case:
        """The case, with the settings that `update` has changed."""
        return self._integrator.run.case

    @property
    def time(self) -> float:
        """The time of the newest solution."""
        return self._integrator.time

    @property
    def diagnostics(self) -> dict[str, float]:
        """The diagnostics of the newest solution, by their names in timeseries.csv."""
        return dict(self._integrator.diagnostics)

    @property
    def running(self) -> bool:
        """Whether another step can be made: not at `study.end_time`, nor after `stop`."""
        return self._is_open and self._integrator.is_running

    @property
    def comm(self) -> "MPI.Intracomm":
        """The ranks that share the mesh, for a sum or a maximum over all their nodes."""
        return all_ranks()

    def scale(self, quantity: str) -> float:
        """Return what 1 stands for in SI, for "time", "length", "speed" and so on."""
        if quantity not in QUANTITIES:
            hint = suggestion(str(quantity), QUANTITIES) or f" There are {', '.join(QUANTITIES)}."
            raise CaseError(f"there is no scale of {quantity!r}.{hint}")
        try:
            return Converter(lambda: settings_of(self.case)).scale(quantity)
        except ValueError as error:
            raise CaseError(f"the scale of {quantity} {error}") from None

    def step(self) -> None:
        """Make one time step, of the size that the error control takes."""
        self._step(math.inf)

    def advance(self, time: Time) -> None:
        """Step to exactly this time, which may be a text such as "50 Myr", or until a stop."""
        self._check_can_step(is_needed=False)
        until = time_of(self.case, time, "the time to advance to")
        if until < self.time * (1 - ROUNDING):
            raise CaseError(
                f"the simulation is at t = {self.time:g}, and cannot go back to {until:g}."
            )
        while self.time < until * (1 - ROUNDING):
            self._step(until)
            if self._callbacks.is_stopped:
                break

    def points(self, name: str = "temperature") -> Floats:
        """Return the places of this rank's nodes, with shape (n, dim). Any step may change them."""
        self._fields().checked(name)
        return self._integrator.integration.model.layout.x.copy()

    def get(self, name: str) -> Floats:
        """Return a copy of a field at those nodes, with shape (n,), or (n, dim) for the velocity.

        `name` is "temperature", "velocity", "pressure", "viscosity", "strain_rate", "stress" or a
        composition. It may also be a formula of those, of place and of time, such as "T_si". The
        field "pressure" is the dynamic one, and in a formula it is lithostatic plus dynamic.
        """
        if (fields := self._fields()).is_local(name):
            return fields.at_nodes(name)
        with self._together("get"):
            return fields.at_nodes(name)

    def evaluate(self, name: str, points: ArrayLike) -> Floats:
        """Return a field or a formula at any points, with shape (n, dim). Ranks may give others."""
        with self._together("evaluate"):
            return self._fields().at_points(name, points)

    def function(self, name: str) -> "fem.Function":
        """Return a copy of a field or a formula, as a DOLFINx function on the present mesh."""
        with self._together("function"):
            return self._fields().function(name)

    def set(self, name: str, values: ArrayLike | str) -> None:
        """Change the temperature, a composition, or with inertia the velocity, and solve the flow.

        `values` is an array like that of `get`, one number, or a formula, which may have a unit.
        Values that a Dirichlet condition holds stay as they are.
        """
        from fem_convect.simulation.field_edits import set_field

        with self._together("set"):
            set_field(self._integrator, name, values)

    def update(self, settings: Mapping[str, Any]) -> None:
        """Change physical settings from now on, by their dotted keys, and solve the flow again."""
        from fem_convect.simulation.field_edits import update_settings

        with self._together("update"):
            update_settings(self._integrator, settings)

    def stop(self) -> None:
        """End the run at the present time. In a callback, one rank may ask for all."""
        self._callbacks.is_stopped = True

    def finish(self) -> Result | None:
        """End the run here. With an output folder, write the result, and open it.

        Unless the run was edited, this runs it again on a second mesh for its errors.
        """
        if self._callbacks.is_calling or not hasattr(self, "_session"):
            raise CaseError("a callback cannot finish the run that calls it. Use stop().")
        session, integrator = self._session, self._integrator
        if not session.is_finished:
            with self._together("finish"), session.closing_on_failure():
                termination = integrator.finish() if session.run.folder else None
                integrator.close()
                session.finish(self._settling.reported(termination).summary if termination else {})
        return open_result(session.folder) if session.folder else None

    def _step(self, until: float) -> None:
        self._check_can_step()
        with self._together("step"):
            self._integrator.step(until, is_judged=False)
            limit = self.case["time.wall_limit"]
            if (
                limit
                and self.running
                and self.comm.bcast(clock.monotonic() > self._started + limit)
            ):
                self._integrator.integration.save()
                raise Interrupted(signal.SIGALRM)

    def _check_can_step(self, is_needed: bool = True) -> None:
        if self._callbacks.is_calling or not hasattr(self, "_session"):
            raise CaseError("a callback cannot step the run that calls it.")
        self._check_open()
        if is_needed and not self.running:
            cause = "been stopped" if self._callbacks.is_stopped else "reached study.end_time"
            raise CaseError(f"the simulation has {cause}, at t = {self.time:g}. Call finish().")

    @property
    def _is_open(self) -> bool:
        is_closed = hasattr(self, "_session") and self._session.is_closed
        return hasattr(self._integrator, "integration") and not is_closed

    def _check_open(self) -> None:
        if not self._is_open:
            raise CaseError(
                "the simulation has finished, or another run has taken over its folder."
            )

    def _fields(self) -> "Fields":
        from fem_convect.simulation.fields import Fields

        self._check_open()
        integration = self._integrator.integration
        return Fields(integration.model, integration.w, integration.time)

    @contextlib.contextmanager
    def _together(self, doing: str) -> Iterator[None]:
        """Enter a call that all ranks make. Within a callback, another may have failed instead."""
        self._check_open()
        if self._callbacks.is_calling:
            meet(doing)
            yield
        else:
            with failing_together(self.comm):
                yield


def face_of(integrator: "Integrator") -> Simulation:
    """Return the Simulation that a callback gets: one that reads and edits a run in progress."""
    assert integrator.callbacks
    face = Simulation.__new__(Simulation)
    face._integrator, face._callbacks = integrator, integrator.callbacks
    return face
