"""Read a table of measurements as a person, a logger or a spreadsheet saved it.

The header names the columns, in any order and among others. A unit may follow a name, or stand in
a row of its own under the header. Title rows, empty rows and closing totals are passed over.
"""

import codecs
import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", "."}
SECONDS = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0}
SECONDS |= {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "ft": 0.3048}

_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|Σ)\b.*", re.IGNORECASE)
_REMARK = re.compile(r"```|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t|])")  # but no spreadsheet's error
_NUMBER = re.compile(r"([+-]?[\d.,' ]*\d[.,]?)(e[+-]?\d+)?\s*(.*)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")


class DataError(ValueError):
    """The data cannot be used as they are."""


@dataclass(frozen=True)
class Column:
    """Values come in `unit`. `units` gives the size of each that a file may use, that one too."""

    name: str
    unit: str = ""
    units: Mapping[str, float] = field(default_factory=dict)
    assumed: bool = False  # whether a file may leave the unit unsaid
    within: tuple[float, float] = (-np.inf, np.inf)
    gaps: bool = False  # whether a cell may be empty
    text: bool = False

    @property
    def heading(self) -> str:
        return self.name if self.assumed or not self.unit else f"{self.name}_{self.unit}"

    def unit_in(self, heading: str) -> str | None:
        """The unit that a heading gives this column, perhaps "". None if it is another's."""
        key, own = _key(heading), _key(self.name)
        bracketed = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", heading)
        if key.startswith(own) and key[len(own) :] in ("", *map(_key, self.units)):
            return key[len(own) :]
        return _key(bracketed[2]) if bracketed and self.unit_in(bracketed[1]) == "" else None

    def factor(self, stated: set[str], where: str) -> float:
        """From the one unit among those `stated` to the column's own."""
        if not self.units:
            return 1.0
        sizes = {_key(unit): size for unit, size in self.units.items()}
        stated = stated - {""} or ({_key(self.unit)} if self.assumed else set())
        if not stated <= set(sizes) or len({sizes[unit] for unit in stated}) != 1:
            found = " and ".join(map(repr, sorted(stated))) or "none"
            raise DataError(
                f"{where}: {self.name} needs one unit of {', '.join(self.units)}, but has {found}. "
                f"Convert it if need be, and name the column {self.name}_{self.unit}."
            )
        return sizes[stated.pop()] / self.units[self.unit]


def read_lines(path: Path) -> list[str]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"The file cannot be read: {error.strerror}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Names and numbers are ASCII, so a code page can only garble a title or a degree sign.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise DataError(
            "The file is a workbook, other binary data or UTF-16 with no byte-order mark. "
            "Save it as CSV in UTF-8."
        )
    if not text.strip():
        raise DataError("The file is empty.")
    text = re.sub("[\u200b\ufeff\x1a]", "", unicodedata.normalize("NFKC", text))
    return re.split(r"\r*\n|\r", text.replace("−", "-"))


def read_table(path: Path, columns: Sequence[Column]) -> pd.DataFrame:
    """The columns by name and in their own units, with NaN in gaps. The index is the line."""
    return parse_table(read_lines(path), columns)


def parse_table(lines: list[str], columns: Sequence[Column]) -> pd.DataFrame:
    header, separator, headings = _header(lines, columns)
    rows = _rows(lines, header, separator, headings)
    places = [[column.unit_in(x) is not None for x in headings].index(True) for column in columns]
    numeric = [k for k, column in zip(places, columns, strict=True) if not column.text]

    units, first = [""] * len(headings), min(rows, default=header)
    if rows and _is_units(rows[first], numeric):
        units = ["" if cell.lower() in MISSING else _key(cell) for cell in rows.pop(first)]
    while (
        rows
        and any(map(_TOTALS.fullmatch, rows[max(rows)]))
        and _lacks_a_value(rows[max(rows)], places, columns)
    ):
        del rows[max(rows)]
    if not rows:
        raise DataError("The file has a header, but no rows of data below it.")
    for line, cells in rows.items():
        _require_width(line, lines[line - 1], cells, headings)

    ours = {line: [row[k] for k in places] for line, row in rows.items()}
    factors = [
        column.factor({column.unit_in(headings[k]) or "", *units[k : k + 1]}, f"Line {header}")
        for k, column in zip(places, columns, strict=True)
    ]
    return as_values(ours, columns, factors)


def as_values(
    cells: Mapping[int, list[str]], columns: Sequence[Column], factors: Sequence[float]
) -> pd.DataFrame:
    """`cells` has, by line, one text for each column."""
    texts = pd.DataFrame(list(cells.values()), list(cells), [each.name for each in columns])
    numeric = [each.name for each in columns if not each.text]
    marks = {_decimal_mark(text) for text in set(texts[numeric].to_numpy().ravel())} - {""}
    table = texts.copy()
    for column, factor in zip(columns, factors, strict=True):
        if not column.text:
            items = texts[column.name].items()
            table[column.name] = [_value(line, x, column, factor, marks) for line, x in items]
    if _is_sum(table[numeric].to_numpy()):
        table, texts = table.iloc[:-1], texts.iloc[:-1]

    for column in columns:
        values, (low, high) = table[column.name], column.within
        if column.text:
            bad = values.str.lower().isin(MISSING) & (not column.gaps)
        else:
            bad = ~(values.between(low, high) | (values.isna() & column.gaps))
        for line in table.index[bad][:1]:
            raise _refusal(line, texts[column.name][line], column)
    return table


