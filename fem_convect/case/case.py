"""The Case: checked settings that remember where they came from."""

import inspect
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from fem_convect.case import (
    consistency,
    data_checks,
    data_settings,
    formula,
    local_density,
    own_laws,
    own_materials,
    physics_checks,
    plausibility,
    stand_ins,
    user_terms,
)
from fem_convect.case.bases import MAX_BASES, dict_layers, file_layers
from fem_convect.case.depths import table_change
from fem_convect.case.effective_settings import dimension_of, dimensionless, resolve
from fem_convect.case.ensembles import of_member
from fem_convect.case.layers import Layer, file_layer, merge, override_layer
from fem_convect.case.parameters import check_used
from fem_convect.case.relevance import lookup, unmet
from fem_convect.case.schema import FORMAT_VERSION, KEYS, NAMED, TABLES, Settings, declared
from fem_convect.case.sweeps import points_of
from fem_convect.case.units import SCALE_KEYS
from fem_convect.case.user_terms import Kind, UserTerm
from fem_convect.case.values import PERIODIC
from fem_convect.errors import CaseError

if TYPE_CHECKING:
    from fem_convect.case.data.data_set import DataSet

_SWEPT = ("study.parameters", "study.range", "study.second_range", "study.cycle_from")


class Case:
    """A complete, checked and unchangeable set of settings. Get one from `load`.

    Read a setting by its dotted key, as in `case["viscosity.yield_stress"]`.
    """

    def __init__(
        self,
        name: str,
        layers: Sequence[Layer],
        law: Callable[..., Any] | None = None,
        is_as_run: bool = False,
        terms: Sequence[UserTerm] = (),
    ) -> None:
        self._merged = merged = merge(layers)
        #: The stand-ins for the scales that it lacks. A study fixes them for all its runs.
        self._fixed = next((each.stand_ins for each in layers if each.stand_ins is not None), None)
        self._stand_ins = stand_ins.stand_ins(merged) if self._fixed is None else self._fixed
        stand_ins.take(merged, self._stand_ins)
        self.name = name
        self._layers, self._found = tuple(layers), dict[str, Any]()
        self._settings = resolve(merged, is_as_run)
        self._law = law if self._settings.viscosity.law == "custom" else None
        kept = (t for t in terms if t.name in getattr(self._settings.terms, t.kind))
        self._terms = tuple(term.with_data(self._settings) for term in kept)
        with formula.typical_data():
            consistency.check(self._settings, merged)
        #: The settings as the model takes them, with each composition's material in [material].
        self._mixed = own_materials.mixed(self._settings)
        if self._mixed is not self._settings:
            physics_checks.check(self._mixed, merged)
        user_terms.check(self._terms, self._settings)
        plain = dimensionless(merged)
        #: What a case file must say in place of a value, so that it keeps following the scales.
        self._in_si = {
            key: value
            for key, value in merged.values.items()
            if (value != plain[key] or own_laws.has_own_law(key, value)) and key not in _SWEPT
        }
        if "physics.dissipation_number" not in merged.values:
            self._in_si["physics.dissipation_number"] = None

    def __getitem__(self, key: str) -> Any:
        try:
            if key not in self._found:
                self._found[key] = lookup(self._settings, key)
            return self._found[key]
        except (AttributeError, LookupError, ValueError, TypeError):
            raise KeyError(key) from None

    def __repr__(self) -> str:
        return f"<Case {self.name}>"

    def _repr_markdown_(self) -> str:
        return f"````toml\n{self.to_toml()}````"

    def with_settings(self, settings: Mapping[str, Any]) -> "Case":
        """A copy with these dotted keys changed. None restores a key's default."""
        layer = override_layer("with_settings", settings, Path())
        case = Case(self.name, [*self._layers, layer], self._law, terms=self._terms)
        plausibility.check(case._settings, case._merged, case._stand_ins, len(self._layers))
        return case

    def with_data(self, name: str, data: Any, /, **settings: Any) -> "Case":
        """Return a copy whose formulas know a file, an array or an `xarray.DataArray` by a name.

        The keywords are the other settings of [data.NAME], such as `axes` and `coordinates`.
        """
        return self.with_settings({f"data.{name}": {"file": data, **settings}})

    def data(self, name: str) -> "DataSet":
        """Return one of the case's data sets, whose method `at` gives its values at any points."""
        if name not in (found := data_settings.data_sets(self._settings)):
            raise CaseError(f"the case has no table [data.{name}].")
        return found[name]

    def with_viscosity(self, law: Callable[..., Any], **parameters: float) -> "Case":
        """A copy whose viscosity is `law(temperature, depth, strain_rate, **parameters)`, in UFL.

        Each parameter becomes the setting `viscosity.parameters.NAME`, which studies can vary.
        An argument that has the name of one of the case's compositions is given that field.
        """
        try:
            fields = dict.fromkeys(compositions_read(law, self._settings), 0)
            inspect.signature(law).bind(0, 0, 0, **fields | parameters)
        except TypeError as error:
            raise CaseError(
                f"the law must take (temperature, depth, strain_rate) and its parameters: {error}."
            ) from None
        settings = {"viscosity.law": "custom", "viscosity.parameters": parameters}
        layers = [*self._layers, Layer("with_viscosity", settings)]
        return Case(self.name, layers, law, terms=self._terms)

    def with_heating(
        self, source: Callable[..., Any], /, *, unit: str | None = None, **parameters: float
    ) -> "Case":
        """Return a copy with one more source of heat, for each unit of volume.

        `source` returns a UFL scalar, and takes the variables that it names, such as `temperature`,
        `velocity`, `depth`, `x` and `time`. Each of its parameters becomes the setting
        `parameters.NAME`, which studies can vary. A source in SI has a `unit`: "W/m3" or "W/kg".
        """
        return self._with_term("heating", None, source, parameters, unit)

    def with_force(
        self, force: Callable[..., Any], /, *, unit: str | None = None, **parameters: float
    ) -> "Case":
        """Return a copy with one more body force, which is added to the buoyancy Ra T up.

        `force` returns a UFL vector, and takes variables and parameters as in `with_heating`. A
        force in SI has a `unit`: "N/m3" or "m/s2".
        """
        return self._with_term("force", None, force, parameters, unit)

    def with_diagnostic(
        self, name: str, integrand: Callable[..., Any], /, **parameters: float
    ) -> "Case":
        """Return a copy that also reports the volume mean of a UFL scalar, under this name.

        `integrand` takes variables and parameters as in `with_heating`.
        """
        return self._with_term("diagnostic", name, integrand, parameters, None)

    def _with_term(
        self,
        kind: Kind,
        name: str | None,
        function: Callable[..., Any],
        given: Mapping[str, float],
        unit: str | None,
    ) -> "Case":
        """Add a term. A case that was read from a result gets back the term that it only names."""
        term, values = user_terms.new_term(
            kind, name, function, given, unit, self._settings, self._terms
        )
        settings: dict[str, Any] = {f"parameters.{key}": value for key, value in values.items()}
        settings[f"terms.{kind}"] = {**self[f"terms.{kind}"], term.name: term.listed}
        layers = [*self._layers, override_layer(f"with_{kind}", settings, Path())]
        return Case(self.name, layers, self._law, terms=[*self._terms, term])

    def to_toml(self) -> str:
        """A case file with every setting that has an effect, and no base."""
        return toml_of(self, {})


