import threading

import pytest

from rtcore.support.idle_work import meanwhile, use_the_wait


def test_each_wait_does_one_task_and_the_rest_follow():
    done = []
    with meanwhile(lambda: done.append("first"), lambda: done.append("second")):
        use_the_wait()
        done.append("work")
    assert done == ["first", "work", "second"]


def test_another_thread_leaves_the_tasks_alone():
    done = []
    with meanwhile(lambda: done.append(threading.current_thread())):
        other = threading.Thread(target=use_the_wait)
        other.start()
        other.join()
    assert done == [threading.current_thread()]


def test_a_failure_drops_the_tasks():
    done = []
    with pytest.raises(KeyError), meanwhile(lambda: done.append("task")):
        raise KeyError
    use_the_wait()
    assert not done
