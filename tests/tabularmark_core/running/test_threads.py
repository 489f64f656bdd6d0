import gc
import itertools
import queue
import threading

import pytest

from tabularmark_core.running.threads import in_order


def test_results_keep_their_order_when_later_work_ends_first():
    second_done = threading.Event()

    def work(number):
        if number == 0:
            assert second_done.wait(30)
        second_done.set()
        return number

    assert list(in_order(work, range(20), threads=2)) == list(range(20))


def test_only_a_few_items_are_taken_ahead():
    items = itertools.count()
    assert next(in_order(str, items, threads=3)) == "0"
    assert next(items) == 4


def test_what_was_read_before_a_fault_is_not_lost():
    def damaged():
        yield from range(3)
        raise EOFError

    results = []
    with pytest.raises(EOFError):
        for result in in_order(str, damaged()):
            results.append(result)
    assert results == ["0", "1", "2"]


def test_the_garbage_collector_does_not_wait_for_the_threads_of_abandoned_work():
    began = threading.Event()
    collected = threading.Event()
    outcomes = queue.Queue()

    def work(number):
        if number == 1:
            began.set()
            outcomes.put(collected.wait(30))

    results = in_order(work, range(2), threads=2)
    next(results)
    assert began.wait(30)
    cycle = [results]
    cycle.append(cycle)
    del results, cycle
    gc.collect()
    collected.set()
    assert outcomes.get(timeout=60)
