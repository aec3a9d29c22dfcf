"""A file of portfolios."""

import os

import numpy as np
import pandas as pd

from jaxvol.core.errors import DataError
from jaxvol.io.date_columns import DateOptions
from jaxvol.io.reader import read
from jaxvol.io.sheet import Sheet
from jaxvol.io.source import load_table


def read_holdings(path: str | os.PathLike[str]) -> pd.Series | pd.DataFrame:
    """A row an asset, with its name first and then a column a portfolio. Or a row a date, and a column an asset."""
    notes: list[str] = []
    cells = Sheet(load_table(path, None, None, notes), DateOptions(), None, notes)
    if cells.timings:
        return read(path, kind="values").returns
    names, *amounts = cells.columns
    if not amounts:
        raise DataError(f"{str(path)!r} needs a column of assets, and then one of amounts for each portfolio.")
    assets = [name.strip() for name in cells.text(names, slice(None))]
    for column in amounts:
        unread = np.isnan(cells.numbers(column)) & (np.char.strip(np.array(cells.text(column, slice(None)), str)) != "")
        if unread.any():
            raise DataError(f"{str(path)!r} has no number for {assets[unread.argmax()]!r} under {column.field!r}.")
    table = pd.DataFrame({column.field: cells.numbers(column) for column in amounts}, assets).fillna(0)
    return table.iloc[:, 0] if len(amounts) == 1 else table.T
