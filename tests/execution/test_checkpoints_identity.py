"""What makes two analyses the same."""

import json
import os
import subprocess
import sys

import pytest

from rua_jax.execution.digests import digest
from tests.execution import identities
from tests.execution.identities import CASES, SHAPES


@pytest.mark.parametrize("name", CASES)
def test_a_digest_follows_the_value_and_not_the_object(name):
    # The objects are kept, so that none has the address of another.
    kept = [(made := CASES[name](value), digest(made, SHAPES)) for value in (2.0, 2.0, 2 + 1e-12)]
    first, again, other = (found for _, found in kept)
    assert first == again != other


@pytest.mark.thorough
def test_digests_are_the_same_in_a_new_process(pytestconfig):
    printed = subprocess.run(
        [sys.executable, "-m", identities.__name__],
        env=os.environ | {"PYTHONHASHSEED": "123"},
        cwd=pytestconfig.rootpath,
        capture_output=True,
        check=True,
    )
    assert json.loads(printed.stdout) == identities.digests(2.0)
