"""PBS through stand-in commands, which keep a log and run each job on this machine."""

import os
import re
import signal
import sys
from contextlib import suppress

import pytest

import gpep_dask
from gpep_dask import ClusterError, InputError, InputWarning
from gpep_dask.case.load import load_case
from gpep_dask.execution.batch import job_script
from gpep_dask.execution.settings import Cluster

QSUB = """
import os, pathlib, subprocess, sys
queue, script = pathlib.Path(__file__).parent, pathlib.Path(sys.argv[1]).read_text()
if "-q closed" in script or ("-q slow" in script and "PBSCluster-3" in script):
    sys.exit("qsub: Unknown queue")
log = open(queue / "output", "a")
work = "sleep 600" if "-q slow" in script else script
job = subprocess.Popen(["bash", "-c", work], stdout=log, stderr=log, start_new_session=True)
(queue / f"{job.pid}.submitted").write_text(script)
print(f"{job.pid}.server")
"""
QDEL = """
import os, pathlib, sys
pathlib.Path(__file__).with_name(f"{sys.argv[1]}.submitted").rename(f"{__file__}.{sys.argv[1]}")
os.killpg(int(sys.argv[1]), 9)
"""


@pytest.fixture
def queue(tmp_path, monkeypatch, node_scratch):
    (folder := tmp_path / "pbs").mkdir()
    for name, code in {"qsub": QSUB, "qdel": QDEL, "qstat": "print('Q waiting for resources')"}.items():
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
