"""Rows whose labels say that they sum up the specimens, such as "Mean load" or "A Total"."""

import enum
import re
from collections.abc import Iterator

from rua_jax.errors import InputError
from rua_jax.tables.grid import Grid, Note, Row, Weight, column, listing, quoted
from rua_jax.tables.names import plain
from rua_jax.tables.numerals import parse_number
from rua_jax.tables.rows import Places
from rua_jax.tables.summaries import MOST_TRIED, summed_up

_STATISTIC = (
    r"(?:(?:grand|sub)[ -]?)?totals?|sum|means?|averages?|avg|median|variance|"
    r"(?:std?|standard)\.?[ _-]?(?:dev(?:iation)?|err(?:or)?)|std|"
    r"coeff?(?:icient|\.)? of var(?:iation)?|(?:characteristic|design) value|"
    r"(?:fract|quant|percent)ile|sample size|(?:number|no\.?) of (?:tests|specimens|samples)|"
    r"summe|gesamt|mittelwert|standardabweichung|moyenne|somme|[ée]cart[ -]type|promedio|totale|"
    r"итого|среднее"
)
# These are also people's names, units, load cases and initials.
_EVERYDAY = r"min(?:imum)?|max(?:imum)?|count|s\.?d|c\.?o\.?v|c\.?v|characteristic"
_WORD = rf"(?:(?P<sure>{_STATISTIC})|{_EVERYDAY})\.?"
_ALONE = re.compile(rf"{_WORD}(?: value)?", re.I)
# A hyphen or a number after the word makes a specimen's name: "min-3", "SD 2".
_PHRASES = (
    re.compile(rf"{_WORD}[ _:,]+(?P<rest>[^\W\d].*)", re.I),
    re.compile(rf"(?P<rest>.+?)[ _:,]+{_WORD}(?: value)?", re.I),
)
_LONGEST = 80
_ZEROS = str.maketrans("123456789", "0" * 9)


class _Sign(enum.IntEnum):
    NONE = 0
    COUNT = 1
    HINT = 2
    PHRASE = 3
    WORD = 4


def _sign(label: str, names: set[str]) -> _Sign:
    if len(label) > _LONGEST:
        return _Sign.NONE
    text = re.sub(r"(?<=.)[(\[].*", "", " ".join(label.split())).strip(" :=*()[]")
    if text in ("n", "N"):
        return _Sign.COUNT
    if _ALONE.fullmatch(text):
        return _Sign.WORD
    found = [match for form in _PHRASES if (match := form.fullmatch(text))]
    if any(match["sure"] or plain(match["rest"]) in names for match in found):
        return _Sign.PHRASE
    return _Sign.HINT if found else _Sign.NONE


def _marked(rows: list[Row], names: set[str]) -> Iterator[tuple[int, int, _Sign]]:
    """The index, the place and the sign of each cell that has one."""
    for place in range(max(len(row.cells) for row in rows)):
        cells = column(rows, place)
        texts = [cell for cell in cells if type(cell) is str]
        # Without their digits, a long column's cells are few.
        forms = set("\0".join(texts).translate(_ZEROS).split("\0"))
        if not (signs := {form: sign for form in forms if (sign := _sign(form, names))}):
            continue
        present = set(texts)
        found = {text: signs.get(text.translate(_ZEROS), _Sign.NONE) for text in present}
        for k, cell in enumerate(cells):
            if type(cell) is not str or not (sign := found.get(cell, _Sign.NONE)):
                continue
            if len(cell) < 3 and cell[:-1] + chr(ord(cell[-1]) - 1) in present:
                # It may be the next in a lettered series, as "SD" is after "SC".
                sign = _Sign.HINT if sign > _Sign.COUNT else _Sign.NONE
            elif len(signs) == len(forms) == 1 and (place or sign < _Sign.WORD):
                # What every row says sets none apart.
                sign = _Sign.NONE
            if sign:
                yield k, place, sign


def _counts(row: Row, places: Places, counts: tuple[int, int]) -> bool:
    cells = (cell for k in places.values() for cell in row.cells[k : k + 1])
    return any(parse_number(cell, ".") in counts for cell in cells if min(counts) > 1)


def check_labels(grid: Grid, rows: list[Row], places: Places, headers: list[str]) -> list[Note]:
    """A row's first cell names it. Any other may be a remark, unless the numbers bear it out."""
    names = {plain(name).translate(_ZEROS) for name in (*headers, *places)}
    refused: dict[int, str] = {}
    doubted: dict[int, str] = {}
    start, previous, block, summaries = 0, -1, 0, 0
    for k, place, sign in sorted(_marked(rows, names)):
        row, label = rows[k], str(rows[k].cells[place])
        if k > previous + 1:
            start, block = previous + 1, k - previous - 1
        first = not any(cell != "" for cell in row.cells[:place])
        if sign == _Sign.COUNT:
            if not _counts(row, places, (block, k - summaries)):
                continue
            sure = first and (k == len(rows) - 1 or previous == k - 1)
        elif first and (sign == _Sign.WORD or (sign == _Sign.PHRASE and block > 0)):
            sure = True
        else:
            tried = k > previous + 1 and summaries < MOST_TRIED
            sure = tried and summed_up(rows[start:k], row, places)
        (refused if sure else doubted).setdefault(row.line, label)
        previous, summaries = k, summaries + (k != previous)
    if refused:
        line, label = next(iter(refused.items()))
        raise InputError(
            f"{grid.at_row(line)}: the {quoted(label)} row is not a specimen. Add "
            f"{listing(refused, 30)} to the option skip to leave such {grid.word}s out, or rename "
            "it if it is one."
        )
    shown = listing((f"{line} ({quoted(label)})" for line, label in doubted.items()), 5)
    text = f"What may be a summary was read as a specimen, at {grid.word} {shown}."
    return [Note(f"{text} The option skip leaves it out.", Weight.DOUBT)] if doubted else []
