import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import buhda_dask
from buhda_dask import open_panel

from .helpers import stepped

DATES = pd.date_range("1998-01-01", periods=40, freq="MS", name="date")
FRAME = pd.DataFrame((stepped(n=40, p=3, at=20) * 2000).round(2), DATES, ["Zürich", "b c", "d"])
CLEAN = FRAME.to_csv()


def spelled(number, **options):
    return FRAME.map(number).to_csv(**options)


TEXTS = {
    "semicolons and decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "tabs": FRAME.to_csv(sep="\t"),
    "sep line": "sep=|\n" + FRAME.to_csv(sep="|"),
    "thousands": spelled("{:,.2f}".format),
    "German thousands": spelled(
        lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")), sep=";"
    ),
    "spaced thousands": spelled(lambda x: f"{x:,.2f}".replace(",", "\u00a0").replace("-", "−")),
    "accounts": spelled(lambda x: f"£{x:,.2f}" if x > 0 else f"(£{-x:,.2f})"),
    "title and notes": f"Prices, by town\nAs of 2020\n\n{CLEAN}\nTotal,1,2,3\nSource: made up\n",
    "comments": f"# made up, 2020, 1, 2\n{CLEAN}",
    "second header": CLEAN.replace("d\n", "d\n,E01,E02,E03\n", 1),
    "blank rows and columns": "".join(f",{line},,\r\n,,,,,,\r\n" for line in CLEAN.splitlines()),
    "padding": CLEAN.replace(",", " , "),
    "row numbers": FRAME.reset_index().to_csv(),
    "date last": FRAME.assign(day=DATES).to_csv(index=False),
    "newest first": FRAME[::-1].to_csv(),
    "dates across": FRAME.T.to_csv(),
    "year and month": FRAME.assign(Year=DATES.year, Month=DATES.month).to_csv(index=False),
    **{
        layout: FRAME.to_csv(date_format=layout)
        for layout in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y %H:%M",
            "%b-%y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y-%m",
        )
    },
}


def assert_is_frame(panel):
    assert panel["series"].values.tolist() == FRAME.columns.tolist()
    assert (panel.time.values == DATES.values).all()
    np.testing.assert_array_equal(panel, FRAME)


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(text.encode(saved_as))
        return open_panel(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(read, form):
    assert_is_frame(read(TEXTS[form]))


@pytest.mark.filterwarnings("ignore:.*was read as cp1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    assert_is_frame(read(CLEAN, encoding))


def test_dates_that_have_lost_their_format(read):
    with pytest.warns(UserWarning, match="spreadsheet's days"):
        assert_is_frame(read(FRAME.set_axis((DATES - pd.Timestamp("1899-12-30")).days).to_csv()))


def test_columns_named_like_times(read):
    frame = FRAME.assign(Day=FRAME["d"], Year=DATES.year, ID=range(40))
    with pytest.warns(UserWarning, match="index columns.*: ID$"):
        assert read(frame.to_csv())["series"].values.tolist() == [*FRAME.columns, "Day"]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Prices"],
        [],
        [None, "date", *FRAME.columns],
        *([None, *r] for r in FRAME.itertuples()),
    ):
        book.active.append(row)
    book.create_sheet("Notes").append(["Made up"])
    book.save(tmp_path / "t.xlsx")
    assert_is_frame(open_panel(tmp_path / "t.xlsx"))
    book.copy_worksheet(book.active).title = "Copy"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match=r"several sheets.*Copy"):
        open_panel(tmp_path / "t.xlsx")
    assert_is_frame(open_panel(tmp_path / "t.xlsx", group="Copy"))


