"""A user's own source of heat, body force or diagnostic: its function, and what that names."""

import functools
import inspect
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from fem_convect.case import data_settings, formula
from fem_convect.case.effective_settings import dimension_of
from fem_convect.case.files import suggestion
from fem_convect.case.schema import Settings
from fem_convect.case.unit_parser import read_unit
from fem_convect.errors import CaseError

type Kind = Literal["heating", "force", "diagnostic"]

#: The variables that say where a point is.
PLACE = ("x", "y", "z", "r", "theta", "height", "depth", "position", "up")
#: The quantity of each variable that has a twin in SI, such as `temperature_si`.
QUANTITIES = {
    **dict.fromkeys(("temperature", "T"), "temperature"),
    **dict.fromkeys(("x", "y", "z", "r", "height", "depth", "position"), "length"),
    **dict.fromkeys(("pressure", "dynamic_pressure", "stress"), "stress"),
    **{name: name for name in ("velocity", "time", "strain_rate", "viscosity", "density")},
    **{name: name for name in ("expansivity", "conductivity", "heat_capacity")},
}
_VARIABLES = tuple(dict.fromkeys([*QUANTITIES, *PLACE, "rayleigh", "mesh"]))
# The units that a term may be in: for each unit of volume, and for each unit of mass.
_UNITS = {"heating": ("W/m3", "W/kg"), "force": ("N/m3", "m/s2")}


class UserTerm(NamedTuple):
    """`function` takes the `variables` and the `parameters` by name, and returns UFL.

    If it returns a value in SI, `si_size` is the size of its unit, which may be `is_per_mass`.
    """

    kind: Kind
    name: str
    function: Callable[..., Any]
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    si_size: float | None = None
    is_per_mass: bool = False
    #: For each of its variables that is a name of [data], the formula that reads those.
    data: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        return f'the {self.kind} "{self.name}"'

    def reads(self, *names: str) -> bool:
        """Return whether the function takes one of these variables, or its twin in SI, or data
        that vary with one."""
        is_taken = any(each.removesuffix("_si") in names for each in self.variables)
        return is_taken or any(formula.uses(text, *names) for _, text in self.data)

    def with_data(self, settings: Settings) -> "UserTerm":
        """Return the term as it reads the data of a case."""
        names = (name for name in self.variables if name in settings.data.in_formulas)
        return self._replace(data=tuple((n, data_settings.in_formula(settings, n)) for n in names))

    @property
    def listed(self) -> tuple[str, ...]:
        """The variables that a case file lists for it, with the time if a series brings that in."""
        is_timed = any(formula.uses(text, "time") for _, text in self.data)
        return tuple(dict.fromkeys([*self.variables, *["time"] * is_timed]))

    @property
    def needs_scales(self) -> bool:
        """Whether it takes or returns anything in SI."""
        return self.si_size is not None or any(each.endswith("_si") for each in self.variables)


def variable_names(settings: Settings) -> list[str]:
    """Return every variable that a term of this case may name."""
    names = [*_VARIABLES, *(f"{name}_si" for name in QUANTITIES), *settings.composition.named]
    names += data_settings.readers(settings)
    return [name for name in names if dimension_of(settings) == 3 or name not in ("z", "z_si")]


def new_term(
    kind: Kind,
    name: str | None,
    function: Callable[..., Any],
    given: Mapping[str, Any],
    unit: str | None,
    settings: Settings,
    earlier: Sequence[UserTerm],
) -> tuple[UserTerm, dict[str, float]]:
    """Return a term, and the values that it gives to the case's parameters."""
    if not callable(function):
        raise CaseError(f"with_{kind} takes a function that returns UFL, and not {function!r}.")
    term = UserTerm(kind, _name(kind, name, function, earlier), function, (), ())
    variables, parameters, values = _arguments(term, given, settings)
    for key, value in values.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise CaseError(
                f"{term} has {key} = {value!r}, but a parameter is a plain number. Give anything "
                "else to the function with functools.partial."
            )
        other = next((each for each in earlier if key in each.parameters), None)
        if other and value != settings.parameters.named[key]:
            raise CaseError(
                f"{term} has {key} = {value}, but {other} shares parameters.{key}, which is "
                f"{settings.parameters.named[key]:g}. Rename one, or fix its value with "
                "functools.partial."
            )
    term = term._replace(variables=tuple(variables), parameters=tuple(parameters))
    return _in_unit(term, unit).with_data(settings), {
        key: float(value) for key, value in values.items()
    }


