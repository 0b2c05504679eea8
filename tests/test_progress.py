import sys
import threading

from bayesinv._core import progress


def test_a_bar_that_was_asked_for_shows_its_label_as_text(capsys):
    with progress.bar(4, "[bold]draws", show=True) as advance:
        advance(3)
        with progress.bar(2, "inner", show=True):
            advance()
    out, err = capsys.readouterr()
    assert "[bold]draws" in err
    assert "100%" in err
    assert "inner" not in err
    assert not out


def test_the_default_needs_a_watcher_and_a_long_run(monkeypatch):
    appeared = threading.Event()
    monkeypatch.setattr(progress._Bar, "appear", lambda self, transient: appeared.set())
    for watched, delay, expected in [(False, 0, False), (True, 3600, False), (True, 0, True)]:
        monkeypatch.setattr(progress, "_watched", lambda watched=watched: watched)
        monkeypatch.setattr(progress, "_DELAY", delay)
        with progress.bar(1, "draws"):
            assert appeared.wait(60 if expected else 0.01) == expected


def test_a_notebook_gets_a_line_of_text_and_needs_no_widgets(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel.zmqshell", None)
    with progress.bar(4, "Sampling", show=True) as advance:
        advance(3)
    assert capsys.readouterr().err == "\rSampling   0%\rSampling  75%\n"