def settings_of(case: Case) -> Settings:
    """Return the typed settings, for the package's own use."""
    return case._mixed


def unmixed_settings(case: Case) -> Settings:
    """Return the typed settings, in which [material] is the background's alone, as by key."""
    return case._settings


def custom_law(case: Case) -> Callable[..., Any] | None:
    """Return the function that `with_viscosity` was given."""
    return case._law


def terms_of(case: Case) -> tuple[UserTerm, ...]:
    """Return the user's own sources, forces and diagnostics."""
    return case._terms


def has_functions(case: Case) -> bool:
    """Return whether a case holds functions of the user's, which no case file can hand on."""
    return bool(case._law or case._terms)


def compositions_read(law: Callable[..., Any] | str, settings: Settings) -> list[str]:
    """Return the compositions that a user's viscosity law or formula names."""
    names = settings.composition.named
    if isinstance(law, str):
        return [name for name in names if formula.uses(law, name)]
    try:
        arguments = [*inspect.signature(law).parameters][3:]
    except ValueError:  # a callable that does not show its arguments
        return []
    return [name for name in names if name in arguments]


def toml_of(case: Case, changes: Mapping[str, Any]) -> str:
    """Return a case file in which these values are written as given, or left out if None."""
    content: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if description := description_of(case):
        content["description"] = description
    for key, value in {**effective(case), **case._in_si, **changes}.items():
        table, name = key.split(".")
        if value is not None:
            content.setdefault(table, {})[name] = value
    return tomli_w.dumps(content)


