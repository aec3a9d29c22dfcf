"""The GARCH family: models whose variance is a function of past returns."""
