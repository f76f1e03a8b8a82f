#!/usr/bin/env python3
"""Makes weekly/2026-W01: a summary of the seven days of that ISO week, in $WEEKLY_DATA (default: ./data)."""

import json
import os
import sys
from datetime import date
from pathlib import Path
from statistics import mean


def days(week: str) -> list[date]:
    year, _, number = week.partition("-W")
    return [date.fromisocalendar(int(year), int(number), weekday) for weekday in range(1, 8)]


def config(ref: str) -> dict[str, object]:
    week = ref.removeprefix("weekly/")
    try:
        inputs = [{"dep_type": "MATERIALIZE", "partition_ref": f"daily/{day}"} for day in days(week)]
    except ValueError as error:
        sys.exit(f"{ref} is not a week such as weekly/2026-W01: {error}")
    return {"outputs": [ref], "inputs": inputs, "args": [week]}


def make(week: str) -> None:
    data = Path(os.environ.get("WEEKLY_DATA", "data"))
    readings: list[float] = []
    for day in days(week):
        readings += json.loads((data / "daily" / f"{day}.json").read_text())
    summary = {"readings": len(readings), "low": min(readings), "mean": round(mean(readings), 1), "high": max(readings)}

    path = data / "weekly" / f"{week}.json"
    path.parent.mkdir(exist_ok=True)
    # A failed run must leave the earlier file whole.
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(summary) + "\n")
    draft.replace(path)


if __name__ == "__main__":
    if sys.argv[1:2] == ["config"]:
        print(json.dumps({"configs": [config(ref) for ref in sys.argv[2:]]}))
    elif sys.argv[1:2] == ["exec"] and len(sys.argv) == 3:
        make(sys.argv[2])
    else:
        sys.exit("usage: weekly.py config REF... | weekly.py exec WEEK")
