"""What a setting declares about itself in the schema: its unit, its variables, when it applies."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter
from pydantic.fields import FieldInfo
from pydantic_core import core_schema


class Requirement(NamedTuple):
    """What a setting needs to have an effect: the keys that decide, a test, and that in words."""

    deciders: tuple[str, ...]
    holds: Callable[[Any], bool]
    text: str


@dataclass(frozen=True)
class Declaration:
    """All that is known of a setting beyond its type, its range and its default."""

    #: The name in `quantities.QUANTITIES` of what it measures, if it may be written with a unit.
    quantity: str | None = None
    #: The usual units of a setting that stays in SI, as those of [units] do.
    si_units: tuple[str, ...] = ()
    #: The names that its formula may use, or a function of the settings that gives them. It takes
    #: no formula if there are none.
    variables: tuple[str, ...] | Callable[[Any], tuple[str, ...]] = ()
    #: The words that it takes in place of a formula.
    words: tuple[str, ...] = ()
    #: It has an effect only if all of these hold.
    when: tuple[Requirement, ...] = ()
    #: Whether a formula or a table must be above 0 everywhere.
    is_positive: bool = False
    #: A property that is nowhere within this factor of 1 is in SI, and has lost its unit.
    plausible: float | None = None
    #: Whether the equations have a derivative by it. By default its table decides.
    is_continuable: bool | None = None
    #: Whether a result leaves it out at its default, so that runs which are older than the setting
    #: keep their fingerprints.
    is_tacit: bool = False

    def variables_in(self, settings: Any) -> tuple[str, ...]:
        """Return the names that its formula may use in a case with these settings."""
        return self.variables(settings) if callable(self.variables) else self.variables


#: The default of a setting that must be given.
REQUIRED: Any = ...


def setting(default: Any, meaning: str, **more: Any) -> Any:
    """Declare one key of a table. `more` holds fields of `Declaration`, and pydantic's limits."""
    own = {name: more.pop(name) for name in Declaration.__dataclass_fields__ if name in more}
    field = Field(default, description=meaning, **more)
    field.metadata.append(Declaration(**own))
    return field


def declaration_of(field: FieldInfo | None) -> Declaration:
    """Return what a field of a table declares, which is nothing if there is no such field."""
    found = (each for each in (field.metadata if field else ()) if isinstance(each, Declaration))
    return next(found, Declaration())


class Table(BaseModel):
    """One table of a case file."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    #: Whether its numbers are physical ones, which branches follow and sensitivities vary.
    is_continuable: ClassVar[bool] = False


class Deferred:
    """In `Annotated`, validates a value as this type, whose validator is built on first use.

    Building validators is a good part of the start-up, and most cases use few of the tables.
    """

    def __init__(self, kind: Any) -> None:
        self._kind = kind

    @functools.cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self._kind)

    def _dumped(self, value: Any, how: core_schema.SerializationInfo) -> Any:
        mode, none, defaults = how.mode, how.exclude_none, how.exclude_defaults
        dump = self._adapter.serializer.to_python
        return dump(value, mode=mode, exclude_none=none, exclude_defaults=defaults)

    def __get_pydantic_core_schema__(self, *_: object) -> core_schema.CoreSchema:
        dumping = core_schema.plain_serializer_function_ser_schema(self._dumped, info_arg=True)
        return core_schema.no_info_plain_validator_function(
            lambda value: self._adapter.validate_python(value), serialization=dumping
        )


def entries(table: Table, prefix: str = "") -> Iterator[tuple[str, Any, Declaration]]:
    """Yield each value in a table and in those within it, with its dotted key and declaration."""
    for name, value in table:
        declared = declaration_of(type(table).model_fields.get(name))
        is_list = isinstance(value, tuple) and any(
            declared.variables or isinstance(each, Table) for each in value
        )
        for each in value if is_list else [value]:
            if isinstance(each, Table):
                yield from entries(each, f"{prefix}{name}.")
            elif each not in declared.words:
                yield prefix + name, each, declared
