"""Models that read a realized measure: each day's variance as intraday prices, or the day's range, show it."""
