"""A pack as one HTML page, with its style and its images inside it and no script."""

import base64
from html import escape
from pathlib import Path

import numpy as np

from bvarjax.results.pack.contents import Chart, Pack, Table, decimals

_PERIODS_ACROSS = 9
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; color: #222; max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; color: #1f5a96; break-after: avoid } nav a { margin-right: 1rem; color: #1f5a96 }
.wide { overflow-x: auto; margin: 1rem 0 }
p, small { color: #666 } small { display: block; font-size: 75%; font-weight: normal }
table { border-collapse: collapse; font-size: 90%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .55rem; text-align: left; vertical-align: top } td { overflow-wrap: anywhere }
thead th { background: #1f5a96; color: white } .first > * { border-top: 1px solid #bbb }
.number { text-align: right; white-space: nowrap } td.data { background: #eee }
.figures td, .figures th { overflow-wrap: normal; white-space: nowrap }
figure { margin: 1.2rem 0; break-inside: avoid } figcaption { font-weight: 600 } img { max-width: 100% }
"""


def write(pack: Pack, path: Path) -> None:
    """The tables of the forecasts, the charts, the differences, and what lies behind them."""
    sections = {table.title: _numbers(table) for table in pack.forecasts}
    sections["Charts"] = "\n".join(map(_chart, pack.charts))
    sections |= {table.title: _numbers(table) for table in pack.differences}
    sections |= {table.title: _words(table) for table in pack.about}
    links = " ".join(f'<a href="#part{place}">{title}</a>' for place, title in enumerate(sections))
    body = "\n".join(
        f'<h2 id="part{place}">{title}</h2>\n{text}' for place, (title, text) in enumerate(sections.items())
    )
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n<title>{escape(pack.title)}</title>\n'
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(pack.title)}</h1>\n<nav>{links}</nav>\n{body}\n"
        "</body>\n</html>\n"
    )
    path.write_bytes(page.encode(errors="backslashreplace"))


def _chart(chart: Chart) -> str:
    source, title = base64.b64encode(chart.image).decode(), escape(chart.title)
    image = f'<img alt="{title}" width="{round(110 * chart.inches[0])}" src="data:image/png;base64,{source}">'
    return f"<figure><figcaption>{title}</figcaption>{image}</figure>"


def _number(value: float, digits: int) -> str:
    return f"{value:z,.{digits}f}" if np.isfinite(value) else ""


def _numbers(table: Table) -> str:
    """Each median above its 90% band, in blocks of periods that fit the page."""
    count = table.frame.shape[1] - table.labels
    blocks = np.array_split(np.arange(table.labels, table.frame.shape[1]), -(-count // _PERIODS_ACROSS))
    note = f"{escape(table.note)} Medians, with 90% bands below them."
    note += " Shaded values are data." * bool(table.observed.any())
    return "\n".join([f"<p>{note.strip()}</p>", *(_block(table, columns) for columns in blocks)])


def _block(table: Table, columns: np.ndarray) -> str:
    values, rows, previous = table.frame.to_numpy(), [], None
    starts, digits = np.flatnonzero(table.frame["statistic"] == "median"), decimals(table)
    for start, own in zip(starts, np.split(values, starts[1:]), strict=True):
        by_statistic, (series, units, forecast) = {row[3]: row for row in own}, map(escape, own[0, :3])
        first, previous, cells = (series, units) != previous, (series, units), []
        for place in columns:
            middle, low, high = (
                _number(by_statistic[name][place], digits[start]) if name in by_statistic else ""
                for name in ("median", "5%", "95%")
            )
            data = bool(table.observed[start, place])
            band = f"<small>{low} to {high}</small>" * (low != high)
            cells.append(f'<td class="number{" data" * data}">{middle}{band}</td>')
        heading = '<th scope="row">' + f"{series}<small>{units}</small>" * first + "</th>"
        rows.append(f'<tr class="{"first" * first}">{heading}<td>{forecast}</td>{"".join(cells)}</tr>')
    periods = "".join(f'<th class="number">{escape(name)}</th>' for name in table.frame.columns[columns])
    return _framed(f"<th>series</th><th>forecast</th>{periods}", rows, "figures")


def _words(table: Table) -> str:
    rows, previous = [], None
    for values in table.frame.itertuples(index=False):
        first, previous = values[0] != previous, values[0]
        cells = "".join(f"<td>{escape(text)}</td>" for text in (values[0] * first, *values[1:]))
        rows.append(f'<tr class="{"first" * first}">{cells}</tr>')
    heading = "".join(f"<th>{name}</th>" for name in table.frame.columns)
    return _framed(heading, rows, "words") if rows else f"<p>{escape(table.note)}</p>"


def _framed(heading: str, rows: list[str], kind: str) -> str:
    body = "\n".join(rows)
    table = f'<table class="{kind}"><thead><tr>{heading}</tr></thead><tbody>\n{body}\n</tbody></table>'
    return f'<div class="wide">{table}</div>'
