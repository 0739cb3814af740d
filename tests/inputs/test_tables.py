"""One small network, written in many ways, must always read the same."""

import csv
import gzip
import io
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from gpep_dask import InputError, InputWarning, open_stations

pytestmark = pytest.mark.filterwarnings("ignore:.*is not UTF-8")

CLEAN = """\
station,name,lat,lon,elev,date,prcp
007,Zürich,47.38,8.57,556,2004-01-12,0.5
007,Zürich,47.38,8.57,556,2004-01-13,12.25
NA,Säntis,47.25,9.34,2502,2004-01-12,3
NA,Säntis,47.25,9.34,2502,2004-01-13,0
"""
SEMICOLONS = CLEAN.replace(",", ";")
LISTING = "id,lat,lon,elev\n007,47.38,8.57,556\nNA,47.25,9.34,2502\n"
AMOUNTS = [[0.5, 3], [12.25, 0]]


@pytest.fixture
def read(tmp_path):
    def write_and_open(content, variables=("prcp",), **options):
        path = tmp_path / "gauges.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_stations(path, variables, **options)

    return write_and_open


def assert_is_the_network(found, amounts=AMOUNTS):
    assert found["station"].values.tolist() == ["007", "NA"]
    assert found["time"].values.tolist() == [datetime(2004, 1, 12), datetime(2004, 1, 13)]
    assert [found[name].values.tolist() for name in ("lat", "lon", "elev")] == [
        [47.38, 47.25],
        [8.57, 9.34],
        [556, 2502],
    ]
    np.testing.assert_array_equal(found["prcp"], amounts)


