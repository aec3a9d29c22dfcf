"""The words that options take, in a module that the command line can read without importing anything."""

ZERO_POLICIES = ("auto", "keep", "missing")
# The name of the measure that is a day's realized variance, in the returns' squared units.
REALIZED = "realized"
RANGE_NAMES = ("parkinson", "garman-klass", "rogers-satchell")
PROXIES = ("squared", *RANGE_NAMES, REALIZED)
TAILS = ("model", "fhs", "evt", "historical")
STARTUPS = ("sample", "first", "backcast")
FIT_METHODS = ("ml", "qml", "laplace", "gmm", "composite", "flexible")
SAMPLING_METHODS = (
    "grid",
    "mixture",
    "independence",
    "pmmh",
    "nuts",
    "hmc",
    "block",
    "single-move",
    "jpr",
    "random-walk",
    "normal-ffbs",
)


def is_named(option: object, name: str) -> bool:
    """Whether an option is this name. It may instead be an array or a module, which `==` cannot compare with text."""
    return isinstance(option, str) and option == name
