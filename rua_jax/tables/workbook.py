"""The sheets of an xlsx workbook as grids."""

import datetime
import io
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

from rua_jax.errors import InputError, suggest
from rua_jax.tables.grid import Cell, Grid, Merged, Note, Odd, Row, Shown, Weight, letters, listing
from rua_jax.tables.limits import MOST_WORKBOOK_CELLS, check_cells, refusing_damage
from rua_jax.tables.names import plain
from rua_jax.tables.options import Reading

_TAKES = frozenset(("decimal", "sheet", "header", "skip", "names"))
# Empty cells and rows that only have a format take time too.
_CELL_TAGS = (b"<c ", b"</c>", b":c ", b"<row")
_TRUE = ("1", "true")
_SUMMARY = re.compile(
    r"(?:SUM|AVERAGE|SUBTOTAL|MEDIAN|STDEV|VAR|MIN|MAX|COUNT)[A-Z.]*\((?:\d+,)?"
    r"(?:\$?([A-Z]+)\$?\d+:\$?\1\$?\d+|\w*\[[^]@[]+\])\)"
)
_UNCALCULATED = "its formula has no saved value; open the workbook in a spreadsheet and save it"
# In a number format: quoted text, an escaped letter, padding, and colours or conditions.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^]]*\]|([^\W\deE_]+)')

Cells = dict[int, dict[int, Cell]]


def _cell(found: dict[str, Any], formula: str | None, stale: bool) -> Cell:
    value = found["value"]
    if formula is not None:
        # Programs that cannot calculate save no value, or a zero and a request to recalculate.
        if (value is None and found["data_type"] != "str") or (stale and value == 0):
            return Odd(f"={formula}", _UNCALCULATED)
        summary = _SUMMARY.fullmatch(formula.removeprefix("_xlfn."))
        if summary and summary[1] in (None, letters(found["column"] - 1)):
            return Odd(f"={formula}", f"={formula} sums up a column, and is not a measurement")
    if value is None:
        return ""
    if found["data_type"] == "e":
        return Odd(str(value), f"the cell holds the error {value}")
    if isinstance(value, bool):
        return Odd(str(value).upper(), f"{str(value).upper()} is not a number")
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        text = str(value).removesuffix(" 00:00:00")
        return Odd(text, f"the cell is formatted as a date or a time, {text}")
    return value.strip() if isinstance(value, str) else float(value)


def _shown(code: str) -> Shown | None:
    """What a number format adds to a positive value, if anything."""
    first = re.split(r';(?=(?:[^"]*"[^"]*")*[^"]*$)', code[:255])[0]
    first = re.sub(r"(?i)general", "0", first)
    digits = _LITERAL.sub("", first)
    unit = "".join(map("".join, _LITERAL.findall(first))).strip(" ()+-") + "%" * digits.count("%")
    # Each comma after the last digit divides by a thousand.
    commas = re.search(r"[0#?](,+)[^0#?]*$", digits)
    factor = 100.0 ** min(digits.count("%"), 9) / 1000.0 ** (len(commas[1][:9]) if commas else 0)
    return Shown(unit, factor) if unit or factor != 1 else None


def _styles(book: Any) -> dict[int, Shown]:
    from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE

    codes = BUILTIN_FORMATS | dict(enumerate(book._number_formats, BUILTIN_FORMATS_MAX_SIZE))
    shown = {number: _shown(code or "") for number, code in codes.items()}
    styles = enumerate(book._cell_styles)
    return {k: own for k, style in styles if (own := shown.get(style.numFmtId))}


