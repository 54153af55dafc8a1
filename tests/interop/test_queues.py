"""RQ and Celery, unmodified, with retries and delays.

Neither promises to keep a job that is on its way to a worker when the server dies, so the server
is killed while the jobs wait in it.
"""

from datetime import timedelta

import jobs
import pytest
import rq
from servers import PATIENCE, Process, wait_until

NUMBERS = range(4)
SQUARES = [number * number for number in NUMBERS]

with_and_without_restart = pytest.mark.parametrize("restart", [False, True])


class RqWorker(Process):
    def __init__(self, directory, url):
        super().__init__(directory, ["rq", "worker", "--with-scheduler", "--url", url], "Listening")

    def stop(self):
        # Its last step can hang for a minute, if UNSUBSCRIBE is answered before its reading thread
        # is told to end.
        self.child.terminate()
        wait_until("the worker signs off", lambda: "unsubscribing" in self.log.read_text())
        self.kill()


def fail_once_and_recover(server, worker, restart):
    wait_until("every job has failed", lambda: server.client().hlen("attempts") == len(NUMBERS))
    if restart:
        worker.stop()
        server.crash_and_restart()
        worker.start()
    assert server.client().delete("outage") == 1


@with_and_without_restart
def test_rq_finishes_delayed_and_retried_jobs(launch, server, restart):
    db = server.client(decode_responses=False)
    db.set("outage", 1)
    queue, retry = rq.Queue(connection=db), rq.Retry(max=1000, interval=1)
    queued = [queue.enqueue(jobs.square, server.url, n, retry=retry) for n in NUMBERS[:2]]
    for n in NUMBERS[2:]:
        queued.append(
            queue.enqueue_in(timedelta(seconds=1), jobs.square, server.url, n, retry=retry)
        )
    worker = launch(RqWorker, server.url)
    fail_once_and_recover(server, worker, restart)
    wait_until("the jobs finish", lambda: queue.finished_job_registry.count == len(NUMBERS))
    assert [job.return_value() for job in queued] == SQUARES
    assert queue.failed_job_registry.count == 0
    assert len(rq.Worker.all(connection=db)) == 1


@with_and_without_restart
def test_celery_finishes_delayed_and_retried_jobs(launch, server, restart):
    server.client().set("outage", 1)
    command = ["celery", "--app", "jobs", "--broker", server.url, "--result-backend", server.url]
    command += ["worker", "--concurrency", 2, "--loglevel", "INFO"]
    worker = launch(Process, command, " ready.")
    with jobs.celery.Celery(broker=server.url, backend=server.url) as app:
        name = jobs.square_task.name
        results = [app.send_task(name, (server.url, n), countdown=n // 2) for n in NUMBERS]
        fail_once_and_recover(server, worker, restart)
        assert [result.get(PATIENCE) for result in results] == SQUARES
