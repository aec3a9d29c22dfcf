"""The pure functions for a multivariate model, which has been sized for its returns."""
