"""Time and size what is differentiated: a batch of SV gradients, a network's training, and a panel's shared fit.

Run it on an idle Linux machine. The first two are whole processes, with no compilation cache.
"""

import argparse
import os
from collections.abc import Iterator
from functools import partial

from timing import Row, print_rows, timed, whole_process

import jaxvol as jv

RETURNS = "import jaxvol as jv; y = jv.datasets.sp500().returns.iloc[-2500:]\n"
NETWORK = """
import equinox as eqx, jax, jax.numpy as jnp
from jaxvol.models import POSITIVE, AbstractRecursive, Interval, parameter

class NeuralNews(AbstractRecursive):
    net: eqx.nn.MLP
    omega: float = parameter(POSITIVE, default=0.03)
    beta: float = parameter(Interval(0.0, 1.0), default=0.87)
    mean = jv.ZeroMean()
    errors = jv.Normal()

    def init(self, shocks):
        return jnp.nanmean(shocks**2)

    def predict(self, state):
        return state

    def update(self, state, shock):
        return self.omega + 0.3 * self.net(shock / jnp.sqrt(state)) * shock**2 + self.beta * state

network = eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(0))
assert jv.fit(NeuralNews(network), y).converged
"""
GRADIENTS = """
import jax, numpy as np, jaxvol as jv
y = np.random.default_rng(0).standard_normal((1000, 1000)) * np.exp(np.sin(np.arange(1000) / 50) / 2)
gradients = jax.jit(jax.vmap(jax.grad(jv.{function}), (None, 0)))(jv.SV(phi=0.97, sigma=0.2), y)
assert np.isfinite(gradients.phi).all()
"""


def rows() -> Iterator[Row]:
    def sv_fit() -> tuple[float, str]:
        seconds, _ = whole_process(["-c", RETURNS + "jv.fit('sv', y)"])
        return seconds, f"{seconds:.1f} s"

    seconds, _ = whole_process(["-c", RETURNS + NETWORK])
    yield Row("A network of 97 weights, 2,500 returns", seconds, f"{seconds:.1f} s", None, "`sv` by ML", sv_fit)

    table = 1000 * 1000 * 128 * 4 / 1e9
    for function in ("loglik", "pure.loglik"):
        seconds, peak = whole_process(["-c", GRADIENTS.format(function=function)])
        yield Row(
            f"Gradients of `{function}`, SV, 1,000 by 1,000",
            peak,
            f"peak {peak:.2f} GB, {seconds:.0f} s",
            None,
            "one table of every node and day",
            lambda: (table, f"{table:.2f} GB, by arithmetic"),
        )

    def shared_fit(assets: int) -> tuple[float, str]:
        y = jv.simulate(jv.models.named("gjr-t"), 1000, paths=assets).returns
        seconds = timed(partial(jv.fit, "gjr-t", y, shared=["alpha", "gamma", "beta", "nu"]), 1)[2] / assets
        return seconds, f"{1000 * seconds:.1f} ms an asset"

    yield Row(
        "`gjr-t` shared by 1,000 assets, warm", *shared_fit(1000), None, "itself at 100", partial(shared_fit, 100)
    )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    os.environ["JAXVOL_CACHE_DIR"] = ""
    print_rows(rows())
