"""What the title of a table's column says: its coordinate or its property, and its unit."""

import re
from collections.abc import Iterator

from fem_convect.case.unit_parser import read_unit

# In the order in which they are preferred, where a table has several. Spreadsheets are often kept
# in their owner's language.
_COORDINATES = {
    "depth": r"depth|tiefe|profond|profund|diepte|\bdjup|\bdybde|глубина|深|^(d|dep)\b",
    "height": r"height|h(ö|oe)he|hauteur|\baltura|altezza|hoogte|высота|高さ|高度",
    "radius": r"radius|\b(radii|radial|rayon|radio|raggio|raio)\b|радиус|半径|^(r|rad)\b",
}
# Words that turn a coordinate round, or measure it from another level.
_TURNED = {
    "depth": r"\b(above|up|upwards?|negative|minus|cmb|core|from (the )?(bottom|base))\b",
    "height": r"\b(below|down|downwards?|surface|sea|scale|from (the )?top)\b",
    "radius": r"\b(below|down|downwards?|from (the )?(top|surface|cmb))\b",
}
_EITHER_WAY = r"^[xyzh]\b|elevation|altitude|distance|position|coord|level"
_LOGARITHM = r"\b(log|lg|ln\b|dex\b)|log\b"
_NO_UNIT = (
    r"[-–—1]?|n/?[ad]|none|non.?dim\w*\.?|(dimension|unit)less|rel\w*\.?|normali[sz]ed|scaled"
)
_POWER_OF_TEN = r"\d(?:\.\d*)?[eE][-+]?\d|10(?:\^|\*\*|[⁰¹²³⁴-⁹⁻])|(?<!\d)10{2,}(?!\d)"
_BRACKETS = re.compile(r"\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]|\{[^{}]*\}")


def words_of(title: str) -> str:
    """Return the title in lower case, with a space for all that is not a letter."""
    return re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)).strip().lower()


def coordinate_of(title: str) -> str | None:
    """Return "depth", "height" or "radius", if the title names one of them beyond doubt."""
    words = words_of(title)
    named = [name for name, pattern in _COORDINATES.items() if re.search(pattern, words)]
    return named[0] if len(named) == 1 and not re.search(_TURNED[named[0]], words) else None


def is_place(title: str) -> bool:
    """Return whether the title names a position, even one that could run either way, such as z."""
    return bool(re.search("|".join([*_COORDINATES.values(), _EITHER_WAY]), words_of(title)))


def is_logarithm(title: str) -> bool:
    """Return whether the title says that its column holds logarithms."""
    return bool(re.search(_LOGARITHM, words_of(title)))


def is_unit(text: str) -> bool:
    """Return whether a cell holds only a unit, or says that there is none."""
    return bool(re.fullmatch(_NO_UNIT, _bare(text), re.IGNORECASE) or read_unit(_bare(text)))


def with_unit(title: str, unit: str) -> str:
    """Return a title with the unit that a row of units gives it, unless it has that already."""
    unit = _bare(unit)
    is_given = not unit or re.search(rf"[\s_/(\[]{re.escape(unit)}[)\]]?$", title)
    return title if is_given or re.fullmatch("[-–—]", unit) else f"{title} ({unit})"


def _bare(text: str) -> str:
    """Return a text without the brackets, if any, that enclose the whole of it."""
    return text[1:-1].strip() if _BRACKETS.fullmatch(text) else text


def name_and_unit(title: str, si_units: tuple[str, ...]) -> tuple[str, str | None]:
    """Part a title such as "viscosity / 1e21 Pa s", for a quantity that has one of these units.

    The unit is "" if the title says that there is none, and None if it says nothing. One in
    brackets is returned even if it is of another quantity, so that it is refused by name.
    """
    for name, text in _partings(title):
        for unit in dict.fromkeys([text, text.replace("_", "/")]):  # as in kg_m3
            if (found := read_unit(unit)) and any(map(found.measures, si_units)):
                return name.strip(" _/,:"), unit
    for found_in in _BRACKETS.finditer(title):
        if found_in.end() == len(title):
            unit = found_in[0][1:-1].strip()
            is_none = re.fullmatch(_NO_UNIT, unit, re.IGNORECASE)
            return title[: found_in.start()].strip(" _/,:"), "" if is_none else unit
    return title, None


def is_unread(name: str) -> bool:
    """Return whether a title, less its unit, still holds a factor or another unit."""
    ends = (
        read_unit(text) for _, text in _partings(name) if re.search(r"[A-Za-z]\W*[A-Za-z]", text)
    )
    return bool(re.search(_POWER_OF_TEN, name)) or any(unit and unit.dimension for unit in ends)


def _partings(title: str) -> Iterator[tuple[str, str]]:
    """Yield each way to part a title into a name and what may be a unit, the longest units
    first.
    """
    for gap in re.finditer(r"(?<=[^\s_/,:])(?:[\s_,:]*/\s*|[\s_,:]+|(?=[(\[{*×]))", title):
        name, rest = title[: gap.start()], title[gap.end() :]
        if _BRACKETS.fullmatch(rest):
            rest = rest[1:-1].strip()
        elif re.match(r"(?!1[/_])\d", rest) and not (
            re.match(_POWER_OF_TEN, rest) or "/" in gap[0]
        ):
            continue  # the number belongs to the name, as in "model 2 (Pa s)"
        rest = re.sub(r"^[x×*]\s*(?=\d)", "", rest).replace("[", "(").replace("]", ")")
        yield name, rest
        if "/" in gap[0]:  # as in "alpha / K"
            yield name, f"/{rest}"
    for found in _BRACKETS.finditer(title):
        yield title[: found.start()] + title[found.end() :], found[0][1:-1].strip()