def load(
    case: str | os.PathLike[str] | Mapping[str, Any], settings: Mapping[str, Any] | None = None
) -> Case:
    """Read a case, and then change these settings of it.

    It may be a built-in case, a case file, a result folder, or a dict with a case file's tables.
    """
    given = case if isinstance(case, Mapping) else os.fspath(case)
    return load_with(given, "settings", settings or {})


def load_with(name: str | Mapping[str, Any], source: str, settings: Mapping[str, Any]) -> Case:
    """Load a case, with messages that name `source` as the origin of the changed settings."""
    layers = file_layers(name) if isinstance(name, str) else dict_layers(name)
    path = layers[-1].path or Path("case")
    if settings:
        layers.append(override_layer(source, settings, Path()))
    case = Case(path.parent.name if path.name == "case.toml" else path.stem, layers)
    if path.name != "case.toml":  # a result opens, whatever a new run of it would be refused for
        plausibility.check(case._settings, case._merged, case._stand_ins)
    return case


def from_toml(text: str, source: str, is_for_mesh: bool = False) -> Case:
    """The case in a text that `to_toml` wrote, or only as much of it as decides its meshes."""
    content = tomllib.loads(text)
    kept = ("domain", "mesh") if is_for_mesh else TABLES
    boundaries = content.get("boundaries", {})
    scales = {n: v for n, v in content.get("units", {}).items() if f"units.{n}" in SCALE_KEYS}
    content = {key: value for key, value in content.items() if key in kept}
    if is_for_mesh:  # the default perturbation lacks the symmetry of some wedges
        content["initial"] = {"amplitude": 0}
        if any(isinstance(each, str) for each in content.get("domain", {}).get("size", ())):
            content["units"] = scales  # which that size, in km, rests on
        content.get("mesh", {}).pop("particles", None)
        content["boundaries"] = {
            name: slip if slip == PERIODIC else "free-slip"
            for name, slip in boundaries.items()
            if name != "interior"
        }
    return Case(source, [file_layer(content, source, Path(source))], is_as_run=True)


def overridden(case: Case, source: str, settings: Mapping[str, Any]) -> Case:
    """The case with a study's own values, which rest on the density as the case's do."""
    if listed := case[local_density.KEY]:
        settings = {local_density.KEY: listed, **settings}
    layer = replace(override_layer(source, settings, Path()), stand_ins=case._stand_ins)
    return Case(case.name, [*case._layers, layer], case._law, terms=case._terms)


def description_of(case: Case) -> str:
    """Return the description in the case's own file. It is not inherited."""
    own = (layer for layer in reversed(case._layers) if layer.path or layer.description)
    return next((layer.description for layer in own), "")


def files_of(case: Case) -> list[Path]:
    """Return the case's own file and its bases."""
    return [layer.path for layer in case._layers if layer.path]


def effective(case: Case, tables: Iterable[str] = TABLES) -> dict[str, Any]:
    """Return these tables' settings that have an effect, by dotted key, as TOML holds them."""
    dumped = case._settings.model_dump(include=set(tables), exclude_none=True)
    if "study" in dumped:
        dumped["study"]["parameters"] = {
            key: given
            if isinstance(given, dict)
            else [point[key] for point in points_of({key: given})]
            for key, given in case["study.parameters"].items()
        }
    settings = {}
    for key in KEYS:
        table, name = key.split(".")
        if table in dumped and not unmet(case._settings, key):
            value = (
                "auto" if key == "mesh.resolution" and not case[key] else dumped[table].get(name)
            )
            is_tacit = declared(key).is_tacit and value == TABLES[table].model_fields[name].default
            if value is not None and value != {} and not is_tacit:
                settings[key] = value
    named = (*NAMED, "parameters")
    return settings | {f"{t}.{name}": v for t in named for name, v in dumped.get(t, {}).items()}


def differences(old: Case, new: Case, tables: Iterable[str] = TABLES) -> dict[str, str]:
    """For each key in these tables whose value differs, a phrase that says how."""
    before, after = (data_settings.comparable(effective(case, tables)) for case in (old, new))

    def shown(settings: dict[str, Any], key: str) -> str:
        return str(settings.get(key, "unset"))[:200]

    def phrase(key: str) -> str:
        if key == local_density.KEY and key not in before:
            return (
                f"it took the density of the top for {', '.join(after[key])}, as earlier releases "
                "did for values in SI, and the local density now counts. Run it again from the "
                "start, or give it as the initial.start of a new run"
            )
        pair = before.get(key), after.get(key)
        if change := data_settings.change(*pair) or table_change(*pair):
            return f"{key} {change}"
        return f"{key} was {shown(before, key)} and is now {shown(after, key)}"

    return {
        key: phrase(key)
        for key in dict.fromkeys([*KEYS, *before, *after])
        if before.get(key) != after.get(key)
    }


