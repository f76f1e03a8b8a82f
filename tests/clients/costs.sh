#!/bin/bash
# usage: costs.sh HOST:PORT BINARY PRICE
# Makes the two builds of bazel.sh in exec mode, and follows them with BINARY from the user to each execution and its cost.
# The daemon must have executed nothing else, and have one price: PRICE for each second.

if [ $# = 3 ]; then
  set -- "$1" "$(readlink -f "$2")" "$3"
  export CLIENTS_BIND=${2%/*}:${CLIENTS_BIND:-}
fi
# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
address "${1:-}"; [ $# = 3 ] || usage
binary=$2 price=$3

ask() { "$binary" "$@" --server "$addr" ${INSTANCE:+--instance "$INSTANCE"}; }

step builds "$kit/bazel.sh" "$addr" exec --build_request_id="ci://user-$nonce@bench/kiln#$(cat /proc/sys/kernel/random/uuid)"
spawns=$(grep -oP '\d+(?= actions served)' "$log")

user=$(ask ls username | grep -F "$nonce") || fail "the user is not listed"
mapfile -t invocations < <(ask ls --filter "correlatedInvocationsId=$(ask ls --filter "$user")")
expect "invocations of $user" ${#invocations[@]} 2
mapfile -t executions < <(for id in "${invocations[@]}"; do ask ls --filter "toolInvocationId=$id"; done)
expect "executions" ${#executions[@]} "$spawns"

ask get "${executions[@]}" --json >executions.json
expect "executions that succeeded, with all their times and their usage" \
  "$(jq 'map(select(.status == "OK" and .exit_code == 0 and all(.times[]; .) and .peak_memory_bytes > 0)) | length' executions.json)" \
  "$spawns"
random=$(jq -r '.[] | select(.target == "//:random") | .stdout' executions.json)
expect "the standard output of //:random" "$(ask cat "$random")" to-stdout

ask cost --by target --json >costs.json
expect "targets" "$(jq -c 'map(.key) | sort' costs.json)" "$(jq -c 'map(.target) | unique' executions.json)"
wrong=$(jq -c --argjson price "$price" --slurpfile executions executions.json '
  def seconds: (.[:19] + "Z" | fromdate) + ("0" + .[19:-1] | tonumber);
  .[] | .key as $target | [$executions[0][] | select(.target == $target).times] as $runs
  | .expected = $price * ($runs | map((.worker_completed | seconds) - (.worker_start | seconds)) | add)
  | select(.cost <= 0 or (.cost - .expected | fabs) > $price * 1e-4 or .actions != ($runs | length))' costs.json)
expect "targets whose cost is not the price times their time" "$wrong" ""
pass "walked from $user to $spawns executions; $(jq length costs.json) targets cost the price times their time"
