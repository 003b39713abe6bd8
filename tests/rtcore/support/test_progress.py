import logging
import threading

from rtcore.support import progress


def test_a_step_is_named_only_once_the_user_has_waited(monkeypatch, capsys, caplog):
    caplog.set_level(logging.INFO, "mesoline.progress")
    monkeypatch.setattr(progress, "PATIENCE_S", 1000.0)
    with progress.announce("Quick"):
        pass
    monkeypatch.setattr(progress, "PATIENCE_S", 0.0)
    with progress.announce("Slow"):
        for timer in (thread for thread in threading.enumerate() if isinstance(thread, threading.Timer)):
            timer.join()
    assert capsys.readouterr().err == "Slow ...\n"