def single(case: Case, settings: Mapping[str, Any]) -> Case:
    """The run that a study of many runs makes with these settings."""
    each = {"study.kind": case["study.each"], **of_member(case._merged)}
    one = overridden(case, "the study", each)
    if case["study.kind"] == "convergence":  # whose own sequence gives the mesh's error
        one = overridden(one, "the study", {"study.mesh_error": False})
    listed = {local_density.KEY: case[local_density.KEY]} if case[local_density.KEY] else {}
    return overridden(one, "the study's values", {**listed, **settings})


def check_runnable(case: Case, chain: tuple[str, ...] = ()) -> None:
    """Check what the case refers to: its law, the points of its study, and its start."""
    source = case._layers[-1].source
    plausibility.check(case._settings, case._merged, {} if case._fixed else case._stand_ins)
    data_checks.check(case._settings, case._merged)
    if case["material.table"]:
        from fem_convect.case.mineral_table import table_of

        table_of(case._settings)
    if case["domain.shape"] == "file":
        from fem_convect.case.meshfile import check_free_slip

        check_free_slip(case._settings.domain, case._settings.boundaries)
    if case["viscosity.law"] == "custom" and case._law is None:
        raise CaseError(f'{source}: viscosity.law is "custom": run it with Case.with_viscosity.')
    given_terms = {(term.kind, term.name) for term in case._terms}
    for kind, names in case._settings.terms:
        for name in (name for name in names if (kind, name) not in given_terms):
            raise CaseError(
                f'{source}: the {kind} "{name}" of [terms] is a Python function, which no case '
                f"file holds. Give it again with Case.with_{kind}, or set terms.{kind} to {{}}."
            )
    check_used(case._settings, case._merged, [p for term in case._terms for p in term.parameters])
    for key, given in case["study.parameters"].items():
        values = [point[key] for point in points_of({key: given})]
        for value in values if len(values) <= 200 else (min(values), max(values)):
            point = single(case, {key: value})
            data_checks.check(point._settings, point._merged)
    key = case["study.parameter"]
    for value in case["study.range"] or ():
        point = single(case, {key: value})
        data_checks.check(point._settings, point._merged)
        for second in case["study.second_range"] or ():
            single(case, {key: value, case["study.second_parameter"]: second})
    is_open = case["study.kind"] == "onset" and case["study.range"] is None
    if is_open and not 0 < (case[key] or 0) < float("inf"):
        raise CaseError(f"{source}: study.range is needed, because {key} is {case[key]}.")
    if (start := case["initial.start"]) is None:
        return
    if start in chain or len(chain) > MAX_BASES:
        raise CaseError(f"{source}: initial.start makes a loop: {' → '.join([*chain, start])}.")
    try:
        given = merge(file_layers(start)).values
    except CaseError as error:
        raise CaseError(f"{source}: initial.start: {error}") from None
    is_stored_with_mesh = Path(start).is_dir() and given.get("domain.shape") == "file"
    other = None if is_stored_with_mesh else load(start)  # that file may have changed, or gone
    kind = other["study.kind"] if other else given.get("study.kind", "steady")
    if kind not in ("steady", "transient", "cycle"):
        raise CaseError(f"{source}: initial.start is a {kind} study, not one state.")
    if other is None:
        return
    _check_same_domain(case, other, source)
    if not Path(start).is_dir():
        check_runnable(other, (*chain, start))


def _check_same_domain(case: Case, other: Case, source: str) -> None:
    """A box may be stretched, or extruded from 2-D; other shapes must match."""
    shapes = {case["domain.shape"], other["domain.shape"]}
    extra_axes = dimension_of(case._settings) - dimension_of(other._settings)
    if shapes == {"box"}:
        problem = "it is 3-D" if extra_axes < 0 else ""
    elif "file" in shapes:
        problem = "its dimension differs" if extra_axes else ""
    else:
        problem = "; ".join(differences(other, case, ["domain"]).values())
    if problem:
        raise CaseError(f"{source}: initial.start is in another domain: {problem}.")
