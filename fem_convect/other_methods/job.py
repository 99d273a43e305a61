"""One run of a method in progress: its case, its ranks, its folder and its voice."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fem_convect.case import Case
from fem_convect.other_methods.method import Method, method_named
from fem_convect.output.names import STAGES
from fem_convect.runtime.display import Display
from fem_convect.runtime.ranks import Team


@dataclass(frozen=True)
class Job:
    """A run of another method. If it is part of a larger one, `label` names it in the log."""

    case: Case
    team: Team
    folder: Path
    quiet: bool
    label: str = ""
    #: The list is complete on the first rank only.
    warnings: list[str] = field(default_factory=list)
    display: Display = field(default_factory=Display)
    started: float = field(default_factory=time.perf_counter)
    #: The folder of the job that this one serves, where that is the same problem on another grid.
    served: Path | None = None

    @property
    def method(self) -> Method:
        """The method that the case names."""
        return method_named(self.case["solver.method"])

    def part(self, resolution: int, label: str, settings: Mapping[str, Any]) -> "Job":
        """A run on a coarser grid, in a folder that lasts only until this job is finished.

        All the grids of one problem share their parts, so that each is run once.
        """
        case = self.case.with_settings({"time.snapshot_interval": None, **settings})
        served, label = self.served or self.folder, self.label + label
        folder = served / STAGES / str(resolution)
        return replace(self, case=case, folder=folder, label=label, warnings=[], served=served)

    @property
    def _speaks(self) -> bool:
        return self.team.comm.rank == 0 and not self.quiet

    @property
    def _stamp(self) -> str:
        return f"{time.monotonic() - self.display.started:7.1f} s  {self.label}"

    def say(self, text: str) -> None:
        """Print a line."""
        if self._speaks:
            self.display.line(self._stamp + text)

    def status(self, report: Callable[[], tuple[str, float | None]]) -> None:
        """When it is time to, show a text and the part of the way that has been come."""
        if self._speaks and self.display.is_due:
            self.display.status(self._stamp, *report())

    def warn(self, text: str) -> None:
        """Keep a warning for the summary."""
        if text not in self.warnings:
            self.warnings.append(text)
