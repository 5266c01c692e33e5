"""Telling a unit from other text. Units are only reported: nothing is converted."""

import re

from rua_jax.tables.grid import Cell, Row

# A single letter is a unit in one case only.
_LETTERS = "m|s|h|g|t|d|a|y|N|K|J|W|V|A|C|F|L|l|%|‰|°|º|Ω|€|\\$|£"
_WORDS = (
    "[kcdmµμun]m|[km]g|[µμu]g|[mµμun]s|[kmg]n|dan|[kmg]?n[.·]?m{1,2}|[hkmg]?pa|m?bar|atm|[kmg]?hz|"
    "[km][jwva]|kwh|ml|m?rad|deg(?:ree)?s?(?: ?[cfk])?|grad|[°º] ?[cfk]|celsius|kelvin|"
    "in|inch(?:es)?|ft|feet|yd|mils?|lb[fs]?|kips?|[kp]s[if]|pcf|kgf|"
    "tf|ton(?:ne)?s?|gal|rpm|db|ppm|mph|kph|ohms?|mol|"
    "sec(?:ond)?s?|msec|min(?:ute)?s?|hrs?|hours?|days?|weeks?|months?|yrs?|years?|volts?|newtons?|"
    "(?:milli|centi|kilo)?met(?:er|re)s?|microns?|(?:micro|[µμu])?strain|[µμu][εe]|percent|pct|"
    "(?:k|kilo|mega)?cycles?|cyc|counts?|pcs|units?|no\\.|nr\\.?|ratio|dimensionless|unitless|"
    "thousands?|millions?|eur|usd|gbp|zyklen|lastspiele|jahre|tage|"
    "мм|см|м|кн|н|мпа|кпа|па|кг|с|ч|гц"  # noqa: RUF001
)
# "mm2" is an area, but "A2" is a specimen.
_POWER = r"(?:(?:\^|\*\*)\(?-?[0-9](?:[./][0-9])?\)?|(?<=[mnst])(?:-[1-4]|[2-4])|⁻?[¹²³⁴])?"
_FACTOR = rf"√?\(?(?:{_LETTERS}|(?i:{_WORDS})){_POWER}\)?"
_SCALE = r"(?:[x\xd7] ?)?(?:10\^-?[0-9]+|10[³⁶]|1e-?[0-9]+|1000+) ?|1 ?/ ?"
_UNIT = re.compile(rf"(?:{_SCALE})?{_FACTOR}(?:(?: ?[/*·⋅.] ?|[ √-]){_FACTOR}){{0,3}}")
_NOT_MEASURED = re.compile(r"n[./ ]*[ad]\.?|nan|n[./]m\.|n/m", re.I)
_NO_UNIT = ("-", "--", "\u2013", "\u2014", "/", "#")
_LONGEST = 40


def _bare(text: str) -> str:
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]") else text


def is_unit(cell: Cell) -> bool:
    """A known unit, or by convention any word in square brackets."""
    if type(cell) is not str or len(cell) > _LONGEST:
        return False
    text = _bare(cell).removeprefix("in ")
    if text != "N/m" and _NOT_MEASURED.fullmatch(text):
        return False
    bracketed = text != cell and text in _NO_UNIT
    return bracketed or bool(_UNIT.fullmatch(text) or (cell[:1] == "[" and text[:1].isalpha()))


def is_known_unit(cell: Cell) -> bool:
    """Also true of an empty cell or a dash, which stand for no unit."""
    return cell in ("", *_NO_UNIT) or (isinstance(cell, str) and is_unit(f"({_bare(cell)})"))


def only_units(row: Row) -> bool:
    return all(map(is_known_unit, row.cells)) and any(map(is_unit, row.cells))


def split_unit(header: str) -> tuple[str, str] | None:
    """The name and the unit of "load (kN)", "load [kN]", "load / kN" or "load in kN"."""
    if len(header) > 200:
        return None
    for start in re.finditer(r"[(\[,/]|\sin\s", header):
        name, rest = header[: start.start()].rstrip(" _\n"), header[start.start() :].strip()
        unit = rest if rest[0] in "([" else rest.removeprefix("in").lstrip(",/").strip()
        # "b/h" is a ratio, and not b in hours.
        ratio = rest[0] == "/" and len(rest) == 2
        if name and not ratio and is_unit(unit):
            return name, _bare(unit)
    return None
