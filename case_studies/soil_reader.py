"""Read hourly soil temperatures, from NOAA's own layout or from a table that a spreadsheet saved.

A table names its columns time_utc, T_5cm, T_10cm, T_20cm and T_50cm, in any order, among others.
"""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd

DEPTHS = [5, 10, 20, 50]  # cm
COLUMNS = ["time_utc", *(f"T_{depth}cm" for depth in DEPTHS)]
DATE_ORDERS = ("day-first", "month-first")
MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}
LONGEST_BRIDGE = 6  # hours; a straight line across more would cut off much of the daily wave
SHORTEST_RECORD = 48  # hours

_NOAA_ROW = re.compile(r"\s*\d{5}\s+\d{8}\s+\d{4}\s")
_YEAR_LAST = re.compile(r"(\d\d?)[./-](\d\d?)[./-](\d{4}|\d\d)(?!\d),?(.*)")

type Rows = dict[int, list[str]]  # by line number, the cells of COLUMNS


class SoilDataError(ValueError):
    """The data cannot be used as they are."""


def read_soil(path: Path, dates: str | None = None) -> pd.DataFrame:
    """Temperatures in °C: a row for every hour (UTC), a column for each depth, NaN if missing.

    `dates` is "day-first" or "month-first", for a file whose own dates leave that open.
    """
    lines = _decode(path).splitlines()
    rows = _noaa_rows(lines) if any(map(_NOAA_ROW.match, lines)) else _table_rows(lines)
    if not rows:
        raise SoilDataError("The file has a header, but no rows of data below it.")
    stamps = _year_first({line: cells[0] for line, cells in rows.items()}, dates)
    times = _times(pd.Series(stamps))
    values = [
        [_temperature(line, *each) for each in zip(COLUMNS[1:], cells[1:], strict=True)]
        for line, cells in rows.items()
    ]
    return _hourly(pd.DataFrame(values, times.index, DEPTHS).assign(time=times))


def window(record: pd.DataFrame, start: str | None, hours: int) -> pd.DataFrame:
    """Up to `hours` rows that can drive the model: a whole first profile, and both boundaries."""
    if start is not None:
        begin = pd.to_datetime(start, format="ISO8601", utc=True, errors="coerce")
        if pd.isna(begin) or not record.index[0].floor("D") <= begin <= record.index[-1]:
            raise SoilDataError(
                f"--start must be a date such as {record.index[0]:%Y-%m-%d}, from then up to "
                f"{record.index[-1]:%Y-%m-%d}, but is {start!r}."
            )
        record = record.loc[begin:]
    complete = record.dropna().index
    if complete.empty:
        raise SoilDataError(
            "The initial profile needs an hour with a reading at every depth, and there is none. "
            f"Readings by depth in cm: {record.count().to_dict()}."
        )
    record = record.loc[complete[0] :].iloc[:hours]
    ends = [DEPTHS[0], DEPTHS[-1]]
    for depth in ends:
        known = record[depth].dropna().index
        gaps = (known[1:] - known[:-1]) // pd.Timedelta(hours=1) - 1
        for k in np.flatnonzero(gaps > LONGEST_BRIDGE)[:1]:
            raise SoilDataError(
                f"T_{depth}cm is a boundary of the model, and has a gap of {gaps[k]} hours after "
                f"{known[k]:%Y-%m-%d %H:%M}; at most {LONGEST_BRIDGE} are bridged. Choose another "
                "stretch with --start or --hours."
            )
    record = record.loc[: record[ends].dropna().index[-1]]
    if len(record) < SHORTEST_RECORD:
        raise SoilDataError(
            f"From {record.index[0]:%Y-%m-%d %H:%M}, the readings at both boundaries span only "
            f"{len(record)} hours before the data end or break off, and the fit needs "
            f"{SHORTEST_RECORD}. Check the dates, or choose another --start."
        )
    return record


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SoilDataError(f"The file cannot be read: {error.strerror}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Names and numbers are ASCII, so a code page can only garble a title or a degree sign.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise SoilDataError(
            "The file is a workbook, other binary data or UTF-16 with no byte-order mark. "
            "Save it as CSV in UTF-8."
        )
    if not text.strip():
        raise SoilDataError("The file is empty.")
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _noaa_rows(lines: list[str]) -> Rows:
    """The product hourly02: UTC date and time in fields 2 and 3, and the soil from field 34."""
    rows = {}
    for line, fields in enumerate(map(str.split, lines), 1):
        if fields and len(fields) != 38:
            raise SoilDataError(
                f"Line {line} has {len(fields)} fields, but NOAA's hourly02 layout has 38. "
                "Mend or delete that line."
            )
        if fields:
            rows[line] = [f"{fields[1]}T{fields[2]}", *fields[33:37]]
    return rows