def _name(kind: Kind, name: str | None, function: Any, earlier: Sequence[UserTerm]) -> str:
    """Return a diagnostic's own name, or else the function's, with a number if that is taken."""
    taken = {each.name for each in earlier if each.kind == kind}
    if kind == "diagnostic":
        if not isinstance(name, str) or name in taken:
            raise CaseError(f"with_diagnostic needs a name that is new, and not {name!r}.")
        return name
    own = getattr(getattr(function, "func", function), "__name__", "")
    own = own if re.fullmatch(r"[A-Za-z]\w{0,50}", own, re.ASCII) else kind
    names = (own, *(f"{own}_{index + 2}" for index in range(len(taken))))
    return next(each for each in names if each not in taken)


def _arguments(
    term: UserTerm, given: Mapping[str, Any], settings: Settings
) -> tuple[list[str], list[str], dict[str, Any]]:
    """Sort a function's arguments into variables and parameters, and find the latter's values."""
    function, known, named = term.function, variable_names(settings), settings.parameters.named
    fixed = function.keywords if isinstance(function, functools.partial) else {}
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        raise CaseError(f"{term} does not show the names of its arguments.") from None
    variables, shared, values = [], [], dict(given)
    for each in arguments:
        if each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL):
            raise CaseError(f"{term} must take its arguments by name, and {each} has none.")
        if each.kind is each.VAR_KEYWORD or each.name in given or each.name in fixed:
            continue
        is_number = isinstance(each.default, numbers.Real) and not isinstance(each.default, bool)
        if is_number:  # even under the name of a variable, which the case then refuses
            values[each.name] = named.get(each.name, each.default)
        elif each.name in named:
            shared.append(each.name)
        elif each.name in known:
            variables.append(each.name)
        elif each.default is each.empty:
            usual = ", ".join(name for name in known if not name.endswith("_si"))
            hint = suggestion(each.name, [*known, *named]) or f" The variables are {usual}."
            raise CaseError(
                f'{term} takes "{each.name}", which is no variable, and is given no value as a '
                f"parameter.{hint}"
            )
    names = [each.name for each in arguments]
    if all(each.kind is not each.VAR_KEYWORD for each in arguments):
        for key in (key for key in given if key not in names):
            raise CaseError(f'{term} takes no argument "{key}".{suggestion(key, names)}')
    return variables, [*values, *shared], values


def _in_unit(term: UserTerm, unit: str | None) -> UserTerm:
    if unit is None:
        return term
    per_volume, per_mass = _UNITS[term.kind]
    found = read_unit(str(unit))
    if not found or not (found.measures(per_volume) or found.measures(per_mass)):
        raise CaseError(f"{term} has the unit {unit!r}, but needs {per_volume} or {per_mass}.")
    return term._replace(si_size=found.size, is_per_mass=found.measures(per_mass))


def check(terms: Sequence[UserTerm], settings: Settings) -> None:
    """Raise CaseError if a term names something that these settings do not have."""
    known = variable_names(settings)
    for term in terms:
        missing = [name for name in term.variables if name not in known]
        missing += [name for name in term.parameters if name not in settings.parameters.named]
        if missing:
            raise CaseError(f'{term} takes "{missing[0]}", which the case no longer has.')
        if term.data and {*term.listed} - {*getattr(settings.terms, term.kind)[term.name]}:
            raise CaseError(f"{term} reads data that have since become a series. Give it again.")
        if term.needs_scales and not (settings.units.depth and settings.physics.rayleigh):
            raise CaseError(f"{term} is in SI, which needs [units] and a Rayleigh number above 0.")
        is_absolute = {"temperature_si", "T_si"} & {*term.variables}
        if is_absolute and settings.physics.surface_temperature is None:
            raise CaseError(
                f"{term} takes an absolute temperature, so it needs physics.surface_temperature, "
                'as in "273 K".'
            )
        if term.reads("time") and not settings.study.end_time and term.kind == "diagnostic":
            raise CaseError(f"{term} takes the time, so it needs study.end_time.")
