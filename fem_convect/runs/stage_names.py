"""The names of the folders under stages/. They are a stored format, and must never change.

A name is a stage's kind and a hash of the text of its identity. That text is spelled out here, so
that renaming a class or adding a field to it cannot make a resumed study miss its finished stages.
"""

import hashlib
from typing import Protocol, runtime_checkable

from fem_convect.mesh.geometry import Discretisation, Seam

#: The name and the fields under which an object is stored, whatever its class now calls them.
type StoredForm = tuple[str, dict[str, object]]


@runtime_checkable
class Identifiable(Protocol):
    """An object that may be part of a stage's identity."""

    def stored_form(self) -> StoredForm:
        """The name and the fields that identify it, in an order and spelling that never change."""


def stage_name(kind: str, identity: object) -> str:
    """The name of a stage's folder. An identity that is a string is its own text."""
    text = identity if isinstance(identity, str) else identity_text(identity)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def identity_text(identity: object) -> str:
    """The text of a number, a string, None, a mesh, an `Identifiable`, or a tuple or list of them.

    Anything else is refused, since its text could change with the code.
    """
    if form := _stored_form(identity):
        fields = (f"{name}={identity_text(value)}" for name, value in form[1].items())
        return f"{form[0]}({', '.join(fields)})"
    if type(identity) is tuple:
        return f"({', '.join(map(identity_text, identity))}{',' * (len(identity) == 1)})"
    if type(identity) is list:
        return f"[{', '.join(map(identity_text, identity))}]"
    if identity is None or type(identity) in (bool, int, str) or isinstance(identity, float):
        return repr(identity)
    raise TypeError(f"{type(identity).__name__} needs a stored_form() to identify a stage")


def _stored_form(item: object) -> StoredForm | None:
    if isinstance(item, Discretisation):
        # Its ramps are left out: they follow from the case and the cells.
        return "Level", {
            "cells": item.cells,
            "degree": item.degree,
            "stabilised": item.stabilised,
            "grading": item.grading,
            "interfaces": item.interfaces,
            "seams": item.seams,
            "is_rough": item.is_rough,
        }
    if isinstance(item, Seam):
        return "Seam", {"height": item.height, "side": item.side}
    return item.stored_form() if isinstance(item, Identifiable) else None
