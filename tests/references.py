"""Published and peer results that several test files use."""

from jaxvol import priors

# stochvol's posterior means and standard deviations, and its variance forecast for the next day.
SP500 = {
    "sv": ([-0.910, 0.9274, 0.3767], [0.147, 0.0174, 0.0441], 2.336),
    "sv-t": ([-0.874, 0.9373, 0.3438, 22.2], [0.158, 0.0167, 0.0457, 10.4], 2.401),
    "sv-leverage": ([-0.776, 0.9214, 0.3888, -0.726], [0.102, 0.0124, 0.0333, 0.047], 1.450),
}
# Kim, Shephard and Chib's, with a wide normal for their diffuse level.
POUND_PRIOR = {"mu": priors.Normal(0, 10), "phi": priors.Beta(20, 1.5), "sigma2": priors.InverseGamma(2.5, 0.025)}
# Lopes and Polson's simulated example, and its prior.
CHAPTER_TRUTH = {"mu": -0.645, "phi": 0.99, "sigma": 0.15}
CHAPTER_START = (-0.8, 100.0)
CHAPTER_PRIOR = {"state": priors.NormalInverseGamma([-0.013, 0.962], [[100, 0], [0, 100]], 5, 0.1078)}
