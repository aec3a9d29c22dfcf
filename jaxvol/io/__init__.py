"""Getting data in from files and tables, and results out to files."""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.io.intraday import realized_measures
    from jaxvol.io.market import MarketData
    from jaxvol.io.reader import read

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["MarketData", "read", "realized_measures"]
