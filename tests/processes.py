"""Checks that need a process of their own: one that has every core, that forks, or that is short of memory maps.

`run(name)` runs one of them in a new process. If it hangs, that process prints every thread's stack and fails.
"""

import contextlib
import faulthandler
import mmap
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from halted import correlated, returns

import jaxvol as jv
from jaxvol.batching import chunks, compiling, memory_maps, placement, running
from jaxvol.batching.job import job
from jaxvol.core import matrices
from jaxvol.inference.mcmc import adaptation

TIME_OUT = 400
THREADS = 4


def run(name):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, __file__, name]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=TIME_OUT + 60)
    assert ended.returncode == 0, ended.stderr[-8000:]


def use_threads(count):
    chunks.cores = running.cores = lambda: count


def in_a_job(**options):
    return job(placement.resolve_placement(**options), np.dtype(float), dict)


def solve(matrix):
    """Two factorisations that XLA is free to run at once, as batched LAPACK calls can deadlock."""
    return matrices.cholesky(matrix) + matrices.cholesky(2 * matrix)


def pools_run_side_by_side():
    """A barrier lets nothing through until every thread is at it, so work that ran in turn would break it."""
    use_threads(THREADS)
    barrier = threading.Barrier(THREADS, timeout=TIME_OUT / 4)
    scales = np.arange(1.0, 1 + 64 * THREADS)
    items = scales[:, None, None] * np.eye(24)
    expected = (1 + 2**0.5) * np.sqrt(items)

    def factor():
        np.testing.assert_allclose(running.run_batch(solve, items, vectorize=True, chunk=64), expected)

    def task(number, advance):
        barrier.wait()
        factor()
        return number

    for memory in (None, 1_000_000):
        with in_a_job(memory=memory):
            assert running.run_tasks(task, [1] * 3 * THREADS, lambda _: None) == list(range(3 * THREADS))

    holding = chunks._GATE.holding

    @contextlib.contextmanager
    def meeting(size, budget):
        with holding(size, budget):
            barrier.wait()
            yield

    chunks._GATE.holding = meeting
    with in_a_job():
        factor()
    chunks._GATE.holding = holding

    # Programs may be freed while other threads run them.
    def freeing(number, advance):
        barrier.wait()
        if number % THREADS == 0:
            compiling.forget_programs()
            jax.clear_caches()
        factor()
        return number

    with in_a_job():
        running.run_tasks(freeing, [1] * 2 * THREADS, lambda _: None)


