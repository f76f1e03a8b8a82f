#!/usr/bin/env python3
"""Says which job makes each partition. One that it leaves out is reported by buildyard."""

import json
import sys

JOBS = {"daily": "//:daily", "weekly": "//:weekly"}

if __name__ == "__main__":
    refs_by_job: dict[str, list[str]] = {}
    for ref in sys.argv[1:]:
        if job := JOBS.get(ref.partition("/")[0]):
            refs_by_job.setdefault(job, []).append(ref)
    print(json.dumps(refs_by_job))
