"""The manual's pages, and the code, links and headings in them."""

import re
from collections import Counter
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def _tokens(text):
    return MarkdownIt().enable("table").parse(text)


def blocks(text, language):
    """Each is preceded by blank lines, so that an error gives its line in the page."""
    fences = (token for token in _tokens(text) if token.type == "fence")
    return ["\n" * (f.map[0] + 1) + f.content for f in fences if f.info == language]


def links(text):
    inline = (child for token in _tokens(text) for child in token.children or ())
    targets = (child.attrs.get("href") or child.attrs.get("src") for child in inline)
    return [target for target in targets if target and not re.match(r"[a-z]+:", target)]


def anchors(text):
    """As GitHub makes them from headings."""
    tokens, seen, found = _tokens(text), Counter(), set()
    for k, token in enumerate(tokens):
        if token.type == "heading_open":
            words = "".join(child.content for child in tokens[k + 1].children)
            slug = re.sub(r"[^\w\- ]", "", words.lower()).replace(" ", "-")
            found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
            seen[slug] += 1
    return found


def read(path):
    return path.read_text(encoding="utf-8")


def with_blocks(language):
    return [page for page in PAGES if blocks(read(page), language)]


def name_of(path):
    return path.name
