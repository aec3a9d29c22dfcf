"""Jobs that must give the same numbers however they are spread. As a script it runs some in a new process.

No batch here divides among 2 or 4 devices.
"""

import argparse
import functools
import json
import os
import signal
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from lowering import communicates

import jaxvol as jv
from jaxvol.batching import compiling, placement


def panel(assets, length=500):
    """Real returns, a different stretch in each column, and one that begins late."""
    returns = jv.datasets.sp500().returns["sp500"].to_numpy()
    values = np.stack([returns[1500 + 400 * asset :][:length] for asset in range(assets)], axis=1)
    values[:40, 1:2] = np.nan
    return values


def fit(model, **options):
    result = jv.fit(model, panel(7), **options)
    return {"params": result.params, "loglik": result.loglik, "forecast": result.forecast(3)}


def sample(model, method, assets, **options):
    result = jv.sample(model, panel(assets), method=method, **{"chains": 5, "draws": 300, "seed": 4} | options)
    paths = {"paths": result.paths, "moments": result.log_variance()} if model == "sv" and method != "grid" else {}
    return result.draws | paths


def backtest(model, method, steps, **options):
    result = jv.backtest(model, panel(3, 500 + steps), window=500, steps=steps, method=method, horizon=2, **options)
    assert (result.forecasts["status"] == "ok").all()
    return {"forecasts": result.forecasts[["variance", "log_score", "ess"]], "params": result.params}


def pmmh(**options):
    return jv.sample("sv", panel(1, 100), method="pmmh", chains=5, draws=500, **options).draws


def learn(**options):
    result = jv.learn("sv", panel(3, 300), particles=2000, prior={"mu": jv.priors.Normal(0, 1)}, **options)
    return result.draws | {"evidence": result.log_evidence, "volatility": result.volatility()}


JOBS = {
    "garch-fit": functools.partial(fit, "garch"),
    "garch-posteriors": functools.partial(sample, "garch", "independence", 3),
    "garch-chains": functools.partial(sample, "garch", "random-walk", 1, warmup=300),
    "garch-backtest": functools.partial(backtest, "garch", "ml", 37),
    "garch-bayesian-backtest": functools.partial(backtest, "garch", "posterior", 3),
    "sv-fit": functools.partial(fit, "sv"),
    "sv-posterior": functools.partial(sample, "sv", "grid", 1, draws=700),
    "sv-posteriors": functools.partial(sample, "sv", "grid", 3),
    "sv-mixture": functools.partial(sample, "sv", "mixture", 1),
    "sv-nuts": functools.partial(sample, "sv", "nuts", 1, warmup=100),
    "sv-pmmh": pmmh,
    "sv-backtest": functools.partial(backtest, "sv", "auto", 37),
    "sv-learn": learn,
}


def run(names, **options):
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        found = {name: JOBS[name](**options) for name in names}
    return {f"{name}:{key}": np.asarray(value, float) for name, own in found.items() for key, value in own.items()}


def start(out, names, *words, **variables):
    """This file in a new process. Its peers are on this machine, so it needs no proxy."""
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, __file__, out, *names, *words]
    # It compiles as this process does, or their last digits would differ.
    environment |= {"JAX_PLATFORMS": "cpu", "SCENARIO_COMPILER_OPTIONS": json.dumps(compiling._CPU_OPTIONS)}
    return subprocess.Popen(list(map(str, command)), env=environment | variables)


def finish(*processes):
    try:
        return [process.wait(timeout=1500) for process in processes]
    finally:
        for process in processes:
            process.kill()


def _join(port, process):
    from jaxlib import _jax

    # Otherwise Gloo listens on whatever address the host's name has.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def _watch():
    """Count each device's items in every batch's first launch, and the programs that communicate, until asked."""
    from jaxvol.batching import chunks

    seen, measure, programs = np.zeros(jax.local_device_count(), int), chunks.footprint, {}

    def footprint(jitted, *arguments):
        seen[: len(arguments[1])] += arguments[1]
        if len(arguments[1]) == len(seen) and jitted not in programs:
            programs[jitted] = communicates(jitted.executable(*arguments).call)
        return measure(jitted, *arguments)

    chunks.footprint = footprint
    return lambda: {"items": seen.copy(), "communicating": np.array(list(programs.values()))}


def _die_within_save(number):
    """Be killed in the middle of a transaction, with its writes made and not committed."""
    from jaxvol.batching.checkpoint import Checkpoint

    connect, statements = Checkpoint._connect, []

    def trace(statement):
        statements.append(statement.split()[0])
        if statements.count("COMMIT") >= number and statements[-1] == "COMMIT":
            os.kill(os.getpid(), signal.SIGKILL)

    def traced(self):
        connect(self).set_trace_callback(trace)
        return connect(self)

    Checkpoint._connect = traced


def _disagree():
    """Processes that are given different data each get their own answer, and one's failure reaches the other."""
    from jaxvol.batching.hosts import exchange

    own = panel(7)[:, [jax.process_index(), 2]]
    found = {"apart": jv.fit("garch", own).params.to_numpy()}
    try:
        exchange(lambda: jv.SV(phi=2.0) if jax.process_index() else 1)
    except jv.ModelError as error:
        found["error"] = str(error)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("out")
    parser.add_argument("names", nargs="+", choices=JOBS)
    parser.add_argument("--join", nargs=2, type=int)
    parser.add_argument("--checkpoint")
    parser.add_argument("--die", type=int)
    parser.add_argument("--wide", action="store_true", help="treat the CPU as an accelerator")
    given = parser.parse_args()
    compiling._CPU_OPTIONS.update(json.loads(os.environ.get("SCENARIO_COMPILER_OPTIONS", "{}")))
    if given.wide:
        placement._is_accelerator = lambda platform: True
    if given.join:
        _join(*given.join)
    if given.die and jax.process_index() == 0:
        _die_within_save(given.die)
    watched, options = _watch(), {"checkpoint": given.checkpoint} if given.checkpoint else {}
    found = run(given.names, **options) | watched()
    if jax.local_device_count() > 1:
        total = jax.jit(jnp.sum, in_shardings=jax.NamedSharding(jax.make_mesh((4,), "x"), jax.P("x")))
        found["control"] = communicates(total.lower(np.ones(8)).compile())
    np.savez(given.out, **found | (_disagree() if given.join else {}))
