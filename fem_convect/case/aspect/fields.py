"""Compositional fields: their names, their initial and boundary conditions, and their shares."""

import functools
import keyword
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_convect.case import formula
from fem_convect.case.aspect import data_files
from fem_convect.case.aspect.algebra import (
    Term,
    Value,
    call,
    clipped,
    compared,
    is_truth,
    names_in,
    plain,
    total,
    where,
    with_unit,
)
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.sections import Section, nearest
from fem_convect.case.quantities import MULTIPLES, VARIABLES
from fem_convect.case.schema import Composition
from fem_convect.case.standard_diagnostics import standard
from fem_convect.case.values import INITIAL, INSIDE

CHEMICAL = "chemical composition"
# The type that a field has if its name holds one of these.
_BY_NAME = {
    "stress": "stress",
    "strain|^s[1-3][1-3]$": "strain",
    "grain_size": "grain size",
    "entropy": "entropy",
    "^porosity$": "porosity",
    "^density_field$": "density",
    "reaction_progress": "reaction progress",
}
_TAKEN = ("velocity", "points", "cells", "vorticity", "heat_flux", "topography", "plates")
# Shares of rock that are out of bounds by less than this are taken as they are.
_SLACK = 1e-9


@dataclass
class Field:
    """One compositional field. `name` is ASPECT's for it, and `ours` is its name in a case."""

    name: str
    ours: str
    kind: str
    initial: Value = 0.0
    #: Its value in rock that enters, if that is not the initial one.
    inflow: Value | None = None

    @property
    def value(self) -> Term:
        """The field as a variable."""
        return Term(self.ours)


def _our_name(name: str) -> str:
    taken = (*_TAKEN, *VARIABLES, *MULTIPLES, *Composition.model_fields)
    is_taken = name in taken or formula.is_taken(name) or keyword.iskeyword(name) or standard(name)
    is_odd = not name[0].isalpha() or name.endswith(("_si", "_share", "_data"))
    return f"field_{name}_" if is_taken or is_odd else name


