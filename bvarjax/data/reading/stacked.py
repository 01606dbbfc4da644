"""A file that stacks annual, quarterly and monthly rows, as one frame."""

import dataclasses

import pandas as pd

from bvarjax.data.combine import combine
from bvarjax.data.reading.grid import Grid, Options
from bvarjax.data.reading.periods import Stacked
from bvarjax.data.reading.table import select, to_frame


def to_mixed_frame(grid: Grid, options: Options, highest: bool) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """As `to_frame`, with each series at its own frequency. One that has several is refused, or takes its `highest`."""
    try:
        return to_frame(grid, options)
    except Stacked as error:
        refusal = error
    # A long table's series may be absent at a frequency, so they are chosen afterwards.
    parts = [to_frame(grid, dataclasses.replace(options, frequency=unit, columns=None)) for unit in refusal.frequencies]
    available = list(dict.fromkeys(name for frame, _, _ in parts for name in frame))
    columns = []
    for name in select(available, options.columns):
        listed = [frame[name] for frame, _, _ in parts if name in frame]
        held = [column for column in listed if column.notna().any()] or listed[-1:]
        if len(held) > 1 and not highest:
            raise refusal
        columns.append(held[-1])
    return combine(*columns), parts[0][1], available
