import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecosweep import InputError
from ecosweep.models.files.loading import read_model
from ecosweep.sweeps.points.tables import read_points

MODEL = read_model("leslie-gower-effort")
EXPECTED = {"a1": [0.5, -0.001], "c": [1250.5, 2.0], "initial_u": [3.0, 0.125]}
CLEAN = "a1,c,u\n0.5,1250.5,3\n-1e-3,2,0.125\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    path = tmp_path / "points.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return as_lists(read_points(path, MODEL))


def as_lists(table):
    return {key: column.tolist() for key, column in (table.columns | table.labels).items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Größen für a1, c\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n", ",\n", " \n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", " , ", "|", "   ", ",\u00a0")),
        GERMAN,
        GERMAN.replace(";", "\t"),
        "sep=;\n" + GERMAN,
        '"a1" , "c","u"\n"0,5" ,"1250,5",3\n"-1e-3",2,"0,125"',
        "Runs with a1 c u and m\nsource: survey, 2020\n\n" + CLEAN,
        "# " + CLEAN,
        ",a1,c,u\n0,0.5,1250.5,3\n1,-1e-3,2,0.125\n",
        CLEAN.replace("-", "−").replace("a1", "a₁").replace("u", "initial_u"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ('id,site,c\n1,"bay, north",0.5\n2,c,0.7\n', {"id": [1, 2], "site": ["bay, north", "c"]}),
        (
            "Lake name;no;c\nErie, west;007;0,5\nÖrsjön;8;0,7\n",
            {"Lake_name": ["Erie, west", "Örsjön"], "no": ["007", "8"]},
        ),
        (",c\nlow, 0.5\nhigh ,0.7\n", {"label": ["low", "high"]}),
    ],
)
def test_other_columns_are_kept_as_labels(tmp_path, content, labels):
    assert read(tmp_path, content) == {"c": [0.5, 0.7], **labels}


def test_numbers_that_set_nothing_are_pointed_out_and_an_index_labels_a_frame(tmp_path):
    with pytest.warns(UserWarning, match="only label the points: 'depth'"):
        read(tmp_path, "depth,c\n1,0.5\n")
    assert as_lists(read_points(pd.DataFrame({"c": [0.5]}, ["bay"]), MODEL)) == {"c": [0.5], "label": ["bay"]}


@pytest.mark.parametrize(
    "cells",
    [
        ("1,500.5", "2,250", "-1,000,000"),
        ("1.500,5", "2.250", "-1.000.000"),
        ("1 500,5", "2\u202f250", "-1\u00a0000\u00a0000"),
        ("1'500.5", "2’250", "-1'000'000"),
    ],
)
@pytest.mark.parametrize("separator", ",;\t")
def test_marks_between_thousands_are_read_where_the_column_leaves_no_doubt(tmp_path, cells, separator):
    rows = "".join(f'"{cell}"{separator}1\n' for cell in cells[::-1])
    assert read(tmp_path, f"c{separator}m\n{rows}") == {"c": [-1e6, 2250, 1500.5], "m": [1, 1, 1]}


def test_a_single_column_may_have_decimal_commas(tmp_path):
    assert read(tmp_path, "c\n0,5\n1,250\n") == {"c": [0.5, 1.25]}


def test_a_long_table_keeps_every_bit_and_counts_its_rows(tmp_path):
    values = np.random.default_rng(0).lognormal(sigma=20, size=5000).tolist()
    text = "c\n" + "".join(f"{value!r}\n" for value in values)
    assert read(tmp_path, text) == {"c": values}
    with pytest.raises(InputError, match="row 5003, column 'c': 'NA'"):
        read(tmp_path, text + "\nNA\n")


@pytest.mark.parametrize(
    ("heading", "meant"),
    [("lamda", "lambda"), ("λ", "lambda"), ("A1", "a1"), ("a_1", "a1"), ("a3", "a1"), ("u0", "u"), ("u(0)", "u"),
     ("p (%)", "p"), ("intial_v", "initial_v"), ("qq", "q")],
)  # fmt: skip
def test_a_misspelt_column_is_refused(tmp_path, heading, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        read(tmp_path, f"m,{heading}\n0.5,0.6\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a1,c\n", "no rows"),
        ("0.5,0.6\n0.7,0.8\n", "Add a header"),
        ("a1,c\n0.5,\n", "row 2, column 'c': the cell is empty"),
        ("a1,c\n1,2\n0.5\n", "row 3, column 'c': the cell is empty"),
        ("a1,c\n0,5,0,7\n", "row 2 has 4 cells"),
        ("a1,c\n1,inf\n", "not a finite number"),
        ("a1,c\n1,5%\n", "'5%'"),
        ("a1,c\n1,1_2\n", "'1_2'"),
        ("a1,c\n1,2020-01-05\n", "'2020-01-05'"),
        ('a1,c\n1,"1,250"\n', "may mean 1.250 or 1250"),
        ("c\n1250.5\n1,250\n", "may mean 1.250 or 1250"),
        ("c\n1,500.5\n0,5\n1,250\n", "may mean 1.250 or 1250"),
        ("c\n1,50.5\n", "'1,50.5' is not a finite"),
        ("c;m\n12 34;1\n", "'12 34' is not a finite"),
        ("a1;c\n0,5;1.250\n", "may mean 1.250 or 1250"),
        ("a1;c\n0.5;1,250\n", "may mean 1.250 or 1250"),
        (",a1\nlow,1\nhigh,2\nTotal,3\n", "row 4 looks like a row of totals"),
        ("u,initial_u\n1,2\n", "both set 'initial_u'"),
        ('c,a1\n1,"2\n3,4\n', "quotation marks"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save the table as"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=f"points.csv.*{message}"):
        read(tmp_path, content)


def test_a_workbook_with_notes_a_title_and_numbers_as_text(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Notes on a1"])
    page = book.create_sheet("runs")
    for row in (["Runs"], [], [None, "a1", "c", "u"], [None, 0.5, " 1250.5", 3], [], [None, -0.001, 2, 0.125]):
        page.append(row)
    book.save(tmp_path / "points.xlsx")
    assert as_lists(read_points(tmp_path / "points.xlsx", MODEL)) == EXPECTED
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"ecosweep\[xlsx\]"):
        read_points(tmp_path / "points.xlsx", MODEL)


def test_a_data_frame_with_its_index():
    frame = pd.DataFrame({"a1": [0.5, -0.001], "c": ["1250.5", "2"], "u": [3, 0.125]})
    assert as_lists(read_points(frame.set_index("a1"), MODEL)) == EXPECTED
    with pytest.raises(InputError, match="row 1, column 'c'"):
        read_points(pd.DataFrame({"c": pd.array([1, None], dtype="Int64")}), MODEL)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(["a1", "c", "u", "0.5", "1,250", "7", *',;\t\n\n\r "#|−\0é']), max_size=25))
def test_any_text_gives_finite_columns_or_an_input_error(tmp_path_factory, pieces):
    with warnings.catch_warnings(action="ignore"):
        try:
            columns = read(tmp_path_factory.getbasetemp(), "".join(pieces))
        except InputError:
            return
    assert len({len(column) for column in columns.values()}) == 1
    assert np.isfinite([column for key, column in columns.items() if key in EXPECTED]).all()
