import numpy as np
import pandas as pd
import pytest

from case_studies._reader import DataError
from case_studies.soil_reader import DEPTHS, read_soil, window

NAMES = ["time_utc", "precip_mm", "T_5cm", "T_10cm", "T_20cm", "T_50cm", "T_100cm"]
ISO = "%Y-%m-%dT%H:%M"


def made_up(start="2021-07-11", hours=72):
    values = np.random.default_rng(0).uniform(-5, 30, (hours, 4)).round(1)
    values[30:33], values[40, 1] = np.nan, np.nan
    return pd.DataFrame(values, pd.date_range(start, periods=hours, freq="h", tz="UTC"), DEPTHS)


RECORD = made_up()


def rows(record=RECORD, date=ISO, missing=""):
    stamp = date if callable(date) else lambda time: time.strftime(date)
    return [NAMES] + [
        [stamp(time), "0.0", *(missing if np.isnan(x) else str(x) for x in values), "9.9"]
        for time, values in record.iterrows()
    ]


def text(table=None, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in table or rows())


def noaa(record=RECORD):
    """Every field that is not ours holds its own number, so that a wrong one would show."""
    lines = []
    for time, values in record.fillna(-9999).iterrows():
        head = ["12345", f"{time:%Y%m%d}", f"{time:%H%M}", *map(str, range(4, 34))]
        lines.append(" ".join([*head, *(f"{x:7.1f}" for x in values), "38"]))
    return "\n".join(lines) + "\n"


def changed(line, column, cell):
    table = rows()
    table[line - 1] = [*table[line - 1][:column], cell, *table[line - 1][column + 1 :]]
    return text(table)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "soil.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_soil(path, **options)

    return read


def assert_same(found, expected=RECORD):
    assert list(found.index) == list(expected.index)
    assert list(found.columns) == DEPTHS
    np.testing.assert_array_equal(found, expected)


