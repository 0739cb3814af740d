"""The providers, each from its own format description. The first whose signature matches is taken."""

from dataclasses import replace

from gpep_dask.inputs.providers.record import Days, Flag, Provider, System


def _titles(*patterns: str) -> str:
    """The signature of a header that has these, in any order and case."""
    return "(?i:^" + "".join(rf"(?=.*(?<!\w)(?:{pattern})(?!\w))" for pattern in patterns) + ".*)"


_MULTI_DAY = "that cover several days"
_SEVERAL = r"0*([2-9]|[1-9]\d+)(\.0)?"
_CANADIAN_FLAGS = (Flag("{} Flag", "[AF]", _MULTI_DAY), Flag("{} Flag", "[CLMNY]", "whose amount is unknown"))

_GHCN_ID = r"[A-Z]{2}[\w-]{9}"
_WATER = "PRCP|EVAP|MDEV|MDPR|WESD|WESF|THIC|EMXP"
_SNOW = "SNOW|SNWD|MDSF|EMSD|EMSN"
_HEAT = r"TMAX|TMIN|TAVG|TAXN|TOBS|ADPT|AWBT|MDTN|MDTX|MNPN|MXPN|EMNT|EMXT|S[NX]\d\d"
_WIND = "AWND|WSF[125GIM]"
_METRIC = {_WATER: "mm", _SNOW: "mm", _HEAT: "degC", _WIND: "m s-1"}
_STANDARD = {_WATER: "in", _SNOW: "in", _HEAT: "degF", _WIND: "mile/hour"}
_GHCN_UNITS = {
    _WATER: "0.1 mm", _SNOW: "mm", _HEAT: "0.1 degC", _WIND: "0.1 m s-1", "ASLP|ASTP": "0.1 hPa",
    "FRGB|FRGT|FRTH|GAHT": "cm", "MDWM|WDMV": "km", "TSUN": "min", "RHAV|RHMN|RHMX|PSUN|AC[MS][CH]": "%",
}  # fmt: skip
_AS_TENTHS = System("tenths", _GHCN_UNITS, {"PRCP": 0, _HEAT: 0})
_AS_METRIC = System("metric", _METRIC, {"PRCP": 1, _HEAT: 1}, {_HEAT: 70})
_AS_STANDARD = System("standard", _STANDARD, {"PRCP": 2, _HEAT: 0}, {_HEAT: 160})
_ATTRIBUTES = (Flag("{}_ATTRIBUTES", r"[^,]*,\s*[^,\s].*"),)
_EXPORT = r"(?i:^\W*STATION\W+(STATION.)?NAME\W.*\bDATE\W.*)\n\W*(GHCND:)?" + _GHCN_ID

_GHCN = Provider(
    "GHCN-Daily",
    _titles("ELEMENT", "Q.?FLAG"),
    units=_GHCN_UNITS,
    declared_after_scaling=True,
    flags=(*_ATTRIBUTES, Flag("Q_FLAG", ".+")),
)
_GSOD = Provider(
    "GSOD",
    _titles("STATION", "(TEMP|MAX|MIN).ATTRIBUTES|FRSHTT")
    + "|"
    + _titles("PRCP.ATTRIBUTES")
    + r"\n\W*\d{11}\W",
    units={
        "TEMP|DEWP|MAX|MIN": "degF",
        "PRCP|SNDP": "in",
        "WDSP|MXSPD|GUST": "knot",
        "SLP": "hPa",
        "VISIB": "mile",
    },
    missing={
        "TEMP|DEWP|MAX|MIN|SLP": (9999.9,),
        "STP": (999.9, 9999.9),
        "VISIB|WDSP|MXSPD|GUST|SNDP": (999.9,),
        "PRCP": (99.99,),
    },
    flags=(Flag("{}_ATTRIBUTES", "[HI]", "that stand for no or an incomplete report", of="PRCP"),),
)