class Fields:
    """All the fields of a model. `tables` has the keys of each composition that a case needs."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self.section = draft, (section := draft.root / "Compositional fields")
        count = section.whole("Number of fields", 0, most=100)
        names = section.items("Names of fields") or [f"C_{i + 1}" for i in range(count)]
        is_sound = all(re.fullmatch(r"\w{1,50}", name, re.ASCII) for name in names)
        if len(names) != count or len(set(names)) < count or not is_sound:
            raise section.error("Names of fields", f"must be {count} plain and different names.")
        kinds = section.items("Types of fields") or ["unspecified"]
        self.all = [
            Field(name, _our_name(name), _kind_of(name) if kind == "unspecified" else kind)
            for name, kind in zip(
                names, section.for_each("Types of fields", kinds, count), strict=True
            )
        ]
        self.tables: dict[str, dict[str, Any]] = {}
        self._shares: list[Field] = []
        #: Whether a boundary gives the rock that enters its composition.
        self._is_held = False
        for each in self.all:
            known = (CHEMICAL, "generic", "strain", "stress", "porosity", "grain size")
            section.is_among("Types of fields", each.kind, known, "type of field")
        section.only("Minimum volume fraction", "0", "a least share of rock")
        section.idle("Use pressure gradient for darcy field")
        self._read_initial()
        self._read_methods()

    @property
    def rocks(self) -> list[Field]:
        """The fields that are kinds of rock, in a material model that has several."""
        return [each for each in self.all if each.kind == CHEMICAL]

    def named(self, name: str) -> Field | None:
        """Return the field that ASPECT knows by a name."""
        return next((each for each in self.all if each.name == name), None)

    def table(self, field: Field) -> dict[str, Any]:
        """Return the keys of a field's table, to be added to."""
        return self.tables.setdefault(field.ours, {})

    def lies_within(self, field: Field, least: float, most: float) -> bool:
        """Return whether a field starts and enters between two bounds."""
        given = [field.initial, *([] if field.inflow is None else [field.inflow])]
        values = np.concatenate([self._draft.sampled(each) for each in given])
        return bool(least - _SLACK <= values.min() and values.max() <= most + _SLACK)

    def are_shares(self, fields: list[Field]) -> bool:
        """Return whether some fields are never negative, and together never more than 1."""
        whole = Field("", "", CHEMICAL, total(each.initial for each in fields))
        if any(each.inflow is not None for each in fields):
            whole.inflow = total(e.initial if e.inflow is None else e.inflow for e in fields)
        return all(self.lies_within(each, 0, 1) for each in (*fields, whole))

    @functools.cached_property
    def shares(self) -> list[Field]:
        """The share of each kind of rock. ASPECT clips the fields, and scales them to fit.

        Where that changes them, the shares are carried as compositions of their own.
        """
        if self.are_shares(rocks := self.rocks):
            return rocks
        initial = fractions([each.initial for each in rocks])
        inflow = fractions([e.initial if e.inflow is None else e.inflow for e in rocks])
        self._shares = [
            Field(each.name, f"{each.ours}_share", CHEMICAL, start, None if start == end else end)
            for each, start, end in zip(rocks, initial, inflow, strict=True)
        ]
        return self._shares

    def by_rock(self, section: Section, key: str, default: float) -> list[list[float]]:
        """Return a property of the background and then of each rock, in each of its phases."""

        def phases(text: str) -> list[float]:
            return [section.as_number(key, each) for each in text.split("|")]

        wanted = ["background", *(each.name for each in self.rocks)]
        every = ["background", *(each.name for each in self.all)]
        if ":" not in (text := section.text(key, str(default))):
            values = [phases(each) for each in section.items(key, text)]
            names = every if len(values) == len(every) else wanted
            given = dict(zip(names, section.for_each(key, values, len(names)), strict=True))
        else:
            given = {name: phases(each) for name, each in section.pairs(key)}
            given = dict.fromkeys(wanted, given["all"]) if [*given] == ["all"] else given
        for name in (name for name in given if name not in every):
            raise section.error(
                key, f"names {name[:40]!r}, which is no field.{nearest(name, every)}"
            )
        for name in (name for name in wanted if name not in given):
            raise section.error(key, f"has no value for {name}.")
        found = [given[name] for name in wanted]
        return [found[self._fills_all], *found[1:]]

    @functools.cached_property
    def _fills_all(self) -> bool:
        """Whether the rocks leave no background, whose properties are then often mere fillers."""
        sums = self._draft.sampled(total(clipped(each.initial, 0.0, 1.0) for each in self.rocks))
        return all(each.inflow is None for each in self.rocks) and bool(sums.min() > 1 - _SLACK)

    def mean(self, values: list[Value]) -> Value:
        """Return the mean by volume of a property of the background and of each rock."""
        background, *own = values
        if all(each == background for each in own):
            return background
        pairs = zip(self.shares, own, strict=True)
        return background + total((value - background) * share.value for share, value in pairs)

    @property
    def carried(self) -> list[Field]:
        """The fields that are compositions of the case. A stress is none."""
        return [*(each for each in self.all if each.kind != "stress"), *self._shares]

    def _read_initial(self) -> None:
        draft, count = self._draft, len(self.all)
        section = draft.root / "Initial composition model"
        if not count:
            draft.root.idle("Initial composition model")
            return
        models = {
            "function": lambda: draft.function(section / "Function", count, is_initial=True),
            "ascii data": lambda: data_files.grid(draft, section, "composition", count),
        }
        values = draft.combined(section, models, "initial composition", count)
        kinds = dict(section.pairs("Volume of fluid initialization type"))
        for each, value in zip(self.all, values, strict=True):
            each.initial = (
                compared(value, ">", 0.0) if kinds.get(each.name) == "level set" else value
            )
        listed = self.section.numbers("List of normalized fields")
        if not self.are_shares([each for i, each in enumerate(self.all) if i in listed]):
            self.section.lack("List of normalized fields", "fields that are scaled to a sum of 1.")

    def _read_methods(self) -> None:
        """Refuse a field that does not move with the rock, or is another property of particles."""
        section, key = self.section, "Compositional field methods"
        methods = section.for_each(key, section.items(key) or ["field"], len(self.all))
        section.numerical(key, "Mapped particle properties")
        for method in methods:
            section.is_among(key, method, ("field", "particles", "volume of fluid"), "method")
        #: The names of the fields that ASPECT moves without solving for them.
        self.unsolved = [e.name for e, how in zip(self.all, methods, strict=True) if how != "field"]
        mapped = dict(section.pairs(key := "Mapped particle properties"))
        for each in (
            each for each, how in zip(self.all, methods, strict=True) if how == "particles"
        ):
            if mapped:
                is_own = mapped.get(each.name) in (each.name, f"initial {each.name}")
            else:
                older = self._draft.root / "Postprocess" / "Particles"
                listed = [
                    s.items("List of particle properties")
                    for s in (self._draft.root / "Particles", older)
                ]
                own = ("initial composition", "elastic stress", "viscoplastic strain invariants")
                is_own = next(iter(listed[0] or listed[1]), "") in own
            if not is_own:
                section.lack(
                    key, f"a field, {each.name}, that takes another property of particles."
                )

    def read_inflow(self, inlets: list[str]) -> None:
        """Read what rock brings with it through the boundaries by which it can enter."""
        draft, count = self._draft, len(self.all)
        section, key = (
            draft.root / "Boundary composition model",
            "Fixed composition boundary indicators",
        )
        if not (count and inlets):  # what holds on a closed boundary only feeds a mesh's diffusion
            (draft.root.numerical if count else draft.root.idle)("Boundary composition model")
            return
        section.numerical("Allow fixed composition on outflow boundaries")
        fixed = [wall for wall in draft.geometry.walls_in(section, key) if wall in inlets]
        self._is_held = bool(fixed)
        if fixed and (free := [wall for wall in inlets if wall not in fixed]):
            section.remark(
                f"Any rock that enters by the {', '.join(free)} has the initial composition there."
            )
        if not fixed:
            draft.root.numerical("Boundary composition model")
        values = {wall: self._held(section, wall) for wall in fixed}
        for index, each in enumerate(self.all):
            *others, last = [values[w][index] if w in fixed else each.initial for w in inlets]
            for wall, value in zip(inlets, others, strict=False):
                last = where(draft.geometry.is_near(wall), value, last)
            each.inflow = None if last == each.initial else last

    def _held(self, section: Section, wall: str) -> list[Value]:
        draft, count = self._draft, len(self.all)

        def constant(name: str, ends: dict[str, str], default: str) -> list[Value]:
            own, key = section / name, f"{ends.get(wall, wall).title()} composition"
            own.idle(*(f"{ends.get(w, w).title()} composition" for w in draft.geometry.walls))
            return [*own.for_each(key, own.numbers(key, default), count)]

        def initial() -> list[Value]:
            section.idle("Initial composition")
            return [each.initial for each in self.all]

        ends = {"bottom": "inner", "top": "outer"}
        models = {
            "initial composition": initial,
            "function": lambda: draft.function(section / "Function", count),
            "box": lambda: constant("Box", {}, ""),
            "spherical constant": lambda: constant(
                "Spherical constant", ends, str(int(wall == "bottom"))
            ),
            "ascii data": lambda: data_files.grid(draft, section, "composition", count, wall),
        }
        return draft.combined(section, models, "boundary composition", count)

    def write(self, has_inlets: bool) -> None:
        """Add the tables of the compositions, and of the stress, to the settings."""
        for each in self.carried:
            table = {"initial": plain(each.initial)} | self.table(each)
            if has_inlets:
                own = INITIAL if self._is_held else INSIDE
                table["inflow"] = own if each.inflow is None else plain(each.inflow)
            self._draft.settings[f"composition.{each.ours}"] = table
        for key in ("stress.initial", "stress.inflow")[: 1 + self._is_held]:
            values = {
                axes: each.initial if each.inflow is None or "initial" in key else each.inflow
                for axes, each in self.stresses.items()
            }
            if values and ("inflow" in key or any(values.values())):
                self._draft.settings[key] = {k: with_unit(v, "Pa") for k, v in values.items()}

    @property
    def stresses(self) -> dict[str, Field]:
        """The fields of the present stress, by their axes."""
        order = ("xx yy xy" if self._draft.geometry.dimension == 2 else "xx yy zz xy xz yz").split()
        return dict(zip(order, (each for each in self.all if each.kind == "stress"), strict=False))

    def at(self, places: dict[str, Any]) -> dict[str, Any]:
        """Return some places, with the initial value of each composition at them."""
        return places | {e.ours: self._draft.sampled(e.initial, places) for e in self.carried}

    def bounded(self, value: Value) -> Value:
        """Return a formula in which no field is negative that never should be.

        A field on the mesh overshoots a little, which must not turn the sign of a property.
        """
        if not isinstance(value, Term):
            return value
        names = {e.ours for e in self.carried if self.lies_within(e, 0, math.inf)}
        text = formula.NAME.sub(lambda m: f"max({m[0]}, 0)" if m[0] in names else m[0], value.text)
        return replace(value, text=text)

    def reads_data(self, value: Value) -> bool:
        """Return whether a formula uses a composition that starts from a file."""
        used = (each.initial for each in self.carried if each.ours in names_in(value))
        return self._draft.has_data(*used)


def _kind_of(name: str) -> str:
    return next((kind for part, kind in _BY_NAME.items() if re.search(part, name)), CHEMICAL)


def fractions(values: list[Value]) -> list[Value]:
    """Return fields that are clipped to lie from 0 to 1, and scaled to a sum of at most 1."""
    parts = [v if is_truth(v) else clipped(v, 0.0, 1.0) for v in values]
    return parts if len(parts) == 1 else [each / call("max", total(parts), 1.0) for each in parts]
