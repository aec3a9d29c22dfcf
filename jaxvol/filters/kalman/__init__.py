"""Linear Gaussian systems: filters, smoothers, path sampling, and SV's quasi-likelihood."""
