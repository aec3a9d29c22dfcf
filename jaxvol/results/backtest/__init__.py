"""The result of `backtest`: its forecasts, their scores and tests, and the entering of other forecasts."""
