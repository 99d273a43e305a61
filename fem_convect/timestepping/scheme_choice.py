"""Which of two kinds of step gets further for its work, as a flow calms and quickens."""

from dataclasses import dataclass

# Steps after which a trial is decided, unless its end is plain. A coupled step is slow to grow,
# and a split one to show that it is too long.
_TRIAL = 20
# About how many split steps a coupled one costs, until that has been measured.
_DEARER = 4.0
# Work before the first trial, the factor by which a lost trial puts off the next, and the most.
_FIRST_WAIT, _BACKING_OFF, LONGEST_WAIT = 300.0, 3.0, 8000.0
# The factor by which the flow must calm or quicken to bring a trial forward.
_CHANGED = 8.0
_MEMORY = 12


@dataclass
class Chooser:
    """Tries the other kind of step now and then, and keeps it if it is the cheaper.

    `span` and `work` are sums over the latest steps, the older ones fading. `rival` is the model
    time that the other kind gained for each unit of work, while a trial lasts.
    """

    is_split: bool
    span: float = 0.0
    work: float = 0.0
    change: float = 0.0
    steps: int = 0
    rival: float = 0.0
    rival_step: float = 0.0
    waited: float = 0.0
    wait: float = _FIRST_WAIT
    rate: float = 0.0

    def after_step(self, step: float, work: float, change: float, calm: float) -> float | None:
        """Return the longest first step of the other kind, if the kind is to change.

        `change` is the step's own. Above `calm`, no coupled step could be much longer.
        """
        fading = 1 - 1 / _MEMORY
        self.span, self.work = fading * self.span + step, fading * self.work + work
        self.change = max(fading * self.change, change)
        self.steps, self.waited, rate = self.steps + 1, self.waited + work, change / step
        if self.rival:
            return self._after_trial_step(step, rate)
        self.rate = max(self.rate, rate) if self.is_split else min(self.rate or rate, rate)
        has_changed = not self.rate / _CHANGED < rate < self.rate * _CHANGED
        is_due = self.waited > (min(self.wait, _FIRST_WAIT) if has_changed else self.wait)
        is_growing = step > 2 * self.span / min(self.steps, _MEMORY)
        if (
            not is_due
            or is_growing
            or self.steps < _MEMORY
            or (self.is_split and self.change > calm)
        ):
            return None
        self.rival, self.rival_step = self.span / self.work, step
        self._change_over()
        return step

    def _after_trial_step(self, step: float, rate: float) -> float | None:
        pace = self.span / self.work
        if not self.is_split:  # its steps grow, and need more factorisations than they will later
            pace = max(pace, step * self.rival / (_DEARER * self.rival_step))
        is_plain = pace < self.rival / 2 if self.is_split else pace > self.rival * 2
        if self.steps < (_TRIAL // 4 if is_plain else _TRIAL):
            return None
        has_won, self.rival, self.waited, self.rate = pace > self.rival, 0.0, 0.0, rate
        self.wait = max(_FIRST_WAIT, self.wait / 2) if has_won else self.wait * _BACKING_OFF
        self.wait = min(self.wait, LONGEST_WAIT)
        if has_won:
            return None
        self._change_over()
        return self.rival_step

    def _change_over(self) -> None:
        self.is_split, self.span, self.work, self.steps = not self.is_split, 0.0, 0.0, 0
