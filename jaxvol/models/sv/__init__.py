"""Stochastic volatility and its extensions: models whose log variance is a latent process."""
