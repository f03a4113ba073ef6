"""Runs tasks with the daemon as Celery's broker and result backend: celery_tasks.py URL."""

import sys

from celery import Celery, chord
from celery.contrib.testing.worker import start_worker

PATIENCE_SECONDS = 40

app = Celery("tasks", broker=sys.argv[1], backend=sys.argv[1])


@app.task
def add(one: int, other: int) -> int:
    return one + other


@app.task
def total(numbers: list[int]) -> int:
    return sum(numbers)


# This one waits in the queue until there is a worker.
early = add.delay(1, 2)
with start_worker(app, perform_ping_check=False, shutdown_timeout=PATIENCE_SECONDS):
    assert early.get(PATIENCE_SECONDS) == 3
    assert (add.s(1, 1) | add.s(5)).delay().get(PATIENCE_SECONDS) == 7
    assert chord(add.s(number, number) for number in range(10))(total.s()).get(PATIENCE_SECONDS) == 90
    assert add.apply_async((2, 2), countdown=0.1).get(PATIENCE_SECONDS) == 4
del early
