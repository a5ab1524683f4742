"""Finds the calendar that dates follow: months, weeks, business days, days or seconds."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from gmm_cli.core.arrays import Ints
from gmm_cli.core.errors import DataError
from gmm_cli.data.time.dates import Moment
from gmm_cli.data.time.frequency import FREQUENCY, OBSERVED, Axis, Step

DAY = 86_400


def calendar_axis(moments: Sequence[Moment], step: Step | None, column: str) -> Axis:
    # Day 0 is a Monday.
    days = np.array([moment.day.toordinal() - 1 for moment in moments], dtype=np.int64)
    months = np.array([m.day.year * 12 + m.day.month - 1 for m in moments], dtype=np.int64)
    seconds = days * DAY + np.array([m.second - m.utc_offset for m in moments], dtype=np.int64)
    unit = step.unit if step and step.unit != OBSERVED else ""
    if step and step.unit == OBSERVED and not _is_distinct(days, seconds):
        unit = "second"
    unit = unit or _natural_unit(days, months, seconds, column, strict=step is None)
    labels = [_label(moment, with_clock=unit == "second") for moment in moments]
    if unit == "month":
        axis = _month_axis(months, step)
    elif unit == "calendar week" or (step == Step("day", 7) and len(set(days % 7)) > 1):
        axis = Axis(days // 7 * (7 if unit == "day" else 1), unit, labels)
    elif unit == "business day":
        if (weekend := days % 7 > 4).any():
            cause = f"The time column '{column}' holds {labels[weekend.argmax()]}, a weekend day."
            raise DataError(cause, "Set data.frequency to daily or observed.", FREQUENCY)
        axis = Axis(days // 7 * 5 + days % 7, unit, labels)
    else:
        axis = Axis(seconds if unit == "second" else days, unit, labels)
    if step and not _is_distinct(axis.ticks, seconds) and _is_finer(days, axis):
        raise DataError(
            f"The time column '{column}' has several times within one step of data.frequency.",
            "Correct data.frequency, or aggregate the rows to it.",
            FREQUENCY,
        )
    return axis


def _is_distinct(coarse: Ints, fine: Ints) -> bool:
    """Whether no two different times fall together on the coarser scale."""
    return len(np.unique(coarse)) == len(np.unique(fine))


def _is_finer(days: Ints, axis: Axis) -> bool:
    """Panels may date one period differently by entity, so only shorter steps are refused."""
    return axis.unit in ("day", "business day") and _is_distinct(axis.ticks, days)


def _natural_unit(days: Ints, months: Ints, seconds: Ints, column: str, *, strict: bool) -> str:
    if not _is_distinct(days, seconds):
        return "second"
    distinct = np.unique(days)
    gaps = np.diff(distinct)
    if len(gaps) > 2 and (gaps == 28).all():  # every four weeks, even if once in each month
        return "day"
    if _is_distinct(months, days):
        return "month"
    if np.gcd.reduce(gaps) > 1:
        return "day"
    if _is_distinct(days // 7, days) and 6 <= np.median(gaps) <= 8:
        return "calendar week"
    if strict and np.median(gaps) > 4:
        raise DataError(
            f"The dates in the time column '{column}' follow no regular step.",
            "Set data.frequency, to a step such as monthly or daily, or to observed.",
            FREQUENCY,
        )
    spans_weekend = distinct[0] // 7 < distinct[-1] // 7
    return "business day" if spans_weekend and (days % 7 < 5).all() else "day"


def _month_axis(months: Ints, step: Step | None) -> Axis:
    """A stated year or quarter takes in all its dates, such as firms' differing year ends."""
    if step and step.unit == "month":
        grain = next(size for size in (12, 3, 1) if step.size % size == 0)
    else:
        common = int(np.gcd.reduce(months - months.min()))
        grain = next(size for size in (12, 3, 1) if common % size == 0) if common else 1
    pairs = [divmod(month, 12) for month in months.tolist()]
    spelling = {12: "{0}", 3: "{0}Q{1}", 1: "{0}-{1:02}"}[grain]
    labels = [spelling.format(year, month // grain + 1) for year, month in pairs]
    return Axis(months // grain * grain, "month", labels, grain)


def _label(moment: Moment, *, with_clock: bool) -> str:
    return f"{moment.day} {timedelta(seconds=moment.second)}" if with_clock else str(moment.day)
