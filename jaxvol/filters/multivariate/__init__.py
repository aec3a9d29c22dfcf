"""Likelihoods of multivariate models with a hidden state."""
