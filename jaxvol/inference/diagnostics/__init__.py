"""Judging a sampler's draws: R-hat and effective sample sizes, and single-chain tests."""