PROVIDERS = (
    replace(
        _GHCN,
        signature=rf"\A{_GHCN_ID}\d{{6}}[A-Z][A-Z\d*]{{3}}[ \d-]{{5}}",
        spans={"ID": (1, 11), "YEAR": (12, 15), "MONTH": (16, 17), "ELEMENT": (18, 21)},
        days=Days({"DATA_VALUE": (22, 26), "Q_FLAG": (28, 28)}, stride=8, absent="-9999"),
    ),
    replace(
        _GHCN,
        signature=rf'\A"?{_GHCN_ID}\W{{1,3}}\d{{8}}\W{{1,3}}[A-Z][A-Z\d*]{{3}}\W',
        header=("ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"),
    ),
    Provider(
        "GHCN-Daily's station list",
        rf"\A{_GHCN_ID} [ \d-]{{3}}\.\d{{4}} [ \d-]{{4}}\.\d{{4}} [ \d-]{{4}}\.\d\b",
        spans={"ID": (1, 11), "LATITUDE": (13, 20), "LONGITUDE": (22, 30), "ELEVATION": (32, 37)},
    ),
    _GHCN,
    _GSOD,
    replace(
        _GSOD,
        signature=r"(?<=FRSHTT\n)\w{6} \d{5}  \d{8} ",
        spans={
            "USAF": (1, 6),
            "WBAN": (8, 12),
            "DATE": (15, 22),
            "TEMP": (25, 30),
            "DEWP": (36, 41),
            "SLP": (47, 52),
            "STP": (58, 63),
            "VISIB": (69, 73),
            "WDSP": (79, 83),
            "MXSPD": (89, 93),
            "GUST": (96, 100),
            "MAX": (103, 108),
            "MIN": (111, 116),
            "PRCP": (119, 123),
            "PRCP_ATTRIBUTES": (124, 124),
            "SNDP": (126, 130),
        },
        id_parts=("USAF", "WBAN"),
    ),
    Provider(
        "GSOD's station history",
        _titles("USAF", "WBAN", "STATION.NAME"),
        id_parts=("USAF", "WBAN"),
    ),
    replace(_GHCN, signature=r'^"STATION","DATE",.*_ATTRIBUTES.*\n(.*\n){0,20}?.*," +-?\d+",'),
    Provider(
        "Climate Data Online",
        _EXPORT + r'.*[,;\t]"?\d{4}-\d\d"?[,;\t]',  # monthly summaries
        systems=(_AS_METRIC, replace(_AS_STANDARD, decimals={"PRCP": 2, _HEAT: 1})),
        flags=(Flag("{}_ATTRIBUTES", r"[^,]*,[^,]*,\s*[^,\s],.*", of="PRCP|SNOW|TMAX|TMIN"),),
    ),
    Provider(
        "Climate Data Online",
        _EXPORT,
        systems=(_AS_STANDARD, _AS_METRIC, _AS_TENTHS),
        declared_after_scaling=True,
        flags=_ATTRIBUTES,
    ),
    replace(
        _GHCN,
        signature=_titles(f"({_WATER}|{_SNOW}|{_HEAT}|{_WIND}).ATTRIBUTES"),
        units={},
        systems=(_AS_TENTHS, _AS_METRIC, _AS_STANDARD),
    ),
    Provider(
        "SNOTEL",
        _titles(
            "Date",
            r"(Snow Water Equivalent|Precipitation (Increment|Accumulation)( - Snow-adj)?"
            r"|Air Temperature (Maximum|Minimum|Average|Observed)) \(\w+",
        ),
        sites=r"^#[ \t]*[^:\n]+ \((?P<station>\d+)\)\s*$",
        titles=r".+? \((?P<station>\d+)\) (?P<title>.+)",
        flags=(Flag("{} QC Flag", "S"),),
        totals_at_start="Precipitation Accumulation.*",
    ),
    Provider(
        "CoCoRaHS",
        _titles("Start.?Date", "End.?Date.?Time", "Total.?Precip.?Amt"),
        refusal="holds totals of several days, which belong to no one step. Give the daily reports alone",
    ),
    Provider(
        "CoCoRaHS",
        _titles("Observation.?Date", "Total.?Precip.?Amt"),
        names={"time": "ObservationDate"},
        systems=(
            System(
                "standard",
                {"TotalPrecipAmt|(New|Total)Snow(SWE|Depth)": "in"},
                {"TotalPrecipAmt": 2},
                {"TotalPrecipAmt": 45},
            ),
            System(
                "metric",
                {"TotalPrecipAmt|(New|Total)SnowSWE": "mm", "(New|Total)SnowDepth": "cm"},
                {"TotalPrecipAmt": 1},
            ),
        ),
        missing_text=r"\*+",
    ),
    Provider(
        "ECA&D",
        _titles("STAID|SOUID", "DATE", r"Q.\w\w"),
        units={
            "RR": "0.1 mm",
            "T[GNX]": "0.1 degC",
            "SD": "cm",
            "PP": "0.1 hPa",
            "F[GX]": "0.1 m s-1",
            "SS": "0.1 hour",
            "HU": "%",
            "QQ": "W m-2",
        },
        flags=(Flag("Q_{}", "[19]"),),
    ),
    Provider(
        "KNMI",
        _titles("STN", "YYYYMMDD"),
        names={"time": "YYYYMMDD", "hour": "H"},
        sites=r"^#\s*(?P<station>\d{3}):?\s+(?P<lon>-?\d+\.\d+)\s+(?P<lat>\d+\.\d+)\s+(?P<elev>-?\d+\.\d+)",
        units={
            "RHX?|RD|EV24": "0.1 mm",
            "T[GNXD]?|T10N?": "0.1 degC",
            "F[GFHX]|FH[XN]|FXX|FHVEC": "0.1 m s-1",
            "P[GXN]?": "0.1 hPa",
            "SQ|DR": "0.1 hour",
            "Q": "J cm-2",
            "U[GXN]?|SP": "%",
            "SX": "cm",
        },
        missing={"SX": (997, 998, 999)},
        trace={"RHX?|SQ": -1},
    ),
    Provider(
        "DWD",
        _titles("STATIONS.ID", "MESS.DATUM(.BEGINN)?"),
        units={
            "RSK?|R1|RWS_10|RS_0[15]|MO_RR|MX_RS": "mm",
            "T[MXNG]K|TT_TU|TT_10|MO_T[TXN]|MX_T[XN]": "degC",
            "N?SHK?_TAG": "cm",
            "F[XM]?": "m s-1",
            "V?PM": "hPa",
            "UPM|RF_TU": "%",
            "SDK": "hour",
        },
    ),
    Provider(
        "BoM",
        _titles("Bureau.of.Meteorology.station.number|Product.code.*station.number", "Year"),
        names={"station": "Bureau of Meteorology station number"},
        flags=(
            Flag("Period over which rainfall was measured", _SEVERAL, _MULTI_DAY, of="Rainfall amount"),
            Flag("Days of accumulation of {}", _SEVERAL, _MULTI_DAY),
        ),
    ),
    Provider(
        "Environment Canada",
        _titles("Date/Time", "(Temp|Precip|Rain|Snow).Flag"),
        names={"station": "Climate ID", "time": "Date/Time"},
        sites=r'(?s)^"Latitude","(?P<lat>[^"]*)"\s+"Longitude","(?P<lon>[^"]*)"\s+'
        r'"Elevation","(?P<elev>[^"]*)"\s+"Climate Identifier","(?P<station>[^"]*)"',
        missing_text=r"<\d+",
        flags=_CANADIAN_FLAGS,
    ),
    Provider(
        "Environment Canada",
        _titles("CLIMATE.IDENTIFIER", "LOCAL.DATE"),  # from its GeoMet service
        names={"station": "CLIMATE_IDENTIFIER", "time": "LOCAL_DATE", "lat": "y", "lon": "x"},
        units={
            "TOTAL_(PRECIPITATION|RAIN)|PRECIP_AMOUNT": "mm",
            r"(M\w+_)?TEMP(ERATURE)?": "degC",
            "TOTAL_SNOW|SNOW_ON_GROUND": "cm",
        },
        flags=_CANADIAN_FLAGS,
    ),
    Provider(
        "MeteoSwiss",
        _titles("station.abbr", "reference.timestamp|station.height.masl"),
        names={
            "station": "station_abbr",
            "time": "reference_timestamp",
            "elev": "station_height_masl",
            "lat": "station_coordinates_wgs84_lat",
            "lon": "station_coordinates_wgs84_lon",
        },
        day_first=True,
        units={r"r(re|ka)150\w\w": "mm", r"tre\d{3}\w\w": "degC"},
    ),
)
