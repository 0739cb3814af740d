import subprocess
import sys

from gpep_dask.execution.clusters import open_cluster
from gpep_dask.execution.progress import Progress
from gpep_dask.execution.settings import Cluster
from tests.marks import slow


@slow
def test_the_scheduler_forgets_what_it_has_sent_to_a_worker():
    with open_cluster(Cluster(workers=1, dashboard="127.0.0.1:0"), Progress()) as executor:
        client = executor._client
        for number in range(30):
            assert client.submit(abs, -number).result() == number
        (stream,) = client.cluster.scheduler.stream_comms.values()
        assert len(stream.recent_message_log) <= 10


@slow
def test_a_script_whose_workers_cannot_start_is_told_why_without_waiting(case):
    script = case.with_name("unguarded.py")
    script.write_text(f"import gpep_dask\ngpep_dask.run({str(case)!r})\n")
    case.write_text(case.read_text() + '\n[cluster]\nworkers = 1\ndashboard = "127.0.0.1:0"\n')
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300, check=False)
    assert ended.returncode == 1
    assert "The workers failed as they started" in ended.stderr.splitlines()[-1]
    assert "__main__" in ended.stderr.splitlines()[-1]


@slow
def test_workers_ignore_a_module_in_the_working_folder_as_the_driver_does(case):
    case.with_name("zarr.py").write_text("open('imported', 'w').close()")
    command = "import sys; del sys.path[0]; from gpep_dask.cli import main; main()"
    options = ["--workers", "1", "--set", "cluster.dashboard=127.0.0.1:0"]
    ended = subprocess.run(
        [sys.executable, "-c", command, "run", case, *options],
        cwd=case.parent,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert ended.returncode == 0, ended.stderr
    assert "members: 6/6 blocks" in ended.stdout
    assert not case.with_name("imported").exists()