def dated(form):
    return CLEAN.replace("2004-01-12", form.format(12)).replace("2004-01-13", form.format(13))


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page 1252": CLEAN.encode("cp1252"),
    "code page 850": CLEAN.encode("cp850"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas between spaces": CLEAN.replace(",", " ").replace(".", ","),
    "grouped thousands": SEMICOLONS.replace(".", ",").replace("2502", "2.502,0"),
    "title lines": "Rain gauges, January 2004\nExported on 1 March\n\n" + CLEAN,
    "comments": '# a "quote\n' + CLEAN.replace("NA,S", "# checked\nNA,S"),
    "commented header": "#" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "case and padding": CLEAN.replace(
        CLEAN.split()[0], " Station_ID , NAME, Latitude,LON ,Elevation,Date, PRCP"
    ),
    "units in the header": CLEAN.replace("prcp", "prcp (mm)").replace("elev", "elev [m]"),
    "hemispheres": CLEAN.replace("47.38", "47.38N").replace("8.57", "8.57° E"),
    "compact dates": dated("200401{}"),
    "compact hours": dated("200401{}00"),
    "slashes": dated("2004/1/{}"),
    "day first": dated("{}.01.2004"),
    "month first": dated("1/{}/2004"),
    "spelled out": dated('"January {}, 2004"'),
    "abbreviated": dated("{}-Jan-2004"),
    "UTC": dated("2004-01-{}T00:00:00Z"),
    "offset": dated("2004-01-{}T02:00:00+02:00"),
    "date parts": dated("2004,1,{}").replace("date", "year,month,day"),
    "stacked": CLEAN.replace("date,prcp", "date,element,value")
    .replace("-12,", "-12,prcp,")
    .replace("-13,", "-13,prcp,"),
    "dates across": "id,lat,lon,elev,2004-01-12,2004-01-13\n"
    "007,47.38,8.57,556,0.5,12.25\nNA,47.25,9.34,2502,3,0",
    "spelled-out dates across": "id,lat,lon,elev,12 Jan 2004,13 Jan 2004\n"
    "007,47.38,8.57,556,0.5,12.25\nNA,47.25,9.34,2502,3,0",
    "stations across": "date,007,NA\nlat,47.38,47.25\nlon,8.57,9.34\nelev,556,2502\n"
    "2004-01-12,0.5,3\n2004-01-13,12.25,0",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same(read, form):
    assert_is_the_network(read(FORMS[form]))


@pytest.mark.parametrize("blank", ["", "NA", "NaN", "-999", "-9999", "-9999.0", "M"])
def test_missing_values(read, blank):
    assert_is_the_network(read(CLEAN.replace("12.25", blank)), [[0.5, 3], [np.nan, 0]])


def test_a_trace_is_zero(read):
    with pytest.warns(InputWarning, match="1 trace amount.*line 3"):
        assert_is_the_network(read(CLEAN.replace("12.25", "T")), [[0.5, 3], [0, 0]])


def test_a_spreadsheet_with_typed_cells(tmp_path):
    book = Workbook()
    book.active.append(["Rain gauges"])
    book.active.append(CLEAN.split()[0].split(","))
    for station, name, *numbers, date, amount in (line.split(",") for line in CLEAN.split()[1:]):
        cells = [*map(float, numbers), datetime.fromisoformat(date), float(amount)]
        book.active.append([7 if station == "007" else station, name, *cells])
        book.active.cell(book.active.max_row, 1).number_format = "000"
    book.save(tmp_path / "gauges.xlsx")
    assert_is_the_network(open_stations(tmp_path / "gauges.xlsx"))


def test_a_wide_table_beside_its_station_list(tmp_path):
    (tmp_path / "list.csv").write_text(LISTING)
    (tmp_path / "rain.csv").write_text("date,NA,007\n2004-01-12,3,0.5\n2004-01-13,0,12.25\n")
    assert_is_the_network(open_stations([tmp_path / "list.csv", tmp_path / "rain.csv"], ["prcp"]))


def test_station_files_are_aligned_by_date_and_an_absent_one_is_reported(tmp_path):
    (tmp_path / "list.csv").write_text(LISTING + "lost,47,9,400\n")
    (tmp_path / "007.csv").write_text("date,prcp\n2004-01-13,12.25\n")
    (tmp_path / "NA.csv").write_text("Date;PRCP\n13.01.2004;0\n12.01.2004;3\n")
    with pytest.warns(InputWarning, match=r"1 station.* have no file.*\(lost\)"):
        found = open_stations(tmp_path / "list.csv", ["prcp"], folder=tmp_path)
    assert_is_the_network(found, [[np.nan, 3], [12.25, 0]])


def test_ghcn_daily_has_tenths_and_quality_flags(read):
    header = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,PRCP,PRCP_ATTRIBUTES,TMAX,TMAX_ATTRIBUTES"
    site = '"USC00050848","2004-01-{}","39.99","-105.27","1671.5","BOULDER, CO US",'
    rows = [site.format(12) + '"  125",",,7,0700","  -33",",,7"', site.format(13) + '" 9990",",X,7",,']
    with pytest.warns(InputWarning, match="1 value.* with a quality flag"):
        found = read("\n".join([header, *rows]), ["prcp", "tmax"])
    np.testing.assert_allclose(found.to_array().squeeze(), [[12.5, np.nan], [-3.3, np.nan]])
    assert [found[name].attrs["units"] for name in found] == ["mm", "degC"]


def test_projected_positions_and_feet(read):
    found = read("id,x,y,elev (ft),date,prcp\nA,500000,0,1000,2004-01-12,1", crs="EPSG:32633")
    assert [found[name].item() for name in ("lat", "lon", "elev")] == pytest.approx([0, 15, 304.8])


def test_an_undecided_date_asks_and_then_obeys(read):
    text = CLEAN.replace("2004-01-12", "01/02/2004").replace("2004-01-13", "02/02/2004")
    with pytest.raises(InputError, match=r"gauges.csv: '01/02/2004' may have the day.*date_format"):
        read(text)
    assert read(text, date_format="%d/%m/%Y")["time"].dt.day.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("12.25", "12.2x"), r"line 3, column 'prcp': '12.2x' is not a number"),
        (CLEAN.replace("2004-01-13,0", "2004-13-01,0"), "line 5: '2004-13-01' is not a date"),
        (CLEAN.replace("12.25", "12,25"), "line 3: 8 fields under a header of 7"),
        (CLEAN.replace("lat", "north"), "names.lat"),
        (CLEAN.replace("prcp", "precp"), "Did you mean 'precp'"),
        (CLEAN.replace("47.38,8.57", "-105.2,39.9"), r"1 station.*impossible.*007.*swapped"),
        (SEMICOLONS.replace("2502", "2,502").replace("0.5", "0,5"), "decimal"),
        (CLEAN.split()[0], "no table"),
        (b"\x00\x01\x02\x00\x00\x03" * 50, "not a text"),
    ],
)
def test_faults_are_named_with_the_file(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert "gauges.csv" in str(caught.value)


def test_a_column_of_bracketed_numbers_is_not_passed_over(read):
    with pytest.raises(InputError, match=r"'\(0.5\)' is not a number"):
        read(CLEAN.replace("0.5", "(0.5)").replace("12.25", "(12.25)").replace(",3\n", ",3-\n"), None)


@pytest.mark.parametrize(("second", "kept"), [("0.5", 0.5), ("7", np.nan)])
def test_duplicates_count_once_unless_they_disagree(read, second, kept):
    with pytest.warns(InputWarning, match=r"1 duplicate report.*007 2004-01-12"):
        found = read(f"{CLEAN}007,Zürich,47.38,8.57,556,2004-01-12,{second}")
    assert_is_the_network(found, [[kept, 3], [12.25, 0]])


def test_a_station_that_moves_becomes_two(read):
    with pytest.warns(InputWarning, match=r"1 station\(s\) move.*007"):
        found = read(CLEAN.replace("47.38,8.57,556,2004-01-13", "47.48,8.57,556,2004-01-13"))
    assert found["station"].values.tolist() == ["007", "007#2", "NA"]
    np.testing.assert_array_equal(found["prcp"], [[0.5, np.nan, 3], [np.nan, 12.25, 0]])


@settings(max_examples=60)
@given(
    amounts=st.lists(st.none() | st.integers(0, 99_999), min_size=4, max_size=4),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    order=st.permutations(range(7)),
    title=st.sampled_from(["", "Export\r\n", "# made by hand; twice, at least\n\n"]),
)
def test_any_dialect_reads_back(tmp_path_factory, amounts, delimiter, mark, encoding, quoting, order, title):
    rows = [line.split(",") for line in CLEAN.split()]
    for row, amount in zip(rows[1:], amounts, strict=True):
        row[-1] = "" if amount is None else f"{amount / 100:.2f}"
    text = io.StringIO()
    cells = [[row[i].replace(".", mark) for i in order] for row in rows]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(cells)
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes((title + text.getvalue()).encode(encoding))
    expected = (np.array(amounts, float) / 100).astype(np.float32).reshape(2, 2).T
    assert_is_the_network(open_stations(path, ["prcp"]), expected)


@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
@settings(max_examples=300)
@given(st.integers(0, len(CLEAN)), st.integers(0, 45), st.text(',;\t "\n#.-/09eTa(', max_size=4))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(tmp_path_factory, start, length, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(CLEAN[:start] + inserted + CLEAN[start + length :], encoding="utf-8")
    try:
        assert open_stations(path, ["prcp"])["prcp"].size
    except InputError as error:
        assert "damaged.csv" in str(error)
