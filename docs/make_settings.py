"""Write docs/settings.md from the schema:  python docs/make_settings.py"""

import inspect
import typing
from pathlib import Path
from typing import Any

import tomli_w
from pydantic_core import PydanticUndefined

from fem_convect.case.declarations import declaration_of
from fem_convect.case.quantities import QUANTITIES
from fem_convect.case.schema import NAMED, TABLES

HEADING = """\
# Settings

Every key of a case file, by table. [Case files](case-files.md) explains how they combine.
`docs/make_settings.py` writes this page from the schema. A plain number is dimensionless, but in
`[units]`. A key that lists units also takes a value with one, such as `"660 km"`.
"""


def _choices(annotation: Any) -> list[str]:
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [word for inner in typing.get_args(annotation) for word in _choices(inner)]


def _shown(default: Any) -> str:
    if default in (None, {}, PydanticUndefined):
        return ""
    text = " ".join(tomli_w.dumps({"x": default}).removeprefix("x = ").split())
    return "`" + text.replace("[ ", "[").replace(", ]", "]") + "`"


def page() -> str:
    """Return the whole page."""
    lines = [HEADING]
    for name, table in (TABLES | NAMED).items():
        lines += [f"## [{name}{'.NAME' * (name in NAMED)}]\n", f"{inspect.getdoc(table)}\n"]
        if not table.model_fields:
            continue
        lines += ["| Key | Default | Meaning | Units | Used only when |", "|---|---|---|---|---|"]
        for key, field in table.model_fields.items():
            choices = ", ".join(f"`{word}`" for word in _choices(field.annotation))
            meaning = "; ".join(filter(None, [choices, field.description]))
            declared = declaration_of(field)
            units = QUANTITIES[declared.quantity].units if declared.quantity else declared.si_units
            when = ", and ".join(each.text for each in declared.when)
            cells = [f"`{key}`", _shown(field.default), meaning, ", ".join(units), when]
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("settings.md").write_text(page(), encoding="utf-8")
