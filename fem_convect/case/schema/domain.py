"""The settings of the domain."""

import math
from typing import Annotated, Literal

from pydantic import field_validator

from fem_convect.case import relevance
from fem_convect.case.declarations import Table, setting
from fem_convect.case.relevance import absent, among
from fem_convect.case.values import (
    Names,
    Positive,
    Real,
    Word,
)

# The least angle across a chunk, in degrees, which is a kilometre on the Earth.
_NARROWEST = 0.01


class Domain(Table):
    """The shape of the layer. Lengths are divided by its depth, on which Ra is based."""

    shape: Annotated[Literal["box", "annulus", "shell", "chunk", "file"], Word] = setting(
        "box", "`file` reads your own mesh"
    )
    size: tuple[Positive, ...] = setting(
        (1.0, 1.0),
        "two or three lengths; the last is the depth",
        min_length=2,
        max_length=3,
        quantity="length",
        when=(relevance.BOX,),
        is_continuable=True,
    )
    radius_ratio: Positive = setting(
        0.55, "inner radius over outer radius", lt=1, when=(relevance.ROUND,), is_continuable=True
    )
    wedge: Positive = setting(
        360.0,
        "degrees between two mirror planes; a shell takes 90, 180 or 360",
        le=360,
        si_units=("deg",),
        when=(among("domain.shape", "annulus", "shell"), absent("domain.symmetry")),
    )
    hemisphere: bool = setting(
        False,
        "whether the equator is a mirror plane too",
        when=(among("domain.shape", "shell"), absent("domain.symmetry")),
    )
    symmetry: Annotated[Literal["tetrahedral"] | None, Word] = setting(
        None,
        "the 24th of a shell that holds the pattern `[3, 2]`, in place of `wedge`",
        when=(among("domain.shape", "shell"),),
    )
    longitudes: tuple[Real, Real] = setting(
        (0.0, 60.0),
        "of a chunk's `left` and `right` sides, in degrees east",
        si_units=("deg",),
        when=(among("domain.shape", "chunk"),),
    )
    latitudes: tuple[Real, Real] | None = setting(
        None,
        "of its `front` and `back`, in degrees north; without them it is 2-D",
        si_units=("deg",),
        when=(among("domain.shape", "chunk"),),
    )
    file: str | None = setting(
        None, "a Gmsh or XDMF mesh, relative to the case file", when=(relevance.FILE,)
    )
    gravity: Annotated[Literal["vertical", "radial"], Word] = setting(
        "vertical", "down the last axis, or toward the origin", when=(relevance.FILE,)
    )
    top: Names = setting(("top",), "names or numbers of the top's groups", when=(relevance.FILE,))
    bottom: Names = setting(
        ("bottom",), "names or numbers of the bottom's groups", when=(relevance.FILE,)
    )

    @field_validator("longitudes")
    @classmethod
    def _run_east(cls, ends: tuple[float, float]) -> tuple[float, float]:
        if not _NARROWEST <= ends[1] - ends[0] < 360:
            raise ValueError(
                "it must run from west to east, over less than 360°. Across 180°, write [170, 190]"
            )
        return ends

    @field_validator("latitudes")
    @classmethod
    def _run_north(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and not (-90 < ends[0] <= ends[1] - _NARROWEST and ends[1] < 90):
            raise ValueError(
                "it must run from south to north, short of the poles. A part of a shell can hold "
                "a pole"
            )
        return ends

    @property
    def is_round(self) -> bool:
        """Whether it is a built-in shape in which gravity points to the origin."""
        return self.shape in ("annulus", "shell", "chunk")

    @property
    def spans(self) -> tuple[tuple[float, float], ...]:
        """The ends of a chunk in longitude, and in latitude if it is 3-D."""
        return (self.longitudes, self.latitudes) if self.latitudes else (self.longitudes,)

    @property
    def widths(self) -> list[float]:
        """The horizontal lengths of a built-in shape in depths, or those of a wedge's whole."""
        if not self.is_round:
            return [each / self.size[-1] for each in self.size[:-1]]
        angles = {"annulus": [360.0], "shell": [360.0, 180.0]}.get(self.shape)
        angles = angles or [last - first for first, last in self.spans]
        return [math.radians(each) / (1 - self.radius_ratio) for each in angles]

    @property
    def middle_longitude(self) -> float:
        """The longitude midway between the sides of a round domain, in degrees."""
        return sum(self.longitudes) / 2 if self.shape == "chunk" else self.wedge / 2

    @property
    def is_wedge(self) -> bool:
        """Whether it is a part of a round domain, between mirror planes."""
        return self.wedge < 360 or self.hemisphere or self.symmetry is not None
