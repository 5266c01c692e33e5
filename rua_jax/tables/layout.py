"""Where a table's names, units and measurements are, and what else it holds."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from rua_jax.errors import InputError, suggest
from rua_jax.tables import rows as body
from rua_jax.tables import shifts
from rua_jax.tables.grid import Grid, Merged, Note, Row, Weight, letters, listing, quoted, text_of
from rua_jax.tables.header import Choice, choose_header
from rua_jax.tables.labels import check_labels
from rua_jax.tables.names import Match, Wanted, resembles, stem
from rua_jax.tables.numerals import is_nearly_number, is_number
from rua_jax.tables.options import Reading
from rua_jax.tables.scales import check_formats, unit_column_notes
from rua_jax.tables.summaries import check_placing
from rua_jax.tables.units import is_unit, split_unit


class Layout(NamedTuple):
    """`rows` are the specimens, and `places` says where each column to read is in them."""

    grid: Grid
    places: dict[str, int]
    rows: list[Row]
    unused: list[str]
    notes: list[Note]
    # The line of the header or of the units under it, or 0.
    top: int = 0
    # What the table calls the columns that are read, with their units.
    label: str = ""


def _at_header(choice: Choice) -> str:
    return choice.grid.at_row(choice.line or 0)


def _matches(choice: Choice, wanted: Wanted) -> dict[str, tuple[int, Match]]:
    found: dict[str, list[tuple[int, Match]]] = {}
    for place, header in enumerate(choice.names):
        if match := wanted.meant(header):
            found.setdefault(match.name, []).append((place, match))
    nearest = {}
    for name in filter(found.__contains__, wanted.names):
        rank = min(match.rank for _, match in found[name])
        nearest[name], *rivals = (own for own in found[name] if own[1].rank == rank)
        if rivals:
            places = listing(place + 1 for place, _ in (nearest[name], *rivals))
            raise InputError(
                f"{_at_header(choice)} has {len(rivals) + 1} columns named {name!r}, at places "
                f"{places}. Rename all but one."
            )
    return nearest


def _refuse_near_misses(
    choice: Choice, wanted: Wanted, spare: list[str], found: Collection
) -> None:
    """No column is required, so one that is misnamed would be left out."""
    absent = {stem(name): name for name in wanted.names if name not in found}
    for header in spare:
        for variable in (own for own, name in absent.items() if resembles(header, name)):
            first, *rest = (name for name in wanted.names if stem(name) == variable)
            proper = f"one of {first!r} to {rest[-1]!r}" if rest else repr(first)
            raise InputError(
                f"{_at_header(choice)}: the column {header!r} is nearly the "
                f"{wanted.some_of.split()[-1]} {variable}. If it is that, in the model's units, "
                f"name it {proper}; if not, rename it."
            )


def _refuse_missing(choice: Choice, wanted: Wanted, spare: list[str], found: Collection) -> None:
    grid = choice.grid
    if wanted.some_of:
        fault = f"has no column named after {wanted.some_of}. {suggest('', wanted.names)}"
    else:
        name = next(name for name in wanted.names if name not in found)
        fault = f"has no column {name!r}. {suggest(name, spare) if spare else ''}".strip()
    if not found and "Did you mean" not in fault:
        if not grid.named:
            fault += " If it has no header, set the option names."
        elif "sheet" in grid.takes:
            fault += " For a plain matrix, set the option names."
    raise InputError(f"{grid.title} {fault}")


def _wanted_places(choice: Choice, wanted: Wanted) -> tuple[dict[str, int], dict[str, str]]:
    """And the units that their headers give."""
    found = _matches(choice, wanted)
    places = {name: place for name, (place, _) in found.items()}
    taken = set(places.values())
    spare = [own for k, own in enumerate(choice.names) if own and k not in taken]
    spare += choice.grid.others
    if wanted.some_of:
        labels = choice.grid.labels
        _refuse_near_misses(choice, wanted, [own for own in spare if own not in labels], found)
    if not wanted.is_met_by(len(found)):
        _refuse_missing(choice, wanted, spare, found)
    return places, {name: match.unit for name, (_, match) in found.items() if match.unit}


def _numeric_places(choice: Choice, rows: list[Row]) -> tuple[dict[str, int], dict[str, str]]:
    """Every named column that holds a number."""
    places: dict[str, int] = {}
    units: dict[str, str] = {}
    for place, header in enumerate(choice.names):
        if header and any(is_number(cell) for row in rows for cell in row.cells[place : place + 1]):
            name, unit = split_unit(header) or (header, "")
            if unit and sum((split_unit(own) or [own])[0] == name for own in choice.names) > 1:
                name, unit = header, ""
            if places.setdefault(name, place) != place:
                raise InputError(f"{_at_header(choice)} has 2 columns named {name!r}. Rename one.")
            units |= {name: unit} if unit else {}
    if not places:
        raise InputError(f"{choice.grid.title} has no column of numbers.")
    return places, units


def _check_header(choice: Choice, header: Row, places: dict[str, int], reading: Reading) -> None:
    grid, names = choice.grid, choice.names
    for name, place in places.items():
        beside = header.cells[place + 1] if place + 1 < len(header.cells) else ""
        if isinstance(beside, Merged) and beside.shown == header.cells[place]:
            raise InputError(
                f"{grid.at_cell(header.line, place, name)}: the name is merged over several "
                "columns. Give each its own."
            )
    # "load, kN" over "1,5" may be one column.
    if grid.delimiter == "," and len(names) == 2 and not reading.delimiter:
        first, *rest = grid.lines[header.line - 1 : header.line + 20]
        whole = all(re.fullmatch(r"(-?\d+(,\d+)?)?", line.strip()) for line in rest)
        if ", " in first and whole and len(names[1]) > 1 and is_unit(names[1]):
            raise InputError(
                f"{_at_header(choice)}: {quoted(first)} may head two columns, or one with decimal "
                'commas. Set the option delimiter to "," or ";".'
            )


def _unread(choice: Choice, rows: list[Row], taken: Collection[int], all_: bool) -> Iterator[Note]:
    """Columns without a name, and when all were asked for, those of text that might be values."""
    grid, names = choice.grid, choice.names
    nameless, doubtful = [], []
    for place in range(max(len(row.cells) for row in rows)):
        name = names[place] if place < len(names) else ""
        if place in taken or (name and not all_):
            continue
        cells = [cell for row in rows for cell in row.cells[place : place + 1] if cell != ""]
        if cells and not name:
            nameless.append((letters(place) if grid.workbook else place + 1, cells))
        elif any(map(is_nearly_number, cells)) and name not in grid.labels:
            doubtful.append(f"{name!r} ({quoted(cells[0])})")
    if nameless:
        counts = [str(n) for n in range(len(rows) + 1)]
        # pandas and R number the rows in a column without a name.
        values = (
            own for _, own in nameless if [*map(text_of, own)] not in (counts[:-1], counts[1:])
        )
        weight = Weight.DOUBT if any(any(map(is_number, own)) for own in values) else Weight.PASSED
        places = listing(place for place, _ in nameless)
        yield Note(f"Columns that have no name were not used: {places}.", weight)
    if doubtful:
        yield Note(
            f"Columns without plain numbers were not used: {listing(doubtful)}.", Weight.DOUBT
        )


def _recased(choice: Choice, places: dict[str, int]) -> Iterator[Note]:
    for name, place in places.items():
        if len(name) < 3 and not choice.names[place].startswith(name):
            yield Note(f"The column {choice.names[place]!r} was read as {name!r}.")


def find_layout(grids: list[Grid], wanted: Wanted, reading: Reading) -> Layout:
    choice = choose_header(grids, wanted, reading)
    grid, names = choice.grid, choice.names
    rows, notes = body.kept_rows(grid, reading)
    if choice.line is None:
        above, rows = body.split_headless(grid, rows, names)
    else:
        above = [row for row in rows if row.line < choice.line]
        if len(above) == len(rows) or rows[len(above)].line != choice.line:
            raise InputError(f"{_at_header(choice)} is empty, so the option header cannot name it.")
        header, *rows = rows[len(above) :]
    if not (rows or wanted.names or grid.named):
        raise InputError(f"{grid.title} has a header but no measurements.")
    places, units = (
        _wanted_places(choice, wanted) if wanted.names else _numeric_places(choice, rows)
    )
    if choice.line:
        _check_header(choice, header, places, reading)
        if reading.names:
            notes += grid.passed_over([header], "for the option names", Weight.PASSED)
        elif not reading.header:
            body.check_above(grid, above, header, places, wanted)
    notes += body.title_notes(grid, above, places)
    top, width = choice.line or 0, Row(0, [*names]).width
    if rows and (found := body.unit_row(grid, rows[0], places, width)):
        for name, unit in found[0].items():
            units[name] = f"{units[name]} or {unit}" if units.get(name, unit) != unit else unit
        top, rows, notes = rows[0].line, rows[1:], notes + found[1]
    rows, remarks = body.specimens(grid, rows, places, width, choice.line, bool(reading.names))
    remarks += check_labels(grid, rows, places, names) + check_placing(grid, rows, places, width)
    if width == 1 and grid.delimiter:
        remarks += shifts.check_lone_column(grid, rows, names, choice.line, reading)
    if grid.delimiter and choice.line and not reading.names:
        remarks += shifts.check_row_names(grid, header, rows, names)
    if grid.delimiter in (",", " ") and not reading.delimiter:
        remarks += shifts.check_split_numbers(grid, rows, places, names)
    remarks += [*check_formats(grid, rows, places, units), *unit_column_notes(rows, places, names)]
    taken = set(places.values())
    notes += [*remarks, *_recased(choice, places), *_unread(choice, rows, taken, not wanted.names)]
    if units:
        stated = listing(f"{name} in {unit}" for name, unit in units.items())
        notes.append(Note(f"Units were not converted: {stated}."))
    unused = [*(own for k, own in enumerate(names) if own and k not in taken), *grid.others]
    label = ", ".join(f"{names[k]} {units.get(name, '')}".strip() for name, k in places.items())
    return Layout(grid, places, rows, unused, [*grid.notes, *notes], top, label)
