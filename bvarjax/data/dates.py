"""From date labels to periods: the frequency, the century, and the order of day and month."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.data.date_labels import FIRST_YEAR, LAST_YEAR, Label, recognise

FREQUENCY_NAMES = {"Y": "annual", "Q": "quarterly", "M": "monthly", "W": "weekly", "D": "daily"}
_ALIASES = {name.upper(): code for code, name in FREQUENCY_NAMES.items()} | {
    **dict.fromkeys(["A", "YE", "YS", "YEAR", "YEARLY"], "Y"),
    **dict.fromkeys(["QE", "QS", "QUARTER"], "Q"),
    **dict.fromkeys(["ME", "MS", "MONTH"], "M"),
}
_COARSE_TO_FINE = "YQMWD"
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_EXAMPLES = "Write dates like 1974, 1974Q1, 1974-01 or 1974-01-31."


@contextlib.contextmanager
def quiet_business_days() -> Iterator[None]:
    """Silence pandas' notice that it has deprecated business-day periods, for which it has no successor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"PeriodDtype\[B\]|Period with BDay")
        yield


@quiet_business_days()
def parse_dates(values: Iterable[Any], *, frequency: Any = None, dayfirst: bool | None = None) -> pd.PeriodIndex:
    """Periods for a sequence of date labels or timestamps, in the order given.

    Skipped and repeated dates are kept as they are.

    Args:
        values: Text, numbers (years, decimal years, Excel serials), timestamps or periods.
        frequency: "Y", "Q", "M", "W", "B" or "D". By default it follows from the labels and their
            spacing, so that one stamp every three months is quarterly.
        dayfirst: Whether 3/1/1959 is 3 January. By default the order is the only one that gives
            valid, evenly spaced dates.

    Raises:
        DataError: A label is not a date, or the labels can be read in two ways.
    """
    freq = None if frequency is None else period_frequency(frequency)
    items = values if isinstance(values, pd.PeriodIndex) else list(values)
    if len(items) == 0:
        raise DataError("There are no dates.")
    if isinstance(items, list) and all(isinstance(v, pd.Period) and v.freq == items[0].freq for v in items):
        items = pd.PeriodIndex(items)
    if isinstance(items, pd.PeriodIndex) and not items.hasnans:
        if freq is not None:
            _require_no_finer(freq, items.freqstr[0], str(items[0]))
        return items if freq in (None, items.freqstr[0]) else items.asfreq(freq)
    labels = []
    for position, value in enumerate(items, 1):
        label = recognise(value)
        if label is None:
            raise DataError(f"Date number {position}, {str(value)!r}, is not a date. {_EXAMPLES}")
        labels.append(label)
    return _resolve(labels, freq, dayfirst)


@quiet_business_days()
def parse_date(value: object, freq: Any, *, how: Literal["start", "end"] = "start") -> pd.Period:
    """The period of frequency `freq` that one typed date names.

    A date that spans several periods, such as 1975 in quarterly data, gives the first of them,
    or the last with ``how="end"``.
    """
    freq = period_frequency(freq)
    if isinstance(value, pd.Period):
        return value.asfreq(freq, how=how)
    label = recognise(value)
    if label is None:
        raise DataError(f"{str(value)!r} is not a date. {_EXAMPLES}")
    [label] = _settle_numbers([label])
    if label.kind == "numbered":
        label = label._replace(kind="Q" if _numbers_a_quarter(label, freq) else "M")
    unit = label.kind if label.kind in _COARSE_TO_FINE else freq
    try:
        return _resolve([label], unit, None)[0].asfreq(freq, how=how)
    except DataError:
        raise DataError(f"{str(value)!r} is not a valid date, or day and month could swap. {_EXAMPLES}") from None


