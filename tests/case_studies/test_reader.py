"""Units, totals and numbers. The layouts of a file are tried on the soil reader."""

import numpy as np
import pytest

from case_studies._reader import METRES, SECONDS, Column, DataError, parse_table, without_repeats

COLUMNS = [Column("time", "min", SECONDS, within=(0, 1e6)), Column("level", "m", METRES, gaps=True)]
ROWS = "1,0.5\n2,\n3,1.25\n4,2\n5,2\n1200,3\n"
EXPECTED = [[1, 0.5], [2, np.nan], [3, 1.25], [4, 2], [5, 2], [1200, 3]]


def read(text):
    return parse_table(text.splitlines(), COLUMNS)


SAME = {
    "units in the header": "Time (min),level [m]\n" + ROWS,
    "a row of units": "time,level\nmin,[m]\n" + ROWS,
    "both": "time_min,level_m\nminutes,m\n" + ROWS,
    "a unit beside a number": "time_min,level_m\n" + ROWS.replace("1.25", "125 cm"),
    "other units": "time_s,level\n,mm\n60,500\n120,\n180,1250\n240,2e3\n300,2000\n72000,3000",
    "totals": "time_min,level_m\n" + ROWS + "Total,8.75\n\nMean,1.75\n",
    "totals in a column of their own": "x,time_min,level_m\n"
    + "".join(f",{row}\n" for row in ROWS.split())
    + "Sum,,8.75",
    "totals with no label": "time_min,level_m\n" + ROWS + ",8.75\n",
    "totals of every column": "time_min,level_m\n" + ROWS + "1215,8.75\n",
    "a remark that says total": "time_min,level_m,x\n" + ROWS.replace("\n", ",total loss\n"),
    "thousands": "time_min,level_m\n" + ROWS.replace("1200", '"1,200"'),
    "thousands with a decimal comma": "time_min;level_m\n"
    + ROWS.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "comments": "# pump test\ntime_min,level_m\n# started\n" + ROWS,
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_table(form):
    np.testing.assert_allclose(read(SAME[form]), EXPECTED, equal_nan=True)


REFUSED = {
    "time needs one unit .* but has none": "time,level_m\n" + ROWS,
    "has 'min' and 's'": "time_min,level_m\ns,m\n" + ROWS,
    "has 'fathoms'": "time_min,level (fathoms)\n" + ROWS,
    "Line 2: time is '#DIV/0!'": "time_min,level_m\n#DIV/0!,1\n" + ROWS,
    "Line 2: time is 'Total'": "time_min,level_m\nTotal,1\n" + ROWS,
    "Line 8: time is ''": "time_min,level_m\n" + ROWS + ",4\n",
    "Line 2: time is '-1', but must be a number from 0": "time_min,level_m\n-1,0\n",
    "Line 2: level is '1.2.3'": "time_min,level_m\n1,1.2.3\n",
    "'1,200', where the mark may be": "time_min;level_m\n1,200;3\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(cause):
    with pytest.raises(DataError, match=cause):
        read(REFUSED[cause])


def test_rows_may_repeat_but_not_disagree():
    table = without_repeats(read("time_min,level_m\n5,2\n" + ROWS), ["time"])
    np.testing.assert_allclose(table, EXPECTED, equal_nan=True)
    with pytest.raises(DataError, match="Lines 2 and 7 give different readings"):
        without_repeats(read("time_min,level_m\n5,2.1\n" + ROWS), ["time"])
