#!/usr/bin/env python3
"""usage: venv queue_discovery.py HOST:PORT
Calls every method of the queue with Google's API client, which knows only the discovery document.
Anyone must be a WRITER of the empty bucket `try`."""

import time
from typing import Any

import httplib2
from checks import Json, arguments, eventually, expect, expect_fields
from googleapiclient import discovery, errors

URL = "https://ci.example/builds/1"


def main() -> None:
    (address,) = arguments(__doc__, 1)
    # Without `http` it would look for Google's credentials.
    service = discovery.build(
        "buildbucket",
        "v1",
        http=httplib2.Http(proxy_info=None, timeout=60),
        discoveryServiceUrl=f"http://{address}/_ah/api/discovery/v1/apis/{{api}}/{{apiVersion}}/rest",
        cache_discovery=False,
        static_discovery=False,
    )

    def call(method: str, **parameters: Any) -> Json:
        return dict(getattr(service, method)(**parameters).execute())

    def found(method: str, **parameters: Any) -> list[str]:
        return [build["id"] for build in call(method, **parameters).get("builds", [])]

    # So long that the client sends a search for them as a form.
    tags = [f"part:{number}-{'é' * 200}" for number in range(3)]
    first = call("put", body={"bucket": "try", "tags": tags, "parameters_json": '{"b": 1, "a": 2}'})["build"]["id"]
    expect_fields(call("get", id=first)["build"], status="SCHEDULED", tags=tags, parameters_json='{"a":2,"b":1}')
    for is_paused, offered in [(True, []), (False, [first])]:
        call("pause", bucket="try", is_paused=is_paused)
        expect("peek", found("peek", bucket=["try"]), offered)

    expiry = int(time.time() * 1000) + 600_000
    key = call("lease", id=first, body={"lease_expiration_ts": expiry})["build"]["lease_key"]
    expect_fields(call("lease", id=first, body={})["error"], reason="CANNOT_LEASE_BUILD")
    expect_fields(call("start", id=first, body={"lease_key": key, "url": URL})["build"], status="STARTED", url=URL)
    beat = {"lease_key": int(key), "lease_expiration_ts": (expiry + 1) * 1000}
    expect_fields(call("heartbeat", id=first, body=beat)["build"], lease_expiration_ts=str(expiry + 1))
    beats = call("heartbeat_batch", body={"heartbeats": [beat | {"build_id": first}]})
    expect_fields(beats, results=[{"build_id": first, "lease_expiration_ts": str(expiry + 1)}])
    done = call("succeed", id=first, body={"lease_key": key, "result_details_json": "{}"})["build"]
    expect_fields(done, status="COMPLETED", result="SUCCESS", url=URL)

    second = call("retry", id=first, body={"lease_expiration_ts": expiry})["build"]["id"]
    expect_fields(call("reset", id=second)["build"], retry_of=first, lease_expiration_ts=None)
    key = call("lease", id=second, body={})["build"]["lease_key"]
    failed = call("fail", id=second, body={"lease_key": key, "failure_reason": "INFRA_FAILURE"})["build"]
    expect_fields(failed, result="FAILURE", failure_reason="INFRA_FAILURE")
    cursor = call("search", tag=tags, max_builds=1)["next_cursor"]
    expect("the second page", found("search", tag=tags, start_cursor=cursor), [first])
    expect("failures", found("search", bucket="try", status="COMPLETED", result="FAILURE"), [second])

    batch = call("put_batch", body={"builds": [{"bucket": "try"}] * 3})["results"]
    ids = [result["build"]["id"] for result in batch]
    expect_fields(call("cancel", id=ids[0])["build"], cancelation_reason="CANCELED_EXPLICITLY")
    cancelled, refused = call("cancel_batch", body={"build_ids": [ids[1], first]})["results"]
    expect(
        "cancel_batch", (cancelled["build"]["result"], refused["error"]["reason"]), ("CANCELED", "BUILD_IS_COMPLETED")
    )
    call("delete_many_builds", bucket="try", status="SCHEDULED")
    gone = eventually("the deletion", lambda: call("get", id=ids[2]).get("error"))
    expect_fields(gone, reason="BUILD_NOT_FOUND")

    expect_fields(call("get_bucket", bucket="try"), name="try")
    try:
        call("put", body={"bucket": "secret"})
    except errors.HttpError as error:
        expect("a refusal", (error.status_code, "SCHEDULER" in error.reason), (403, True))
    else:
        raise AssertionError("a put into an unlisted bucket succeeded")
    print("PASS queue_discovery.py: all 18 methods work through the discovery document")


if __name__ == "__main__":
    main()
