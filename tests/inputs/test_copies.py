"""Forked copies change no result, error or warning, and none outlives its work."""

import os
import signal
import subprocess
import sys
import textwrap
import threading
import zipfile

import psutil
import pytest
import xarray as xr

from gpep_dask import InputError, InputWarning, open_stations
from gpep_dask.inputs import copies, station_files
from tests import networks

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="processes are copied only on Linux"),
    pytest.mark.filterwarnings("ignore:This process .* is multi-threaded"),
]

NETWORK = networks.with_gaps(networks.stations(30, 20, prcp=networks.rain), 0.1)


@pytest.fixture
def forks(monkeypatch):
    """The ids of the copies that were made. None may be left afterwards."""
    made, fork = [], os.fork

    def counted():
        made.append(fork())
        return made[-1]

    monkeypatch.setattr(os, "fork", counted)
    yield made
    assert not any(map(psutil.pid_exists, made))


@pytest.fixture
def as_command(monkeypatch):
    monkeypatch.setattr(copies, "are_safe", lambda: True)
    monkeypatch.setattr(station_files, "CPU_COUNT", 4)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "stations").mkdir()
    table = NETWORK.to_dataframe(["time", "station"]).reset_index()
    for number, (_, own) in enumerate(table.groupby("station", sort=False)):
        traces = own.astype({"prcp": str}).replace({"prcp": {"0.0": "T"}})
        traces.to_csv(folder / f"{number:02}.csv", index=False)
    return folder


@pytest.mark.parametrize(("count", "processes", "used"), [(7, 3, 3), (4, 3, 2), (2, 5, 2), (5, 1, 1)])
def test_results_come_in_order_from_several_processes(forks, count, processes, used):
    results = list(copies.shared_map(lambda item: (item, os.getpid()), range(count), processes))
    assert [item for item, _ in results] == list(range(count))
    assert {process for _, process in results} == {os.getpid(), *forks}
    assert len(forks) == used - 1


def test_the_share_of_a_killed_copy_is_done_by_the_original(forks):
    original = os.getpid()

    def square(item):
        if item == 3 and os.getpid() != original:
            os.kill(os.getpid(), signal.SIGKILL)
        return item**2

    assert list(copies.shared_map(square, range(6), 3)) == [0, 1, 4, 9, 16, 25]


def test_results_that_break_off_are_not_used(forks):
    results = copies.shared_map(lambda item: [bytes([item]) * 200_000, lambda: None], range(4), 2)
    assert [values[-1] for values, _ in results] == [0, 1, 2, 3]


def test_the_work_is_done_where_no_process_can_be_made(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert list(copies.shared_map(abs, range(-3, 3), 3)) == [3, 2, 1, 0, 1, 2]


def test_copies_end_when_their_original_is_killed():
    program = """
        import time
        from gpep_dask.inputs.copies import shared_map

        results = shared_map(bytes, [1, 10**6, 10**6], 3)
        print(len(next(results)), flush=True)
        time.sleep(60)
    """
    with psutil.Popen([sys.executable, "-c", textwrap.dedent(program)], stdout=subprocess.PIPE) as original:
        original.stdout.readline()
        made = original.children()
        original.kill()
        assert len(made) == 2
        assert original.communicate(timeout=30)[0] == b""  # the copies hold that pipe while they live


def test_only_a_command_without_other_threads_is_copied(monkeypatch):
    monkeypatch.setattr(copies, "_is_allowed", False)
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    assert not copies.are_safe()
    copies.allow()
    assert copies.are_safe()
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    assert not copies.are_safe()


def test_station_files_keep_their_order_and_share_one_warning(as_command, forks, folder):
    with pytest.warns(InputWarning, match="Likewise in 29 more") as caught:
        xr.testing.assert_equal(open_stations(folder, ["prcp"]), NETWORK)
    assert sum(one.category is InputWarning for one in caught) == 1
    assert len(forks) == 2


def test_the_first_bad_station_file_is_named(as_command, forks, folder):
    for name in ("15.csv", "25.csv"):
        (folder / name).write_bytes(b"\x89HDF\r\n\x1a\n cut short")
    with pytest.warns(InputWarning), pytest.raises(InputError, match=r"15\.csv.*cut short"):
        open_stations(folder, ["prcp"])
    assert len(forks) == 2


def test_an_archive_is_read_by_one_process(as_command, forks, folder, tmp_path):
    with zipfile.ZipFile(tmp_path / "stations.zip", "w") as archive:
        for path in folder.iterdir():
            archive.write(path, path.name)
    with pytest.warns(InputWarning):
        xr.testing.assert_equal(open_stations(tmp_path / "stations.zip", ["prcp"]), NETWORK)
    assert not forks