def _parser(book: Any, xml: bytes, stale: bool) -> Any:
    """openpyxl's public readers give a formula or its value, and either hide merged cells and
    hidden rows or build every cell of a merged range. The parser under them gives all in one pass.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    styles = _styles(book)

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> tuple[int, int, Cell]:
            found, formula = super().parse_cell(element), element.findtext(FORMULA_TAG)
            line, place = found["row"], found["column"] - 1
            if shown := styles.get(found["style_id"]):
                self.shown.setdefault(place, {})[line] = shown
            return line, place, _cell(found, formula, stale)

    strings = book.worksheets[0]._shared_strings
    formats = book._date_formats, book._timedelta_formats
    parser = Parser(io.BytesIO(xml), strings, True, book.epoch, *formats)
    parser.shown = {}
    return parser


def _mark_merged(source: str, cells: Cells, ranges: list[Any], width: int) -> None:
    last, count = max(cells, default=0), 0
    for area in ranges:
        lines = range(area.min_row, min(area.max_row, last) + 1)
        places = range(area.min_col - 1, min(area.max_col, width))
        check_cells(source, count := count + len(lines) * max(len(places), 1), MOST_WORKBOOK_CELLS)
        merged = Merged("", f"the cell is merged into {area.coord}")
        merged.shown = cells.get(area.min_row, {}).get(area.min_col - 1, "")
        merged.first_row = area.min_row
        for line in filter(cells.__contains__, lines):
            cells[line].update(dict.fromkeys(places[line == area.min_row :], merged))


def _hidden(parser: Any, cells: Cells, skip: Collection[int]) -> Iterator[Note]:
    rows = (int(float(n)) for n, own in parser.row_dimensions.items() if own.get("hidden") in _TRUE)
    if hidden := [line for line in rows if line in cells and line not in skip]:
        text = f"Rows that are hidden or filtered out were read too: {listing(hidden)}."
        yield Note(f"{text} The option skip leaves rows out.", Weight.DOUBT)
    if hidden := [n for n, own in parser.column_dimensions.items() if own.get("hidden") in _TRUE]:
        yield Note(f"Hidden columns count like any other, as at {listing(hidden)}.", Weight.FORM)


def _grid(source: str, name: str, parser: Any, notes: list[Note], skip: Collection[int]) -> Grid:
    cells: Cells = {}
    for _, found in parser.parse():
        for line, place, cell in found:
            if cell != "":
                cells.setdefault(line, {})[place] = cell
    width = max(map(max, cells.values()), default=-1) + 1
    check_cells(f"{source}, sheet {name!r},", len(cells) * width)
    _mark_merged(source, cells, parser.merged_cells.mergeCell if parser.merged_cells else [], width)
    rows = (Row(line, [cells[line].get(k, "") for k in range(width)]) for line in sorted(cells))
    notes = [*notes, *_hidden(parser, cells, skip)]
    filled = [row for row in rows if row.width]
    return Grid(source, filled, _TAKES, notes, name, workbook=True, formats=parser.shown)


def chosen_sheet(source: str, sheet: str, names: list[str]) -> str:
    alike = [sheet] if sheet in names else [name for name in names if plain(name) == plain(sheet)]
    if len(alike) != 1:
        raise InputError(f"{source} has nothing named {sheet!r} for sheet. {suggest(sheet, names)}")
    return alike[0]


def workbook_grids(
    source: str, raw: bytes, archive: zipfile.ZipFile, reading: Reading
) -> list[Grid]:
    import openpyxl

    sheet, skip = reading.sheet, set(reading.skip or ())
    with refusing_damage(source, "an xlsx workbook"):
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        for part in {"xl/sharedStrings.xml"} & set(archive.namelist()):
            check_cells(source, archive.read(part).count(b"si>") // 2, MOST_WORKBOOK_CELLS)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, keep_links=False)
        parts = {own.title: own._worksheet_path for own in book.worksheets}
        notes = []
        if sheet is not None:
            sheet = chosen_sheet(source, sheet, list(parts))
            if others := [repr(name) for name in parts if name != sheet]:
                notes.append(Note(f"Sheet {sheet!r} was read, and not {listing(others)}."))
            parts = {sheet: parts[sheet]}
        sheets = {name: archive.read(part) for name, part in parts.items()}
        count = sum(max(map(xml.count, _CELL_TAGS)) for xml in sheets.values())
        check_cells(source, count, MOST_WORKBOOK_CELLS)
        return [
            _grid(source, name, _parser(book, xml, bool(stale)), notes, skip)
            for name, xml in sheets.items()
        ]
