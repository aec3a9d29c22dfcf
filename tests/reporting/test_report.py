import dataclasses
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

HOSTILE = '<script>alert(1)</script> $x^ & "q"'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def market():
    whole = jv.datasets.sp500()
    return dataclasses.replace(whole, returns=whole.returns.iloc[-600:])


def test_the_page_opens_with_the_librarys_answer_and_needs_no_other_file(market, tmp_path):
    models = {"garch": jv.GARCH(), HOSTILE: jv.GARCH(errors=jv.StudentT())}
    answer = jv.report(market, tmp_path / "r.html", models=models, window=500, title=HOSTILE).iloc[0]
    table = jv.backtest(models, market, window=500).comparison()
    forecast = jv.fit(models[answer["model"]], market.returns.iloc[-500:]).forecast(risk=0.01).iloc[0]
    assert answer["model"] == table["qlike"].idxmin() and answer["significant"] == (table["best"].sum() == 1)
    page = Page((tmp_path / "r.html").read_text())
    opening = page.text[: page.text.index("There are 600 returns")]
    for words in (f"volatility of {forecast['volatility']:.2f}%", f"more than {forecast['VaR_1%']:.2f}%", "2018-12-31"):
        assert words in opening
    assert ("Its lead is significant" if answer["significant"] else "Its lead is not significant") in opening
    assert HOSTILE in opening and "script" not in page.tags
    assert len(page.links) == 14 and all(link.startswith("data:image/svg+xml") for link in page.links)


@pytest.mark.slow
def test_several_assets_some_short_stale_or_dead(y, tmp_path):
    rows = np.arange(500)
    panel = {
        HOSTILE: y,
        "short": np.where(rows < 440, np.nan, y),
        "stale": np.where(rows // 10 == 5, 0, y),
        "dead": 0.0,
    }
    answers = jv.report(pd.DataFrame(panel), tmp_path / "r.html", models=["garch", "sv"])
    page = Page((tmp_path / "r.html").read_text())
    assert list(answers.index) == [HOSTILE, "short", "stale"] and "script" not in page.tags
    for words in (HOSTILE, "dead is left out", "fits best, by BIC", "stale prices", "in the returns' own units"):
        assert words in page.text


def test_what_cannot_be_reported_is_refused_before_any_work(y, tmp_path):
    with pytest.raises(jv.DataError, match="up to 40 assets"):
        jv.report(np.tile(y[:, None], 41), tmp_path / "r.html")
    with pytest.raises(jv.DataError, match="Cannot write"):
        jv.report(y, tmp_path / "absent/r.html")
    assert not list(tmp_path.iterdir())


def test_a_notebook_shows_names_as_text(y):
    page = Page(jv.filter("garch", pd.DataFrame({HOSTILE: y}))._repr_html_())
    assert "table" in page.tags and "script" not in page.tags and HOSTILE in page.text
