"""Getting data in from files and tables, and results out to files."""

from jaxvol.io.market import MarketData
from jaxvol.io.reader import read

__all__ = ["MarketData", "read"]
