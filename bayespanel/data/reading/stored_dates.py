"""Dates that Stata, SPSS and SAS store as numbers, which only a display format marks."""

import re

import numpy as np
import pandas as pd

_SECONDS_PER_DAY = 86_400
# Stata counts these from 1960 and pandas from 1970: the frequency, and periods in ten years.
_STATA_PERIODS = {"m": ("M", 120), "q": ("Q", 40)}
_STATA_COUNTS = {"w": "weeks", "h": "half-years"}
# The months that began just after a leap second, which %tC counts and %tc does not.
_AFTER_LEAP_SECONDS = sorted(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)
_SPSS_DATES = r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS"
_SAS_MOMENTS = r"DATETIME|DATEAMPM|[BE]8601D[TNZ]|IS8601DT|DT[A-Z]+|MDYAMPM"
_SAS_DAYS = (
    r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN"
    r"|WEEKDAT[EX]|WORDDAT[EX]|[BE]8601DA|IS8601DA|NLDATE|EURDF(?:DD|DE|MY)"
)


def from_stata(values: pd.Series, display: str, notes: list[str]) -> pd.Series:
    """Whatever follows the kind, as in %tdDD/NN/CCYY, changes only how a date is shown."""
    match = re.match(r"%-?(?:t([cCdwmqh])|d)", display)
    if match is None:
        return values
    kind = match[1] or "d"
    if kind in _STATA_COUNTS:
        notes.append(f"{values.name!r} counts {_STATA_COUNTS[kind]} since 1960, as in Stata.")
        return values
    if kind in _STATA_PERIODS:
        frequency, offset = _STATA_PERIODS[kind]
        if values.abs().max() > 100_000:
            return values
        ordinals = (np.floor(values.fillna(0)) - offset).astype("int64")
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
        return pd.Series(periods).where(values.notna())
    if kind == "d":
        return as_dates(np.floor(values), "1960-01-01", _SECONDS_PER_DAY)
    if kind == "C":
        values = _without_leap_seconds(values)
    return as_dates(values, "1960-01-01", 0.001)


def from_spss(values: pd.Series, display: str, notes: list[str]) -> pd.Series:
    return as_dates(values, "1582-10-14", 1) if re.match(_SPSS_DATES, display) else values


def from_sas(values: pd.Series, display: str, notes: list[str]) -> pd.Series:
    name = display.upper().rstrip("0123456789.")
    if re.fullmatch(_SAS_MOMENTS, name):
        return as_dates(values, "1960-01-01", 1)
    if re.fullmatch(_SAS_DAYS, name):
        return as_dates(values, "1960-01-01", _SECONDS_PER_DAY)
    return values


def as_dates(counts: pd.Series, origin: str, seconds_each: float) -> pd.Series:
    """The counts stay as they are if one is beyond any calendar."""
    seconds = counts.astype(float) * seconds_each
    if seconds.abs().max() > 2.5e11:
        return counts
    elapsed = (seconds * 1000).round().to_numpy().astype("timedelta64[ms]")
    return pd.Series(np.datetime64(origin, "us") + elapsed, counts.index)


def _without_leap_seconds(milliseconds: pd.Series) -> pd.Series:
    leaps = np.array(_AFTER_LEAP_SECONDS, "datetime64[ms]") - np.datetime64("1960-01-01")
    counted = leaps.astype(float) + 1000 * np.arange(1, leaps.size + 1)
    return milliseconds - 1000 * np.searchsorted(counted, milliseconds, side="right")
