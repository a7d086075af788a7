import threading
from contextlib import closing

import numpy as np
import pytest

from pymc_vbdiag.core.threads import Threads


def test_tasks_run_side_by_side_and_are_answered_in_order():
    both = threading.Barrier(2, timeout=60)

    def task(number):
        both.wait()
        return number, np.geterr()["divide"]

    with closing(Threads(2)) as threads, np.errstate(divide="raise"):
        assert threads.map(task, range(6)) == [(number, "raise") for number in range(6)]


@pytest.mark.parametrize("count", [1, 3])
def test_an_error_reaches_the_caller_and_the_threads_work_on(count):
    with closing(Threads(count)) as threads:
        with pytest.raises(ZeroDivisionError):
            threads.map(lambda number: 1 / (number - 2), range(9))
        assert threads.map(abs, [-1, -2]) == [1, 2]


def test_a_task_can_share_work_of_its_own():
    with closing(Threads(2)) as threads:
        assert threads.map(lambda n: sum(threads.map(abs, range(-n, 0))), [3, 4, 5]) == [6, 10, 15]
