"""Large inputs, imitated by lowering the thresholds: blocks, staging and parallel reading change no value."""

import os

import joblib
import numpy as np
import pytest
import xarray as xr

from gpep_dask import InputError, InputWarning, open_stations
from gpep_dask.inputs import files, gathering, records, rows, staging, station_files
from gpep_dask.inputs.digest import digest
from tests import networks

pytestmark = pytest.mark.filterwarnings("error::gpep_dask.InputWarning")

NETWORK = networks.with_gaps(networks.stations(6, 60, prcp=networks.rain), 0.1)
TABLE = NETWORK.to_dataframe(["time", "station"]).reset_index().assign(slope=lambda table: table["lat"] - 45)


@pytest.fixture
def in_blocks(monkeypatch):
    monkeypatch.setattr(files, "BLOCK_BYTES", 9000)
    monkeypatch.setattr(rows, "_SMALL_CHARACTERS", 400)


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setattr(records, "HELD_VALUES", 100)
    monkeypatch.setattr(staging, "_STEPS_PER_CHUNK", 7)
    monkeypatch.setattr(staging, "_CELLS_PER_CHUNK", 1)
    monkeypatch.setattr(staging, "_CELLS_PER_BLOCK", 100)
    monkeypatch.setenv("GPEP_DASK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def with_odd_rows(text):
    lines = text.split("\n")
    lines[200:200] = ["", '# a "remark', lines[0], "," * 6]
    return "\n".join(lines)


FORMS = {
    "plain": lambda: TABLE.to_csv(index=False).encode(),
    "odd rows": lambda: with_odd_rows(TABLE.to_csv(index=False)).encode(),
    "UTF-16 with Windows line ends": lambda: TABLE.to_csv(index=False, lineterminator="\r\n").encode(
        "utf-16"
    ),
    "decimal commas": lambda: TABLE.to_csv(index=False, sep=";", decimal=",").encode(),
    "spaces": lambda: TABLE.to_csv(index=False, sep=" ", na_rep="NA").encode(),
    "quoted line ends": lambda: TABLE.assign(note='two,\n"lines"').to_csv(index=False).encode(),
    "day first, shown late": lambda: (
        TABLE.assign(note="x" * 150).to_csv(index=False, date_format="%d/%m/%Y").encode()
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_compiled_reader_gives_the_same_in_blocks(tmp_path, in_blocks, form):
    (tmp_path / "rain.csv").write_bytes(FORMS[form]())
    found = open_stations(tmp_path / "rain.csv")
    xr.testing.assert_equal(found[["prcp"]], NETWORK)
    np.testing.assert_array_equal(found["slope"], NETWORK["lat"] - 45)


def test_a_fault_deep_in_a_file_is_given_its_line(tmp_path, in_blocks):
    faulty = TABLE.astype({"prcp": object})
    faulty.loc[300, "prcp"] = "wet"
    (tmp_path / "rain.csv").write_text(with_odd_rows(faulty.to_csv(index=False)))
    with pytest.raises(InputError, match="line 306, column 'prcp': 'wet'"):
        open_stations(tmp_path / "rain.csv", ["prcp"])


def test_an_archive_is_staged_once_and_again_when_it_or_its_copy_changes(
    tmp_path, in_blocks, cache, monkeypatch
):
    path, readings, read = tmp_path / "rain.csv", [], station_files.read_tables
    monkeypatch.setattr(station_files, "read_tables", lambda *given: readings.append(1) or read(*given))
    TABLE.iloc[[*TABLE.index, TABLE["prcp"].first_valid_index()]].to_csv(path, index=False)

    def assert_reads(expected, count):
        with pytest.warns(InputWarning, match="1 duplicate report"):
            found = open_stations(path)
        xr.testing.assert_equal(found[["prcp"]], expected)
        assert digest(found[["prcp"]]) == digest(expected) and found["slope"].dims == ("station",)
        assert len(readings) == count

    assert_reads(NETWORK, 1)
    assert_reads(NETWORK, 1)
    next(cache.glob("*/*/values-0/c/1/0")).unlink()
    assert_reads(NETWORK, 2)
    path.write_text(path.read_text().replace(",S5,", ",T5,"))
    os.utime(path, (1, 1))
    assert_reads(NETWORK.assign_coords(station=[*NETWORK["station"].values[:5], "T5"]).astype("f4"), 3)


def test_many_files_keep_their_order_and_share_one_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(station_files, "PARALLEL_FILES", 2)
    for station, own in TABLE.groupby("station"):
        own.astype({"prcp": str}).replace({"prcp": {"0.0": "T"}}).to_csv(
            tmp_path / f"{station}.csv", index=False
        )
    with (
        joblib.parallel_config("sequential"),
        pytest.warns(InputWarning, match="Likewise in 5 more") as caught,
    ):
        xr.testing.assert_equal(open_stations(tmp_path, ["prcp"]), NETWORK)
    assert len(caught) == 1


def test_beyond_the_limit_it_refuses_and_leaves_nothing(tmp_path, cache, monkeypatch):
    monkeypatch.setattr(gathering, "MOST_CELLS", 100)
    TABLE.to_csv(tmp_path / "rain.csv", index=False)
    with pytest.raises(InputError, match=r"6 stations at 60 distinct times.*the limit is"):
        open_stations(tmp_path / "rain.csv", ["prcp"])
    assert not list(cache.iterdir())
