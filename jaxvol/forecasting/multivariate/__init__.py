"""Covariance paths, forecasts and rolling studies of multivariate models."""
