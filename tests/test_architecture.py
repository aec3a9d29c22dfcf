"""Three rules of the package's structure, checked on its source. import-linter checks the layers."""

import ast
import graphlib
import importlib
import inspect
from pathlib import Path

import pytest

import jaxvol as jv
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.protocols import AbstractModel

PACKAGE = Path(jv.__file__).parent
# These are written for particular models.
MAY_KNOW_MODELS = ("jaxvol.models", "jaxvol.inference.gibbs")
# A multivariate model has one particle filter, and reads only its settings from a `Bootstrap`.
MAY_KNOW_FILTERS = ("jaxvol.filters", "jaxvol.pure.multivariate")


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


@pytest.fixture(scope="module")
def sources():
    return {module_name(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


@pytest.fixture(scope="module")
def model_classes():
    exported = [getattr(jv.models, name) for name in jv.models.__all__]
    models = [
        kind for kind in exported if inspect.isclass(kind) and issubclass(kind, AbstractModel | AbstractMultivariate)
    ]
    return {kind.__name__ for kind in models if not kind.__name__.startswith("Abstract")}


def classes_tested_for(tree):
    """The names in the second argument of `isinstance` or `issubclass`, in a comparison, or in a class pattern."""
    tested = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("isinstance", "issubclass"):
            tested.append(node.args[1])
        elif isinstance(node, ast.Compare):
            tested += [node.left, *node.comparators]
        elif isinstance(node, ast.MatchClass):
            tested.append(node.cls)
        elif isinstance(node, ast.Dict):
            tested += filter(None, node.keys)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            tested += [side for side in (node.left, node.right) if isinstance(side, ast.Name | ast.Attribute)]
    return {getattr(part, "id", None) or getattr(part, "attr", None) for node in tested for part in ast.walk(node)}


@pytest.mark.parametrize(
    "code",
    [
        "isinstance(m, SV)",
        "isinstance(m, A | models.SV)",
        "type(m) is SV",
        "{SV: 1}[type(m)]",
        "match m:\n case SV(): 1",
    ],
)
def test_the_search_for_class_tests_finds_each_form(code):
    assert "SV" in classes_tested_for(ast.parse(code))


def test_generic_code_asks_a_model_for_abilities_and_never_for_its_class(sources, model_classes):
    assert {"SV", "GARCH", "DCC"} <= model_classes
    generic = {name: tree for name, tree in sources.items() if not name.startswith(MAY_KNOW_MODELS)}
    tested = {name: classes_tested_for(tree) & model_classes for name, tree in generic.items()}
    assert not {name: classes for name, classes in tested.items() if classes}


def test_generic_code_asks_a_filter_for_abilities_too(sources):
    exported = [getattr(jv.filters, name) for name in jv.filters.__all__]
    filters = [kind for kind in exported if inspect.isclass(kind) and issubclass(kind, AbstractFilter)]
    concrete = {kind.__name__ for kind in filters if not kind.__name__.startswith("Abstract")}
    assert {"Grid", "Kalman", "Twisted"} <= concrete
    generic = {name: tree for name, tree in sources.items() if not name.startswith(MAY_KNOW_FILTERS)}
    tested = {name: classes_tested_for(tree) & concrete for name, tree in generic.items()}
    assert not {name: classes for name, classes in tested.items() if classes}


def plain_logarithms(tree):
    """The uses of JAX's own forms of the functions that `core/workarounds/elementary.py` replaces."""
    replaced = {"log", "log1p", "expm1", "logaddexp", "logsumexp", "gammaln", "lgamma"}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr in replaced:
            if ast.unparse(node).startswith(("jnp.", "jax.")):
                yield ast.unparse(node)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").partition(".")[0] == "jax":
            yield from (alias.name for alias in node.names if alias.name in replaced)


def test_logarithms_are_the_ones_that_are_accurate_on_a_tpu(sources):
    using = {name for name, tree in sources.items() if list(plain_logarithms(tree))}
    assert using == {"jaxvol.core.workarounds.elementary", "jaxvol.doctor.functions"}


def imported_modules(tree, sources):
    """Wherever the import stands: under `TYPE_CHECKING` or in a function too. A package's export counts as its home."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in sources)
        elif isinstance(node, ast.ImportFrom) and node.module in sources:
            for alias in node.names:
                yield home_of(node.module, alias.name, sources)


def home_of(module, name, sources):
    if f"{module}.{name}" in sources:
        return f"{module}.{name}"
    if is_package(module):
        for node in ast.walk(sources[module]):
            if isinstance(node, ast.ImportFrom) and name in [alias.name for alias in node.names]:
                return home_of(node.module, name, sources)
    return module


def is_package(module):
    return importlib.util.find_spec(module).submodule_search_locations is not None


def test_the_only_import_circle_is_the_plot_shortcut(sources):
    imports = {name: set(imported_modules(tree, sources)) - {name} for name, tree in sources.items()}
    for name in imports:
        if name.startswith("jaxvol.results"):
            imports[name] = {module for module in imports[name] if not module.startswith("jaxvol.plots")}
    assert "jaxvol.filters.grid.filter" in imports["jaxvol.verbs.fitting"]
    graphlib.TopologicalSorter(imports).prepare()
