"""Particle filters and the smoother, for any latent model."""