@pytest.mark.parametrize(
    ("text", "series", "first"),
    [
        ("locus,a\n1,5\n4,3\n9,8\n11,2\n", ["a"], [5]),
        ("a,locus\n5,1\n3,4\n8,9\n2,11\n", ["a"], [5]),
        ("a,b\n－１．５,2\n3,4\n8,9\n2,11\n", ["a", "b"], [-1.5, 2]),
        ("n,a\n10,5\n20,3\n30,8\n40,2\n", ["a"], [5]),
        ("total,a\n1,5\n4,3\n9,8\n11,2\n", ["total", "a"], [1, 5]),
        ("1.5,5\n4,3\n2,8\n1,2\n", ["column 1", "column 2"], [1.5, 5]),
        ("0,1\n1.5,5\n4,3\n2,8\n1,2\n", ["0", "1"], [1.5, 5]),
        (",0,1\n0,1.5,5\n1,4,3\n2,2,8\n3,1,2\n", ["0", "1"], [1.5, 5]),
        ("date,101,102\n2020-01-01,1,5\n2020-01-02,4,3\n2020-01-03,2,8\n", ["101", "102"], [1, 5]),
        ("# a b\n1.5e0 5e0\n4 3\n2 8\n1 2\n", ["a", "b"], [1.5, 5]),
        ("a\n1,5\n4,25\n2\n1,1\n", ["a"], [1.5]),
        ("a,b\nNA,NA\n4,3\n2,n/a\n1,2\n", ["a", "b"], [np.nan, np.nan]),
        ("a,b\n,\n4,3\n2,7\n1,2\n", ["a", "b"], [4, 3]),
    ],
)
def test_which_columns_are_series(read, text, series, first):
    panel = read(text)
    assert panel["series"].values.tolist() == series
    np.testing.assert_array_equal(panel[0], first)


@pytest.mark.parametrize(
    ("text", "message", "cure"),
    [
        (
            "d,a\n01/02/2024,1\n01/03/2024,2\n01/05/2024,3\n",
            "line 2.*--date-format",
            {"date_format": "%d/%m/%Y"},
        ),
        ("a;b\n1.234;2.5e\n", "text", None),
        ("a;b\n1.234;17\n2.345;12\n", "line 2.*--decimal", {"decimal": ","}),
        (CLEAN.replace(str(FRAME.iloc[3, 1]), "12 approx"), "line 5, column 'b c'.*text", None),
        (CLEAN.replace("1998-05-01", "1998-02-31"), "line 6.*not a date", None),
        (CLEAN.replace("1998-05-01", ""), "line 6.*missing", None),
        (CLEAN.replace(str(FRAME.iloc[3, 1]), "1,234.5"), "line 5 has 5 cells", None),
        ("a,b\nx,y\nz,w\n", "text, not numbers", None),
        ("", "empty", None),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, message, cure):
    with pytest.raises(buhda_dask.InputError, match=message):
        read(text)
    if cure:
        assert read(text, **cure).size


def test_transforms(read):
    prices = np.exp(FRAME / 1e4)
    returns = read(prices.to_csv(), transform="log-return")
    np.testing.assert_allclose(returns, np.log(prices).diff()[1:], atol=1e-12)
    assert returns.time[0] == DATES[1]
    with pytest.raises(ValueError, match="positive values, but there is -"):
        read(CLEAN, transform="log")


def test_names_stay_text_in_a_spreadsheet(buhda):
    FRAME.set_axis(["=1+1", "=2", "=3"], axis=1).to_csv("t.csv")
    assert buhda("detect", "t.csv", "-o", "r.csv").code == 0
    with open("r.csv") as file:
        (row,) = csv.DictReader(file)
    assert row["series"].startswith("'=")


def test_labels_for_a_table(buhda, tmp_path):
    FRAME.to_csv("t.csv")
    (tmp_path / "groups.csv").write_text("town,land\nd,north\nZürich,south\nb c,north\n")
    assert buhda("detect", "t.csv", "--labels", "groups.csv", "-o", "r.nc").code == 0
    assert buhda_dask.open_result("r.nc").series_region.values.tolist() == [1, 0, 0]
