"""Read hourly soil temperatures, from NOAA's own layout or from a table that a spreadsheet saved.

A table names its columns time_utc, T_5cm, T_10cm, T_20cm and T_50cm, in any order, among others.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from case_studies._reader import Column, DataError, as_values, parse_table, read_lines

DEPTHS = [5, 10, 20, 50]  # cm
_CELSIUS = dict.fromkeys(["°C", "degC", "Celsius"], 1.0)
COLUMNS = [
    Column("time_utc", text=True),
    *(
        Column(f"T_{k}cm", "°C", _CELSIUS, assumed=True, within=(-60, 70), gaps=True)
        for k in DEPTHS
    ),
]
DATE_ORDERS = ("day-first", "month-first")
LONGEST_BRIDGE = 6  # hours; a straight line across more would cut off much of the daily wave
SHORTEST_RECORD = 48  # hours

_NOAA_ROW = re.compile(r"\s*\d{5}\s+\d{8}\s+\d{4}\s")
_YEAR_LAST = re.compile(r"(\d\d?)[./-](\d\d?)[./-](\d{4}|\d\d)(?!\d),?(.*)")


def read_soil(path: Path, dates: str | None = None) -> pd.DataFrame:
    """Temperatures in °C: a row for every hour (UTC), a column for each depth, NaN if missing.

    `dates` is "day-first" or "month-first", for a file whose own dates leave that open.
    """
    lines = read_lines(path)
    if any(map(_NOAA_ROW.match, lines)):
        table = as_values(_noaa_rows(lines), COLUMNS, [1.0] * len(COLUMNS))
    else:
        table = parse_table(lines, COLUMNS)
    times = _times(pd.Series(_year_first(table.pop("time_utc").to_dict(), dates)))
    return _hourly(table.set_axis(DEPTHS, axis=1).assign(time=times))


def window(record: pd.DataFrame, start: str | None, hours: int) -> pd.DataFrame:
    """Up to `hours` rows that can drive the model: a whole first profile, and both boundaries."""
    if start is not None:
        begin = pd.to_datetime(start, format="ISO8601", utc=True, errors="coerce")
        if pd.isna(begin) or not record.index[0].floor("D") <= begin <= record.index[-1]:
            raise DataError(
                f"--start must be a date such as {record.index[0]:%Y-%m-%d}, from then up to "
                f"{record.index[-1]:%Y-%m-%d}, but is {start!r}."
            )
        record = record.loc[begin:]
    complete = record.dropna().index
    if complete.empty:
        raise DataError(
            "The initial profile needs an hour with a reading at every depth, and there is none. "
            f"Readings by depth in cm: {record.count().to_dict()}."
        )
    record = record.loc[complete[0] :].iloc[:hours]
    ends = [DEPTHS[0], DEPTHS[-1]]
    for depth in ends:
        known = record[depth].dropna().index
        gaps = (known[1:] - known[:-1]) // pd.Timedelta(hours=1) - 1
        for k in np.flatnonzero(gaps > LONGEST_BRIDGE)[:1]:
            raise DataError(
                f"T_{depth}cm is a boundary of the model, and has a gap of {gaps[k]} hours after "
                f"{known[k]:%Y-%m-%d %H:%M}; at most {LONGEST_BRIDGE} are bridged. Choose another "
                "stretch with --start or --hours."
            )
    record = record.loc[: record[ends].dropna().index[-1]]
    if len(record) < SHORTEST_RECORD:
        raise DataError(
            f"From {record.index[0]:%Y-%m-%d %H:%M}, the readings at both boundaries span only "
            f"{len(record)} hours before the data end or break off, and the fit needs "
            f"{SHORTEST_RECORD}. Check the dates, or choose another --start."
        )
    return record


def _noaa_rows(lines: list[str]) -> dict[int, list[str]]:
    """The product hourly02: UTC date and time in fields 2 and 3, and the soil from field 34."""
    rows = {}
    for line, fields in enumerate(map(str.split, lines), 1):
        if fields and len(fields) != 38:
            raise DataError(
                f"Line {line} has {len(fields)} fields, but NOAA's hourly02 layout has 38. "
                "Mend or delete that line."
            )
        if fields:
            rows[line] = [f"{fields[1]}T{fields[2]}", *fields[33:37]]
    return rows


def _year_first(stamps: dict[int, str], order: str | None) -> dict[int, str]:
    """Rewrite dates such as 01/06/2013, taking day and month in one order for the whole file."""
    found = {line: m.groups() for line, text in stamps.items() if (m := _YEAR_LAST.fullmatch(text))}
    if found and order is None:
        possible = [
            each
            for each, month in zip(DATE_ORDERS, (1, 0), strict=True)
            if all(int(parts[month]) <= 12 for parts in found.values())
        ]
        if len(possible) != 1:
            line = next(iter(found))
            raise DataError(
                f"Dates such as {stamps[line]!r} on line {line} "
                + (
                    "are ambiguous: the day or the month may come first. Pass --dates day-first "
                    "or --dates month-first."
                    if possible
                    else "mix day-first and month-first order. Write them as YYYY-MM-DD."
                )
            )
        order = possible[0]
    stamps = dict(stamps)
    for line, (first, second, year, clock) in found.items():
        day, month = (first, second) if order == "day-first" else (second, first)
        if int(month) > 12:
            raise DataError(f"Line {line}: {stamps[line]!r} is not {order}. Drop --dates.")
        stamps[line] = f"{year if len(year) == 4 else '20' + year}-{month:0>2}-{day:0>2}{clock}"
    return stamps


def _times(stamps: pd.Series) -> pd.Series:
    plain = stamps.str.replace(r"(UTC|GMT)(?=[+-])", "", regex=True)  # else GMT+2 is read as -02:00
    times = pd.to_datetime(plain, format="mixed", utc=True, errors="coerce")
    serial = stamps.str.fullmatch(r"\d{5}([.,]\d+)?")  # a spreadsheet's count of days
    if serial.all():
        times = pd.to_datetime(stamps.map(_number), unit="D", origin="1899-12-30", utc=True)
    dated = stamps.str.contains(r"\d{4}|\d[- ][A-Za-z]+[- ]\d\d")  # else pandas fills in today
    for line in stamps.index[~(dated & (times.dt.year >= 1900))][:1]:
        raise DataError(
            f"Line {line}: time_utc is {stamps[line]!r}, which is not a date and time. Write it as "
            "2013-06-01T00:00, in UTC or with an offset such as -07:00, or delete the row."
        )
    return times.dt.round("min")


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _hourly(table: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows, drop exact repeats, and give each missing hour a row of NaN."""
    table = table.drop_duplicates()
    times = table["time"]
    for line in times.index[times.duplicated()][:1]:
        raise DataError(
            f"Lines {times.index[times == times[line]][0]} and {line} give different readings for "
            f"{times[line]:%Y-%m-%d %H:%M}. Keep one; if the hour was lost or is local time, "
            "export the times again in UTC."
        )
    for line in times.index[times.dt.minute != times.dt.minute.mode()[0]][:1]:
        raise DataError(
            f"Line {line}: {times[line]:%Y-%m-%d %H:%M} is not a whole number of hours from the "
            "other rows. The study needs hourly data."
        )
    return table.set_index("time").sort_index().asfreq("h")
