"""What the verbs do with a multivariate model."""
