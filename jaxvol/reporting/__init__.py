"""One self-contained HTML page that says which model forecasts best, and what it forecasts."""

from jaxvol.reporting.writing import report

__all__ = ["report"]
