"""Each provider's layout, with invented stations."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from gpep_dask import InputError, InputWarning, open_grid, open_stations
from gpep_dask.inputs.source import StationSource
from gpep_dask.inputs.stations import read_stations
from gpep_dask.preparation.formulas import needed_names
from gpep_dask.preparation.variables import REMARK, derive

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
NAN = np.nan


def month(element, *days):
    cells = [f"{value:5} {flag}7" for value, flag in days] + ["-9999   "] * (31 - len(days))
    return f"XX000000042200402{element}{''.join(cells)}\n"


def summary(day, high, rain):
    means = "    41.0  8    30.5  8  1013.2  8  9999.9  0   10.9  8    5.0  8    9.9  999.9"
    return f"012340 99999  2004020{day}{means}  {high:>6}*   28.0  {rain:<6} 999.9  010000\n"


def rows(header, *lines):
    return "\n".join([header, *lines]) + "\n"


GHCN_LIST = (
    "XX000000042  46.5000    7.2500  812.0    OLD MILL 2 NW\nXX000000043  46.0000    7.0000 -999.9    B\n"
)
HISTORY = rows(
    '"USAF","WBAN","STATION NAME","CTRY","STATE","ICAO","LAT","LON","ELEV(M)","BEGIN","END"',
    '"012340","99999","OLD MILL","XX","","","+46.500","+007.250","+0812.0","19730101","20200101"',
)
SITE = '"XX000000042","OLD MILL, XX","46.5","7.25","812.0","2004-02-0'
EXPORT = '"STATION","NAME","LATITUDE","LONGITUDE","ELEVATION","DATE","PRCP","TMAX"'
ACCESS = '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME",'
LIST = "id,lat,lon,elev\n0042,46.5,7.25,812\n"
SNOW_REPORT = "#---\n# Data (c) a service\n" + "#\tSNOTEL 1: Elsewhere\n" * 400 + "#---\n"
CANADA = (
    '"Date/Time","Year","Month","Day","Max Temp (°C)","Max Temp Flag","Total Precip (mm)","Total Precip Flag"'
)
CANADIAN_DAYS = [
    '"2004-02-01","2004","02","01","10.0","","12.7",""',
    '"2004-02-02","2004","02","02","-5.0","E","0.0","T"',
    '"2004-02-03","2004","02","03","","M","30.1","A"',
]

# The files, and the columns of rain and temperature. All give 12.7, 0 and nothing, and 10, -5 and nothing.
ARCHIVES = {
    "GHCN-Daily, .dly": (
        [month("PRCP", (127, " "), (0, " "), (9000, "X")) + month("TMAX", (100, " "), (-50, " ")), GHCN_LIST],
        "PRCP",
        "TMAX",
    ),
    "GHCN-Daily, by year": (
        [
            rows(
                "XX000000042,20040201,PRCP,127,,,7,0700",
                "XX000000042,20040201,TMAX,100,,,7,",
                "XX000000042,20040202,PRCP,0,T,,7,0700",
                "XX000000042,20040202,TMAX,-50,,,7,",
                "XX000000042,20040203,TMAX,580,,G,7,",
            ),
            GHCN_LIST,
        ],
        "PRCP",
        "TMAX",
    ),
    "GHCN-Daily, by station": (
        [
            rows(
                ACCESS + '"PRCP","PRCP_ATTRIBUTES","TMAX","TMAX_ATTRIBUTES"',
                *(
                    f'"XX000000042","2004-02-0{day}","46.5","7.25","812.0","OLD MILL, XX",{values}'
                    for day, values in enumerate(
                        ['"  127",",,7","  100",",,7"', '"    0","T,,7","  -50",",,7"', '"  900",",O,7",,'], 1
                    )
                ),
            )
        ],
        "PRCP",
        "TMAX",
    ),
    "Climate Data Online, standard": (
        [rows(EXPORT, SITE + '1","0.50","50"', SITE + '2","0.00","23"', SITE + '3",,')],
        "PRCP",
        "TMAX",
    ),
    "Climate Data Online, metric": (
        [rows(EXPORT, SITE + '1","12.7","10.0"', SITE + '2","0.0","-5.0"', SITE + '3",,')],
        "PRCP",
        "TMAX",
    ),
    "GSOD, CSV": (
        [
            rows(
                ACCESS + '"MAX","MAX_ATTRIBUTES","PRCP","PRCP_ATTRIBUTES"',
                *(
                    f'"01234099999","2004-02-0{day}","46.5","7.25","812.0","OLD MILL, XX",{values}'
                    for day, values in enumerate(
                        ['"  50.0","*"," 0.50","G"', '"  23.0"," "," 0.00","G"', '"9999.9"," "," 0.00","I"'],
                        1,
                    )
                ),
            )
        ],
        "PRCP",
        "MAX",
    ),
    "GSOD, fixed width": (
        [
            "STN--- WBAN   YEARMODA    TEMP       DEWP      MAX     MIN   PRCP   SNDP   FRSHTT\n"
            + summary(1, 50.0, " 0.50G")
            + summary(2, 23.0, " 0.00G")
            + summary(3, 9999.9, "99.99"),
            HISTORY,
        ],
        "PRCP",
        "MAX",
    ),
    "SNOTEL, long": (
        [
            SNOW_REPORT
            + rows(
                "Date,Station Id,Latitude,Longitude,Precipitation Accumulation (in) Start of Day Values,"
                "Air Temperature Maximum (degF)",
                "2004-02-01,42,46.5,7.25,10.0,50",
                "2004-02-02,42,46.5,7.25,10.5,23",
                "2004-02-03,42,46.5,7.25,10.5,",
            )
        ],
        "Precipitation Accumulation",
        "Air Temperature Maximum (degF)",
    ),
    "SNOTEL, stations in the titles": (
        [
            rows(
                "Date,Old Mill (42) Precipitation Increment (in),Old Mill (42) Air Temperature Maximum "
                "(degF),"
                "Far Peak (43) Precipitation Increment (in)",
                "2004-02-01,0.5,50,9",
                "2004-02-02,0.0,23,9",
                "2004-02-03,,,9",
            ),
            LIST,
        ],
        "Precipitation Increment",
        "Air Temperature Maximum",
    ),
    "CoCoRaHS": (
        [
            rows(
                "ObservationDate,ObservationTime,StationNumber,StationName,Latitude,Longitude,TotalPrecipAmt",
                *(
                    f"2004-02-0{day}, 0{day + 5}:00 AM, XX-AB-1, Mill 0.5 N, 46.5, 7.25, {rain}"
                    for day, rain in enumerate(["0.50", "T", "NA"], 1)
                ),
            )
        ],
        "TotalPrecipAmt",
        None,
    ),
    "ECA&D": (
        [
            "A NOTICE, made on: 01-03-2004\n\n24-28 RR   : in 0.1 mm\n\n"
            + rows(
                "STAID, SOUID,    DATE,   RR, Q_RR",
                "42,1,20040201,127,0",
                "42,1,20040202,0,0",
                "42,1,20040203,900,1",
            ),
            rows(
                "STAID, SOUID,    DATE,   TX, Q_TX",
                "42,2,20040201,100,0",
                "42,2,20040202,-50,0",
                "42,2,20040203,-9999,9",
            ),
            "A NOTICE\n\nSTAID,STANAME   ,CN,      LAT,       LON,HGHT\n\n   42,OLD MILL  "
            ",XX,+46:30:00,+007:15:00,  812\n",
        ],
        "RR",
        "TX",
    ),
    "KNMI": (
        [
            "# STN         LON(east)   LAT(north)  ALT(m)      NAME\n# 942         7.250       46.500    "
            "  812.00      Oude Molen\n"
            "# RH        : sum (in 0.1 mm) (-1 for <0.05 mm)\n"
            + rows(
                "# STN,YYYYMMDD,   TX,   RH",
                "",
                "  942,20040201,  100,  127",
                "  942,20040202,  -50,   -1",
                "  942,20040203,     ,     ",
            )
        ],
        "RH",
        "TX",
    ),
    "DWD": (
        [
            rows(
                "STATIONS_ID;MESS_DATUM; RSK; TXK;eor",
                " 42;20040201;12.7;10.0;eor",
                " 42;20040202; 0.0;-5.0;eor",
                " 42;20040203;-999;-999;eor",
            ),
            rows(
                "Stations_id von_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland",
                "----------- --------- ------------- --------- --------- ------------ ----------",
                "00042 19500101            812     46.5000    7.2500 Alte Mühle, Bad       Oberland",
                "00043 19500101           1812     46.0000   17.0000 Au                    Unterland",
            ),
        ],
        "RSK",
        "TXK",
    ),
    "BoM": (
        [
            rows(
                "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount "
                "(millimetres),"
                "Period over which rainfall was measured (days),Quality",
                *(
                    f"IDCJAC0009,000042,2004,02,0{day},{rain},Y"
                    for day, rain in enumerate(["12.7,1", "0.0,", "30.1,3"], 1)
                ),
            ),
            rows(
                "Product code,Bureau of Meteorology station number,Year,Month,Day,Maximum temperature "
                "(Degree C),"
                "Days of accumulation of maximum temperature,Quality",
                *(
                    f"IDCJAC0010,000042,2004,02,0{day},{high},Y"
                    for day, high in enumerate(["10.0,1", "-5.0,1", "8,12"], 1)
                ),
            ),
            LIST,
        ],
        "Rainfall amount",
        "Maximum temperature",
    ),
    "Environment Canada": (
        [
            rows(
                '\ufeff"Longitude (x)","Latitude (y)","Station Name","Climate ID",' + CANADA,
                *('"7.25","46.5","OLD MILL","42",' + day for day in CANADIAN_DAYS),
            )
        ],
        "Total Precip",
        "Max Temp (°C)",
    ),
    "Environment Canada, with the site above": (
        [
            '"Station Name","OLD MILL"\n"Latitude","46.5"\n"Longitude","7.25"\n"Elevation","812"\n'
            '"Climate Identifier","42"\n\n' + rows(CANADA, *CANADIAN_DAYS)
        ],
        "Total Precip",
        "Max Temp",
    ),
    "MeteoSwiss": (
        [
            rows(
                "station_abbr;reference_timestamp;rre150d0;tre200dx",
                "MIL;01.02.2004 00:00;12.7;10",
                "MIL;02.02.2004 00:00;0;-5",
                "MIL;03.02.2004 00:00;;",
            ),
            "station_abbr;station_name;station_height_masl;station_coordinates_wgs84_lat;"
            "station_coordinates_wgs84_lon\nMIL;Mühle;812;46.5;7.25\n",
        ],
        "rre150d0",
        "tre200dx",
    ),
}


@pytest.fixture
def written(tmp_path):
    def write(*contents):
        for number, content in enumerate(contents):
            (tmp_path / f"file{number}.txt").write_text(content, encoding="utf-8")
        return [tmp_path / f"file{number}.txt" for number in range(len(contents))]

    return write


def values_of(paths, formula, kind, **options):
    stations = open_stations(paths, needed_names([formula]), **options)
    assert [stations["lat"][0], stations["lon"][0]] == [46.5, 7.25]
    assert (
        stations["time"].dt.strftime("%F %H").values.tolist()
        == [f"2004-02-0{day} 00" for day in (1, 2, 3)][: stations.sizes["time"]]
    )
    return (
        derive(stations, formula, "file", kind)
        .squeeze("station")
        .reindex(time=np.arange("2004-02-01", "2004-02-04", dtype="M8[D]"))
    )


@pytest.mark.parametrize("archive", ARCHIVES)
def test_every_provider_gives_millimetres_and_celsius_and_is_named(written, archive):
    contents, rain, temperature = ARCHIVES[archive]
    found = values_of(written(*contents), rain, "precipitation")
    np.testing.assert_allclose(found, [12.7, 0, NAN], atol=1e-4)
    assert found.attrs[REMARK].startswith(archive.split(",")[0])
    if temperature:
        np.testing.assert_allclose(
            values_of(written(*contents), temperature, "temperature"), [10, -5, NAN], atol=1e-4
        )


@pytest.mark.parametrize("archive", ["GSOD, CSV", "CoCoRaHS", "BoM", "Climate Data Online, standard"])
def test_a_provider_is_known_after_a_pass_through_pandas(written, archive):
    contents, rain, _ = ARCHIVES[archive]
    paths = written(*contents)
    table = pd.read_csv(paths[0], dtype=str).rename(columns=str.lower)
    (table if archive.startswith("Climate") else table.iloc[:, ::-1]).to_csv(paths[0], sep=";", index=False)
    np.testing.assert_allclose(values_of(paths, rain, "precipitation"), [12.7, 0, NAN], atol=1e-4)


def test_every_scaled_element_of_ghcn(written):
    elements = {
        "SN32": (12.3, "degC"),
        "WSF2": (12.3, "m s-1"),
        "MDPR": (12.3, "mm"),
        "SNWD": (123, "mm"),
        "WT01": (123, None),
    }
    found = open_stations(written("".join(month(name, (123, " ")) for name in elements), GHCN_LIST))
    assert {name: (round(one.item(), 3), one.attrs.get("units")) for name, one in found.items()} == elements
    assert found["elev"] == 812


def test_declared_units_beat_a_guess(written):
    header = ACCESS + '"TMAX","TMAX_ATTRIBUTES"'
    paths = written(rows(header, '"XX000000042","2004-02-01","46.5","7.25","812","MILL","77",",,7"'))
    assert "assumed to be 0.1 degC" in values_of(paths, "TMAX", "temperature").attrs[REMARK]
    found = values_of(paths, "TMAX", "temperature", units={"TMAX": "degF"})
    assert found[0] == pytest.approx(25) and "declared as degF" in found.attrs[REMARK]


@pytest.mark.parametrize(
    ("archive", "formula", "units"),
    [
        ("ECA&D", "RR", "0.1 mm"),
        ("ECA&D", "RR / 10", None),
        ("KNMI", "0.1 * RH", None),
        ("GHCN-Daily, by year", "PRCP", "mm"),
    ],
)
def test_a_case_that_sees_to_the_tenths_itself_is_not_scaled_twice(written, archive, formula, units):
    found = values_of(written(*ARCHIVES[archive][0]), formula, "precipitation", units=units)
    assert found[0] == pytest.approx(12.7)


def test_a_file_whose_numbers_were_converted_is_not_scaled(written):
    with pytest.warns(InputWarning, match="KNMI writes whole 0.1 mm, but this has decimals"):
        assert open_stations(written("STN,YYYYMMDD,RH\n42,20040201,12.7\n", LIST))["RH"] == np.float32(12.7)


def test_flags_are_reported_and_can_be_ignored(written):
    paths = written(*ARCHIVES["ECA&D"][0])
    with pytest.warns(InputWarning, match=r"file0.txt, RR: 1 value\(s\) with a quality flag.*line 8"):
        open_stations(paths, ["RR"])
    assert values_of(paths, "RR", "precipitation", flags=False)[2] == 90


def test_reports_without_positions_open_but_make_no_case(written):
    paths = written(ARCHIVES["DWD"][0][0])
    with pytest.warns(InputWarning, match="from DWD and gives no positions"):
        assert open_stations(paths)["RSK"][0] == np.float32(12.7)
    with pytest.raises(InputError, match="Add a station list"):
        read_stations(StationSource(path=paths))


def test_a_folder_of_archives_as_they_were_downloaded(tmp_path):
    reports, listing = ARCHIVES["DWD"][0]
    (tmp_path / "daily").mkdir()
    with zipfile.ZipFile(tmp_path / "daily" / "tageswerte_KL_00042_hist.zip", "w") as archive:
        archive.writestr("produkt_klima_tag_00042.txt", reports)
        archive.writestr("Metadaten_Geraete_00042.txt", "Legend: none")
    (tmp_path / "list.txt.gz").write_bytes(gzip.compress(listing.encode("cp1252")))
    assert values_of(tmp_path / "list.txt.gz", "RSK", "precipitation", folder=tmp_path / "daily")[
        0
    ] == np.float32(12.7)


# Values as they stand in the files, at a date or in the first row.
REAL_STATIONS = [
    ("bom/IDCJAC0009_066062_2020_Data.csv", "Rainfall amount", "2020-08-31", 0.2, "millimetres"),
    ("cdo/mesa2880172.csv", "PRCP", "1896-03-01", 11.7, "mm"),
    ("dwd/produkt_klima_tag_19930501_20211231_00420.txt", "RSK", "2021-12-31", 6.7, "mm"),
    ("dwd/KL_Tageswerte_Beschreibung_Stationen.txt", "lat", "19433", 50.8188, "degrees_north"),
    ("ecad/RR_STAID000033.txt", "RR", "1947-01-01", 0.2, "mm"),
    ("ecad/stations.txt", "lon", "3", 17 + 9 / 60 + 59 / 3600, "degrees_east"),
    ("eccc/en_climate_daily_AB_3012209_2020_P1D.csv", "Min Temp", "2020-12-30", -10.9, "°C"),
    ("ghcn-dly/CA006105978.dly", "TAVG", "1977-07-04", 17.1, "degC"),
    ("ghcn-dly/USC00411885.dly", "TMAX", "1912-01-27", 25.6, "degC"),
    ("gsod/066000-99999-1960.op.gz", "PRCP", "1960-01-03", 1.06, "in"),
    ("gsod/isd-history.csv", "elev", "99999996404", 609.6, "m"),
    ("knmi/etmgeg_260.txt", "RH", "2000-01-04", 10.9, "mm"),
    ("meteoswiss/ogd-smn_meta_stations.csv", "elev", "ABO", 1321, "m"),
]


@pytest.mark.parametrize(("file", "name", "where", "value", "units"), REAL_STATIONS)
def test_real_station_files(real_data, file, name, where, value, units):
    found = open_stations(real_data / "provider-files" / file)[name]
    assert found.sel({found.dims[0]: where}).item() == pytest.approx(value) and found.attrs["units"] == units


@pytest.mark.parametrize(
    ("file", "shape", "name", "first"),
    [
        ("era5/data_stream-oper_stepType-accum.nc", (2208, 21, 21), "tp", "2023-06-01"),
        ("era5b/data_0.nc", (490, 1, 2), "swh", "1984-01-01"),
        ("era5b/era5_data.nc", (490, 2, 3), "t2m", "1984-01-01"),
        ("grib/regular_ll_sfc.grib", (1, 37, 72), "skt", "2017-10-18T12"),
        ("wrf/wrf_tip_d1.nc", (2, 200, 200), "T2", "2005-09-21"),
        ("wrf/geo_em_d01_lambert.nc", (200, 200), "lat", None),
        ("dem/rotated_cordex.nc", (167, 146), "lat", None),
    ],
)
def test_real_grids(real_data, file, shape, name, first):
    found = open_grid(real_data / "provider-files" / file)[name]
    assert found.shape == shape and (first is None or found["time"][0] == np.datetime64(first))