def _key(name: str) -> str:
    """A column's name without case, punctuation or the unit °C."""
    return re.sub(r"(?<=cm)c$", "", re.sub(r"[^a-z0-9]", "", name.lower()))


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The line number, separator and names of the row that has the most of our columns."""
    line, separator, names = max(
        (
            (
                line,
                separator,
                [_key(name) for name in next(csv.reader([text], delimiter=separator))],
            )
            for line, text in enumerate(lines[:100], 1)
            for separator in ",;\t|"
        ),
        key=lambda row: sum(_key(column) in row[2] for column in COLUMNS),
    )
    for column in COLUMNS:
        if (count := names.count(_key(column))) != 1:
            raise SoilDataError(
                f"The header needs one column {column}, but line {line} has {count}: "
                f"{lines[line - 1][:100]!r}. Name the columns {', '.join(COLUMNS)}, with times in "
                "UTC or with their offset, or use NOAA's hourly02 layout."
            )
    return line, separator, names


def _table_rows(lines: list[str]) -> Rows:
    header, separator, names = _header(lines)
    width = max(k for k, name in enumerate(names, 1) if name)
    rows = {}
    for line, text in enumerate(lines[header:], header + 1):
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        if not any(cells) or text == lines[header - 1] or text.startswith(("#", "```")):
            continue
        if len(cells) < width or any(cells[len(names) :]):
            raise SoilDataError(
                f"Line {line} has {len(cells)} cells, but the header has {len(names)}: "
                f"{text[:100]!r}. Mend or delete it; decimal commas need semicolons or quotes."
            )
        rows[line] = [cells[names.index(_key(column))] for column in COLUMNS]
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
            raise SoilDataError(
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
            raise SoilDataError(f"Line {line}: {stamps[line]!r} is not {order}. Drop --dates.")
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
        raise SoilDataError(
            f"Line {line}: time_utc is {stamps[line]!r}, which is not a date and time. Write it as "
            "2013-06-01T00:00, in UTC or with an offset such as -07:00, or delete the row."
        )
    return times.dt.round("min")


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _temperature(line: int, column: str, text: str) -> float:
    if text.lower() in MISSING:
        return np.nan
    try:
        value = _number(re.sub(r"\s*[°\ufffd]?C$", "", text))
    except ValueError:
        value = np.inf
    if value == -9999:
        return np.nan
    if not -60 <= value <= 70:
        raise SoilDataError(
            f"Line {line}: {column} is {text!r}, which is not a soil temperature in °C. "
            "Mark a missing reading with an empty cell or -9999."
        )
    return value


def _hourly(table: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows, drop exact repeats, and give each missing hour a row of NaN."""
    table = table.drop_duplicates()
    times = table["time"]
    for line in times.index[times.duplicated()][:1]:
        raise SoilDataError(
            f"Lines {times.index[times == times[line]][0]} and {line} give different readings for "
            f"{times[line]:%Y-%m-%d %H:%M}. Keep one; if the hour was lost or is local time, "
            "export the times again in UTC."
        )
    for line in times.index[times.dt.minute != times.dt.minute.mode()[0]][:1]:
        raise SoilDataError(
            f"Line {line}: {times[line]:%Y-%m-%d %H:%M} is not a whole number of hours from the "
            "other rows. The study needs hourly data."
        )
    return table.set_index("time").sort_index().asfreq("h")
