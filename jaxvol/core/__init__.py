"""Distributions, constraints, parameters and batching: what every other layer stands on."""
