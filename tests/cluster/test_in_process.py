"""A sweep that was estimated to be small goes on as its first chunks, on a made-up clock, say that it should."""

import threading
import time
from types import SimpleNamespace

import pytest

from ecosweep.cluster import in_process, running
from ecosweep.cluster.placement import Placement


@pytest.fixture
def run(monkeypatch):
    clock = SimpleNamespace(now=0.0, compiling=0.0)
    monkeypatch.setattr(in_process, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(running, "capacity", lambda device: 8)

    def run(seconds, compiling=0.0, work=lambda number: None, on_result=None, **settings):
        places = {}

        def task(number):
            clock.now += seconds + compiling * (number == 0)
            clock.compiling += compiling * (number == 0)
            work(number)
            return "main" if threading.current_thread() is threading.main_thread() else "thread"

        def on_workers(chunk_queue, pickled, placement, workers):
            while (number := chunk_queue.take()) is not None:
                chunk_queue.record(number, f"{workers} workers")

        monkeypatch.setattr(running, "_run_on_workers", on_workers)
        options = {"probe": int, "estimated_seconds": 0, "count": 9, "seconds_compiling": lambda: clock.compiling}
        running.run_tasks(task, range(9), Placement(**settings), on_result=on_result or places.__setitem__, **options)
        assert sorted(places) == list(range(9)) and places.pop(0) == "main"
        return set(places.values())

    return run


def test_the_first_chunk_less_its_compiling_decides_between_one_thread_several_and_workers(run):
    assert run(0.001) == run(0.001, compiling=100) == run(1, workers=1) == {"main"}
    assert run(1) == run(1, compiling=100) == {"thread"}
    assert run(30) == {"8 workers"}
    assert run(30, device="gpu", workers=1) == {"thread"}


def test_threads_compute_at_the_same_time(run):
    meeting = threading.Barrier(in_process.MOST_THREADS, timeout=60)
    assert run(1, work=lambda number: number and meeting.wait()) == {"thread"}


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_or_a_bug_stops_the_threads_in_the_middle_of_their_chunks(run, error):
    finished = []

    def work(number):
        if number == 1 and error is ZeroDivisionError:
            raise error
        for _ in range(6000 * (number > 1)):
            time.sleep(0.01)
        finished.append(number)

    def on_result(number, result):
        if number:
            raise error

    with pytest.raises(error):
        run(1, work=work, on_result=on_result)
    assert max(finished) <= 1 and "ecosweep-chunk" not in [thread.name for thread in threading.enumerate()]
