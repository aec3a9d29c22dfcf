"""Reading lowered and compiled programs."""

import re

import jax

from jaxvol.core.loops import accelerator_forms
from jaxvol.core.workarounds.elementary import compensating_for

COLLECTIVES = "all-reduce|all-gather|all-to-all|collective-|reduce-scatter|send|recv"


def exported(function, *arguments):
    """The program for both kinds of accelerator, in the forms that they would take, with a TPU's own logarithms."""
    with accelerator_forms(True), compensating_for("tpu"):
        result = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    assert result.platforms == ("cuda", "tpu")
    return result.mlir_module()


def faults(text):
    """What a float32 program must not hold."""
    text = re.sub(r" loc\(.*|^#loc.*", "", text, flags=re.MULTILINE)
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    found = {
        "float64": re.search(r"[<x]f64>", text),
        "callback": re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", text),
        "default precision": any(product.count("HIGHEST") < 2 for product in products),
    }
    return {name for name, present in found.items() if present}


def inexact_on_a_tpu(text):
    """The operations in a program that a TPU may get wrong by thousands of ulp, and that we have our own form of.

    The one inside `erf_inv` is left out. It makes normal draws, which it moves by far less than Monte Carlo error.
    """
    in_draws = set(re.findall(r'^(#loc\d+) = loc\("[^"]*erf_inv"', text, flags=re.MULTILINE))
    found = re.findall(r"hlo\.(log|log_plus_one|exponential_minus_one|lgamma) (?:.*loc\((#loc\d+)\))?", text)
    operations = [operation for operation, location in found if location not in in_draws]
    return {*operations, *re.findall(r"call @(lgamma)\(", text)}  # JAX 0.12 writes that one out as a function


def communicates(compiled):
    return bool(re.search(rf" ({COLLECTIVES})[\w-]*\(", compiled.as_text()))