def own_period(value: object, freq: Any) -> pd.Period:
    """The period that a label names, in the frequency that it is written in. `freq` is that of the data.

    A day stands for the period of the data that holds it, since that is how timestamps label months and quarters.
    """
    freq, label = period_frequency(freq), recognise(value)
    if isinstance(value, pd.Period):
        return value.asfreq(freq) if value.freqstr[0] in "BD" else value
    first = parse_date(value, freq)
    assert label is not None
    [label] = _settle_numbers([label])
    if label.kind == "numbered":
        label = label._replace(kind="Q" if _numbers_a_quarter(label, freq) else "M")
    decimal_year = re.fullmatch(r"\d{4}\.\d+", label.text) and label.kind == "M"  # 1974.25 is a moment, like a day.
    if label.kind not in tuple("YQMW") or label.kind == freq[0] == "W" or decimal_year:
        return first
    period = _resolve([label], label.kind, None)[0]
    # A fiscal quarter or year is named as the data print it.
    return pd.Period(str(period), freq) if label.kind == freq[0] else period


@quiet_business_days()
def boundary(value: object, freq: Any, how: Literal["start", "end"], argument: str) -> pd.Period:
    """The period of frequency `freq` with which a label starts, or ends.

    This is the one rule for the labels that users type: a label means exactly its own span. A year in quarterly data
    is its four quarters. A label that starts or ends inside one of the data's periods is refused, and never moved.
    """
    own = own_period(value, freq)
    period = own.asfreq(freq, how=how)
    edges = [each.asfreq("D", how=how) for each in (own, period)]
    nested = (
        own.freqstr[0] in "YQM" and period.freqstr[0] in "WBD"
    )  # Weeks and working days never fill a month exactly.
    if edges[0] != edges[1] and not nested:
        raise DataError(
            f"{argument} has the date {str(value)!r}, which is only a part of {period}, and the dates here are "
            f"{FREQUENCY_NAMES.get(period.freqstr[0], 'daily')}. Write {str(period)!r} if you mean all of that."
        )
    return period


def _numbers_a_quarter(label: Label, freq: str) -> bool:
    """Whether a lone 1974:1 is a quarter, among dates of this frequency."""
    return freq[0] == "Q" and label.first <= 4 and not _written_like_month(label)


def period_frequency(frequency: Any) -> str:
    """The pandas period code for a frequency given by code, name or offset."""
    text = getattr(frequency, "freqstr", frequency)
    unit, dash, anchor = str(text).strip().upper().partition("-")
    unit = _ALIASES.get(unit, unit)
    anchors = _WEEKDAYS if unit == "W" else _MONTHS
    if unit not in [*FREQUENCY_NAMES, "B"] or (dash and (unit not in "YQW" or anchor not in anchors)):
        raise DataError(f'frequency={frequency!r} is not known. Choose from "Y", "Q", "M", "W", "B" and "D".')
    return unit + dash + anchor


def _resolve(labels: list[Label], freq: str | None, dayfirst: bool | None) -> pd.PeriodIndex:
    labels = _settle_numbered(_settle_numbers(labels), freq)
    if any(label.kind == "swappable" for label in labels):
        return _settle_day_order(labels, freq, dayfirst)
    return _periods(labels, freq)


