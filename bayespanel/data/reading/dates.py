"""Dates and periods written as text, or as numbers that only look like a count."""

import re
from typing import Any

import numpy as np
import pandas as pd

_CLOCK = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?)?"
_ZONE = r"(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_YEAR_FIRST = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_CLOCK}{_ZONE}?"
_YEAR_LAST = rf"\d\d?[-/.]\d\d?[-/.](?:\d\d|\d{{4}}){_CLOCK}"
_NAMED = (
    rf"(?i:\d\d?[-. ]*{_MONTH}[-, ]*(?:\d\d|\d{{4}})|{_MONTH}[- ]?(?:\d\d?,? )?\d{{4}}){_CLOCK}"
)
_PERIODS = {
    "Q": r"(?P<year>\d{4})[- ]?[qQ](?P<part>[1-4])|[qQ](?P<p>[1-4])[-/ ]?(?P<y>\d{4})",
    "M": r"(?P<year>\d{4})(?:[mM]|[-/])(?P<part>0?[1-9]|1[0-2])|(?P<p>0?[1-9]|1[0-2])/(?P<y>\d{4})",
}


def date_like(texts: pd.Series) -> np.ndarray:
    return texts.str.fullmatch(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}").to_numpy(bool)


def readings(texts: pd.Series, dayfirst: bool | None) -> dict[str, pd.Series]:
    """The dates, missing where a text is none, under each order that the texts leave open."""
    dates = _parsed(texts.where(date_like(texts) & ~texts.str.fullmatch(_YEAR_LAST)))
    open_ended = texts[texts.str.fullmatch(_YEAR_LAST)]
    if open_ended.empty:
        return {"": dates}
    if dayfirst is None and open_ended.str.match(r"\d+\.").all():
        # No country writes the month first with dots.
        dayfirst = True
    found = {}
    for first in (True, False) if dayfirst is None else (dayfirst,):
        iso = open_ended.map(lambda text, first=first: _year_first(text, first))
        found["day first" if first else "month first"] = dates.fillna(_parsed(iso))
    most = max(reading.count() for reading in found.values())
    return {order: reading for order, reading in found.items() if reading.count() == most}


def periods(texts: pd.Series) -> Any:
    """Quarters or months such as 2020Q1 and 2020m1, if that is what all the texts are."""
    for frequency, pattern in _PERIODS.items():
        if re.fullmatch(pattern, texts.iloc[0]) and texts.str.fullmatch(pattern).all():
            parts = texts.astype(object).str.extract(f"^(?:{pattern})$").astype(float)
            year, part = parts.year.fillna(parts.y), parts.part.fillna(parts.p)
            return _periods(year.to_numpy(np.int64), part.to_numpy(np.int64), frequency)
    return None


def split_years(texts: pd.Series) -> np.ndarray | None:
    """The first years, if all the texts are financial or school years such as 2001/02."""
    if not texts.str.fullmatch(r"\d{4}[-/](?:\d\d|\d{4})").all():
        return None
    first, second = texts.str[:4].astype(int), texts.str[-2:].astype(int)
    return first.to_numpy() if ((first + 1) % 100 == second).all() else None


def like_quarters(times: pd.Series) -> bool:
    """Whether they could be a year and a part of it, such as 20194 and 20201."""
    if times.dtype.kind != "i" or times.min() < 1800_1:
        return False
    year, part = np.divmod(times.to_numpy(np.int64), 10 if times.max() < 100_000 else 100)
    return bool(1800 <= year.min() < year.max() <= 2100 and 1 <= part.min() < part.max() <= 4)


def hidden_calendar(times: pd.Series) -> tuple[Any, str] | None:
    """Times that are dates in disguise, whose differences as numbers would be false gaps."""
    if times.dtype.kind != "i" or times.nunique() < 3:
        return None
    values, low, high = times.to_numpy(np.int64), times.min(), times.max()
    if low >= 1800_01_01 and high <= 2100_12_31:
        dates = pd.to_datetime(times.astype(str), format="%Y%m%d", errors="coerce")
        return (dates, "dates written as yyyymmdd") if dates.notna().all() else None
    if low >= 1800_01 and high <= 2100_12:
        year, month = np.divmod(values, 100)
        if month.min() >= 1 and 4 < month.max() <= 12:
            return _periods(year, month, "M"), "months written as yyyymm"
    if low >= 10_000 and high <= 60_000:
        dates = pd.to_datetime(times, unit="D", origin="1899-12-30")
        if dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all():
            return dates, "a spreadsheet's day numbers"
    return None


def _periods(year: np.ndarray, part: np.ndarray, frequency: str) -> Any:
    ordinals = (year - 1970) * {"Q": 4, "M": 12}[frequency] + part - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array


def _year_first(text: str, dayfirst: bool) -> str | None:
    first, second, year, clock = re.split(r"^(\d+)\D(\d+)\D(\d+)", text)[1:]
    day, month = (first, second) if dayfirst else (second, first)
    if len(year) == 2:
        year = ("19" if int(year) > 68 else "20") + year
    # pandas would swap an impossible month with the day.
    return f"{year}-{month:0>2}-{day:0>2}{clock}" if int(month) <= 12 else None


def _parsed(texts: pd.Series) -> pd.Series:
    # The local clock is kept, so that midnights stay a day apart when the offset changes.
    local = texts.astype("str").str.replace(rf"(:\d\d(?:\.\d+)?){_ZONE}$", r"\1", regex=True)
    return pd.to_datetime(local, format="mixed", errors="coerce").astype("datetime64[us]")
