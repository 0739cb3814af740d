"""PBS through stand-in commands, which keep a log and run each job on this machine."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import xarray as xr

import gpep_dask
from gpep_dask import ClusterError, InputError, InputWarning
from gpep_dask.case.load import load_case
from gpep_dask.execution import batch, queues
from gpep_dask.execution.queues import Ticket
from gpep_dask.execution.scripts import job_script
from gpep_dask.execution.settings import Cluster
from tests import cases
from tests.marks import slow

QSUB = """
import os, pathlib, subprocess, sys
queue, script = pathlib.Path(__file__).parent, pathlib.Path(sys.argv[1]).read_text()
if "-q closed" in script or ("-q slow" in script and "PBSCluster-3" in script):
    sys.exit("qsub: Unknown queue")
log = open(queue / "output", "a")
work = "sleep 600" if "-q slow" in script else "export PBS_JOBID=$$.peer-server\\n" + script
job = subprocess.Popen(["bash", "-c", work], stdout=log, stderr=log, start_new_session=True)
(queue / f"{job.pid}.submitted").write_text(script)
print(f"Notice: 12 nodes are down\\n{job.pid}.peer-server")
"""
QDEL = """
import os, pathlib, sys
number = sys.argv[1].removesuffix(".peer-server")
if number == sys.argv[1]:
    sys.exit(f"qdel: Unknown Job Id {number}.own-server")
pathlib.Path(__file__).with_name(f"{number}.submitted").rename(f"{__file__}.{number}")
os.killpg(int(number), 9)
"""
QSTAT = """
import pathlib, sys
for job in sys.argv[1:]:
    state = pathlib.Path("/proc", job.partition(".")[0], "stat")
    if not job.endswith(".peer-server"):
        print(f"qstat: Unknown Job Id {job}.own-server", file=sys.stderr)
    elif not state.exists() or ") Z " in state.read_text():
        print(f"qstat: {job} Job has finished, use -x or -H", file=sys.stderr)
    else:
        print(f"{job} Q waiting for resources")