def _settle_numbers(labels: list[Label]) -> list[Label]:
    """Decide whether bare numbers are years, parts of years or Excel serials."""
    texts = [label.text for label in labels if label.kind == "number"]
    if not texts:
        return labels
    numbers = np.array(texts, dtype=float)
    whole = numbers.astype(int)
    if whole.max() <= LAST_YEAR:
        settled = _parts_of_years(texts, whole, numbers - whole)
    elif is_year_then_quarter(numbers):
        settled = [Label(text, "Q", n // 10, n % 10) for text, n in zip(texts, whole.tolist(), strict=True)]
    elif whole.max() < 10000:
        raise DataError(f"{texts[whole.argmax()]} is not a date. {_EXAMPLES}")
    else:
        days = [_EXCEL_EPOCH + datetime.timedelta(n) for n in whole.tolist()]
        settled = [Label(text, "D", d.year, d.month, d.day) for text, d in zip(texts, days, strict=True)]
    replacements = iter(settled)
    return [next(replacements) if label.kind == "number" else label for label in labels]


def is_year_then_quarter(numbers: np.ndarray) -> bool:
    """Whether these are 19741, 19742, ... rather than Excel serials."""
    in_range = numbers.min() > FIRST_YEAR * 10 and numbers.max() < LAST_YEAR * 10
    return bool(in_range and set(numbers % 10) == {1, 2, 3, 4} and np.median(np.diff(np.unique(numbers))) == 1)


def _parts_of_years(texts: list[str], years: np.ndarray, fractions: np.ndarray) -> list[Label]:
    """1974, or 1974.25 (a fraction of the year), or 1974.01 and 1974.1 (a month's or quarter's number)."""
    digits = np.array([float(text.partition(".")[2][:9] or 0) for text in texts])
    readings = [  # kind, number within the year, tolerance
        ("Y", np.where(fractions == 0, 1, 0), 0),
        ("M", np.where(fractions % 0.25 == 0, fractions * 12 + 1, 0), 0),
        ("numbered", fractions * 100, 1e-6),
        ("numbered", digits, 0),
        ("numbered", fractions * 10, 1e-6),
        ("M", fractions * 12 + 1, 0.07),
        ("M", fractions * 12 + 0.5, 0.07),  # the middle of the month, or of the quarter
    ]
    if set(digits) <= {1, 2, 3, 4}:
        readings.insert(0, ("numbered", digits, 0))
    for kind, parts, tolerance in readings:
        nearest = np.rint(parts).astype(int)
        if np.abs(parts - nearest).max() <= tolerance and nearest.min() >= 1 and nearest.max() <= 12:
            return [Label(t, kind, int(y), int(n)) for t, y, n in zip(texts, years, nearest, strict=True)]
    raise DataError(f"Numbers such as {texts[fractions.argmax()]} are not dates. {_EXAMPLES}")


def _written_like_month(label: Label) -> bool:
    return bool(re.fullmatch(r"\d{4}[-/.]?\d\d|\d\d[-/.]\d{4}", label.text))


def _settle_numbered(labels: list[Label], freq: str | None) -> list[Label]:
    """Decide whether 1974:1 is a quarter or a month."""
    numbered = [label for label in labels if label.kind == "numbered"]
    if not numbered:
        return labels
    numbers = {label.first for label in numbered}
    several_years = len({label.year for label in numbered}) > 1
    if several_years and all(label.first == (label.year + 1) % 100 for label in numbered):
        raise DataError(f"{numbered[0].text!r} looks like a fiscal year. Write one calendar year for it.")
    if max(numbers) > 4 or freq == "M":
        kind = "M"
    elif all(map(_written_like_month, numbered)):
        kind = "Q" if several_years and len(numbers) == 4 else "M"
    elif several_years and len(numbers) == 1 and freq is None:
        kind = "M"
    elif several_years or freq is not None:
        kind = "Q"
    else:
        raise DataError(f'{numbered[0].text!r} could be a quarter or a month. Pass frequency="Q" or "M".')
    return [label._replace(kind=kind) if label.kind == "numbered" else label for label in labels]


def _settle_day_order(labels: list[Label], freq: str | None, dayfirst: bool | None) -> pd.PeriodIndex:
    """Read 3/1/1959 in each order, and keep the only one that is valid and evenly spaced."""
    swappable = [label for label in labels if label.kind == "swappable"]
    orders = [(0, 1, 2), (0, 2, 1)]  # where year, month and day are in (last, first, second)
    if dayfirst is not None:
        orders = [orders[bool(dayfirst)]]
    elif all(label.year < 100 and re.match(r"\d\d[-/]\d\d[-/]", label.text) for label in swappable):
        orders.append((1, 2, 0))
    readings, errors = {}, []
    for order in orders:
        reordered = [
            Label(label.text, "D", *(label[2:][i] for i in order)) if label.kind == "swappable" else label
            for label in labels
        ]
        try:
            readings[order] = _periods(reordered, freq)
        except DataError as error:
            errors.append(error)
    if not readings:
        raise DataError(" Read with the day first: ".join(map(str, errors[:2])))
    coverage = {order: _coverage(index) for order, index in readings.items()}
    best = max(coverage.values())
    close = [order for order in readings if coverage[order] > best / 2]
    if all(readings[order].equals(readings[close[0]]) for order in close):
        return readings[close[0]]
    if (0, 2, 1) in close and all("." in label.text[:3] for label in swappable):
        return readings[0, 2, 1]  # nobody who writes dates with dots puts the month first
    example = next((label for label in swappable if label.first != label.second), swappable[0])
    raise DataError(f"Day and month could swap in dates such as {example.text!r}. Pass dayfirst=True or False.")


def _coverage(index: pd.PeriodIndex) -> float:
    """The share of periods present between the first and the last, marked down for repeats."""
    distinct = np.unique(index.asi8)
    return float(len(distinct) ** 2 / (distinct[-1] - distinct[0] + 1) / len(index))


def _full_years(years: Sequence[int]) -> list[int]:
    """Give two-digit years the centuries that make one unbroken run, ending at most ten years ahead."""
    short = np.unique([year for year in years if year < 100])
    if len(short) == 0:
        return list(years)
    if len(short) == 100:
        raise DataError("Two-digit years that span a century are ambiguous. Write the years with four digits.")
    newest = int(short[np.diff(short, append=short[0] + 100).argmax()])
    latest_allowed = datetime.date.today().year + 10
    newest = latest_allowed - (latest_allowed - newest) % 100
    return [newest - (newest - year) % 100 if year < 100 else year for year in years]


def _first_day(label: Label, year: int) -> datetime.date:
    try:
        if label.kind == "W":
            return datetime.date.fromisocalendar(year, label.first, 1)
        return datetime.date(year, 3 * label.first - 2 if label.kind == "Q" else label.first, label.second)
    except ValueError:
        raise DataError(f"{label.text!r} is not a date in the calendar.") from None


def _require_no_finer(freq: str, unit: str, example: str) -> None:
    if 0 <= _COARSE_TO_FINE.find(unit) < _COARSE_TO_FINE.find(freq[0].replace("B", "D")):
        raise DataError(f"frequency={freq!r} does not suit {FREQUENCY_NAMES[unit]} dates such as {example!r}.")


def _periods(labels: list[Label], freq: str | None) -> pd.PeriodIndex:
    examples = {label.kind: label.text for label in reversed(labels)}
    if len(examples) > 1:
        mix = " and ".join(f"{FREQUENCY_NAMES[kind]} ({text!r})" for kind, text in examples.items())
        raise DataError(f"The dates mix frequencies: {mix}. Keep one of them.")
    unit = labels[0].kind
    years = _full_years([label.year for label in labels])
    days = np.array([_first_day(*pair) for pair in zip(labels, years, strict=True)], dtype="datetime64[D]")
    if freq is None:
        freq = unit if unit in "YQW" else _infer_frequency(np.unique(days), unit)
    _require_no_finer(freq, unit, labels[0].text)
    if freq == "W" and unit == "D":
        freq = _weekly_frequency(np.unique(days)) or freq
    return pd.DatetimeIndex(days.astype("datetime64[s]")).to_period(freq)


def _infer_frequency(days: np.ndarray, unit: str) -> str:
    """The frequency of distinct, sorted days."""
    if len(days) == 1:
        return unit
    typical_gap = np.quantile(np.diff(days).astype(int), 0.5, method="lower")
    if typical_gap >= 25:
        steps = np.diff(days.astype("datetime64[M]")).astype(int)
        if steps.min() == 0:
            first, second = days[steps.argmin() :][:2]
            raise DataError(f"The dates are a month or more apart, but for {first} and {second}. Drop one.")
        step = np.gcd.reduce(steps)
        return "Y" if step % 12 == 0 else "Q" if step % 3 == 0 else "M"
    weekly = _weekly_frequency(days) if typical_gap >= 6 else None
    return weekly or ("B" if np.is_busday(days).all() else "D")


def _weekly_frequency(days: np.ndarray) -> str | None:
    """Weeks that end on the usual weekday, or just after it if holidays moved some stamps."""
    since_monday = days.astype(int) + 3
    usual = np.bincount(since_monday % 7).argmax()
    for last in range(usual, usual + 7):
        if np.diff((since_monday - last - 1) // 7).all():
            return f"W-{_WEEKDAYS[last % 7]}"
    return None
