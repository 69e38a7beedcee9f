"""Series as agencies publish them: dated, aligned with spaces, or spread across the rows."""

import datetime
import random

import numpy as np
import pytest

import ocfish as oc

pytestmark = pytest.mark.filterwarnings("error")
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
MONTHLY, DAILY, YEARLY = [11 / 12, 1, 13 / 12], [0, 31 / 366, 73 / 366], [0, 1, 2]


def column(heading, *times):
    return f"{heading},v\n" + "".join(f"{time},{i + 1}.5\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    ("content", "times"),
    [
        (column("date", "2020-01-01", "2020-02-01", "2020-03-14"), DAILY),
        (column("time", "2020-01-01T12:00:00Z", "2020-02-01T12:00:00Z", "2020-03-14T12:00:00Z"), DAILY),
        (column("sampled", "2020/1/1", "2020/2/1", "2020/3/14"), DAILY),
        (column("Date", "20200101", "20200201", "20200314"), DAILY),
        (column("Datum", "01.01.2020", "01.02.2020", "14.03.2020"), DAILY),
        (column("Date", "1/1/2020", "2/1/2020", "3/14/2020"), DAILY),
        (column("Date", "1-Jan-2020", "1 February 2020", '"Mar 14, 2020"'), DAILY),
        (column("yr,mo,dy", "2020,1,1", "2020,02,01", "2020,3,14"), DAILY),
        (column("year,date", "2020,2020-01-01", "2020,2020-02-01", "2020,2020-03-14"), DAILY),
        (column("t", "2020-01-01 00:00", "2020-01-01 6:00 PM", "2020-01-02 00:00"), [0, 0.75 / 366, 1 / 366]),
        (column("month", "2020-12", "2021-01", "2021-02"), MONTHLY),
        (column("period", "2020M12", "2021M01", "2021M02"), MONTHLY),
        (column("period", "Dec 2020", "Jan 2021", "Feb 2021"), MONTHLY),
        (column("time", "202012", "202101", "202102"), MONTHLY),
        (column("Month,Year", "12,2020", "1,2021", "2,2021"), MONTHLY),
        (column("Year,Month", "2020,December", "2021,Jan", "2021,FEB"), MONTHLY),
        (column("year,month,decimal date", "2020,12,2020.96", "2021,1,2021.04", "2021,2,2021.13"), MONTHLY),
        (column("Year,Quarter", "2020,1", "2020,2", "2020,4"), [0, 0.25, 0.75]),
        (column("period", "2020-Q1", "2020-Q2", "2020-Q4"), [0, 0.25, 0.75]),
        (column("stockid,tsyear", "COD,2020", "COD,2021", "COD,2022"), YEARLY),
        (column("stock,vuosi", "COD,2020", "COD,2021", "COD,2022"), YEARLY),
        (column("time,yr", "day,2020", "night,2021", "day,2022"), YEARLY),
        (column('"","yr"', '"7",2020', '"1200",2021', '"2400",2022'), YEARLY),
        (column("# year", 2020, 2021, 2022), YEARLY),
        ("# a remark\n" * 150 + "# made on May 5, 2023\n" + column("vuosi", 2020, 2021, 2022), YEARLY),
        ("# by year\n2020,1.5\n2021,2.5\n# 2021,9.5\n2022,3.5\n", YEARLY),
        ("time,v\nyears,degree_C\n2020,1.5\n2021,2.5\n2022,3.5\nSource: a survey\n", YEARLY),
        ("# Means, by year\n#  v   year\n 1.5   2020\n 2.5   2021\n 3.5   2022\n", YEARLY),
        ("% Year, Anomaly\n%\n2020 1.5\n2021 2.5\n2022 3.5\n", YEARLY),
        (
            "Index 3.4\n\nYear  Mean SST\n----  --------\n2020  1,5\n2021  2,5\n2022  3,5\n\nBy the lab\n",
            YEARLY,
        ),
        ("Sea temperature at the pier\n2020 1.5\n2021 2.5\n2022 3.5\n", YEARLY),
        ("Area       Year  v\nNorth Sea  2020  1.5\nNorth Sea  2021  2.5\nNorth Sea  2022  3.5\n", YEARLY),
        ('"yr" "v"\n"4" 2020 1.5\n"5" 2021 2.5\n"9" 2022 3.5\n', YEARLY),
        ("#YY  MM DD v\n#yr  mo dy degC\n2020 01 01 1.5\n2020 02 01 2.5\n2020 03 14 3.5\n", DAILY),
        ("Stock,2022,2021,2020\nCod,3.5,2.5,1.5\n", YEARLY),
    ],
)
def test_forms(saved, content, times):
    found = oc.read_series(saved(content), origin=2020)
    assert found[0] == pytest.approx(times, abs=1e-15) and found[1].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (column("date", "01/01/2020", "01/02/2020"), {}, "row 3, column 1.*could be swapped"),
        (column("date", "13/01/2020", "01/14/2020"), {}, "day first.*month first"),
        (column("date", "13/01/20", "14/01/20"), {}, "two digits"),
        (column("date", "2020-01-01", "2020-02-30"), {}, "row 3.*not a date of the calendar"),
        (column("date", "2020-01-01", "2020-02"), {}, "mix days and months"),
        (column("date", "2020-01-01", "soon"), {}, "row 3.*not a date"),
        (column("date", "202012", "202013"), {}, "row 3.*not a date of the calendar"),
        (column("date", "202012", "202101"), {"origin": 202012}, "89 apart.*origin='2020-12'"),
        (column("t", "202011", "202012", "202101"), {"origin": 202011}, "look like dates"),
        (column("t", "2020.11", "2020.12", "2021.01"), {}, "a month or a decimal year"),
        (column("year", "2009/10", "2010/11"), {"origin": 2009}, "season"),
        (column("date", "2020-03", "2020-04"), {"horizon": 0.1}, "starts at 2020-03"),
        (column("year,month", "2020,12", "2020,13"), {}, "row 3.*not a date"),
        (column("Stock,yr", "A,2020", "A,2021", "B,2020"), {}, "row 4.*repeated from row 2.*'Stock' has 'A'"),
        (column("n,yr", "1,2020", "2,2020"), {"column": "v"}, "repeated.*several stocks"),
        (column("stock,effort", "A,2", "A,3"), {"column": "v"}, "time="),
        ("year a b\n2020 1.25 2.5\n2021   7\n", {"column": "a"}, "row 3.*2 cells"),
        ("year v\n2020 355 000\n2021 356 000\n", {}, "row 2.*3 cells"),
        ("t v\n1 355 000\n2 356 000\n", {"origin": 1}, "row 2.*3 cells"),
        ("t,v\n1,2,5\n2,3,5\n", {"origin": 1}, "more cells"),
        ("Stock,2020,2021,2022\nCod,1,2,3\nLing,4,5,6\n", {}, "rows 2 and 3"),
    ],
)
def test_doubts_are_named(saved, content, options, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.read_series(saved(content), **({"origin": 2020} | options))


@pytest.mark.parametrize(
    ("content", "origin", "times"),
    [
        (column("t", 202010, 202011, 202012), 202010, [0, 1, 2]),
        (column("t", 202010, 202110, 202210), 202010, [0, 100, 200]),
        (column("t", 202010, 202050, 202101), 202010, [0, 40, 91]),
        (column("step", 202011, 202012, 202101), 202011, [0, 1, 90]),
        (column("day,date", "0,2020-01-01", "7,2020-01-08"), 0, [0, 7]),
    ],
)
def test_plain_numbers_are_not_taken_for_dates(saved, content, origin, times):
    assert oc.read_series(saved(content), "v", origin=origin)[0].tolist() == times


@pytest.mark.parametrize("origin", ["2020-11", 2020 + 10 / 12, 2020.8333333])
def test_an_origin_within_the_year(saved, origin):
    times, _ = oc.read_series(saved(column("date", 202011, 202012, 202101)), origin=origin, horizon=1 / 6)
    assert times[0] == 0 and times[-1] == pytest.approx(1 / 6, abs=1e-15)


def test_a_late_start_is_refused_by_the_problem(saved):
    problem = oc.schaefer(1, 1, 1, 1, 0.1, horizon=1)
    problem.series("T", *oc.read_series(saved(column("date", 202010, 202210)), origin=2020))
    with pytest.raises(oc.ModelError, match=r"starts at 202010 in .*row 2"):
        oc.solve(problem)


def test_the_month_of_a_yearly_survey(saved):
    path = saved(column("year,month", "2020,4", "2021,7"))
    with pytest.warns(UserWarning, match=r"time=\('year', 'month'\)"):
        assert oc.read_series(path, "v", origin=2020)[0].tolist() == [0, 1]
    assert oc.read_series(path, time=("year", "month"), origin=2020)[0].tolist() == [0.25, 1.5]


@pytest.mark.parametrize(
    ("head", "tail"),
    [
        (f"Year {MONTHS}\n", ""),
        (f"# year {MONTHS}\n", ""),
        (" 2020  2021\n", "  -99.9\n Index 3.4 of the lab\n"),
    ],
)
def test_a_column_for_each_month(saved, head, tail):
    cells = [f"{k / 4:5.1f}" for k in range(0, 40, 2)] + ["-99.9"] * 4
    path = saved(f"{head}2020{''.join(cells[:12])}\n2021{''.join(cells[12:])}\n{tail}")
    times, values = oc.read_series(path, origin=2020, horizon=1.5)
    assert times == pytest.approx(np.arange(20) / 12) and values.tolist() == [k / 2 for k in range(20)]
    with pytest.raises(oc.ModelError, match=r"row 3, column 10 \('Sep'\).*missing=-99.9"):
        oc.read_series(path, origin=2020)


def test_a_row_for_each_stock(saved):
    path = saved("Species,Area,2020,2021,2022\nCod,4,1,2,3\nLing,4,4,5,6\n")
    assert oc.read_series(path, "ling", origin=2020)[1].tolist() == [4, 5, 6]


def test_blank_cells_keep_their_columns(saved):
    path = saved("year  early   late\n2019    1.2\n2020    1.1  410.5\n2021         395.2\n")
    assert oc.read_series(path, "late", origin=2020)[1].tolist() == [410.5, 395.2]
    with pytest.raises(oc.ModelError, match=r"row 4, column 2.*empty"):
        oc.read_series(path, "early", origin=2020)


@pytest.mark.parametrize("seed", range(40))
def test_any_dates_in_any_form(saved, seed):
    pick = random.Random(seed)
    first = datetime.date(pick.randint(1850, 2100), pick.randint(1, 12), pick.randint(13, 28))
    days = [first + datetime.timedelta(n) for n in (0, *sorted(pick.sample(range(1, 300), 6)))]
    gap, (heading, form) = (
        pick.choice([",", ";", "\t", " ", "   "]),
        pick.choice(
            [("year month day", "%Y %m %d")]
            + [("date", form) for form in ("%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%dT06:00Z")]
        ),
    )
    values = [round(pick.gauss(0, 3), 2) for _ in days]
    lines = [f"{heading} v", *(f"{day:{form}} {v}" for day, v in zip(days, values, strict=True))]
    text = pick.choice(["", "# ", "Survey 12\n\n", "# notes\n#"]) + "\n".join(lines).replace(" ", gap)
    times, found = oc.read_series(saved(text), origin=first)
    years = [d.year + (int(f"{d:%j}") - 1) / int(f"{d.replace(month=12, day=31):%j}") for d in days]
    assert times == pytest.approx(np.subtract(years, years[0]), abs=1e-12) and found.tolist() == values
