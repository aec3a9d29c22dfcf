"""Gibbs samplers for SV, composed from shared blocks. Each gives a blackjax `SamplingAlgorithm`."""
