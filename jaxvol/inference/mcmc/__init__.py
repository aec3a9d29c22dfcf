"""Markov chain samplers: their protocol, the runner, and the samplers that need only a log density."""
