import threading

import pytest

from rtcore.support.idle_work import do_waiting_task, while_waiting


def test_each_wait_does_one_task_and_the_rest_follow():
    done = []
    with while_waiting(lambda: done.append("first"), lambda: done.append("second")):
        do_waiting_task()
        done.append("work")
    assert done == ["first", "work", "second"]


def test_another_thread_leaves_the_tasks_alone():
    done = []
    with while_waiting(lambda: done.append(threading.current_thread())):
        other = threading.Thread(target=do_waiting_task)
        other.start()
        other.join()
    assert done == [threading.current_thread()]


def test_a_failure_drops_the_tasks():
    done = []
    with pytest.raises(KeyError), while_waiting(lambda: done.append("task")):
        raise KeyError
    do_waiting_task()
    assert not done