def without_repeats(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Sorted by `keys`. A row may occur twice, as where exports overlap, but not contradict one."""
    table = table.drop_duplicates()
    for line in table.index[table.duplicated(keys)][:1]:
        first = table.index[(table[keys] == table.loc[line, keys]).all(axis=1)][0]
        raise DataError(
            f"Lines {first} and {line} give different readings for the same {' and '.join(keys)}. "
            "Keep one."
        )
    return table.sort_values(keys)


def _key(name: str) -> str:
    """A name or a unit without case or punctuation."""
    return re.sub(r"[^a-z0-9%]", "", name.lower().replace("μ", "u"))


def _cells(text: str, separator: str) -> list[str]:
    text = text.strip() if separator == " " else text
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [re.sub(r"""^="(.*)"$|^'""", r"\1", cell.strip()) for cell in cells]


def _header(lines: list[str], columns: Sequence[Column]) -> tuple[int, str, list[str]]:
    """The line number, separator and headings of the row that has the most of our columns."""

    def counts(headings: list[str]) -> list[int]:
        return [sum(column.unit_in(x) is not None for x in headings) for column in columns]

    line, separator, headings = max(
        (
            (line, separator, _cells(text, separator))
            for line, text in enumerate(lines[:100], 1)
            for separator in ",;\t| "
            if len(text) < csv.field_size_limit()
        ),
        key=lambda row: np.count_nonzero(counts(row[2])) - 0.5 * (row[1] == " "),
        default=(1, ",", []),
    )
    for column, count in zip(columns, counts(headings), strict=True):
        if count != 1:
            raise DataError(
                f"The header needs one column {column.heading}, but line {line} has {count}: "
                f"{lines[line - 1][:100]!r}. Name the columns "
                f"{', '.join(each.heading for each in columns)}."
            )
    return line, separator, headings


def _rows(
    lines: list[str], header: int, separator: str, headings: list[str]
) -> dict[int, list[str]]:
    """By line, the cells of those below the header that hold anything."""
    rows = {}
    for line, text in enumerate(lines[header:], header + 1):
        is_rule = not text.strip("|-:=+ ") or _REMARK.match(text)
        if not is_rule and any(cells := _cells(text, separator)) and cells != headings:
            rows[line] = cells
    return rows


def _require_width(line: int, text: str, cells: list[str], headings: list[str]) -> None:
    width = max(k for k, name in enumerate(headings, 1) if name)
    if len(cells) < width or any(cells[len(headings) :]):
        raise DataError(
            f"Line {line} has {len(cells)} cells, but the header has {len(headings)}: "
            f"{text[:100]!r}. Mend or delete it; decimal commas need semicolons or quotes."
        )


def _is_units(cells: list[str], numeric: list[int]) -> bool:
    """Whether the row has words and no number: in our columns, or else in all."""
    ours = [cells[k] for k in numeric if k < len(cells) and cells[k].lower() not in MISSING]
    return not any(map(_NUMBER.fullmatch, ours or cells))


def _lacks_a_value(cells: list[str], places: list[int], columns: Sequence[Column]) -> bool:
    """Whether a row cannot be a measurement, as it can if only a remark in it says "total"."""
    ours = [cells[k] if k < len(cells) else "" for k in places]
    return any(
        _TOTALS.fullmatch(cell) or not (cell or column.gaps)
        for cell, column in zip(ours, columns, strict=True)
    )


def _is_sum(table: NDArray[np.float64]) -> bool:
    """Whether the last row is a total with no label."""
    filled = ~np.isnan(table[-1])
    sums = np.nansum(table[:-1], axis=0)[filled]
    return len(table) > 5 and sums.any() and np.allclose(table[-1, filled], sums, rtol=1e-3)


def _decimal_mark(text: str) -> str:
    """The one that a number proves its file to use, or ""."""
    found = _NUMBER.fullmatch(text)
    if not found or (_GROUPED.fullmatch(found[1]) and not found[2]):
        return ""
    return "".join(re.findall("[.,]", found[1])[-1:])


def _value(line: int, text: str, column: Column, factor: float, marks: set[str]) -> float:
    """`marks` are the decimal marks that the file's other numbers use."""
    if text.lower() in MISSING:
        return np.nan
    if not (found := _NUMBER.fullmatch(text)):
        raise _refusal(line, text, column)
    digits, exponent, unit = found[1], found[2] or "", _key(found[3])
    if found[3] and not (unit and column.units):
        raise _refusal(line, text, column)
    if unit:
        factor = column.factor({unit}, f"Line {line}")

    mark = _decimal_mark(text)
    if not mark and (once := re.findall("[.,]", digits)) in (["."], [","]):
        if marks == set(once) or (not marks and once == ["."]):
            mark = once[0]
        elif len(marks) != 1:
            raise DataError(
                f"Line {line}: {column.name} is {text!r}, where the mark may be decimal or part "
                "the thousands. Write all numbers with a decimal point, and no other mark."
            )
    whole, _, fraction = digits.rpartition(mark) if mark else (digits, "", "")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,' ]", "", whole)
    try:
        value = float(f"{whole}.{fraction}{exponent}")
    except ValueError:
        raise _refusal(line, text, column) from None
    return np.nan if value == -9999 else value * factor


def _refusal(line: int, text: str, column: Column) -> DataError:
    low, high = column.within
    limits = f" from {low:g} to {high:g} {column.unit}".rstrip() * (high - low < np.inf)
    wanted = "given" if column.text else f"a number{limits}"
    remedy = (
        "Mark a missing reading with an empty cell or -9999"
        if column.gaps
        else "Mend or delete that row"
    )
    return DataError(f"Line {line}: {column.name} is {text!r}, but must be {wanted}. {remedy}.")