"""


@pytest.fixture
def queue(tmp_path, monkeypatch, node_scratch):
    (folder := tmp_path / "pbs").mkdir()
    for name, code in {"qsub": QSUB, "qdel": QDEL, "qstat": QSTAT}.items():
        (folder / name).write_text(f"#!{sys.executable}\n{code}")
        (folder / name).chmod(0o755)
    keys = f'profile = "pbs"\nworkers = 1\nhost = "127.0.0.1"\nlocal_directory = "{node_scratch}"\n'
    keys += 'jupyterhub = "{JUPYTERHUB_SERVICE_PREFIX}proxy/{port}"\n'
    (tmp_path / "profile.toml").write_text(keys + 'dashboard = "127.0.0.1:0"')
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    yield folder
    for job in folder.glob("*.submitted"):
        with suppress(ProcessLookupError):
            os.killpg(int(job.stem), signal.SIGKILL)


def cancelled_scripts(queue):
    assert not list(queue.glob("*.submitted")), "a job was left in the queue"
    return [path.read_text() for path in queue.glob("qdel.*")]


@slow
def test_an_expired_job_of_two_workers_is_replaced(queue, start, assert_recovered, monkeypatch):
    monkeypatch.setenv("STALL_WHOLE_JOB", "1")
    monkeypatch.setenv("JUPYTERHUB_SERVICE_PREFIX", "/user/me/")
    driver = start(
        "--cluster", "profile.toml", "--set", "cluster.cores=2", "--set", "cluster.walltime=0:00:30"
    )
    status, output = driver.wait()
    assert status == 0, output
    scripts = cancelled_scripts(queue)
    assert len(scripts) >= 2 and all("tls://127.0.0.1" in script for script in scripts)
    assert re.search(r"ssh -N -L (\d+):(.|\n)*in JupyterHub: /user/me/proxy/\1", output)
    assert_recovered(driver.finished_members())


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_cancels_the_jobs(queue, start, assert_recovered, stop):
    driver = start("--cluster", "profile.toml")
    driver.stalled_worker()
    driver.process.send_signal(stop)
    status, output = driver.wait()
    assert status != 0 and "Traceback" not in output, output
    assert len(cancelled_scripts(queue)) == 1
    assert_recovered(driver.finished_members())


def test_a_long_wait_ends_with_the_script_and_the_queue(queue, case):
    settings = "cluster.profile=profile.toml", "cluster.queue=slow", "cluster.wait=1", "cluster.workers=4"
    with (
        pytest.raises(ClusterError, match=r"(?s)No worker for 1 s.*#PBS -q slow.*waiting for resources"),
        pytest.warns(InputWarning, match="refused 1 job"),
    ):
        gpep_dask.run(load_case(case, settings))
    assert len(cancelled_scripts(queue)) == 3


@pytest.fixture
def odd_folder(queue, tmp_path, monkeypatch):
    """The working folder, with a keeper that does not wait between its looks at the queue."""
    (folder := tmp_path / "Tom's run [1] (50%) $HOME").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(batch, "_POLL_SECONDS", 0.1)
    monkeypatch.setattr(batch, "_QUEUE_SECONDS", (0.2, 0.5))
    return folder


@slow
def test_a_job_that_dies_unconnected_is_replaced_from_any_folder(queue, odd_folder, case, undisturbed):
    prologue = 'cluster.prologue=["mkdir tried && exit 1"]'
    with pytest.warns(InputWarning, match=r"\d\.peer-server ended before its workers connected"):
        found = cases.run(case, f"cluster.profile={case.with_name('profile.toml')}", prologue)
    xr.testing.assert_equal(found, undisturbed)
    assert len(cancelled_scripts(queue)) == 2
    logs = list((odd_folder / "gpep-dask-logs").iterdir())
    assert [log.suffix for log in logs] == [".log"] * 2 and any("tls://" in log.read_text() for log in logs)


@pytest.mark.filterwarnings("ignore:Job .* ended before")
@pytest.mark.parametrize(("setting", "jobs"), [("cluster.workers=2", 6), ("cluster.adaptive=true", 3)])
def test_when_every_job_dies_the_run_stops_with_a_log(queue, odd_folder, case, setting, jobs):
    prologue = 'cluster.prologue=["echo No module named $((6 * 7)) >&2; exit 1"]'
    with pytest.raises(ClusterError, match=rf"(?s){jobs} jobs have ended before.*No module named 42"):
        cases.run(
            case, f"cluster.profile={case.with_name('profile.toml')}", prologue, setting, "cluster.wait=60"
        )
    assert len(cancelled_scripts(queue)) == jobs


@pytest.mark.filterwarnings("ignore:Job .* ended before")
@pytest.mark.parametrize(
    ("name", "outcome", "jobs"), [("slow", "No worker for", 1), ("quick", "have ended", 3)]
)
@slow
def test_a_job_that_qstat_denies_is_replaced_only_if_it_has_run(
    queue, odd_folder, case, monkeypatch, name, outcome, jobs
):
    monkeypatch.setattr(batch, "_UNKNOWN_SECONDS", 0)
    monkeypatch.setattr(queues, "fates", lambda _, tickets: dict.fromkeys(tickets, "unknown"))
    settings = (
        f"cluster.queue={name}",
        f"cluster.wait={1 if name == 'slow' else 60}",
        'cluster.prologue=["exit"]',
    )
    with pytest.raises(ClusterError, match=outcome):
        cases.run(case, f"cluster.profile={case.with_name('profile.toml')}", *settings)
    assert len(cancelled_scripts(queue)) == jobs


@pytest.mark.parametrize(
    ("answer", "ticket"),
    [
        ("4417.casper-pbs\n", Ticket("4417.casper-pbs")),
        ("Your job 4417.desched1.hsn.example.org is queued.", Ticket("4417.desched1.hsn.example.org")),
        ("2 days of allocation left\nSubmitted batch job 88\n", Ticket("88")),
        ("Submitted batch job 88 on cluster second\n", Ticket("88", "second")),
    ],
)
def test_a_job_keeps_its_whole_name(answer, ticket):
    assert Ticket.from_answer(answer) == ticket


@pytest.mark.parametrize(
    ("system", "status", "answer", "expected"),
    [
        ("pbs", 0, "7.pbs gpep-dask me 0 Q casper\n77.pbs gpep-dask me 00:00:01 C batch", {"77": "ended"}),
        ("pbs", 153, "qstat: Unknown Job Id 77.pbs", {"77": "unknown"}),
        ("pbs", 255, "qstat: cannot connect to server pbs (errno=15010)", {}),
        ("slurm", 0, "7 SUSPENDED\n77 OUT_OF_MEMORY", {"77": "ended"}),
        ("slurm", 0, "77 PENDING", {"7": "unknown"}),
        ("slurm", 1, "slurm_load_jobs error: Socket timed out", {}),
    ],
)
def test_only_a_queue_that_says_so_has_lost_a_job(monkeypatch, system, status, answer, expected):
    monkeypatch.setattr(queues, "_ask", lambda _: subprocess.CompletedProcess([], status, answer, ""))
    assert {
        one.id: fate for one, fate in queues.fates(system, [Ticket("7"), Ticket("77")]).items()
    } == expected


@pytest.mark.parametrize(
    ("scratch", "file_system", "left"),
    [("$PBS_JOBID", "lustre", []), ("$PBS_JOBID", "xfs", []), ("all", "nfs", ["all"]), ("all", "xfs", None)],
)
def test_kernels_stay_on_the_node_and_a_jobs_own_scratch_is_removed(
    tmp_path, monkeypatch, scratch, file_system, left
):
    """The worker is a stand-in that fills its cache and then has its job ended, as qdel does."""
    monkeypatch.chdir(tmp_path)
    worker = 'mkdir -p "$NUMBA_CACHE_DIR/kernels"; echo "$NUMBA_CACHE_DIR" > used; kill -TERM $PPID'
    (python := tmp_path / "my python").write_text(f"#!/bin/sh\n{worker}")
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    prologue = ["PBS_JOBID=7.pbs", f"stat() {{ echo {file_system}; }}"]
    settings = Cluster(
        profile="derecho", local_directory=f"{tmp_path}/my scratch/{scratch}", prologue=prologue
    )
    subprocess.run(["bash"], input=job_script(settings.resolved()), text=True, check=False)
    cache = Path((tmp_path / "used").read_text().strip())
    assert cache.is_relative_to(tmp_path) == (file_system == "xfs")
    assert cache.exists() == (left is None)
    assert left is None or [path.name for path in (tmp_path / "my scratch").iterdir()] == left


def test_check_prints_the_script_with_its_keys(case, command, odd_folder):
    output = command("check", case, "--cluster", "slurm")[1]
    words = shlex.split(next(line for line in output.splitlines() if "dask_worker" in line))
    assert Path(words[words.index("--tls-key") + 1]).is_relative_to(odd_folder / "gpep-dask-logs")
    assert not list(odd_folder.iterdir())


def test_workers_are_billed_as_their_driver_unless_the_case_says_otherwise(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ACCOUNT", "drivers")
    assert "#SBATCH -A drivers" in job_script(Cluster(profile="slurm").resolved())
    assert "drivers" not in job_script(Cluster(profile="slurm", account="own").resolved())


def test_a_refused_job_shows_why(queue, case):
    with pytest.raises(ClusterError, match=r"(?s)refused the job.*Unknown queue"):
        gpep_dask.run(load_case(case, ["cluster.profile=profile.toml", "cluster.queue=closed"]))


def test_a_machine_without_pbs_says_so_and_writes_nothing(case, monkeypatch):
    monkeypatch.setenv("PATH", str(case.parent))
    with pytest.raises(InputError, match="needs qsub"):
        gpep_dask.run(load_case(case, ["cluster.profile=casper"]))
    assert not case.with_name("out.zarr").exists()


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        (
            "casper",
            ["#PBS -q casper", "ncpus=1:mem=4096MB", "--interface ext", "/local_scratch/pbs.$PBS_JOBID"],
        ),
        ("derecho", ["#PBS -q main", "ncpus=128:mem=230400MB", "--nworkers 128", "--interface hsn0"]),
        ("pbs", ["#PBS -A P123", "#PBS -l walltime=03:00:00"]),
        ("slurm", ["#SBATCH -A P123", "#SBATCH -t 03:00:00", "--mem=4096M"]),
    ],
)
def test_job_scripts(profile, expected):
    script = job_script(Cluster(profile=profile, account="P123", walltime="3:00:00").resolved())
    shared = ["--nthreads 1", "--lifetime 10260s", "--lifetime-stagger 240s", "NUMBA_NUM_THREADS=1"]
    assert [text for text in [*expected, *shared, "export NUMBA_CACHE_DIR="] if text not in script] == []
