"""Each page's Python blocks run in order, in one namespace and an empty folder.

A comment that starts with figures, after an expression, states its value to the digits shown.
"""

import ast
import re
from decimal import Decimal

import numpy as np
import pytest

from rua_jax.display import Shown
from tests.manual.pages import blocks, name_of, read, with_blocks

FIGURE = r"-?\d[\d_]*(?:\.\d+)?(?:e-?\d+)?"
STATED = re.compile(rf"\s*# ({FIGURE}(?:, {FIGURE})*)(?![\w.])")


def assert_as_stated(value, figures, line):
    values = np.hstack([np.ravel(v) for v in (value if isinstance(value, tuple) else [value])])
    for found, figure in zip(values, map(Decimal, figures.split(", ")), strict=True):
        # A little over half the last digit, since another processor may round the other way.
        allowed = 0.6 * 10.0 ** figure.as_tuple().exponent
        assert abs(found - float(figure)) <= allowed, f"{line.strip()} gives {values}"


def run(block, filename, names):
    lines = block.splitlines()
    for statement in ast.parse(block, filename).body:
        line = lines[statement.end_lineno - 1]
        if stated := STATED.match(line.encode()[statement.end_col_offset :].decode()):
            assert isinstance(statement, ast.Expr), f"Only an expression has a value: {line}"
            value = eval(compile(ast.Expression(statement.value), filename, "eval"), names)
            assert_as_stated(value, stated[1], line)
        else:
            exec(compile(ast.Module([statement], []), filename, "exec"), names)
        for name, value in names.items():
            assert not isinstance(value, Shown) or value.ok, f"{name} is not ok after {line}"


@pytest.mark.thorough
@pytest.mark.parametrize("page", with_blocks("python"), ids=name_of)
def test_the_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(read(page), "python"):
        run(block, str(page), names)


def test_a_stated_figure_is_checked():
    run("1 / 3, 2e-5  # 0.33, 2.0e-5: both right", "page", {})
    with pytest.raises(AssertionError, match="gives"):
        run("1 / 3  # 0.34", "page", {})