def _agree_when_called_at_once(calls):
    use_threads(THREADS)
    with ThreadPoolExecutor(2 * len(calls)) as threads:
        together = list(threads.map(lambda call: call(), 2 * calls))
    use_threads(1)
    alone = [call() for call in calls]
    for found, expected in zip(together, 2 * alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def _study(model, assets, steps, **options):
    with tempfile.TemporaryDirectory() as folder:
        study = jv.backtest(model, returns(assets, 100 + steps), window=100, steps=steps, checkpoint=folder, **options)
    return study.forecasts["variance"]


def verbs_run_side_by_side():
    """Each call has threads of its own too, and they all compile at once."""
    _agree_when_called_at_once(
        [
            lambda: jv.fit("garch", returns(5, 100)).params,
            lambda: jv.fit("garch", returns(5, 100), dtype="float32").params,
            lambda: _study("garch", 5, 2, method="posterior"),
            lambda: jv.filter("dcc", correlated(100)).loglik,
        ]
    )


def latent_verbs_run_side_by_side():
    _agree_when_called_at_once(
        [
            lambda: _study("sv", 5, 8),
            lambda: jv.sample("sv", returns(3, 100), method="mixture", draws=50, warmup=50).draws["phi"],
            lambda: jv.sample("factor-sv", correlated(30), draws=8, warmup=20).draws["factor_phi"],
            lambda: jv.sample("wishart-sv", correlated(30), draws=8, warmup=20).draws["d"],
        ]
    )


def samplers_load_side_by_side():
    """blackjax is imported on first use, which may come on several threads at once."""
    assert "blackjax" not in sys.modules
    calls = [
        lambda: adaptation.schedule(100, 200),
        lambda: jv.inference.diagnose(np.random.default_rng(0).normal(size=(2, 50))),
        lambda: jv.inference.Mixture().algorithm(jv.SV(), np.ones(50)),
        lambda: adaptation._adapters(np.ones(2), 0.8),
    ]
    with ThreadPoolExecutor(len(calls)) as threads:
        list(threads.map(lambda call: call(), calls))


def merged_launches_finish():
    """On an accelerator each task waits for the others, and they end at different times."""
    placement._is_accelerator = lambda platform: True
    _agree_when_called_at_once([lambda: _study("garch", 5, 2, method="posterior")])


def _in_a_child(call):
    """What a forked child gives for `call()`, or the error that it raises."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def answer():
        faulthandler.register(signal.SIGUSR1)
        try:
            sender.send(call())
        except Exception as error:
            sender.send(error)

    child = context.Process(target=answer)
    child.start()
    try:
        if not receiver.poll(TIME_OUT / 4):
            os.kill(child.pid, signal.SIGUSR1)
            child.join(1)
            raise AssertionError(f"The child hangs. Its exit code is {child.exitcode}.")
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def forks_are_refused_once_jax_has_started():
    warnings.filterwarnings("ignore", message=".*fork")
    y = np.random.default_rng(0).normal(size=(100, 3))
    early = _in_a_child(lambda: jv.filter("garch", y[:, 0]).loglik)
    result = jv.filter("garch", y[:, 0])
    assert early == result.loglik
    calls = [
        lambda: result.forecast(3),
        lambda: result.residuals("normal"),
        lambda: jv.prior_predictive("sv", 10),
        lambda: jv.learn("sv", y),
        lambda: jv.simulate("garch", 10),
        lambda: jv.simulate(jv.DCC(assets=3), 10),
        lambda: jv.sample("factor-sv", y),
        lambda: jv.sample("sv", y),
        lambda: jv.sample("aparch", y),
    ]
    for model in ("garch", "gjr-t", "aparch", "figarch", "sv", "sv-switching", "dcc", "bekk", "correlated-sv"):
        for verb in (jv.fit, jv.filter, jv.loglik):
            calls.append(lambda verb=verb, model=model: verb(model, y))
        calls.append(lambda model=model: jv.backtest(model, y, window=90))
    for call in calls:
        error = _in_a_child(call)
        assert isinstance(error, jv.ModelError) and "'spawn'" in str(error), error
    with tempfile.TemporaryDirectory() as folder:
        jv.filter("aparch", y[:, 0]).save(Path(folder, "saved"))
        assert _in_a_child(lambda: jv.load(Path(folder, "saved")).model.params) == jv.APARCH().params


def _waves(item):
    for number in range(3):
        item = jnp.sort(jnp.sin(item + number))
    return item


def programs_are_freed_before_maps_run_out():
    """Something else takes nearly all the maps. The programs that follow would need three times what is left."""

    def compile_one(length):
        with in_a_job():
            found = running.run_batch(_waves, np.zeros((1, length)), vectorize=True)
        assert found.shape == (1, length)

    memory_maps._SECONDS_BETWEEN_COUNTS = 0
    compile_one(2)
    before = memory_maps.maps_in_use()
    compile_one(3)
    each = memory_maps.maps_in_use() - before
    assert each > 0
    room = 16 * each
    ballast = [mmap.mmap(-1, 1) for _ in range(memory_maps.maps_allowed() - memory_maps.maps_in_use() - room)]
    for length in range(4, 4 + 3 * 16):
        compile_one(length)
    assert ballast


def _programs_by_length(answer):
    """How many programs XLA has compiled, JAX's own small ones included, after each length of series."""
    os.environ["JAXVOL_CACHE_DIR"] = ""
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    counts = []
    for length, horizon in (300, 10), (700, 1), (1500, 22), (2600, 5), (5000, 250):
        result = answer(jv.datasets.sp500().returns.iloc[-length:])
        result.summary()
        result.forecast(horizon)
        counts.append(sum("backend_compile" in event for event in events))
    print(counts)
    assert 0 < counts[-1] <= 2 * counts[0], counts


def garch_fits_share_programs():
    _programs_by_length(lambda y: jv.fit("garch-t", y))


def sv_fits_share_programs():
    _programs_by_length(lambda y: jv.fit("sv", y))


def sv_posteriors_share_programs():
    _programs_by_length(lambda y: jv.sample("sv", y, draws=100))


if __name__ == "__main__":
    # Test workers are pinned to one core, and this process inherits that. XLA sizes its pools when it first runs.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, range(os.cpu_count()))
    faulthandler.dump_traceback_later(TIME_OUT, exit=True)
    warnings.simplefilter("ignore", jv.ConvergenceWarning)  # the jobs are tiny on purpose
    globals()[sys.argv[1]]()
