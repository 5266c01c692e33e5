import ast
from pathlib import Path

import pytest

import rua_jax as rua
from rua_jax.io.stored_kinds import RESULTS
from tests import surface


@pytest.fixture(scope="module")
def listed_and_found():
    return set(surface.LISTING.read_text("utf-8").splitlines()), set(surface.surface())


def test_nothing_that_is_promised_is_removed_or_changed(listed_and_found):
    listed, found = listed_and_found
    gone = "\n".join(sorted(listed - found))
    assert not gone, (
        f"Users rely on these, which were removed or changed:\n{gone}\nIf each only gained an "
        "optional keyword, run `python -m tests.surface`."
    )


def test_nothing_becomes_public_unlisted(listed_and_found):
    listed, found = listed_and_found
    new = "\n".join(sorted(found - listed))
    assert not new, (
        f"These are public, but not in {surface.LISTING.name}:\n{new}\nMake them private, or "
        "promise them for good with `python -m tests.surface`."
    )


def test_every_kind_of_result_is_in_the_listing():
    covered = [getattr(rua, name) for name in rua.__all__]
    covered += map(surface.class_at, surface.VARIANTS.values())
    assert [name for name, kind in RESULTS.items() if kind.cls not in covered] == []


def test_type_checkers_see_the_names_that_can_be_imported():
    stub = ast.parse(Path(rua.__file__).with_suffix(".pyi").read_text("utf-8"))
    assert sorted(ast.literal_eval(stub.body[-1].value)) == sorted(rua.__all__)
