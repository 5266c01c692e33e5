"""A report as one HTML file that needs no network and runs no script."""

import base64
from importlib import resources
from typing import NamedTuple

from rua_jax.display import Blocks, as_html


class Picture(NamedTuple):
    name: str
    title: str
    png: bytes


class Section(NamedTuple):
    title: str
    ok: bool
    blocks: Blocks


class Page(NamedTuple):
    """`texts` are files to show whole, by name."""

    title: str
    ok: bool
    answers: list[str]
    warnings: list[str]
    sections: list[Section]
    pictures: list[Picture]
    provenance: list[tuple[str, str]]
    texts: dict[str, str]


def render(page: Page) -> str:
    import jinja2

    engine = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    engine.filters |= {"blocks": as_html, "base64": lambda png: base64.b64encode(png).decode()}
    template = (resources.files(__package__) / "page.html").read_text("utf-8")
    return engine.from_string(template).render(page._asdict())
