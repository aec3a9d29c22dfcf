"""Judging columns by their values, where their headings say nothing or mislead."""

import functools
import re

import numpy as np

from jaxvol.core.errors import DataError
from jaxvol.io import shapes
from jaxvol.io.aligning import AssetRows
from jaxvol.io.columns import FIELDS, listed
from jaxvol.io.measure_names import measure_role
from jaxvol.io.vocabulary import is_unadjusted, key

# A wider table is a panel of assets, and not one asset's fields.
_MOST_FIELDS = 30
_TICKER = re.compile(r"[A-Z][A-Z0-9.^=-]{0,7}|[a-z][a-z0-9.^=-]{0,4}")
_PLAIN_WORDS = ("close", "last", "price")
_CHOOSE = "Name the column of closing prices with columns= (--columns)."


def recognise(rows: AssetRows, must_settle: bool, notes: list[str]) -> None:
    """Correct the roles of `rows.columns`. If it `must_settle` what to read and cannot, that is an error."""
    if rows.is_long or not any(column.ticker for column in rows.columns):
        _Recognition(rows, must_settle, notes).run()


class _Recognition:
    def __init__(self, rows: AssetRows, must_settle: bool, notes: list[str]):
        self._rows = rows
        self._must_settle = must_settle
        self._notes = notes
        self._fields = {column.place: column for column in rows.columns}
        self._values = functools.cache(lambda place: rows.sample(self._fields[place]))

    def run(self) -> None:
        before = dict(self._fields)
        if not self._rows.is_long:
            self._free_tickers()
        if not self._with_role("adjusted", "close", "returns") and 1 < len(self._fields) <= _MOST_FIELDS:
            self._find_fields()
        if self._fields != before:
            fields = self._fields
            self._rows.columns = [fields[one.place]._replace(ticker=one.ticker) for one in self._rows.columns]

    def _with_role(self, *roles: str) -> list[int]:
        return [place for place, column in self._fields.items() if column.role in roles]

    def _assign(self, place: int | None, role: str) -> None:
        if place is not None:
            self._fields[place] = self._fields[place]._replace(role=role, rank=0)

    def _listed(self, places: list[int]) -> str:
        return listed([self._fields[place].field for place in places])

    def _free_tickers(self) -> None:
        """A heading such as LOW or SLOT is a ticker if it stands among tickers, and is no price of another's day."""
        like_tickers = [place for place, column in self._fields.items() if _TICKER.fullmatch(column.field)]
        named = self._with_role(*FIELDS[1:6])
        doubtful = [place for place in named if place in like_tickers and not is_unadjusted(self._fields[place].field)]
        if not doubtful or len(like_tickers) < 0.8 * len(self._fields) or len(self._fields) < 2:
            return
        unnamed = [place for place in self._with_role("") if place in like_tickers][:_MOST_FIELDS]
        closing = self._with_role("close", "adjusted")
        if not unnamed and any(key(self._fields[place].field) in _PLAIN_WORDS for place in closing):
            return
        if self._are_bars(named):
            return
        freed = [place for place in doubtful if self._is_ticker(place, named, unnamed)]
        if set(closing) <= set(freed):
            for place in freed:
                self._assign(place, "")

    def _are_bars(self, named: list[int]) -> bool:
        prices = [self._values(place) for place in named if self._fields[place].role != "volume"]
        if len(prices) > 1 and min(len(shapes.seen(values)) for values in prices) < shapes.FEWEST:
            return True  # too few to doubt the headings
        return len(prices) > 2 and shapes.find_bars(dict(enumerate(prices))) is not None

    def _is_ticker(self, place: int, named: list[int], unnamed: list[int]) -> bool:
        column, values = self._fields[place], self._values(place)
        others = [self._values(other) for other in unnamed if not measure_role(self._fields[other].field)]
        if not shapes.is_positive(values):
            return column.role != "close" or any(np.any(other < 0) for other in others)
        fellows = [self._values(other) for other in named if other != place]
        if not shapes.is_price(values) or any(shapes.are_one_days_prices(values, other) for other in fellows):
            return False
        if column.role != "close":
            return True
        assets = sum(shapes.is_price(other) and not _tracks(values, other) for other in others)
        if key(column.field) in _PLAIN_WORDS:
            return assets >= 2 and column.field.isupper() and key(column.field) != "close"
        return assets >= 1 and column.field.isupper()

    def _find_fields(self) -> None:
        candidates = self._with_role("", "open", "high", "low")
        prices = {place: self._values(place) for place in candidates if shapes.is_price(self._values(place))}
        if not prices:
            return
        bars = shapes.find_bars(prices)
        if bars is not None:
            self._name_bars(bars, prices)
        elif self._must_settle and self._are_of_one_asset(prices):
            raise DataError(f"{self._listed(list(prices))} look like one asset's prices on the same days. {_CHOOSE}")
        for place in self._with_role(""):
            if not measure_role(self._fields[place].field):
                self._name_other(place, list(prices.values()))

    def _name_other(self, place: int, prices: list[np.ndarray]) -> None:
        """Tell a volume or a factor from the prices beside it."""
        values = self._values(place)
        closes = [self._values(close) for close in self._with_role("close")]
        if shapes.is_volume(values) or any(_counts_beside(values, close) for close in closes):
            self._assign(place, "other" if self._with_role("volume") else "volume")
        elif shapes.is_stepped(values) and (closes or self._is_beside_one_price(values, prices)):
            self._assign(place, "stepped")

    def _is_beside_one_price(self, stepped: np.ndarray, prices: list[np.ndarray]) -> bool:
        if self._with_role("open", "high", "low"):
            return False
        return self._rows.is_long or (len(prices) == 1 and _is_split(stepped, prices[0]))

    def _are_of_one_asset(self, prices: dict[int, np.ndarray]) -> bool:
        first, *others = prices.values()
        if shapes.are_gross_returns(first):  # those of any two assets stay as close
            return False
        return 1 <= len(others) <= 3 and all(shapes.are_one_days_prices(first, other) for other in others)

    def _name_bars(self, bars: shapes.Bars, prices: dict[int, np.ndarray]) -> None:
        used = [bars.high, bars.low, *bars.inside, bars.adjusted]
        rest = {place: values for place, values in prices.items() if place not in used}
        another = shapes.find_bars(rest)
        if bars.close is None or self._fields[bars.close].role or another is not None:
            if self._must_settle:
                subject = f"{self._listed([bars.high, bars.low])} look like the highs and lows of bars"
                fault = "and so do other columns" if another else "but the values do not show which column is the close"
                raise DataError(f"{subject}, {fault}. {_CHOOSE}")
            return
        roles = {role: place for role in FIELDS[:5] if (place := getattr(bars, role)) is not None}
        for role, place in roles.items():
            self._assign(place, role)
        meanings = ", ".join(f"{self._listed([place])} the {role}" for role, place in roles.items())
        self._notes.append(f"By their shape, the columns are bars: {meanings}. If not, say columns= (--columns).")


def _tracks(price: np.ndarray, other: np.ndarray) -> bool:
    """Whether another series stays as near a price as its own open, average or quote would."""
    gap = shapes.logs(price) - shapes.logs(other)
    return shapes.typical(gap) < 0.5 * shapes.typical(np.diff(shapes.logs(price))) or shapes.are_one_days_prices(
        price, other
    )


def _counts_beside(values: np.ndarray, close: np.ndarray) -> bool:
    """Whether a series is of whole numbers, and moves far more than a close does. Beside bars that is their volume."""
    move, usual = (shapes.typical(np.diff(shapes.logs(series))) for series in (values, close))
    return bool(np.all(shapes.seen(values) % 1 == 0)) and move > 3 * usual


def _is_split(factor: np.ndarray, price: np.ndarray) -> bool:
    """Whether a stepped series is 1 throughout, or steps just when the price jumps. A pegged currency does neither."""
    steps = np.abs(np.diff(shapes.logs(factor)))
    is_large = steps > 0.1
    jumps = np.abs(np.diff(shapes.logs(price)))
    return bool(np.all(shapes.seen(factor) == 1) or (is_large.any() and np.all(jumps[is_large] > steps[is_large] / 2)))
