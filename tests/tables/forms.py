"""Writers of one table in every form that the reader takes. None of them uses the reader."""

import io

import h5py
import numpy as np
import openpyxl
import pandas as pd
import scipy.io
import xarray as xr


def text(columns, delimiter=",", number=repr, name=str, above=(), units=(), end="\n"):
    rows = [list(map(name, columns)), *([units] if units else [])]
    rows += [[number(float(v)) for v in row] for row in zip(*columns.values(), strict=True)]
    return end.join([*above, *map(delimiter.join, rows), ""])


def written(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def workbook(sheets, change=lambda sheet: None):
    """`sheets` are lists of rows by name, and `change` is given the last."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    change(sheet)
    return written(book.save)


def matlab_73(variables):
    """HDF5 after a block of 512 bytes, with each array's axes reversed and its class named."""

    def fill(group, variables):
        for name, value in variables.items():
            if isinstance(value, dict):
                fill(node := group.create_group(name), value)
                kind = "struct"
            else:
                value, kind = value if isinstance(value, tuple) else (value, "double")
                node = group.create_dataset(name, data=np.atleast_2d(value).T)
            node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        fill(root, variables)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + file.getvalue()[128:]


def rows(columns):
    return [list(columns), *matrix(columns).tolist()]


def matrix(columns):
    return np.column_stack(list(columns.values()))


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def dataset(columns):
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def _savetxt(columns):
    return written(np.savetxt, matrix(columns), header=" ".join(columns))


def _report(columns):
    names, *body = rows(columns)
    table = [["Crack growth"], [], [None, *names], [None, *["cycles"] * len(names)]]
    return workbook({"About": [["Laboratory 2"]], "Data": table + [[None, *r] for r in body]})


def _cells(columns):
    return written(scipy.io.savemat, {"raw": np.array(rows(columns), object)})


def _messy(columns):
    above, units = ["Rißprüfung;;", "Temperatur;20;", ";;"], ["[-]"] * len(columns)
    return text(columns, ";", german, str.upper, above, units, "\r\n").encode("cp1252")


# Each takes columns with at most two decimals, and gives a file's content or an object.
FORMS = {
    "csv": text,
    "tsv": lambda c: text(c, "\t"),
    "bars": lambda c: text(c, " | "),
    "whitespace": lambda c: text(c, " ", lambda v: f"{v:14.2f}"),
    "aligned names with spaces": lambda c: text(c, "   ", name=lambda n: n.replace("_", " ")),
    "savetxt": _savetxt,
    "utf-8 mark": lambda c: text(c).encode("utf-8-sig"),
    "utf-16": lambda c: text(c, "\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda c: text(c).encode("utf-16-be"),
    "utf-32": lambda c: text(c).encode("utf-32"),
    "utf-32 unmarked": lambda c: text(c).encode("utf-32-le"),
    "cp1250": lambda c: text(c, above=["Zkouška únavy, řada"]).encode("cp1250"),
    "cp1251": lambda c: text(c, above=["Испытания на усталость"]).encode("cp1251"),
    "decimal commas": lambda c: text(c, ";", lambda v: repr(v).replace(".", ",")),
    "quoted decimal commas": lambda c: text(c, ",", lambda v: f'"{german(v)}"'),
    "thousands with points": lambda c: text(c, ";", german),
    "thousands with commas": lambda c: text(c, ",", lambda v: f'"{v:,.2f}"'),
    "thousands with spaces": lambda c: text(c, ";", lambda v: german(v).replace(".", "\u202f")),
    "thousands with apostrophes": lambda c: text(c, ";", lambda v: f"{v:,}".replace(",", "'")),
    "stated delimiter": lambda c: text(c, ":", above=["sep=:"]),
    "titles": lambda c: text(c, above=["Series 2, as tested", "", "Operator,Ann"]),
    "unit row": lambda c: text(c, units=["cycles"] * len(c)),
    "units in names": lambda c: text(c, " ", name=lambda n: f"{n} (cycles)"),
    "blank rows": lambda c: text(c, end="\n\n,,\n"),
    "stray spaces and case": lambda c: text(c, " , ", name=lambda n: n.replace("_", " ").title()),
    "quoted": lambda c: text(c, ",", lambda v: f'"{v}"', lambda n: f'"{n}"'),
    "fortran": lambda c: text(c, "  ", lambda v: f"{v:.12E}".replace("E", "D")),
    "carriage returns": lambda c: text(c, end="\r"),
    "all at once": _messy,
    "xlsx": lambda c: workbook({"Data": rows(c)}),
    "xlsx report": _report,
    "xlsx text": lambda c: workbook({"A": [list(c), *(map(german, r) for r in rows(c)[1:])]}),
    "npy records": lambda c: written(np.save, records(c)),
    "npz": lambda c: written(np.savez_compressed, **c),
    "npz records": lambda c: written(np.savez, tests=records(c)),
    "mat row vectors": lambda c: written(scipy.io.savemat, c, do_compression=True),
    "mat struct": lambda c: written(scipy.io.savemat, {"tests": c}, oned_as="column"),
    "mat struct array": lambda c: written(scipy.io.savemat, {"tests": records(c)}),
    "mat cells": _cells,
    "mat 7.3": matlab_73,
    "mat 7.3 struct": lambda c: matlab_73({"tests": {n: v[:, None] for n, v in c.items()}}),
    "DataFrame": pd.DataFrame,
    "DataFrame with an index": lambda c: pd.DataFrame(c).set_index(next(iter(c))),
    "Dataset": dataset,
    "DataArray": lambda c: dataset(c).to_dataarray(),
    "records": records,
    "dict": lambda c: {name: list(values) for name, values in c.items()},
}
NAMELESS = {
    "csv": lambda c: text(c).partition("\n")[2],
    "xlsx": lambda c: workbook({"Data": rows(c)[1:]}),
    "npy": lambda c: written(np.save, matrix(c)),
    "npy on its side": lambda c: written(np.save, matrix(c).T),
    "npz": lambda c: written(np.savez, matrix(c)),
    "mat": lambda c: written(scipy.io.savemat, {"data": matrix(c), "rate": 20}),
    "mat 7.3": lambda c: matlab_73({"data": matrix(c)}),
    "array": matrix,
    "DataFrame": lambda c: pd.DataFrame(matrix(c)),
}


def source(content, path):
    """Text and bytes are saved, always under the same suffix: the format is in the content."""
    if not isinstance(content, str | bytes):
        return content
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
