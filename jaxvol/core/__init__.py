"""Distributions, constraints, parameters and precision: what every other layer stands on."""
