"""From a parameter file to the tables of a case, with a note on what is done in another way."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from fem_convect.case.aspect import leftovers, postprocessors, run_control
from fem_convect.case.aspect.density import initial_weights, write_density
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.equations import Equations
from fem_convect.case.aspect.heat_equation import write_heat
from fem_convect.case.aspect.parameter_file import ParameterFile
from fem_convect.case.aspect.sections import Account, Section
from fem_convect.case.aspect.states import States
from fem_convect.case.aspect.viscosity_tables import write_viscosity
from fem_convect.case.files import commented
from fem_convect.case.schema import NAMED
from fem_convect.errors import CaseError

# The order of the tables in an imported case.
_ORDER = """units domain physics viscosity material phases data composition stress boundaries heat
    initial mesh time study tracers diagnostics"""
# The most characters of a table that is written on one line.
_LINE = 80


class Translation(NamedTuple):
    """The tables of a case file, the other files that were read for them, and the note."""

    tables: dict[str, Any]
    files: tuple[Path, ...]
    note: str

    def to_toml(self, name: str) -> str:
        """Return the case file, which begins with the note."""
        lines = [f"Imported from {name}.", *self.note.splitlines()]
        return commented("\n".join(lines)) + "\n".join(_tables(self.tables))


def _inline(value: Any) -> str:
    """Return a value as TOML on one line."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_inline(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"": value}).partition(" = ")[2].strip()


def _tables(tables: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield the text of each table. One within another gets a heading only if it is long."""
    for name, keys in tables.items():
        inner = {k: v for k, v in keys.items() if isinstance(v, dict) and len(_inline(v)) > _LINE}
        inner = keys if name in NAMED else inner  # whose order counts
        lines = [f"{key} = {_inline(value)}\n" for key, value in keys.items() if key not in inner]
        if lines:
            yield f"[{prefix}{name}]\n{''.join(lines)}"
        yield from _tables(inner, f"{prefix}{name}.")


def translate(path: Path, label: str) -> Translation:
    """Return the translation of a parameter file. Raises CaseError, with all that is missing."""
    account = Account(ParameterFile(path, label))
    try:
        with np.errstate(all="ignore"):
            settings = _settings(Section(account))
    except (ValueError, ArithmeticError) as error:
        # A misspelt name leaves its parameter at the default, which may be what then failed.
        slips = leftovers.strays(account, only_slips=True)
        problem = str(error) if isinstance(error, CaseError) else f"{label}: {_failure(error)}"
        raise CaseError(
            _refusal(account, slips) if account.missing else "\n".join([*slips, problem])
        ) from None
    strays = leftovers.strays(account)
    if account.missing:
        raise CaseError(_refusal(account, strays))
    if strays:
        raise CaseError("\n".join(strays))
    tables: dict[str, Any] = {name: {} for name in _ORDER.split()}
    for key, value in settings.items():
        table, name = key.split(".")
        tables[table][name] = value
    lines = list(account.remarks)
    if numerical := sorted(leftovers.numerical_names(account)):
        lines.insert(0, f"Numerical, and left to our own methods: {', '.join(numerical)}.")
    filled = {name: keys for name, keys in tables.items() if keys}
    return Translation(filled, tuple(account.file.files[1:]), "\n".join(lines))


def _failure(error: Exception) -> str:
    if isinstance(error, ValueError):
        return f"the model cannot be translated: {str(error).rstrip('.')}."
    return "one of its numbers is 0 where it is divided by, or is far too large."


def _refusal(account: Account, strays: list[str]) -> str:
    lines = "".join(f"\n  {line}" for line in (*account.missing, *strays))
    return f"{account.file.label} cannot be run, for lack of:{lines}"


def _settings(root: Section) -> dict[str, Any]:
    """Return the settings by their dotted keys."""
    root.only("World builder file", "", "the World Builder")
    draft = Draft(root)
    _check_libraries(draft)
    end, equations = run_control.read_end(draft), Equations(draft)
    states = States(equations)
    write_density(equations, states)
    write_viscosity(equations, states)
    diffusivity = write_heat(equations, states, end.span * draft.year)
    equations.boundaries.write(functools.partial(initial_weights, equations, states))
    equations.fields.write(bool(equations.boundaries.inlets))
    _check_pressure_level(draft, equations)
    run_control.check_scheme(draft, end, equations)
    run_control.write_mesh(draft, end, equations)
    span = run_control.write_end(draft, end, diffusivity)
    postprocessors.write_output(draft, equations, span)
    return draft.settings


def _check_libraries(draft: Draft) -> None:
    """Refuse a plugin, unless the file shows what it is for, and that is done without it."""
    root, key = draft.root, "Additional shared libraries"
    libraries, own = root.items(key), postprocessors.plugins(draft)
    if len(libraries) == 1 and (own or root.flag("Prescribe internal velocities")):
        use = "postprocessors" if own else "the velocities inside"
        root.remark(f"{libraries[0]} is not loaded. It is taken to be only for {use}.")
    elif libraries:
        root.lack(key, f"the code of the plugin {', '.join(libraries)[:200]}.")


def _check_pressure_level(draft: Draft, equations: Equations) -> None:
    """Refuse a level of the pressure that is not ours, if the rock feels it."""
    root, key, is_closed = draft.root, "Pressure normalization", equations.boundaries.is_closed
    level = root.choice(key, "surface", ("surface", "volume", "no"), "normalisation")
    if not equations.feels_pressure:
        return
    if level == "volume" or (level == "surface" and equations.boundaries.open not in ([], ["top"])):
        root.lack(key, "a shift of the pressure, in rock that feels it.")
    elif is_closed and level == "no":
        root.remark("The pressure has a mean of 0 on the top, where ASPECT leaves its level open.")