SAME = {
    "plain": text(),
    "NOAA": noaa(),
    "NOAA with Windows line ends": noaa().replace("\n", "\r\n") + "\r\n",
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16 with tabs": text(separator="\t", end="\r\n").encode("utf-16"),
    "UTF-16 big-endian": ("\ufeff" + text()).encode("utf-16-be"),
    "code page": ("Böden, Juli\n" + text().replace("cm", "cm (°C)")).encode("cp1252"),
    "decimal commas": text(separator=";").replace(".", ","),
    "quoted decimal commas": text([[f'"{x}"'.replace(".", ",") for x in row] for row in rows()]),
    "title and empty rows": 'Soil; "July\n\n' + text().replace("\n", "\n,,,,,,\n  \n"),
    "units and totals": text(
        [NAMES, ["UTC", "mm", *["°C"] * 5], *rows()[1:], ["Total", *"123456"]]
    ),
    "capitals": text().upper(),
    "column order": text([row[::-1] for row in rows()]),
    "unsorted": text([NAMES, *rows()[:0:-1]]),
    "two overlapping exports": text(rows()[:50]) + text([NAMES, *rows()[25:]]),
    "missing hours": text([row for row in rows() if row[2]]),
    "-9999": text(rows(missing="-9999.0")),
    "NA": text(rows(missing="NA")),
    "minus sign": text().replace(",-", ",−"),
    "day first": text(rows(date="%d/%m/%Y %H:%M")),
    "dots": text(rows(date="%d.%m.%Y %H:%M:%S")),
    "month first": text(rows(date="%m/%d/%y %I:%M %p")),
    "month name": text(rows(date="%d-%b-%y %H:%M")),
    "bare date at midnight": text().replace("T00:00", ""),
    "serial": text(rows(date=lambda time: f"{time.to_julian_date() - 2415018.5:.5f}")),
    "Z": text(rows(date=ISO + "Z")),
    "offset": text(rows(date=lambda time: time.tz_convert("America/Denver").isoformat())),
    "GMT+2": text(rows(date=lambda time: f"{time + pd.Timedelta(hours=2):{ISO}} GMT+2")),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_record(read, form):
    assert_same(read(SAME[form]))


def test_offsets_carry_local_time_across_a_clock_change(read):
    record = made_up("2021-11-05")
    local = rows(record, lambda time: time.tz_convert("America/Denver").isoformat())
    assert_same(read(text(local)), record)
    with pytest.raises(DataError, match=r"different readings for 2021-11-07 01:00.*local time"):
        read(text(local).replace("-06:00", "").replace("-07:00", ""))


@pytest.mark.parametrize("order, date", [("day-first", "%d/%m/%Y"), ("month-first", "%m/%d/%Y")])
def test_ambiguous_dates_are_not_guessed(read, order, date):
    record = made_up("2021-07-01")
    content = text(rows(record, date + " %H:%M"))
    with pytest.raises(DataError, match=r"line 2 are ambiguous.*--dates"):
        read(content)
    assert_same(read(content, dates=order), record)


def test_a_stated_order_that_the_dates_contradict(read):
    with pytest.raises(DataError, match="'13/07/2021 00:00' is not month-first"):
        read(SAME["day first"], dates="month-first")


REFUSED = {
    "is empty": " \n",
    "no rows of data": text([NAMES]),
    "T_5cm needs one unit of °C.*but has 'f'": text([NAMES, ["", "mm", *["°F"] * 5], *rows()[1:]]),
    "workbook": b"PK\x03\x04\x00\x00",
    "no byte-order mark": text().encode("utf-16-le"),
    "one column T_20cm, but line 1 has 0": changed(1, 4, "T_25cm"),
    "one column T_5cm, but line 1 has 2": changed(1, 6, "T_5cm"),
    "one column time_utc.*time_local": changed(1, 0, "time_local"),
    "Line 2 has 13 cells.*decimal commas": text().replace(".", ","),
    "Line 73 has 5 cells": text().rsplit(",", 2)[0],
    "Line 72 has 37 fields": noaa()[:-4],
    "Line 5: T_10cm is 'warm'": changed(5, 3, "warm"),
    "Line 5: T_5cm is '-99'": changed(5, 2, "-99"),
    "Line 5: T_5cm is '293.1'": changed(5, 2, "293.1"),
    "Line 5: T_5cm is 'inf'": changed(5, 2, "inf"),
    "Line 5: time_utc is 'today'": changed(5, 0, "today"),
    "Line 5: time_utc is '03:00'": changed(5, 0, "03:00"),
    "Line 5: time_utc is '2021-07-32T03:00'": changed(5, 0, "2021-07-32T03:00"),
    "Line 5: time_utc is '2021-07-11 03:00 MST'": changed(5, 0, "2021-07-11 03:00 MST"),
    "Line 5: 2021-07-11 03:30 is not a whole number of hours": changed(5, 0, "2021-07-11T03:30"),
    "Lines 4 and 5 give different readings": changed(5, 0, "2021-07-11T02:00"),
    "mix day-first and month-first": SAME["day first"].replace("13/07/2021 05", "07/13/2021 05"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(read, cause):
    with pytest.raises(DataError, match=cause):
        read(REFUSED[cause])


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(DataError, match="No such file"):
        read_soil(tmp_path / "absent.csv")


def with_gap(hours, depth):
    record = RECORD.copy()
    record.loc[record.index[hours], depth] = np.nan
    return record


def test_window_runs_from_a_whole_profile_to_the_last_boundary_readings():
    assert_same(window(RECORD, None, 240))
    assert_same(window(with_gap(slice(3), 20), None, 50), RECORD.iloc[3:53])
    assert_same(window(with_gap(slice(60, None), 50), None, 240), RECORD.iloc[:60])
    assert_same(window(RECORD, "2021-07-11T05:00", 48), RECORD.iloc[5:53])


@pytest.mark.parametrize(
    "record, start, cause",
    [
        (with_gap(slice(10, 17), 5), None, "T_5cm .* gap of 7 hours after 2021-07-11 09:00"),
        (with_gap(slice(None), 10), None, "a reading at every depth.* 10: 0"),
        (RECORD, "2021-07-13", "span only 24 hours"),
        (RECORD, "2021-08-01", "--start must be a date such as 2021-07-11"),
        (RECORD, "12/07/2021", "--start must be"),
    ],
)
def test_window_names_what_is_lacking(record, start, cause):
    with pytest.raises(DataError, match=cause):
        window(record, start, 240)
