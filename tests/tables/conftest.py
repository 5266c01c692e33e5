import pytest

from rua_jax.tables.reader import read_table
from tests.tables.forms import source


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, columns=("peak_load", "life"), **options):
        return read_table(source(content, path), columns, **options)

    return read
