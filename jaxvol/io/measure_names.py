"""The headings under which tables and files hold realized measures."""

import re
from collections.abc import Iterable
from typing import Any

from jaxvol.core.choices import REALIZED
from jaxvol.io.vocabulary import key

VOLATILITY = "volatility"
# The measures that some models read beside the realized variance.
FURTHER = ("rq", "rv_down", "rv_up")
_MINUTES = r"(?P<minutes>\d{1,3})?(min|m)?(ss)?"
# What a heading holds, the best first.
_HEADINGS = [
    (REALIZED, r"rv|rvar|reali[sz]ed|reali[sz]edvar(iance)?"),
    (REALIZED, r"(rk|kernel|reali[sz]edkernel)(parzen|th2|twoscale)?"),
    (VOLATILITY, r"rvol|reali[sz]edvol(atility)?"),
    (REALIZED, r"bpv|bv|bipower(variation)?|medrv|minrv"),
    ("rq", r"rq|(reali[sz]ed)?quarticity"),
    ("rv_down", r"rv(down|n|neg|minus)|rsv|rs(neg|minus)"),
    ("rv_up", r"rv(up|p|pos|plus)|rs(pos|plus)"),
]
_PATTERNS = [(kind, re.compile(f"({words}){_MINUTES}")) for kind, words in _HEADINGS]


def measure_role(heading: Any) -> tuple[str, int] | None:
    """Which measure a heading names, if any, and its rank. Five-minute returns come before those of other lengths."""
    word = key(str(heading))
    for rank, (kind, pattern) in enumerate(_PATTERNS):
        if found := pattern.fullmatch(word):
            return kind, 2 * rank + (found["minutes"] not in (None, "5"))
    return None


def best_headings(headings: Iterable[Any]) -> dict[str, Any]:
    """The best heading for each measure. It is empty without a realized variance or volatility, and has only one."""
    roles = [(role, heading) for heading in headings if (role := measure_role(heading))]
    best: dict[str, Any] = {}
    for (kind, _), heading in sorted(roles, key=lambda pair: pair[0][1]):
        if kind in FURTHER or not best.keys() & {REALIZED, VOLATILITY}:
            best.setdefault(kind, heading)
    return best if best.keys() & {REALIZED, VOLATILITY} else {}
