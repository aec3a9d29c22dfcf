"""Probability distributions: of a model's errors, of its latent state, and of one day's vector of shocks."""
