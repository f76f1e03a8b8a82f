#!/bin/bash
# usage: history.sh HOST:PORT BINARY
# Makes the two builds of bazel.sh under one --build_request_id, and asks the daemon about them with BINARY.

if [ $# = 2 ]; then
  set -- "$1" "$(readlink -f "$2")"
  export CLIENTS_BIND=${2%/*}:${CLIENTS_BIND:-}
fi
# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
address "${1:-}"; [ $# = 2 ] || usage
binary=$2

ask() { "$binary" "$@" --server "$addr" ${INSTANCE:+--instance "$INSTANCE"}; }

user=user-$nonce host=host-$nonce password=secret-$nonce
correlated=$(cat /proc/sys/kernel/random/uuid)
stem=$(head -c 35 /proc/sys/kernel/random/uuid)  # the build's number completes it
step builds "$kit/bazel.sh" "$addr" cache --invocation_id="$stem@N@" \
  --build_request_id="ci://$user:$password@$host:8443/kiln/glaze?team=ceramics#$correlated"
mapfile -t summaries < <(grep -E '^INFO: [0-9]+ process' "$log")
expect "summaries from Bazel" ${#summaries[@]} 2
printf '%s\n' "${summaries[@]}"

for entry in "username=$user" "host=$host"; do
  scope=${entry%%=*}
  expect "ls" "$(ask ls | grep -x "$scope")" "$scope"
  expect "ls $scope" "$(ask ls "$scope" | grep -F "$nonce")" "$entry"
  expect "builds of $entry" "$(ask ls correlatedInvocations --filter "$entry")" "$correlated"
done
expect "tool invocations" "$(ask ls toolInvocations --filter "correlatedInvocationsId=$correlated" | sort | xargs)" \
  "${stem}1 ${stem}2"

# bazel.sh has seen to it that build 1 missed all that build 2 hit.
hits=$(grep -oP '\d+(?= remote cache hit)' <<<"${summaries[1]}") || fail "Bazel counted no hits in build 2"
for n in 1 2; do
  if [ $n = 1 ]; then wanted="0 $hits $hits"; else wanted="$hits 0 0"; fi
  query="SELECT sum(hits) AS hits, sum(misses) AS misses, sum(stored) AS stored
    FROM cache_totals WHERE invocation_id = '$stem$n'"
  expect "hits, misses and stores of build $n in SQL" \
    "$(ask sql "$query" --json | jq -r '.[] | "\(.hits) \(.misses) \(.stored)"')" "$wanted"
  ask lookups "$stem$n" --json >lookups.json
  expect "hits, misses and stores of build $n in lookups" \
    "$(jq '("hit", "miss", "stored") as $o | map(select(.outcome == $o)) | length' lookups.json | xargs)" "$wanted"
  expect "the mnemonic of //:random in build $n" \
    "$(jq -r 'map(select(.target == "//:random").mnemonic) | unique[]' lookups.json)" Genrule
done

data=$(ask status --json | jq -r .data_dir)
if [ -d "$data" ]; then
  grep -rqaF -D skip "$user" "$data" || fail "a search of $data does not even find the user"
  ! grep -rlaF -D skip "$password" "$data" >&2 || fail "the password is stored"
else
  echo "NOT SEARCHING $data FOR THE PASSWORD: name it in CLIENTS_BIND"
fi
pass "walked from $user to 2 invocations; $hits hits, as Bazel counted"
