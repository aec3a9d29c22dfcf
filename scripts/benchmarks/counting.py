"""Counting the arithmetic and the bytes behind a backtest, for the capacity plan."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend import core

import jaxvol as jv
from jaxvol.batching import chunks
from jaxvol.batching.compiling import signature

_PLAIN = {"add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "integer_pow", "square", "select_n"}
_COSTLY = {"exp", "log", "log1p", "expm1", "pow", "sqrt", "rsqrt", "logistic", "tanh", "erf", "erfc"}
_EVALUATIONS = Counter()


def operations(jaxpr: Any) -> Counter:
    """Floating-point operations, special functions, and the bytes that scans store. A `while` body counts once."""
    total: Counter = Counter()
    for equation in jaxpr.eqns:
        name, outputs = equation.primitive.name, [one.aval for one in equation.outvars]
        if name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            total["flops"] += 2 * outputs[0].size * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif name in _PLAIN or name in _COSTLY:
            total["flops" if name in _PLAIN else "functions"] += outputs[0].size
        elif name.startswith(("reduce_", "cum")):
            total["flops"] += equation.invars[0].aval.size
        elif name == "scan":
            total["stored bytes"] += sum(one.size * one.dtype.itemsize for one in outputs)
        for inner in core.jaxprs_in_params(equation.params):
            total += Counter(
                {key: value * equation.params.get("length", 1) for key, value in operations(inner).items()}
            )
    return total


@contextlib.contextmanager
def launches() -> Iterator[Counter]:
    """The totals of every batch that is launched inside the block, padding included."""
    calls, costs, measure = [], {}, chunks.footprint
    total: Counter = Counter()

    def watched(jitted: Any, *arguments: Any) -> int:
        key = jitted, signature(arguments)
        if key not in costs:
            traced = jitted.jitted.trace(*arguments)
            moved = jax.tree.leaves((arguments, traced.out_info))
            costs[key] = operations(traced.jaxpr.jaxpr)
            costs[key]["moved bytes"] = sum(math.prod(np.shape(one)) * 8 for one in moved)
        return measure(jitted, *arguments)

    def counted(function: Any, vectorize: bool, devices: Any, effort: Any) -> Any:
        jitted = build(function, vectorize, devices, effort)

        def call(*arguments: Any) -> Any:
            calls.append((jitted, signature(arguments)))
            return jitted(*arguments)

        call.jitted = jitted
        return call

    build = chunks.program
    with mock.patch.multiple(chunks, program=counted, footprint=lambda call, *rest: watched(call.jitted, *rest)):
        yield total
    for key in calls:
        total += costs[key] + Counter(launches=1)


def _counted(terms: Any) -> Any:
    def wrapped(self: Any, model: Any, y: Any) -> Any:
        jax.debug.callback(lambda _: _EVALUATIONS.update(["all"]), model.omega)
        return terms(self, model, y)

    return wrapped


def garch_counts(returns: Any, window: int, steps: int) -> Counter:
    """A search's length is not in its program, so its evaluations are counted as they run."""
    _EVALUATIONS.clear()
    recursion = jv.filters.Recursion
    with launches() as total, mock.patch.object(recursion, "terms", _counted(recursion.terms)):
        jv.backtest("garch-t", returns, window=window, steps=steps, devices=1)
    with jax.enable_x64(True):
        gradient = jax.value_and_grad(jv.filters.Recursion().loglik)
        each = operations(jax.make_jaxpr(gradient)(jv.models.named("garch-t"), np.ones(window)).jaxpr)
    searched = {key: value * _EVALUATIONS["all"] for key, value in each.items()}
    return Counter({**total, **searched, "gradients": _EVALUATIONS["all"]})


def sv_counts(returns: Any, window: int, steps: int) -> Counter:
    with launches() as total:
        jv.backtest("sv", returns, window=window, steps=steps, devices=1)
    return total
