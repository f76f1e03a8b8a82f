#!/usr/bin/env python3
"""Makes daily/2026-01-01: a day's made-up temperatures, by the hour, in $WEEKLY_DATA (default: ./data)."""

import json
import os
import random
import sys
from datetime import date
from pathlib import Path


def config(ref: str) -> dict[str, object]:
    try:
        day = date.fromisoformat(ref.removeprefix("daily/"))
    except ValueError as error:
        sys.exit(f"{ref} is not a day such as daily/2026-01-01: {error}")
    return {"outputs": [f"daily/{day}"], "args": [str(day)]}


def make(day: str) -> None:
    weather = random.Random(day)
    readings = [round(weather.gauss(10, 4), 1) for _ in range(24)]

    path = Path(os.environ.get("WEEKLY_DATA", "data"), "daily", f"{day}.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    # The week may be reading the earlier file, which must also outlive a failed run.
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(readings) + "\n")
    draft.replace(path)


if __name__ == "__main__":
    if sys.argv[1:2] == ["config"]:
        print(json.dumps({"configs": [config(ref) for ref in sys.argv[2:]]}))
    elif sys.argv[1:2] == ["exec"] and len(sys.argv) == 3:
        make(sys.argv[2])
    else:
        sys.exit("usage: daily.py config REF... | daily.py exec DAY")
