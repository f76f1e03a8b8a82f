"""What the Python scenarios share."""

import re
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
Json = dict[str, Any]


def arguments(usage: str | None, count: int) -> list[str]:
    """The first must be a loopback address."""
    if len(sys.argv) != count + 1 or not re.fullmatch(r"127(\.\d+){3}:\d+", sys.argv[1]):
        sys.exit(usage)
    return sys.argv[1:]


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise AssertionError(f"{what}: found {found!r}, expected {wanted!r}")


def expect_fields(found: Json, **wanted: object) -> None:
    expect(f"fields of {found}", {name: found.get(name) for name in wanted}, wanted)


def eventually(what: str, probe: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + 120
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)
    return found
