"""Facts and tables that read well in a terminal and in a notebook."""

import dataclasses
import html
from typing import Any

import pandas as pd

_MAX_ROWS, _MAX_COLUMNS = 60, 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `summary()` and `diagnostics()` return.

    Attributes:
        facts: Single values by name.
        tables: DataFrames by title.
    """

    title: str
    facts: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        parts = [
            self.title,
            "\n".join(f"{name:<{width}}  {_text(value)}" for name, value in self.facts.items()),
        ]
        parts += [f"{title}\n{table.to_string(**_STYLE)}" for title, table in self.tables.items()]
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        facts = pd.DataFrame({"": {name: _text(value) for name, value in self.facts.items()}})
        with pd.option_context("display.html.use_mathjax", False):
            parts = [f"<p><code>{html.escape(self.title)}</code></p>", facts.to_html(header=False)]
            parts += [f"<h4>{html.escape(title)}</h4>{t.to_html(**_STYLE)}" for title, t in self.tables.items()]
        return "\n".join(parts)


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if 100 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)


_STYLE: dict[str, Any] = {
    "max_rows": _MAX_ROWS,
    "max_cols": _MAX_COLUMNS,
    "float_format": _text,
    "na_rep": "",
}
