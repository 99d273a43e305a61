"""A diagram of regimes, in words."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

type Summary = Mapping[str, Any]


def verdict(summary: Summary, caveat: str) -> str:
    """The answer, in a sentence or two."""
    keys = " and ".join(axis["key"] for axis in summary["axes"])
    curves, regions = summary["curves"], summary["regions"]
    text = f"{len(curves)} curve(s) and {len(regions)} region(s) over {keys}{caveat}."
    shared = (" with ".join(each["regimes"]) for each in regions if len(each["regimes"]) > 1)
    names = "; ".join(dict.fromkeys(shared))
    return f"{text} Coexisting: {names}." if names else text


def tables(
    summary: Summary, rounded: Callable[[float, float], str]
) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    """The title, the headings and the rows of each. A value is `rounded` to its error."""
    keys = [axis["key"] for axis in summary["axes"]]
    names = [key.split(".", 1)[1] for key in keys]

    def shown(value: float, error: float) -> str:
        return f"{rounded(value, error)} ± {error:.0e}"

    if rows := [
        [str(number), curve["kind"], which]
        + [shown(curve["points"][i][key], curve["errors"][i][key]) for key in keys]
        + [f"{curve['frequencies'][i]:.5g}"]
        for number, curve in enumerate(summary["curves"], start=1)
        for which, i in (("first", 0), ("middle", len(curve["points"]) // 2), ("last", -1))
    ]:
        yield "Curves", ["curve", "kind", "point", *names, "frequency"], rows
    if rows := [
        [str(number), f"{region['area']:.0%}"]
        + [f"{probe['point'][key]:.5g}" for key in keys]
        + [", ".join(probe["regimes"]) or "not found"]
        for number, region in enumerate(summary["regions"], start=1)
        for probe in region["probes"]
    ]:
        yield "Regions", ["region", "area", *names, "what lasts"], rows
