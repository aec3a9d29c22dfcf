import math
import pickle
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.batching import merging
from jaxvol.batching.job import job
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.programs import Gate
from jaxvol.batching.running import run_batch, run_tasks
from jaxvol.core.arrays import StaticSize
from jaxvol.core.padding import bucket
from jaxvol.core.precision import precision, resolve_dtype

TRACES = []


def _affine(item, slope):
    TRACES.append(None)
    return {"value": slope * item["x"].sum()}


@pytest.mark.parametrize("vectorize", [False, True])
def test_any_batch_size_shares_one_program_and_keeps_float64(vectorize):
    TRACES.clear()
    for count in (2, 8, 21):
        x = 1 + 1e-12 * np.arange(3 * count).reshape(count, 3)
        with precision("float64"):
            result = run_batch(_affine, {"x": x}, 2.0, vectorize=vectorize, chunk=8)
        np.testing.assert_allclose(result["value"], 2 * x.sum(axis=1), rtol=1e-15)
    assert len(TRACES) == 1


def _repeated(item, size):
    return jnp.full(size.value, item)


@pytest.mark.parametrize("merged", [False, True])
def test_a_static_size_sets_a_shape_and_keys_its_program(merged):
    items = np.arange(3, dtype=np.float32)
    for size in (2, np.int64(5), 2):
        if merged:
            found = merging.Merger(1, 2).run(_repeated, items, (StaticSize(size),), 2)
        else:
            found = run_batch(_repeated, items, StaticSize(size), vectorize=True)
        np.testing.assert_array_equal(found, np.repeat(items[:, None], size, axis=1))


def test_buckets_are_few_and_tight():
    lengths = np.arange(512, 20_000)
    padded = np.array([bucket(int(length)) for length in lengths])
    assert np.all((padded >= lengths) & (padded <= 1.25 * lengths))
    assert len(set(padded)) < 25


def test_importing_leaves_jax_alone_and_loads_no_tables():
    code = "import sys, jax, jaxvol; print(jax.config.jax_enable_x64, {'pandas', 'optax'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False set()"


def _tall(item, steps):
    """Its working memory is about 8 bytes for each of the steps squared."""
    return jnp.sort(jnp.sin(item + steps[:, None] * steps).ravel())[-2]


def test_chunks_shrink_to_the_compilers_count_of_their_memory(monkeypatch):
    held, holding = [], Gate.holding

    def watched(self, size, budget):
        held.append(size)
        return holding(self, size, budget)

    monkeypatch.setattr(Gate, "holding", watched)
    items, steps, results = np.linspace(0, 1, 50), np.arange(100.0), []
    for memory, fits in ((None, False), ("500kB", True)):
        held.clear()
        with job(resolve_placement(1, memory), np.dtype("float64"), dict):
            results.append(run_batch(_tall, items, steps, vectorize=True, chunk=32))
        assert (max(held) <= 500_000) == fits
    np.testing.assert_array_equal(*results)


def test_the_gate_keeps_calls_within_the_budget():
    gate, entered = Gate(), threading.Event()

    def second():
        with gate.holding(6, 10):
            entered.set()

    with gate.holding(6, 10), gate.holding(4, 10):
        threading.Thread(target=second, daemon=True).start()
        assert not entered.wait(0.1)
    assert entered.wait(60)


@pytest.mark.parametrize(
    ("given", "expected"), [("2GB", 2 * 10**9), ("1.5 MiB", 1_572_864), ("512m", 512 * 10**6), (4e9, 4 * 10**9)]
)
def test_memory_is_read_as_people_write_it(given, expected):
    assert resolve_placement(memory=given).budget == expected


@pytest.mark.parametrize(
    "option",
    [{"memory": value} for value in ("lots", "2 GB please", 4, -1e9, True, float("nan"))]
    + [{"devices": value} for value in (0, 10**6, 1.5, True, "", "abacus", [], ["cpu"])],
    ids=str,
)
def test_impossible_hardware_is_refused(option, y):
    with pytest.raises(jv.ModelError, match=r"memory|device"):
        jv.fit("garch", y, **option)


def test_a_tpu_defaults_to_float32_and_results_can_be_pickled(y):
    assert [resolve_dtype(None, name).name for name in ("tpu", "gpu", "cpu")] == ["float32", "float64", "float64"]
    fit = jv.fit("garch", y, devices=jax.devices()[0], memory="1GB")
    assert pickle.loads(pickle.dumps(fit)).forecast(2).equals(fit.forecast(2))


def _count_up(item, slope, steps):
    return jax.lax.fori_loop(0, steps, lambda _, total: total + slope * item, 0.0)


def test_an_accelerator_merges_the_batches_of_its_tasks(as_accelerator, monkeypatch):
    launches, run = [], merging.run_chunks
    monkeypatch.setattr(merging, "run_chunks", lambda *a, **k: launches.append(None) or run(*a, **k))

    def work(number, advance):
        values = np.arange(3.0 + number)
        for steps in range(1, 2 + number % 3):
            values = run_batch(_count_up, values, 1.0 + number, np.int32(steps), vectorize=False, chunk=2)
        return values

    as_accelerator()
    with job(resolve_placement(1), np.dtype("float64"), dict):
        found = run_tasks(work, [1] * 40, lambda amount: None)
    for number, values in enumerate(found):
        calls = 1 + number % 3
        np.testing.assert_allclose(values, np.arange(3 + number) * (1 + number) ** calls * math.factorial(calls))
    assert 3 <= len(launches) <= 9  # of 79 calls


def test_a_full_launch_runs_while_other_tasks_are_still_busy_on_the_host(as_accelerator):
    launched = threading.Event()

    def work(number, advance):
        overlapped = number < 32 or launched.wait(timeout=30)
        run_batch(_count_up, np.ones(2), 1.0, np.int32(1), vectorize=False, chunk=2)
        launched.set()
        return overlapped

    as_accelerator()
    with job(resolve_placement(1), np.dtype("float64"), dict):
        assert all(run_tasks(work, [1] * 64, lambda amount: None))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("in_batch", [False, True])
def test_a_failing_task_stops_the_others(as_accelerator, wide, in_batch):
    begun = []

    def work(number, advance):
        begun.append(number)
        if number == 1 and not in_batch:
            raise TypeError("no good")
        for _ in range(20):
            run_batch(_affine, {"x": np.ones((2, 3))}, "no good" if number == 1 else 2.0, vectorize=True)
        return number

    if wide:
        as_accelerator()
    with job(resolve_placement(1), np.dtype("float64"), dict), pytest.raises(TypeError):
        run_tasks(work, [1] * 5000, lambda amount: None)
    assert len(begun) < 5000
