"""Tables as programs and statistical offices export them: which column is what."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError, open_panel

from .helpers import noise, positions, stepped

DAYS = pd.DatetimeIndex(
    pd.Timestamp("2018-01-01") + pd.to_timedelta(np.cumsum([7, 14, 28] * 20), "D"), name="date"
)
WIDE = pd.DataFrame(stepped(n=60, p=3, at=35, size=6).round(2), DAYS, ["a", "b", "c"])
SECONDS = (DAYS - pd.Timestamp("1970")) // pd.Timedelta("1s")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("t.csv").write_text(text if isinstance(text, str) else text.to_csv(index=False))
    return open_panel("t.csv", **options)


def assert_is_wide(panel, names=("a", "b", "c")):
    assert panel["series"].values.tolist() == list(names)
    assert_array_equal(panel.time, DAYS)
    assert_array_equal(panel, WIDE)


@pytest.mark.filterwarnings("ignore:.*was read as")
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("dates", DAYS.map(pd.Timestamp.toordinal)),
        ("datenum", DAYS.map(pd.Timestamp.toordinal) + 366),
        ("JD", DAYS.to_julian_date()),
        ("MJD", DAYS.to_julian_date() - 2_400_000.5),
        ("timestamp", SECONDS),
        ("system:time_start", 1000 * SECONDS),
        ("acq_date", DAYS.strftime("%Y%m%d")),
        ("TIMESTAMP_START", DAYS.strftime("%Y%m%d%H%M")),
        ("date", DAYS.strftime("%Y%j")),
        ("when", DAYS.strftime("A%Y%j")),
        ("when", DAYS.strftime("%Y-%j")),
        ("when", DAYS.strftime("%G-W%V")),
        ("when", DAYS.strftime("%Y%m%dT%H%M%S")),
        ("when", DAYS.strftime("%d%b%Y")),
    ],
)
def test_dates_in_other_spellings(name, cells, first):
    table = WIDE.copy()
    table.insert(0 if first else 3, name, cells)
    assert_is_wide(read(table))


@pytest.mark.parametrize("name", ["time", "decimal date"])
def test_decimal_years_take_a_season_and_months(name):
    years = (DAYS.year + (DAYS.day_of_year - 0.5) / 365).to_numpy().round(3)
    table = (WIDE + 9 * np.sin(2 * np.pi * years)[:, None]).assign(**{name: years})
    assert positions(read(table), season="year") == [35]
    assert_array_equal(read(table, months="6-8").time, years[DAYS.month.isin([6, 7, 8])])


def test_a_year_and_a_month_around_a_point():
    months = pd.date_range("2000", periods=60, freq="MS")
    assert_array_equal(read(WIDE.assign(date=months.strftime("%Y.%m"))).time, months)


@pytest.mark.parametrize("layout", ["%Y%m%d", "D%Y%m%d", "X%Y.%m.%d", "NDVI_%Y-%m-%d", "%Y%j_B4"])
@pytest.mark.parametrize("described", [False, True])
def test_dates_across_the_top(layout, described):
    table = WIDE.T.set_axis(DAYS.strftime(layout), axis=1).rename_axis("pid").reset_index()
    if described:
        table.insert(1, "easting", [4000123, 4000456, 4000789])
        table = table.assign(velocity=0.5, coherence=0.9, height=[3, 4, 5])
    assert_is_wide(read(table))


LONG = WIDE.set_axis([1, 2, 3], axis=1).reset_index().melt("date", var_name="key", value_name="v")


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("order", ["key", "date"])
@pytest.mark.parametrize("var", [None, "v"])
@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"plot_id": LONG.key}, "1 2 3"),
        ({"depth": LONG.key + 0.35}, "1.35 2.35 3.35"),
        ({"lat": 45 + LONG.key / 7, "stationId": LONG.key, "qa": LONG.index % 2}, "1 2 3"),
        ({"geometry": LONG.key.map("POINT ({} 45)".format), "site": LONG.key}, "1 2 3"),
        ({"x": LONG.key // 2 + 0.5, "y": LONG.key % 2 + 0.5}, "0.5_1.5 1.5_0.5 1.5_1.5"),
    ],
)
def test_series_named_by_numbers(columns, names, var, order):
    table = LONG.assign(**columns).sort_values(order, kind="stable")[["v", "date", *columns]]
    expected = [name.replace("_", " ") for name in names.split()]
    assert_is_wide(read(table, var=var), expected)
    assert buhda_dask.detect(table).sizes["series"] == 3


def test_a_key_in_two_spellings_is_warned_of():
    with pytest.warns(UserWarning, match="'Oak', 'oak'.*separate series"):
        read(LONG.assign(key=["Oak", *["oak"] * 59, *["ash"] * 60, *["elm"] * 60]))


def test_one_repeated_date_does_not_make_a_table_long():
    table = WIDE.assign(wet=np.arange(60) % 2, sky=["sun", "rain"] * 30).reset_index()
    table.loc[11, "date"] = table.date[10]
    with pytest.warns(UserWarning, match="sky"):
        assert read(table)["series"].values.tolist() == ["a", "b", "c", "wet"]


@pytest.mark.parametrize("name", ["qa", "QA60", "pixel_qa", "SummaryQA", "a_QC", "flag", "site_id"])
def test_flags_and_ids_are_no_series(name):
    table = WIDE.assign(**{name: 1024 * (np.arange(60) // 20)}).reset_index()
    with pytest.warns(UserWarning, match=f"left out.*{name}"):
        assert_is_wide(read(table))
    with pytest.warns(UserWarning, match=f"left out.*{name}"):
        assert buhda_dask.detect(table).sizes["series"] == 3
    assert read(table, var=["a", name]).shape == (60, 2)


def test_a_measurement_named_like_a_flag_stays():
    names = ["air_quality", "QC", "c"]
    assert_is_wide(read(WIDE.set_axis(names, axis=1).reset_index()), names)


def test_a_table_of_flags():
    flags = pd.DataFrame((noise(1, 60, 3) > 1).astype(int), DAYS, WIDE.columns)
    WIDE.to_csv("t.csv")
    for table in (flags[["c", "a", "b"]], flags.add_suffix("_flag")):
        table.to_csv("flags.csv")
        assert_array_equal(open_panel("t.csv", qa="flags.csv", qa_keep=0).isnull(), flags)
    flags[["a", "b"]].to_csv("flags.csv")
    with pytest.raises(InputError, match="series 'c'"):
        open_panel("t.csv", qa="flags.csv", qa_keep=0)
    long = LONG.assign(qa=flags.to_numpy().ravel("F"))
    assert_array_equal(read(long, qa="qa", qa_keep=0).isnull(), flags)
    own = read(WIDE.assign(bad=flags.a).reset_index(), qa="bad", qa_keep=0)
    assert_array_equal(own.isnull(), flags[["a"] * 3])


@pytest.mark.parametrize("form", ["pandas", "merged", "parquet"])
@pytest.mark.parametrize("tickers", [["A", "B"], ["A", "B", "C"]])
def test_a_header_of_two_levels(form, tickers):
    columns = pd.MultiIndex.from_product([["Close", "Open"], tickers], names=["Price", "Ticker"])
    table = pd.DataFrame(noise(0, 60, len(columns)).round(2), DAYS, columns)
    path, text = "t.parquet" if form == "parquet" else "t.csv", table.to_csv()
    if form == "merged":
        top = "date," + ",".join(name + "," * (len(tickers) - 1) for name in ("Close", "Open"))
        text = "\n".join([top, "," + ",".join(tickers * 2), *text.splitlines()[3:]])
    table.to_parquet(path) if form == "parquet" else Path(path).write_text(text)
    assert open_panel(path)["series"].values.tolist() == [" ".join(name) for name in columns]
    assert_array_equal(open_panel(path, var="Close"), table["Close"])
    assert_array_equal(open_panel(path, var="B"), table.xs("B", axis=1, level=1))
    assert_array_equal(open_panel(path, exclude="Close"), table["Open"])


@pytest.mark.filterwarnings("ignore:left out the text or index")
@pytest.mark.parametrize("sep", [",", " ", "\t"])
@pytest.mark.parametrize(
    "rows", [range(1, 61), range(3, 183, 3), [f"r{k}" for k in range(60)], None]
)
@pytest.mark.parametrize("dated", [True, False])
def test_a_header_that_is_one_field_short(sep, rows, dated):
    table = WIDE.reset_index() if dated else WIDE
    panel = read(table.set_axis(DAYS if rows is None else rows).to_csv(sep=sep, index_label=False))
    assert panel["series"].values.tolist() == ["a", "b", "c"]
    assert_array_equal(panel, WIDE)


@pytest.mark.parametrize("flag", [" p", " bep", "*", " (e)", "[r]"])
def test_flags_after_values(flag):
    cells = WIDE.T.set_axis(range(1960, 2020), axis=1).astype(str)
    cells.iloc[:, -9:] += flag
    cells.iloc[1, :2] = ": ", ": c"
    expected = WIDE.to_numpy(copy=True)
    expected[:2, 1] = np.nan
    assert_array_equal(read(cells.rename_axis("geo\\TIME_PERIOD").to_csv(sep="\t")), expected)
    cells.iloc[2, 7] = "3 km"
    with pytest.raises(InputError, match="line 4, row 'c': '3 km'"):
        read(cells.rename_axis("geo").to_csv(sep="\t"))


@pytest.mark.parametrize(
    "stamps", [["12/03/24 23:00:00"], ["2024-03-12", "2024-04-12", "2024-05-12"]]
)
def test_the_stamp_of_an_export_is_not_the_time(stamps):
    table = pd.DataFrame({"LAST UPDATE": np.resize(stamps, 180), "geo": LONG.key.map("G{}".format)})
    table = table.assign(TIME_PERIOD=np.tile(range(1960, 2020), 3), OBS_VALUE=LONG.v, UNIT_MULT=0)
    panel = read(table.assign(OBS_FLAG=np.where(LONG.index % 9, "", "p")))
    assert_array_equal(panel, WIDE)
    assert_array_equal(panel.time, range(1960, 2020))


@pytest.mark.parametrize("form", ["wide", "newest first", "long", "frame"])
@pytest.mark.parametrize(
    ("start", "step", "zone"),
    [("2023-10-29", "15min", "Europe/Berlin"), ("2023-11-05", "10min", "America/Chicago")],
)
def test_clocks_that_go_back(form, start, step, zone):
    time = pd.date_range(start, periods=60, freq=step, tz=zone, name="date").tz_localize(None)
    table = WIDE.set_axis(time).reset_index()
    table = {"newest first": table[::-1], "long": table.melt("date")}.get(form, table)
    with pytest.warns(UserWarning, match=f"clocks went back on {start}"):
        result = buhda_dask.detect(table if form == "frame" else read(table))
    assert (result.position.item(), result.time_after.values[0]) == (35, time[35])
    assert_allclose(result.segment_mean[0], WIDE[:35].mean())


def test_other_disorder_is_refused_with_its_line(buhda):
    WIDE.iloc[[*range(20), 30, *range(20, 30)]].to_csv("t.csv")
    buhda("detect", "t.csv").refused("line 23", "sort the rows")


def test_the_reading_is_always_logged(buhda, caplog):
    LONG.to_csv("t.csv", index=False)
    said = "time is the column 'date'; 3 series of v, one for each key: 1, 2, 3"
    assert said in buhda("detect", "t.csv", "--dry-run").err
    with caplog.at_level(logging.INFO, "buhda_dask.input"):
        read(WIDE)
    assert caplog.messages[-1].endswith("time is the row number; 3 series: a, b, c")


HOURS = pd.date_range("2020-01-13", periods=60, freq="h")
MONTHS = pd.date_range("2015-01-01", periods=60, freq="MS")
QUARTERS = pd.date_range("2005-01-01", periods=60, freq="QS")


def beside(**columns):
    return pd.DataFrame({**columns, **{name: WIDE[name].to_numpy() for name in WIDE}})


def assert_is_at(panel, times, names=("a", "b", "c")):
    assert panel["series"].values.tolist() == list(names)
    assert_array_equal(panel.time, times)
    assert_array_equal(panel, WIDE)


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ({"date": HOURS.strftime("%a %b %d %H:%M:%S %Y")}, HOURS),
        ({"date": DAYS.strftime("%Y%m%d.0")}, DAYS),
        ({"Monat": MONTHS.strftime("%m.%Y")}, MONTHS),
        ({"month": MONTHS.strftime("%Y %b").str.lower()}, MONTHS),
        ({"month": [*MONTHS[:-2].strftime("%Y-%m"), "2019-11 p", "2019-12*"]}, MONTHS),
        ({"quarter": [f"{day.quarter}Q{day:%y}" for day in QUARTERS]}, QUARTERS),
        ({"quarter": [f"Q{day.quarter}-{day:%y}" for day in QUARTERS]}, QUARTERS),
        ({"year": DAYS.year, "yday": DAYS.day_of_year}, DAYS),
        ({"year": MONTHS.year, "period": MONTHS.strftime("M%m")}, MONTHS),
        ({"YYYY": DAYS.year, "MM": DAYS.month, "DD": DAYS.day}, DAYS),
        ({"YY": HOURS.year % 100, "MM": 1, "DD": HOURS.day, "hh": HOURS.hour, "mm": 0}, HOURS),
        ({"Year": 2020, "DOY": HOURS.day_of_year, "Hour": 100 * HOURS.hour}, HOURS),
        ({"date": HOURS.date, "time": HOURS.strftime("%H:%M")}, HOURS),
        ({"date": HOURS.date, "time": HOURS.strftime("%H%M")}, HOURS),
        ({"date": HOURS.date, "time": HOURS.strftime("%H.%M.%S")}, HOURS),
        ({"YYYYMMDD": HOURS.strftime("%Y%m%d"), "HH": HOURS.hour}, HOURS),
    ],
)
def test_times_as_loggers_and_offices_spell_them(columns, times):
    assert_is_at(read(beside(**columns)), times)


@pytest.mark.filterwarnings("ignore:left out the text or index")
@pytest.mark.parametrize(
    "header",
    [
        "TOA5,site,CR1000,1,OS,CPU:x,2,Day\nRECORD,TIMESTAMP,a,b,c\nRN,TS,V,C,C\n,,Min,Avg,Avg\n",
        '"Plot Title: 1"\n"#","Date Time, GMT-05:00","a","b","c"\n',
    ],
)
def test_a_loggers_header(header):
    rows = beside(number=range(7, 67), date=DAYS).to_csv(index=False, header=False)
    assert_is_wide(read(header + rows))


@pytest.mark.parametrize("index", [DAYS, DAYS.rename(None), pd.RangeIndex(60)])
def test_a_header_whose_lower_level_is_numbers(index):
    columns = pd.MultiIndex.from_tuples([("ndvi", 101), ("ndvi", 102), ("evi", 101)])
    panel = read(WIDE.set_axis(columns, axis=1).set_axis(index).to_csv())
    assert_is_at(panel, index, ["ndvi 101", "ndvi 102", "evi 101"])


def test_shuffled_row_names_are_no_series():
    assert_is_wide(read(beside(date=DAYS).set_axis(np.arange(60) * 7 % 60).to_csv()))


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("step", ["Days", "step", "cycle", "week", ""])
@pytest.mark.parametrize("ids", [(308, 309, 310), ("1.1", "1.10", "2"), range(10**17, 10**17 + 3)])
def test_a_long_table_without_dates(step, ids):
    long = WIDE.set_axis(ids, axis=1).reset_index(drop=True).melt(ignore_index=False)
    long = long.rename(columns={"variable": "subject"}).rename_axis(step or None)
    assert_is_at(read(long.to_csv(index=True)), range(60), map(str, ids))


@pytest.mark.parametrize(
    "names",
    [
        ("id_0", "id_1", "id_2", "id_3"),
        ("IA", "ID", "IL", "IN"),
        ("ozone", "air_quality", "sleep_quality", "pollen"),
    ],
)
def test_counts_that_are_named_like_ids_or_flags(names):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(3, (60, 4)), DAYS, names)
    assert_array_equal(read(counts.to_csv()), counts)


def test_a_pivot_without_repeated_times_is_asked_about():
    table = beside(date=DAYS, sensor=[1, 2, 3] * 20)
    with pytest.raises(InputError, match=r"numbers in 'sensor'.*no time comes twice"):
        read(table)
    assert read(table, var="a,b,c").shape == (60, 9)
    assert read(table, var="sensor,a,b,c").shape == (60, 4)


def test_durations_are_no_dates():
    panel = read(beside(runtime_ns=400_000_000 + 1000 * (np.arange(60) * 7 % 60)))
    assert panel["series"].values.tolist() == ["runtime_ns", "a", "b", "c"]


@pytest.mark.parametrize(("name", "count"), [("16_days_VI_Quality", 60), ("QN_3", 3), ("Q_TG", 2)])
def test_makers_quality_columns(name, count):
    with pytest.warns(UserWarning, match=f"left out {name}"):
        assert_is_wide(read(beside(date=DAYS, **{name: np.arange(60) * 7 % count})))


@pytest.mark.filterwarnings("ignore:left out the text", "ignore:clocks went back")
def test_a_column_of_zones_names_no_series():
    times = pd.date_range("2021-11-07", periods=60, freq="15min", tz="America/New_York")
    panel = read(beside(datetime=times.tz_localize(None), tz_cd=times.strftime("%Z")))
    assert_array_equal(panel, WIDE)


@pytest.mark.parametrize("prefix", ["v", "roi_"])
def test_columns_that_count_through_the_years_are_series(prefix):
    frame = pd.DataFrame(noise(0, 6, 2300).round(2)).add_prefix(prefix)
    assert_array_equal(read(frame), frame)


YEARS = range(1960, 2020)


@pytest.mark.parametrize(
    ("titles", "times"),
    [
        ([f"{year}{'*' * (year > 2017)}" for year in YEARS], YEARS),
        ([f"X{day.month}.{day.day}.{day:%y}" for day in DAYS], DAYS),
        ([f"{k}_{day:%Y%m%d}_NDVI" for k, day in enumerate(DAYS)], DAYS),
    ],
)
def test_times_across_with_flags_or_prefixes(titles, times):
    assert_is_at(read(WIDE.set_axis(titles).T.to_csv()), times)


def test_scenes_across_that_are_sorted_by_sensor():
    titles = [f"{('LC08', 'LE07')[k % 2]}_192026_{day:%Y%m%d}_NDVI" for k, day in enumerate(DAYS)]
    assert_is_wide(read(WIDE.set_axis(titles).sort_index().T.to_csv()))


@pytest.mark.parametrize("pair", ["{0},", "Y{0},Y{0}F"])
def test_years_across_with_a_column_of_flags_each(pair):
    lines = ["Area," + ",".join(map(pair.format, YEARS))]
    lines += [f"{name}," + ",".join(map("{},p".format, WIDE[name])) for name in WIDE]
    assert_is_at(read("\n".join(lines)), YEARS)


def test_years_across_beside_numeric_ids():
    frame = WIDE.set_axis(YEARS).set_axis([1001, 1003, 1009], axis=1).T.rename_axis("fips")
    assert_is_at(read(frame.to_csv()), YEARS, ["1001", "1003", "1009"])


def test_a_raised_digit_is_refused_by_its_line():
    with pytest.raises(InputError, match=r"line 61.*is text"):
        read(beside(date=DAYS, d=[*["1.5"] * 59, "10.8¹"]))


def test_a_long_frame_with_its_old_index_as_a_column():
    long = WIDE.melt(ignore_index=False).reset_index().rename_axis("Unnamed: 0").reset_index()
    long.to_parquet("t.parquet")
    assert_array_equal(open_panel("t.parquet"), WIDE)


def test_years_across_that_span_their_quarters():
    lines = ["geo," + ",".join(f"{year},,," for year in range(2005, 2020))]
    lines.append("," + ",".join(["Q1,Q2,Q3,Q4"] * 15))
    assert_is_at(read("\n".join([*lines, WIDE.T.to_csv(header=False)])), QUARTERS)


def test_years_across_that_span_quantities():
    top = "geo," + ",".join(f"{year}," for year in range(1990, 2020))
    rows = WIDE.T.to_csv(header=False)
    panel = read("\n".join([top, "," + ",".join(["men,women"] * 30), rows]))
    assert_array_equal(panel.time, range(1990, 2020))
    assert_array_equal(panel.sel(series="b women"), WIDE["b"][1::2])
    with pytest.raises(InputError, match="several columns each"):
        read(f"{top}\n{rows}")


def test_a_clock_beside_dates_of_a_given_format():
    frame = beside(date=HOURS.strftime("%d/%m/%y"), time=HOURS.strftime("%H:%M"))
    assert_is_at(read(frame, date_format="%d/%m/%y"), HOURS)


@pytest.mark.parametrize("name", ["time", "hour"])
def test_a_long_tables_durations_are_no_clock(name):
    long = WIDE.melt(ignore_index=False).reset_index().assign(**{name: np.arange(180) % 20 + 5})
    panel = read(long)
    assert_array_equal(panel.time, DAYS)
    assert_array_equal(panel.sel(series="b value"), WIDE["b"])
