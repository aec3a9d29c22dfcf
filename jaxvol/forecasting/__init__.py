"""Forecasts, rolling studies and scores, on plain arrays."""
