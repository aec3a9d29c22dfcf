"""Estimating and sampling multivariate models."""
