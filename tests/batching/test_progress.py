import io
import sys
import threading

import pytest

import jaxvol as jv
from jaxvol.batching import progress
from jaxvol.results import forecasts
from jaxvol.verbs import fitting


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal = is_terminal
        self.written = threading.Event()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        self.written.set()
        return super().write(text)


class Cell(Screen):
    __module__ = "ipykernel.iostream"


def slow_down(monkeypatch, module, name, screen, patience):
    """Make a function last until something is written to the screen, or for `patience` seconds."""
    function = getattr(module, name)

    def slowly(*arguments):
        screen.written.wait(patience)
        return function(*arguments)

    monkeypatch.setattr(module, name, slowly)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", screen)


def shown_by_a_long_fit(monkeypatch, y, screen, patience, **options):
    slow_down(monkeypatch, fitting, "estimate", screen, patience)
    jv.fit("garch", y, **options)
    return screen.getvalue()


@pytest.mark.parametrize(("screen", "asked"), [(Screen(True), None), (Cell(False), None), (Screen(False), True)])
def test_a_long_call_says_what_it_is_doing_and_rubs_that_out(monkeypatch, y, screen, asked):
    *lines, blank, rest = shown_by_a_long_fit(monkeypatch, y, screen, 60, progress=asked).split("\r")
    assert lines[1].startswith("Fitting 0:0")
    assert blank == " " * max(map(len, lines))
    assert rest == ""


@pytest.mark.parametrize(("screen", "asked"), [(Screen(True), False), (Screen(False), None)])
def test_a_log_file_and_a_silenced_call_get_nothing(monkeypatch, y, screen, asked):
    assert shown_by_a_long_fit(monkeypatch, y, screen, 0.3, progress=asked) == ""


@pytest.mark.parametrize(("assets", "words"), [(1, "Forecasting 0:0"), (2, "2 assets")])
def test_a_long_method_of_a_result_says_what_it_is_doing(monkeypatch, y, assets, words):
    fit = jv.fit("garch", y.reshape(assets, -1).T)
    screen = Screen(True)
    slow_down(monkeypatch, forecasts, "expected_variances", screen, 60)
    fit.forecast()
    assert words in screen.getvalue()


def test_the_result_of_a_silenced_verb_is_silent_too(monkeypatch, y):
    fit = jv.fit("garch", y, progress=False)
    screen = Screen(True)
    slow_down(monkeypatch, forecasts, "expected_variances", screen, 0.3)
    fit.forecast()
    assert screen.getvalue() == ""


def test_a_short_call_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 600)
    monkeypatch.setattr(sys, "stderr", Screen(True))
    with progress.progress_bar(None, "Fitting"):
        pass
    assert sys.stderr.getvalue() == ""


def test_a_call_inside_another_only_names_its_step():
    with progress.progress_bar(False, "Analysing", 4) as advance:
        advance(1)
        with progress.progress_bar(True, "Fitting", 10) as inner:
            inner(10)
            assert progress._CURRENT.get().line().startswith("Analysing: fitting [#####...............]  25%")
