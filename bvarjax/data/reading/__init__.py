"""Read data files as agencies and spreadsheets write them.

A file becomes a grid of cells (`files`, `text`). The dates are found in it (`date_search`), and dates
across columns are turned to run down (`across`). The rows around the dates give the names (`header`),
the cells beside them the values (`numbers`, `table`), and stacked series are spread out (`long_format`).
"""

from bvarjax.data.reading.reader import read

__all__ = ["read"]
