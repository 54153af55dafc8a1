"""The job that the workers of RQ and Celery run."""

import celery
import redis

app = celery.Celery("jobs")


def square(url, number):
    """Fails on its first attempt, and for as long as the key `outage` exists."""
    with redis.from_url(url) as db:
        if db.hincrby("attempts", number) == 1 or db.exists("outage"):
            raise RuntimeError("try again")
    return number * number


square_task = app.task(
    square, autoretry_for=[RuntimeError], max_retries=None, default_retry_delay=1
)
