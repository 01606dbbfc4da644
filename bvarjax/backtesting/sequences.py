"""Which origins of a backtest go on from the chains of the origin before.

That is settled before any chain runs, and for each origin from its own sample and the one before. So it depends
neither on the workers, nor on an interruption, nor on later data.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bvarjax.batch.job import Job

LONGEST = 16
"""The most origins in one sequence. Sequences run side by side, and each cold start is a check on the warm ones."""

_FAR = 5.0  # standard deviations of a series' changes


def linked(jobs: Sequence[Job]) -> list[Job]:
    """One model's jobs in the order of their origins, each with the one that it `follows` if it starts warm."""
    found = list(jobs[:1])
    for place, (before, job) in enumerate(zip(jobs, jobs[1:], strict=False), 1):
        warm = job.settings.get("warm_start") and place % LONGEST
        if warm and not _surprising(before.observations.series, job.observations.series):
            job = dataclasses.replace(job, follows=before.name)
        found.append(job)
    return found


def _surprising(before: pd.DataFrame, now: pd.DataFrame) -> bool:
    """Whether a new value or a revision is far out of line with the earlier sample.

    The posterior may then have moved far, or have a new mode. Chains that all start in the old one could agree with
    each other and never find it.
    """
    if not before.columns.equals(now.columns):
        return True
    for old, new, known in zip(*(each.to_numpy().T for each in (before, now, before.reindex(now.index))), strict=True):
        changes, seen = np.diff(old[~np.isnan(old)]), ~np.isnan(new)
        if len(changes) > 1 and seen.any():
            news = np.diff(new[seen], prepend=np.nan) - changes.mean()
            gaps = np.where(np.isnan(known[seen]), news, (new - known)[seen])
            if (np.abs(gaps) > _FAR * changes.std()).any():
                return True
    return False
