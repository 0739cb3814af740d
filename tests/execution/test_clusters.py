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
