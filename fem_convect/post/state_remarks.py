"""What a verdict says of the pattern, of the period of the fields, and of the window of means."""

from fem_convect.post.amounts import rounded, span
from fem_convect.post.display_units import Units
from fem_convect.post.summary import FinalState

# A pattern that held for less than this part of the window is not named in the verdict.
_BRIEF = 0.02
# A relative change below this is lost in the errors of any mesh.
_UNSEEN = 1e-7


def remarks(state: FinalState, units: Units) -> str:
    """The sentences that follow the regime, each after a space."""
    text, own = "", state.numbers.get("diagnostics_period")
    if not state.fields_repeat:
        text += " Only the diagnostics have that period: the fields were not seen to repeat."
    elif own and state.period and round(state.period / own) > 1:
        every = rounded(units, "period", own, state.errors.get("diagnostics_period"))
        text += f" That is the period of the fields; u_rms repeats every {every}."
    if state.free_surface == "linearised":
        text += _of_linearisation(state)
    held = [f"{name} ({part:.0%})" for name, part in state.pattern_shares.items() if part >= _BRIEF]
    if len(held) > 1:
        return f"{text} The pattern switches: {', '.join(held)}."
    return f"{text} This is for the pattern of {state.pattern}." if state.pattern else text


def _of_linearisation(state: FinalState) -> str:
    """The sentence on a linearised surface, which errs by its height over the boundary layer's."""
    height = max(abs(state.diagnostics.get(f"{end}_topography", 0.0)) for end in ("min", "max"))
    if (part := height * max(1.0, state.diagnostics.get("nusselt_top", 0.0))) < _UNSEEN:
        return ""
    return (
        " The free surface is linearised: a moving mesh would change its height by about "
        f"{100 * part:.2g}%, and the other numbers by less, which their errors leave out."
    )


def window_of_means(state: FinalState, units: Units, is_given: bool) -> str:
    """The sentence on the span of the means. One that `is_given` may hold a part of a period."""
    text = f"Means are over t = {span(units, 'time', *state.window)}"
    if is_given:
        text += ", the window that study.average_from sets"
    if is_given and state.period:
        text += f", which is {(state.window[1] - state.window[0]) / state.period:.2f} periods"
    return f"{text}."
