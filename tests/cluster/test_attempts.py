import errno
import os
import random
from collections import Counter

import pytest

from ecosweep.cluster import attempts
from ecosweep.cluster.attempts import ChunkQueue, Failure
from ecosweep.cluster.placement import Placement
from ecosweep.cluster.running import run_tasks
from ecosweep.errors import ClusterError


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(attempts, "PAUSES", (0,) * len(attempts.PAUSES))


def run_here(task, numbers):
    results = {}
    options = {"probe": lambda: None, "on_result": results.__setitem__, "estimated_seconds": 0}
    return run_tasks(task, numbers, Placement(), **options), results


def test_a_passing_write_error_costs_nothing_and_a_lasting_one_costs_its_chunk():
    tries = Counter()

    def task(number):
        tries[number] += 1
        if tries[number] <= {1: 2, 2: 7, 3: 1000}.get(number, 0):
            raise OSError("no answer from https://user:hunter2@host/x?signature=hunter2")
        return os.getpid()

    given_up, results = run_here(task, range(6))
    assert results == dict.fromkeys([0, 1, 2, 4, 5], os.getpid())
    assert given_up == {3: "OSError: no answer from https://***@host/x?***"}


@pytest.mark.parametrize(("code", "chunks_tried"), [(errno.ENOSPC, 1), (errno.EIO, 4)])
def test_a_store_that_takes_nothing_stops_the_run_early(code, chunks_tried):
    tried = set()

    def task(number):
        tried.add(number)
        raise OSError(code, os.strerror(code))

    with pytest.raises(ClusterError, match=os.strerror(code)):
        run_here(task, range(10**10))
    assert len(tried) == chunks_tried


def test_a_bug_is_raised_and_not_retried():
    with pytest.raises(ZeroDivisionError):
        run_here(lambda number: 1 / number, range(3))


@pytest.mark.parametrize("seed", range(20))
def test_under_random_faults_each_chunk_is_reported_once_or_given_up(seed):
    rng, reported = random.Random(seed), []
    poisoned = set(rng.sample(range(60), 5))
    chunk_queue = ChunkQueue(range(60), lambda number, _: reported.append(number))
    while not chunk_queue.finished:
        while len(chunk_queue.in_flight) < 6 and chunk_queue.take() is not None:
            pass
        number = rng.choice(sorted(chunk_queue.in_flight))
        if rng.random() < 0.2:
            chunk_queue.give_back(number)
        else:  # a poisoned chunk may take down any that is in flight with it
            dies = number in poisoned or (poisoned & chunk_queue.in_flight and rng.random() < 0.5)
            chunk_queue.record(number, Failure("died") if dies else None)
    assert set(chunk_queue.given_up) == poisoned
    assert sorted(reported) == sorted(set(range(60)) - poisoned)
