"""Operators go by what a column is: a time, a text, a long identifier or a rounded number."""

import operator
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gmm_cli.core.errors import GmmError
from gmm_cli.core.notes import Notes
from tests.expr.support import dataset, evaluated
from tests.support import run

seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)
RELATIONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, ">": operator.gt}
DAYS = [date(1978, 11, 30) + timedelta(47 * j) for j in range(30)]
SPELLINGS = ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "packed", "typed"]
PERIODS = {
    lambda day: f"{day.year}": lambda day: day.year,
    lambda day: f"{day.year}Q{(day.month + 2) // 3}": lambda day: (day.year, (day.month + 2) // 3),
    lambda day: f"{day:%Y-%m}": lambda day: (day.year, day.month),
    date.isoformat: lambda day: day,
}
LONG = 2**62


def spelled(spelling):
    if spelling == "typed":
        return np.array(DAYS, "datetime64[D]")
    return [int(f"{d:%Y%m%d}") if spelling == "packed" else d.strftime(spelling) for d in DAYS]


@seeded
@given(*(st.sampled_from(list(choices)) for choices in (SPELLINGS, RELATIONS, PERIODS, DAYS)))
def test_dates_compare_as_times_in_every_spelling(spelling, symbol, quote, day):
    period, columns = PERIODS[quote], {"d": spelled(spelling)}
    expected = [RELATIONS[symbol](period(each), period(day)) for each in DAYS]
    assert_array_equal(evaluated(f'd {symbol} "{quote(day)}"', columns), expected)
    mirrored = symbol.translate(str.maketrans("<>", "><"))
    assert_array_equal(evaluated(f'"{quote(day)}" {mirrored} lag(d)', columns)[1:], expected[:-1])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_calendar_parts(spelling):
    found = evaluated("1000 * year(d) + 100 * quarter(d) + month(d)", {"d": spelled(spelling)})
    assert_array_equal(found, [1000 * d.year + 100 * ((d.month + 2) // 3) + d.month for d in DAYS])


COLUMNS = {
    "d": ["1/31/1980", "10/31/1980", "2/28/1981"],
    "hired": ["1980-02-01", "1980-02-01", ""],
    "packed": [198001, 198010, 198102],
    "year": [1979, 1980, 1981],
    "month": ["1980-01", "1980-10", "1981-02"],
    "n": [9.0, 10.0, 11.0],
    "s": ["west", "west", "east"],
    "single": np.array([0.1, -0.1, 0.3], np.float32),
    "id": np.array([LONG + 1, LONG + 1, LONG + 2]),
    "in": [1.0, 2.0, 3.0],
}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("hired < d", [0, 1, np.nan]),
        ('d in ("1980Q1", "1981")', [1, 0, 1]),
        ('where(n > 9, d, hired) >= "1980-02"', [1, 1, 1]),
        ("packed >= 198010", [0, 1, 1]),
        ("year >= 1990-10", [0, 1, 1]),
        ('year <= "1980"', [1, 1, 0]),
        ("month(month)", [1, 10, 2]),
        ("in in (1, 3) and in > pi - 1", [0, 0, 1]),
        ('n > "9"', [0, 1, 1]),
        ("s == lag(s)", [np.nan, 1, 0]),
        ('s not in ("east",)', [1, 1, 0]),
        ("where(n > 9, n, missing)", [np.nan, 10, 11]),
        ("single == 0.1", [1, 0, 0]),
        ("1/10 >= abs(single)", [1, 1, 0]),
        ("lag(single) in (0.1, 0.3)", [np.nan, 1, 0]),
        ("group_max(single, s) == 0.1", [1, 1, 0]),
        ("winsor(single, 0.1) <= 0.1", [1, 1, 0]),
        ("float(single) > 0.1", [1, 0, 1]),
        (f"id == {LONG + 1}", [1, 1, 0]),
        (f'id > "{LONG + 1}"', [0, 0, 1]),
        ("id == lag(id)", [np.nan, 1, 0]),
        ("diff(id)", [np.nan, 0, 1]),
        ("mod(id, 10)", [5, 5, 6]),
        ("mod(floor(id / 2), 2)", [0, 0, 1]),
        ("group_count(n, id * 10 + 1)", [2, 2, 1]),
        ("mod(year * 1e16 + n, 10)", [9, 0, 1]),
    ],
)
def test_values(source, expected):
    notes = Notes()
    assert_array_equal(evaluated(source, COLUMNS, notes), expected)
    assert notes.warnings == []


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("d >= 1980-01-01", 'Write "1980-01-01"'),
        ("packed >= 1980-07", 'Write "1980-07"'),
        ("d < 1/31/1980", "arithmetic"),
        ("d < 1980Q1", "in quotes"),
        ("d >= 1980", "in quotes"),
        ('d >= "1980-13-45"', "is no time"),
        ('d != "soon"', "is no time"),
        ('n > "many"', "is no number"),
        ("group_sum(1)", "holds no column"),
        ("year(n)", "holds no dates"),
        ("year(d + 1)", "takes a column"),
        ("n == 9 or 10", "bare number 10"),
        ('s == ""', r"missing\(s\)"),
        ("n != missing", r"missing\(n\)"),
        ("id == group_max(id)", "15 digits"),
        ("group_count(n, year * 1e16 + n)", "15 digits"),
        ("lead(n, $h)", "Add it to 'vars'"),
    ],
)
def test_refusals(source, words):
    with pytest.raises(GmmError, match=words):
        evaluated(source, COLUMNS)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ('s in ("east", "West")', "Did you mean 'west'?"),
        ('d != "1980-02"', '"1980-02"'),
        ('n == "ten"', '"ten"'),
        ('where(n > 9, "big", "small") == "bog"', "Did you mean 'big'?"),
    ],
)
def test_a_value_that_no_row_holds_is_named(source, words):
    notes = Notes()
    evaluated(source, COLUMNS, notes)
    (warning,) = notes.warnings
    assert warning["code"] == "no_matching_level" and words in warning["message"]


def test_a_long_chain_of_choices_is_computed_once_per_link():
    fill = {f"x{j + 1}": f"where(missing(x{j}), lag(x{j}), x{j})" for j in range(40)}
    columns = {"x0": np.append(7, np.full(44, np.nan))}
    assert_array_equal(evaluated("missing(x40)", columns, derive=fill), np.arange(45) > 40)


def test_labels_out_of_alphabetical_order_warn_beside_an_inequality(tmp_path):
    labels = {"educ": {1: "primary", 2: "college", 3: "phd"}}
    frame = pd.DataFrame({"educ": [1, 2, 3] * 4, "y": np.arange(12.0) ** 2})
    frame.to_stata(tmp_path / "d.dta", value_labels=labels)

    def result(term):
        model = {"template": "ols", "dependent": "y", "regressors": [term]}
        return run({"data": "d.dta", "model": model}, folder=tmp_path)

    assert "the code, 2" in result('educ > "college"')["warnings"][0]["message"]
    based = result('factor(educ, "college")')
    assert list(based["parameters"]) == ["const", "educ[1]", "educ[3]"] and not based["warnings"]


def test_an_unknown_column_is_the_only_fault():
    with pytest.raises(GmmError) as error:
        evaluated('(region != "west") * group_mean(wage)', COLUMNS)
    assert ["is not a column" in fault.cause for fault in error.value.faults] == [True, True]


def test_a_fault_in_derive_is_placed_there():
    data = dataset(COLUMNS, derive={"late": "d > 1980-01-01"}, where="late")
    with pytest.raises(GmmError) as error:
        data.select([])
    assert error.value.faults[0].key == ("data", "derive", "late")
