import importlib
import inspect
import json
import pkgutil
import re
import tomllib
from functools import cached_property

import pytest

import rua_jax as rua
from rua_jax.display import Shown
from tests.manual.pages import (
    NOTEBOOKS,
    PAGES,
    ROOT,
    anchors,
    blocks,
    links,
    name_of,
    read,
    with_blocks,
)


def prose(path):
    if path.suffix == ".md":
        return read(path)
    cells = json.loads(read(path))["cells"]
    return "\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def resolves(link, page):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    return target.exists() and (not anchor or anchor in anchors(read(target)))


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=name_of)
def test_links_resolve(page):
    assert [link for link in links(prose(page)) if not resolves(link, page)] == []


@pytest.mark.parametrize("page", with_blocks("toml"), ids=name_of)
def test_toml_blocks_parse(page):
    for block in blocks(read(page), "toml"):
        tomllib.loads(block)


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=name_of)
def test_only_public_names_are_mentioned(page):
    assert set(re.findall(r"\brua\.(\w+)", read(page))) <= set(rua.__all__)


def test_the_interface_page_links_every_public_name():
    listed = re.findall(r"^\| \[`(\w+)`\]\(", read(ROOT / "docs/interface.md"), re.MULTILINE)
    assert sorted(listed) == sorted(rua.__all__)


def test_the_architecture_page_has_the_layers_that_are_enforced():
    (contract,) = tomllib.loads(read(ROOT / "pyproject.toml"))["tool"]["importlinter"]["contracts"]
    rows = re.findall(r"^\| (`[^|]*`) \|", read(ROOT / "docs/architecture.md"), re.MULTILINE)
    assert [set(re.findall(r"\w+", row)) for row in rows] == [
        set(re.findall(r"\w+", layer)) for layer in contract["layers"]
    ]


def descendants(kind):
    for child in kind.__subclasses__():
        yield child
        yield from descendants(child)


def result_classes():
    """Including those whose modules are imported only on use."""
    for module in pkgutil.walk_packages(rua.__path__, "rua_jax."):
        if module.name.startswith(("rua_jax.imprecise", "rua_jax.calibration")):
            importlib.import_module(module.name)
    return [kind for kind in descendants(Shown) if kind.__module__.startswith("rua_jax")]


def undocumented_members(kind):
    """A member may inherit its docstring."""
    ours = [vars(base) for base in kind.__mro__ if base.__module__.startswith("rua_jax")]
    for name in {name for members in ours for name in members if not name.startswith("_")}:
        versions = [
            members[name]
            for members in map(vars, kind.__mro__)
            if isinstance(members.get(name), property | cached_property)
            or inspect.isroutine(members.get(name))
        ]
        if versions and not any(version.__doc__ for version in versions):
            yield f"{kind.__name__}.{name}"


def test_every_public_name_has_a_docstring():
    docstrings = {name: getattr(rua, name).__doc__ for name in rua.__all__}
    # A dataclass without one is given its signature.
    assert [name for name, doc in docstrings.items() if not doc or doc.startswith(f"{name}(")] == []


def test_every_public_method_and_property_has_a_docstring():
    named = [getattr(rua, name) for name in rua.__all__]
    kinds = {*(thing for thing in named if isinstance(thing, type)), *result_classes()}
    assert sorted(name for kind in kinds for name in undocumented_members(kind)) == []
