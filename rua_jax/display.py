"""How a result shows itself: as text, as HTML, and as plots."""

import dataclasses
import html
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rua_jax.errors import InputError, one_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each gives None if it turns out to have nothing to show.
Plots = dict[str, Callable[[], "Figure | None"]]


@dataclasses.dataclass(frozen=True)
class Table:
    """The first row of a `headed` table names its columns, and its figures are aligned right."""

    rows: Sequence[Sequence[str]]
    headed: bool = False

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        align = str.rjust if self.headed else str.ljust

        def line(row: Sequence[str]) -> str:
            rest = map(align, row[1:], widths[1:])
            return "  ".join([row[0].ljust(widths[0]), *rest]).rstrip()

        return "\n".join(map(line, self.rows))

    def _repr_html_(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            sides = ["left", *["right" if self.headed else "left"] * (len(row) - 1)]
            cells = (
                f'<{tag} style="text-align: {side}">{_escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self.rows[0], 'th')}</thead>" if self.headed else ""
        body = "".join(line(row, "td") for row in self.rows[self.headed :])
        return f"<table>{head}<tbody>{body}</tbody></table>"


# An empty text is a blank line.
Blocks = list[Table | str]


def _escape(text: str) -> str:
    return html.escape(text).replace("\n", "<br>")


def as_html(blocks: Iterable[Table | str]) -> str:
    parts = (
        b._repr_html_() if isinstance(b, Table) else f"<p>{_escape(b)}</p>" for b in blocks if b
    )
    # These classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Shown:
    """For anything with `ok`, `status`, `message` and `calls`."""

    if TYPE_CHECKING:
        ok: Any
        status: Any
        message: Any
        calls: Any

    def _single(self) -> bool:
        return True

    def _blocks(self) -> Blocks:
        raise NotImplementedError

    def _plots(self) -> Plots:
        """The default comes first. Import Matplotlib only here, since it is slow to import."""
        raise NotImplementedError

    def _has_plots(self) -> bool:
        return True

    def _calls_and_status(self) -> str:
        return f"{int(self.calls):,} model calls. Status: {self.status}."

    def _ending(self) -> str:
        return f"{self._calls_and_status()} {self.message}"

    def __repr__(self) -> str:
        if not self._single():
            return f"{type(self).__name__}: {self.message}"
        return "\n".join(map(str, [*self._blocks(), self._ending()]))

    def _repr_html_(self) -> str:
        if not self._single():
            return as_html([repr(self)])
        banner = '<p style="color: #c00"><b>NOT OK: do not rely on these figures.</b></p>'
        return banner * (not self.ok) + as_html([*self._blocks(), self._ending()])

    def plot(self, name: str | None = None) -> "Figure":
        """A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.

        Some results have several, which `name` chooses between. One that is not ok says so.
        """
        if not self._single():
            raise InputError("plot needs one computed result, not a traced one or a batch.")
        if not self._has_plots():
            raise InputError(f"The analysis left nothing to plot. {self.message}")
        from rua_jax.panels import drawn

        plots = self._plots()
        chosen = next(iter(plots)) if name is None else one_of("name", name, plots)
        if (figure := drawn(plots[chosen], self.ok)) is None:
            raise InputError(f"This result has nothing to show as {chosen!r}.")
        return figure
