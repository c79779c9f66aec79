"""Lets pyOptSparse's NSGA2 run more than once in a process, as every study needs.

Its C wrapper takes no reference to a run's callback, yet releases one when it is given the next.
That frees memory twice, and Python crashes some time later.
"""

from functools import cache, partial
from importlib import import_module
from typing import Any


@cache  # which also keeps the lasting callback alive
def allow_repeated_runs() -> Any:
    """Give the wrapper a single callback for good, which passes each call on to the latest."""
    wrapper = import_module("pyoptsparse.pyNSGA2.pyNSGA2").nsga2
    latest: dict[str, Any] = {}
    wrapper.set_pyfunc(lasting := lambda *arguments: latest["callback"](*arguments))
    wrapper.set_pyfunc = partial(latest.__setitem__, "callback")
    return lasting
