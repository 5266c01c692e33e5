import functools
import os
import subprocess
import sys
import types

import numpy as np
import pytest

from rua_jax.execution import code_digest as module
from rua_jax.execution.code_digest import code_digest

SOURCE = """
import dataclasses, functools, logging, pathlib, threading
import numpy as np
LIMIT, TABLE, TAGS, LOCK = 1.0, np.zeros(3000), {"a", "b", "c"}, threading.Lock()
SEEN, COUNT, TOTAL, UNUSED = [], {"n": 0}, 0, 0

@dataclasses.dataclass
class Section:
    depth: float
    def area(self):
        return 2 * self.depth

SECTION = Section(3.0)

@functools.lru_cache
def helper(k=4):
    return k + 5

def make(scale):
    def f(x):
        global TOTAL
        TOTAL += 1
        COUNT["n"] += 1
        SEEN.append(x)
        with LOCK:
            return LIMIT + TABLE.sum() + helper() + SECTION.area() + scale * np.sin(x) + len(TAGS)
    return f

f = make(6.0)
"""


def loaded(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope["f"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 1.0,", "= 1.5,"),
        ("np.zeros(3000)", "np.eye(3000)[1500]"),
        ("2 * self", "3 * self"),
        ("Section(3.0)", "Section(3.5)"),
        ("k=4", "k=3"),
        ("k + 5", "k - 5"),
        ("make(6.0)", "make(7.0)"),
        ("np.sin", "np.cos"),
    ],
)
def test_all_that_a_function_reads_counts(old, new):
    assert code_digest(loaded(SOURCE.replace(old, new))) != code_digest(loaded(SOURCE))


def test_comments_tallies_and_what_is_not_read_do_not_count():
    other = loaded("# A remark.\n" + SOURCE.replace("0, 0\n", "0, 1\n"))
    other(1.0)
    assert code_digest(other) == code_digest(loaded(SOURCE))


def test_a_module_of_the_users_counts_and_so_do_bound_arguments():
    settings = types.ModuleType("settings")

    def f(scale, x):
        return scale * settings.width

    digests = set()
    for settings.width, scale in ((1, 1), (2, 1), (2, np.ones(1))):
        digests.add(code_digest(functools.update_wrapper(functools.partial(f, scale), f)))
    assert len(digests) == 3


def test_a_module_passed_whole_a_method_named_extend_and_a_late_import_count(tmp_path, monkeypatch):
    settings = types.ModuleType("settings")
    crack, digests = type("Crack", (), {"extend": lambda self, a: self.rate * a})(), set()
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "late.py").write_text("import deep")

    def f(x):
        import late

        return late.solve(settings, crack.extend(x))

    for settings.width, crack.rate, depth in ((1, 1, 1), (2, 1, 1), (1, 2, 1), (1, 1, 2)):
        (tmp_path / "deep.py").write_text(f"DEPTH = {depth}")
        digests.add(code_digest(f))
    assert len(digests) == 4


@pytest.mark.thorough
def test_a_new_process_finds_the_same_digest():
    script = f"{SOURCE}\nimport runpy; print(runpy.run_path({module.__file__!r})['code_digest'](f))"
    other = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"PYTHONHASHSEED": "1"},
    )
    assert other.stdout.strip() == code_digest(loaded(SOURCE))
