import logging
import threading

from rtcore import waiting


def test_a_step_is_named_only_once_the_user_has_waited(monkeypatch, capsys, caplog):
    caplog.set_level(logging.INFO, "mesoline.progress")
    monkeypatch.setattr(waiting, "PATIENCE_S", 1000.0)
    with waiting.announced("Quick"):
        pass
    monkeypatch.setattr(waiting, "PATIENCE_S", 0.0)
    with waiting.announced("Slow"):
        for timer in (thread for thread in threading.enumerate() if isinstance(thread, threading.Timer)):
            timer.join()
    assert capsys.readouterr().err == "Slow ...\n"
