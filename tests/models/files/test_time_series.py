"""Measurements in a file beside the model, as people save them."""

import datetime

import openpyxl
import pytest

from ecosweep import InputError
from ecosweep.models.files.loading import read_model
from ecosweep.models.files.toml_reader import model_from_text

MODEL = '[equations]\nN = "temp(t)*N"\n[initial]\nN = 1\n[data.temp]\nfile = "temp.csv"\n'


def load(folder, content, keys=""):
    if content is not None:
        (folder / "temp.csv").write_text(content, encoding="utf-8")
    (folder / "model.toml").write_text(MODEL + keys, encoding="utf-8")
    return read_model(folder / "model.toml")


def rows(model):
    return model.data["temp"].times.tolist(), model.data["temp"].values.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("day,celsius\n0,4.5\n1,-2\n2,7\n", ""),
        ("0,4.5\n1,-2\n2,7\n", ""),
        ("# day  celsius\n0  4.5\n1  -2\n2  7\n", ""),
        ("Station 12, north shore\nLatitude;54,1\n\nTag;°C;flag\n0;4,5;ok\n1;−2;ok\n2;7;\n", ""),
        (",day,celsius\n7,0,4.5\n8,1,-2\n9,2,7\n", ""),
        ("site,celsius,rain,day\na,4.5,,0\na,-2,NA,1\na,7,3,2\n", 'time = "Day"\nvalue = "celsius"'),
        ("day,2019,2020\n0,1,4.5\n1,1,-2\n2,1,7\n", 'value = "2020"'),
    ],
)
def test_a_series_reads_the_same_however_it_was_saved(tmp_path, content, keys):
    assert rows(load(tmp_path, content, keys)) == ([0, 1, 2], [4.5, -2, 7])


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y %H:%M", "%d-%b-%Y", "%Y%m%d", '"%B %d, %Y"']
)
def test_dates_count_days_from_the_first_row_and_say_so(tmp_path, form):
    days = [datetime.date(2020, 2, 27) + datetime.timedelta(i) for i in (0, 2, 3)]
    with pytest.warns(UserWarning, match="count days from the first row"):
        assert rows(load(tmp_path, "date,c\n" + "".join(f"{day:{form}},1.5\n" for day in days)))[0] == [0, 2, 3]


def test_dates_that_a_spreadsheet_saved_as_numbers(tmp_path):
    with pytest.warns(UserWarning, match="count days"):
        assert rows(load(tmp_path, "Date,c\n43843,1\n43845,2\n"))[0] == [0, 2]


def test_a_workbook_with_dates_and_hours(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Buoy"], [None, "when", "c"], *([None, datetime.datetime(2020, 1, 1, h), h] for h in (0, 6, 12))):
        book.active.append(row)
    book.save(tmp_path / "temp.csv")
    with pytest.warns(UserWarning, match="count days"):
        assert rows(load(tmp_path, None)) == ([0, 0.25, 0.5], [0, 6, 12])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("day,c\n0,1\n2,1\n1,1\n", "row 4: the time 1 is out of order"),
        ("day,c\n2020-01-01,1\n\n2020-01-01,2\n", "row 4: the time 2020-01-01 is repeated from row 2"),
        ("day,c\n0,1\n1,\n2,1\n", "row 3, column 'c': the cell is empty"),
        ("day,c\nNA,4.5\n1,1\n2,1\n", "row 2 has '4.5' in column 2"),
        ("day,c\n,4.5\n1,1\n2,1\n", "row 2"),
        ("0,NA\n1,1\n2,1\n", "row 1, column 'column 2': 'NA'"),
        ("0,1\n1,NA\n2,1\n3,1\n", "row 2, column 'column 2': 'NA'"),
        ("day,c\n01/02/2020,1\n01/03/2020,1\n", "row 3.*the day or the month first"),
        ("day,c\n2020-02-28,1\n2020-02-30,1\n", "row 3.*not a date"),
        ("day,c\n0,4,5\n1,4,7\n", "row 2 has 3 cells"),
        ("c\n1\n2\n", "a column of times and one of values"),
        ("day,c\n0,1\n", "two rows or more"),
    ],
)
def test_a_faulty_series_is_refused_with_its_row(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"\[data.temp\].*temp.csv.*{message}"):
        load(tmp_path, content)


def test_missing_rows_and_codes_for_missing_values_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="gap of 5 before row 12, from 9 to 14"):
        load(tmp_path, "day,c\n" + "".join(f"{day},1\n" for day in (*range(10), 14)))
    with pytest.warns(UserWarning, match="row 3: -999 is read as a measurement"):
        load(tmp_path, "day,c\n0,4\n1,-999\n2,5\n")


def test_the_models_text_keeps_the_numbers_without_the_file(tmp_path):
    model = load(
        tmp_path, "day,c\n0,0.1\n3,1e-20\n", 'repeat = 7\n[pulses."spring cull"]\nat = [1]\nset = { N = "N/2" }'
    )
    again = model_from_text(model.text, "again")
    assert (again.rates, again.pulses) == (model.rates, model.pulses)
    assert load(tmp_path, "day,c\n0,0.1\n3,2e-20\n", "repeat = 7").rates != model.rates
