"""Threads that really run side by side, forks and memory maps. Each check is in `tests/processes.py`."""

import gc
import os
import sys

import jax
import numpy as np
import processes
import pytest

from jaxvol.batching import compiling, memory_maps
from jaxvol.batching.running import run_batch

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")


@pytest.mark.parametrize(
    "check",
    [
        "pools_run_side_by_side",
        "samplers_load_side_by_side",
        "verbs_run_side_by_side",
        pytest.param("latent_verbs_run_side_by_side", marks=pytest.mark.slow),
        pytest.param("merged_launches_finish", marks=pytest.mark.slow),
    ],
)
def test_concurrent_work_finishes_with_the_right_numbers(check):
    processes.run(check)


@pytest.mark.parametrize("job", ["garch_fits", "sv_fits", "sv_posteriors"])
def test_five_lengths_of_series_compile_at_most_twice_the_programs_of_one(job):
    processes.run(f"{job}_share_programs")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_a_verb_in_a_forked_child_names_spawn():
    processes.run("forks_are_refused_once_jax_has_started")


@on_linux
def test_a_process_that_is_short_of_maps_goes_on_compiling():
    if memory_maps.maps_allowed() > 2**17:
        pytest.skip("this system allows too many maps to use them up")
    processes.run("programs_are_freed_before_maps_run_out")


def _sorted_sines(item):
    return jax.numpy.sort(jax.numpy.sin(item))


def test_a_batchs_program_is_really_freed():
    def alive():
        executables = jax.devices()[0].client.live_executables()
        return sum(executable.hlo_modules()[0].name == "jit__sorted_sines" for executable in executables)

    run_batch(_sorted_sines, np.zeros((2, 3)), vectorize=True)
    assert alive() == 1
    compiling.forget_programs()
    gc.collect()
    assert alive() == 0


@pytest.mark.parametrize(
    ("ours", "jaxs", "others", "expected"),
    [(30, 20, 10, []), (60, 10, 10, ["ours"]), (10, 60, 10, ["ours", "jaxs"]), (1, 1, 78, ["ours", "jaxs"])],
)
def test_no_more_is_freed_than_is_needed_and_only_once(monkeypatch, ours, jaxs, others, expected):
    held = {"ours": ours, "jaxs": jaxs, "others": others}
    freed = []

    def release(name):
        held[name] = 0
        freed.append(name)

    monkeypatch.setattr(memory_maps, "_SECONDS_BETWEEN_COUNTS", 0)
    monkeypatch.setattr(memory_maps, "maps_allowed", lambda: 100)
    monkeypatch.setattr(memory_maps, "maps_in_use", lambda: sum(held.values()))
    watch = memory_maps.MapWatch([lambda: release("ours"), lambda: release("jaxs")])
    watch.make_room()
    watch.make_room()
    assert freed == expected
