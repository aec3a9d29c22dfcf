"""Every public name explains its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxvol as jv

PACKAGES = (jv, jv.models, jv.priors, jv.filters, jv.inference, jv.stats, jv.plots, jv.pure)
EXPORTS = [getattr(package, name) for package in PACKAGES for name in package.__all__] + [jv.datasets.sp500]
PUBLIC = list(dict.fromkeys(one for one in EXPORTS if inspect.isclass(one) or inspect.isfunction(one)))
# Only a verb makes these, or they have no constructor of their own.
NOT_CONSTRUCTED = re.compile(
    r"Abstract.*|.*(Error|Warning|Fit|Filtered|Posterior|Learned|Combined|Comparison|Backtest)"
)
# An example that calls one of these compiles programs.
SLOW_CALLS = re.compile(
    r"jv\.(fit|sample|filter|loglik|learn|backtest|simulate|prior_predictive|report)\(|jnp\.|jax\.|Target"
)


def full_name(thing):
    return f"{thing.__module__}.{thing.__name__}"


def documented_arguments(docstring):
    """The names that stand alone at the margin, under the heading Parameters or Attributes."""
    section = re.search(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n\w+\n-+\n|\Z)", docstring, re.DOTALL | re.MULTILINE
    )
    headings = re.findall(r"(?m)^\w[\w, ]*$", section[1]) if section else []
    return [name for heading in headings for name in heading.split(", ")]


@pytest.mark.parametrize("thing", PUBLIC, ids=full_name)
def test_a_public_name_has_its_sections(thing):
    docstring = inspect.cleandoc(thing.__doc__)
    assert "\nExamples\n--------\n>>> " in docstring
    assert inspect.isclass(thing) or "\nReturns\n-------\n" in docstring
    if not NOT_CONSTRUCTED.fullmatch(thing.__name__):
        assert documented_arguments(docstring) == list(inspect.signature(thing).parameters)


RESULTS = [one for one in PUBLIC if inspect.isclass(one) and hasattr(one, "save")]
RESULT_METHODS = {
    f"{result.__name__}.{name}": method
    for result in RESULTS
    for name, method in inspect.getmembers(result, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("jaxvol")
}


@pytest.mark.parametrize("name", RESULT_METHODS)
def test_a_results_method_has_its_sections(name):
    method = RESULT_METHODS[name]
    docstring = inspect.cleandoc(method.__doc__)
    signature = inspect.signature(method)
    assert documented_arguments(docstring) == list(signature.parameters)[1:]
    assert signature.return_annotation is None or "\nReturns\n-------\n" in docstring


def with_mark(thing):
    examples = thing.__doc__.partition("Examples")[2]
    return pytest.param(thing, marks=[pytest.mark.slow] if SLOW_CALLS.search(examples) else [], id=full_name(thing))


@pytest.mark.parametrize("thing", [with_mark(thing) for thing in PUBLIC])
def test_a_public_names_example_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jv": jv, "np": np, "jax": jax, "jnp": jnp, "blackjax": blackjax}
    examples = doctest.DocTestParser().get_doctest(inspect.cleandoc(thing.__doc__), names, full_name(thing), None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    plt.close("all")
    assert attempted and not failed
