"""`study.other_states`: steady states besides the one that the start leads to, made accurate."""

from collections.abc import Iterator
from dataclasses import replace

from fem_convect.diagnostics.budget import SMALL, headline
from fem_convect.errors import SolveError
from fem_convect.final_states.deflated_search import Find, Search
from fem_convect.final_states.search import one_state
from fem_convect.final_states.steady_state import Refinement
from fem_convect.model.model import Model
from fem_convect.output.xdmf import FieldWriter
from fem_convect.runs.run import Outcome, Run, Summary
from fem_convect.runs.stages import Stage, noted

# However large their errors, states whose numbers differ by more than this part are two.
_APART = 5e-3
_REPORTED = ("regime", "lid", "growth_rate", "frequency", "confirmed", "resolved")
_MESH = ("unknowns", "resolution", "degree")


def with_other_states(run: Run) -> Summary:
    """The summary of where the start leads, and of the other states."""
    wanted, reached = run.case["study.other_states"], _reached(run)
    search, others = Search(run, reached), list[Outcome]()
    run.say(f"Looking for other steady states on {search.level}")
    known = [reached] if "growth_rate" in reached.summary else []
    for found in _stable_first(search):
        outcome = _refined(run, found)
        if "failure" in outcome.summary and (finer := search.finer(found)):
            outcome = _refined(run, finer)
        if failure := outcome.summary.get("failure"):
            speed = found.rung.numbers["rms_velocity"]
            run.warn(f"A state with u_rms {speed:.4g} on {search.level} is left out: {failure}.")
        elif not any(_is_same(outcome, each) for each in (*known, *others)):
            others.append(outcome)
        # One that was stable on the coarse mesh alone does not end the search for stable ones.
        stable = [each for each in others if each.summary["growth_rate"] < 0]
        if len(stable if found.growth.real < 0 else others) >= wanted:
            break
    if len(others) < wanted:
        run.warn(
            f"{search.tries} guesses on {search.level} led to {len(others)} other steady "
            f"state(s), of the {wanted} asked for. That does not rule out more."
        )
    others = sorted(others, key=lambda each: each.summary["growth_rate"])[:wanted]
    entries = [_entry(run, number, each) for number, each in enumerate(others, start=1)]
    rows = [_row(number, each.summary) for number, each in enumerate(others, start=1)]
    if rows := [*(_row(0, each.summary) for each in known), *rows]:
        run.tabulate("states.csv", rows)
    return reached.summary | {"other_states": entries}


def _reached(run: Run) -> Outcome:
    """It is kept, so that a resumed search need not march again."""
    stage = Stage.of(run, "reached", "", run.case)
    if kept := stage.kept():
        for text in kept.progress.notes["warnings"]:
            run.warn(text)
        return Outcome(kept.progress.notes["summary"], kept.states[0])
    outcome = one_state(run)
    stage.keep(noted([outcome.state], summary=outcome.summary, warnings=run.warnings))
    return outcome


def _stable_first(search: Search) -> Iterator[Find]:
    """Stable states as they come, and once the guesses are spent the rest, least unstable first."""
    unstable = []
    for found in search.finds():
        if found.growth.real < 0:
            yield found
        else:
            unstable.append(found)
    yield from sorted(unstable, key=lambda found: found.growth.real)


def _refined(run: Run, found: Find) -> Outcome:
    """If a finer mesh does not bear it out, the summary holds only the `failure`."""
    stage = replace(Stage.of(run, "other", found.name, run.case), quiet=run.quiet)
    if (kept := stage.kept()) and "summary" in kept.progress.notes:
        outcome = Outcome(kept.progress.notes["summary"], kept.states[0])
    else:
        if not (kept and "rungs" in kept.progress.notes):
            kept = noted([found.state], rungs=[found.rung.as_notes()])
        run.say(f"  Refining the state from {found.name}")
        try:
            outcome = Refinement(stage, kept, may_be_unstable=True).outcome()
            outcome = replace(outcome, summary=outcome.summary | {"warnings": stage.warnings})
        except SolveError as error:
            outcome = Outcome({"failure": str(error)}, found.state)
        stage.keep(noted([outcome.state], summary=outcome.summary))
    return outcome


def _is_same(one: Outcome, other: Outcome) -> bool:
    """A coarse mesh can part two copies of a state, which finer ones bring together."""
    first, second = one.summary["diagnostics"], other.summary["diagnostics"]

    def agrees(name: str) -> bool:
        size = max(abs(first[name]), SMALL)
        errors = sum(each.summary["errors"].get(name, 0.0) for each in (one, other))
        return bool(abs(first[name] - second[name]) <= min(2 * errors + 1e-6 * size, _APART * size))

    return all(map(agrees, headline(first)))


def _entry(run: Run, number: int, outcome: Outcome) -> Summary:
    """Write a state's fields, and pass on its warnings."""
    summary, state, name = outcome.summary, outcome.state, f"state-{number}"

    def write(model: Model) -> None:
        assert run.folder
        FieldWriter(model, run.folder).single(name, model.layout.vector(state))

    run.on(state.level, write, state)
    for text in summary["warnings"]:
        run.warn(f"State {number}: {text}")
    kept = {key: summary[key] for key in (*_REPORTED, *_MESH, "diagnostics", "errors")}
    return {"state": number, "stable": summary["growth_rate"] < 0, **kept, "fields": f"{name}.xdmf"}


def _row(number: int, summary: Summary) -> Summary:
    return {
        "state": number,
        "stable": int(summary["growth_rate"] < 0),
        **{key: summary[key] for key in ("growth_rate", "frequency", "lid")},
        **summary["diagnostics"],
        **{f"error.{name}": summary["errors"].get(name) for name in headline(summary["errors"])},
        **{key: summary[key] for key in _MESH},
    }
