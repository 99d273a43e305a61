"""Units as a geodynamicist writes them, such as "cm/a" or "W/m K", and what they are in SI.

Pint does the algebra. It takes half as long to import as a case takes to load, so it is imported
only when there is a unit to read.
"""

import functools
import re
import unicodedata
from fractions import Fraction
from typing import Any, NamedTuple

ZERO_CELSIUS = 273.15
#: The seconds in a "Gregorian yr", which is ASPECT's year. A plain "yr" is the Julian one.
GREGORIAN_YEAR = 365.2425 * 86400
# Pint's own list would read "Gy" as a dose, "myr" as a thousandth of a year and "C" as a charge.
_DEFINITIONS = """
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = u- = μ-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
kilo- = 1e3 = k-
mega- = 1e6 = M-
giga- = 1e9 = G-
metre = [length] = m = meter = M
second = [time] = s = sec = S
kilogram = [mass] = kg = Kg = KG
kelvin = [temperature] = K = Kelvin = degK = degC = C = celsius = Celsius
mole = [amount] = mol
gram = 1e-3 * kg = g = G
Km = 1e3 * m = KM
CM = 1e-2 * m
cc = 1e-6 * m ** 3
minute = 60 * s = min
hour = 3600 * s = h = hr
day = 86400 * s
year = 365.25 * 86400 * s = yr = a = y
Gregorian = 365.2425 / 365.25 = gregorian
Myr = 1e6 * year = myr = my = ma = MA = MY = MYR
Gyr = 1e9 * year = gyr = Byr = byr = By
newton = kg * m / s ** 2 = N
pascal = N / m ** 2 = Pa = PA = pa
bar = 1e5 * Pa
poise = 0.1 * Pa * s
joule = N * m = J
calorie = 4.184 * J = cal
erg = 1e-7 * J
dyne = 1e-5 * N = dyn
watt = J / s = W
PW = 1e-12 * W
UW = 1e-6 * W
percent = 0.01
degree = [angle] = deg
radian = 57.29577951308232 * degree = rad
"""
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
# A number before the unit, as in "1e21 Pa s", "× 10^21 Pa s" or "1/K".
_FACTOR = re.compile(
    r"(?:(?!10\^)(?P<number>\d+\.?\d*(?:[eE][-+]?\d{1,2})?))?\s*"
    r"(?:[x×*]?\s*10\^(?P<power>[-+]?\d\d?))?"
)
_RESPELLINGS = (
    (r"(?:°|\bdeg(?:ree)?s?)[\s_.]*(?=[CKc])|\bo(?=C\b)", ""),
    (r"\b([mMB])\.y\.?", r"\1y"),
    (r"[\s_]+per[\s_]+|^per[\s_]+", "/"),
    (r"%", "percent"),
    (r"^°$", "degree"),
    # Two units with nothing between them, as in "Pas", "Wm-2", "ms-1" and "J/kgK".
    (r"(?<=P[aA])(?=[sS]\b)|(?<=[WJg])(?=c?m|kg)|(?<=m)(?=(?:s|a|yr)\^?-)|(?<=[mgl\d])(?=K)", " "),
    (r"[\s_·⋅*.]+|-(?=[A-Za-z])", " "),
)
_POWER = re.compile(r"([^\W\d]+)(?:\^?([-+]?\d))?")


class Unit(NamedTuple):
    """A physical unit. A value in it is `size` × value + `zero` in SI, and only °C has a zero."""

    size: float
    #: The power of each base quantity, such as ("[length]", 1).
    dimension: frozenset[tuple[str, float]]
    zero: float = 0.0

    def measures(self, other: str) -> bool:
        """Return whether it has the dimension of another unit, such as "Pa s"."""
        unit = read_unit(other)
        return unit is not None and unit.dimension == self.dimension


@functools.cache
def _registry() -> Any:
    import pint

    # In fractions, so that g/cm3 is 1000 kg/m3 to the last digit.
    return pint.UnitRegistry(_DEFINITIONS.splitlines(), non_int_type=Fraction)


@functools.lru_cache(maxsize=256)
def read_unit(text: str) -> Unit | None:
    """Return the unit that a text names, which may begin with a factor. None if it names none.

    All that follows a slash divides, so "W/m K" is W/(m K).
    """
    text = re.sub(f"[{_SUPERSCRIPTS}]+", r"^\g<0>", text.replace("º", "°").replace("**", "^"))
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"\^[({]([-+]?\d+)[)}]", r"^\1", text.strip())
    factor = _FACTOR.match(text)
    assert factor
    size = float(factor["number"] or 1) * 10.0 ** int(factor["power"] or 0)
    text = text[factor.end() :].strip()
    for pattern, spelling in _RESPELLINGS:
        text = re.sub(pattern, spelling, text)
    terms = []
    for side, part in enumerate(re.sub(r"[()]", " ", text).split("/")):
        for word in part.split():
            if not (found := _POWER.fullmatch(word)):
                return None
            terms.append(f"{found[1]} ** {int(found[2] or 1) * (-1 if side else 1)}")
    if not size or not (terms or factor[0]) or len(terms) > 8 or text.endswith("/"):
        return None
    import pint

    try:
        quantity = _registry().Quantity(1, " * ".join(terms)).to_root_units()
    except (pint.PintError, ValueError):
        return None
    zero = ZERO_CELSIUS * (text.strip().lower() in ("c", "celsius"))
    return Unit(size * float(quantity.magnitude), frozenset(quantity.dimensionality.items()), zero)
