#!/bin/bash
# usage: just.sh BINARY native|compatible CASE...
# Stock justbuild against a new daemon for each case:
#   protocol  the scenarios of just/
#   restart   a hit after a restart with neither justbuild nor the source file, where a miss says what to install
#   eviction  a target whose artifacts were evicted is built again
#   sharing   equal requests share an analyser, and several misses get by with one slot
#   tls       the daemon admits only client certificates
#   worker    a `buildyard worker` runs all actions
#   shards    each set of execution properties has its own value
#   dispatch  a dispatch list is refused, and followed once its address is allowed
#   costs     `buildyard cost` has a target's cost, and what its hits avoided
#   timeout   just.timeout ends a build
#   damage    damage to the git store that only the analyser meets is mended
#   external  clients execute on a stock `just execute`, and a value is a hit only while its artifacts are there
set -euo pipefail
self=$(readlink -f "$0")
usage() { sed -n '2,/^[^#]/s/^# \?//p' "$self" >&2; exit 2; }
[[ $# -ge 3 && $2 =~ ^(native|compatible)$ ]] || usage
binary=$(readlink -f "$1")
[ -n "${CLIENTS_INSIDE:-}" ] || CLIENTS_BIND=${binary%/*}:${CLIENTS_BIND:-} exec "${self%/*}/run" "$self" "$binary" "${@:2}"

# start SETTING...: the daemon, on the data folder that it had before. Sets $ADDR and $daemon.
start() {
  printf '%s\n' "just.mode = '$MODE'" "just.repositories = ['$PACKED', '$LIVE']" "$@" >daemon.toml
  rm -f data/admin.sock
  PATH=${daemon_path:-$PATH} "$binary" serve --config daemon.toml --data-dir data --listen "${listen:-127.0.0.1:0}" 2>>daemon.log &
  daemon=$!; pids+=("$daemon")
  await "the daemon" test -S data/admin.sock
  ADDR=$(ask status --json | jq -r '.listen[0] | ltrimstr("tls:")')
}
stop() { kill "$daemon"; wait "$daemon" || fail "the daemon ended with $?"; unset 'pids[-1]'; }
ask() { "$binary" "$@" --server "unix:$T/data/admin.sock"; }
# await WHAT CMD...
await() {
  local deadline=$((SECONDS + 60))
  until "${@:2}"; do
    [ $SECONDS -lt $deadline ] || fail "gave up waiting for $1"
    sleep 0.05
  done
}
count() { curl -fsS "http://$ADDR/metrics" | sed -n "s/^buildyard_$1 //p"; }
counts() { [ "$(count "$1")" = "$2" ]; }
analyses() { same "analyses $1" "$(count target_analyses_total)" "$2"; }

# library [COMMAND]: an absent repository. Its target `lib` runs COMMAND, and gives a new stamp each time it is built.
library() {
  mkdir -p lib/src; echo "source $NONCE" >lib/src/input; ln -sf input lib/src/link
  jq -n --arg command "${1:-true}" '{
    lib: {type: "export", target: "impl", flexible_config: ["N"]},
    impl: {type: "generic", deps: [["TREE", null, "src"]], outs: ["stamp", "alias"], out_dirs: ["tree"],
      arguments_config: ["N"], env: {type: "singleton_map", key: "N", value: {type: "var", name: "N", default: ""}},
      cmds: ["set -e", $command, "od -An -N16 -tx1 /dev/urandom >stamp", "ln -s stamp alias",
        "mkdir -p tree/deep", "cp -RP src stamp tree/deep", "head -c 4000000 /dev/zero >tree/large"]}}' >lib/TARGETS
  echo "{\"repositories\": {\"\": {\"repository\": $(git_root "$(publish lib)")}}}" >repos.json
}
# get CLIENT FLAG...: has `lib` served, checks that all of it came, and prints its stamp.
get() {
  local out=out-$1
  direct "$1" install -R "$ADDR" -C "$conf" -o "$out" "${@:2}" lib || return
  grep -q '1 served' "${LOG:-log}" || fail "the target was not served"
  same "the tree's link" "$(cat "$out/tree/deep/src/link")" "source $NONCE"
  [[ -L $out/alias && -s $out/tree/large ]] || fail "an output is missing"
  cmp "$out/alias" "$out/tree/deep/stamp" >&2 && cat "$out/stamp"
}
# gets_same|gets_other STAMP CLIENT FLAG...
gets_same() { local stamp; stamp=$(get "${@:2}"); same "the stamp of $2" "$stamp" "$1"; }
gets_other() { local stamp; stamp=$(get "${@:2}"); [ "$stamp" != "$1" ] || fail "$2 got the old stamp"; }
set_up() { conf=$(served setup setup); }

case_protocol() {
  start
  "$kit/all" "$ADDR" "$DIR" "$MODE"
  "$kit/beyond-provided-sources" "$ADDR" "$DIR" "$MODE"
}

case_restart() {
  start; library; set_up
  first=$(get a)
  stop
  mkdir bin; ln -s "$(command -v git)" bin/
  daemon_path=$T/bin start
  refused get b -D '{"N": "other"}'
  logged 'apt install justbuild'
  id=$(blob_of lib/src/input); rm "$LIVE/objects/${id:0:2}/${id:2}"
  gets_same "$first" c
  analyses "without justbuild" 0
}

case_eviction() {
  start 'cache.max_size = "16MiB"'; library; set_up
  first=$(get a --log-limit 4)
  value=$(sed -n 's/.*taken from serve endpoint: .* -> \[\(.*\)\].*/\1/p' log)
  # The value stays, so only a look at its artifacts can tell that it dangles.
  for round in $(seq 12); do
    head -c 2M /dev/urandom | curl -fsS -X PUT --data-binary @- "http://$ADDR/kv/$round"
    direct "renewer-$round" install-cas "$value" >/dev/null
  done
  second=$(get b)
  [ "$second" != "$first" ] || fail "the artifacts were not evicted"
  gets_same "$second" c
  analyses "after eviction" 2
}

case_sharing() {
  mkdir -m 755 gate; chmod 755 .
  start 'execution.slots = 1' "execution.read_only_paths = ['$T/gate']"
  library "until [ -e $T/gate/open ]; do sleep 0.05; done"; set_up
  clients=()
  for client in same-{1,2,3,4} one-1 two-1; do
    LOG=$T/$client.log get "$client" -D "{\"N\": \"${client%-*}\"}" >"$client.stamp" & clients+=($!)
  done
  await "all requests" counts target_misses_total 6
  await "an analyser for each key" counts target_analyses_total 3
  : >gate/open
  for client in "${clients[@]}"; do wait "$client" || { cat ./*-?.log >log; fail "a client failed"; }; done
  same "different stamps" "$(sort -u same-*.stamp | wc -l) $(sort -u ./*.stamp | wc -l)" "1 3"
  analyses "of six requests" 3
}

case_tls() {
  certify() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 30 -subj "/CN=$1" -out "$1.pem" \
      -keyout "$1.key" "${@:2}" 2>log
  }
  certify ca
  for name in server robot; do
    certify $name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
  done
  listen=tls:127.0.0.1:0 start 'tls = { certificate = "server.pem", key = "server.key", client_ca = "ca.pem" }' \
    'auth.anonymous = []' \
    'auth.certificates = [{ subject = "robot", allow = ["execute"] }]'
  robot=(--tls-ca-cert ca.pem --tls-client-cert robot.pem --tls-client-key robot.key)
  library; conf=$(served setup "${robot[@]}" setup)
  first=$(get a "${robot[@]}")
  gets_same "$first" b "${robot[@]}"
  refused get stranger --tls-ca-cert ca.pem
  same "hits and analyses" "$(ask status --json | jq -c '.targets | [.hits, .analyses]')" '[1,1]'
}

case_worker() {
  start 'execution.slots = 0' 'auth.anonymous = ["read", "write", "execute", "work"]'
  : >worker.toml
  "$binary" worker --config worker.toml --data-dir "$T/worker" --server "$ADDR" --name outpost --slots 2 2>>daemon.log &
  pids=($! "${pids[@]}")
  await "the worker" counts execution_worker_slots 2
  "$kit/01-execute" "$ADDR" "$DIR" "$MODE"
  library; set_up; get a >/dev/null
  same "who ran the actions" "$(ask sql --json 'SELECT DISTINCT substr(worker, 1, 7) AS name FROM actions' | jq -r '.[].name')" outpost
}

case_shards() {
  start 'execution.platform.pool = ["one", "two"]'; library; set_up
  plain=$(get a)
  linux=$(get b --remote-execution-property OSFamily:linux --remote-execution-property pool:one)
  [ "$plain" != "$linux" ] || fail "properties did not reach the actions"
  gets_other "$linux" c --remote-execution-property OSFamily:linux --remote-execution-property pool:two
  gets_same "$linux" d --remote-execution-property pool:one --remote-execution-property OSFamily:linux
  gets_same "$plain" e
  analyses "of three shards" 3
}

case_dispatch() {
  "$JUST" execute "${mode[@]}" -i 127.0.0.1 -p 0 --info-file other.json --local-build-root "$T/other" 2>other.log & pids+=($!)
  await "the other executor" test -s other.json
  other=127.0.0.1:$(jq .port other.json)
  echo "[[{\"pool\": \"other\"}, \"$other\"]]" >dispatch.json
  flags=(--remote-execution-property pool:other --endpoint-configuration dispatch.json)
  start; library; set_up
  refused get a "${flags[@]}"
  logged "just\.dispatch_to"
  analyses "for a refused list" 0
  stop; start "just.dispatch_to = ['$other']" 'execution.platform.pool = "other"'
  first=$(get b "${flags[@]}")
  same "executions here" "$(count executions_completed_total)" 0
  gets_same "$first" c "${flags[@]}"
  gets_other "$first" d --remote-execution-property pool:other
  analyses "with and without the list" 2
}

case_costs() {
  start 'execution.prices.compute = { currency = "EUR", per_second = 0.25 }'; library; set_up
  for client in a b c; do get $client >/dev/null; done
  ask cost --by target --json | tee log >costs.json
  same "targets, actions and hits" "$(jq -c 'map([.key, .currency, .actions, .hits])' costs.json)" '[["//:lib","EUR",1,2]]'
  jq -e '.[0] | .cost > 0 and (.avoided / .cost - 2 | fabs) < 1e-6' costs.json >/dev/null || fail "two hits did not avoid twice the cost"
}

case_timeout() {
  start 'just.timeout = "500ms"'; library 'sleep 100'; set_up
  for client in a b; do
    refused get $client --serve-errors-log errors.json
    direct $client install-cas "$(json errors.json 'j[0][1]')" >$client.log
    grep -q 'just\.timeout' $client.log || fail "the log does not name the setting"
  done
  analyses "that ran out of time" 2
  await "the scratch folders to go" rmdir data/just/scratch 2>/dev/null
}

case_damage() {
  start; library
  echo '{"repositories": {"": {"repository": {"type": "file", "path": "lib", "pragma": {"to_git": true, "absent": true}}}}}' >repos.json
  id=$(tree_of "$(publish lib)" src); rm -r "${LIVE:?}"/objects/??
  set_up
  object=(data/just/git/*/"${id:0:2}/${id:2}")
  [ -f "${object[0]}" ] || fail "the folder is not in the git store"
  echo rubbish >"${object[0]}"
  refused get a
  logged 'is damaged'
  set_up; get b >/dev/null
}

case_external() {
  # execute NAME PORT
  execute() {
    "$JUST" execute "${mode[@]}" -i 127.0.0.1 -p "$2" --info-file "$1.json" --local-build-root "$T/$1" 2>"$1.log" &
    executor=$!; pids=("$executor" "${pids[@]}")
    await "the executor" test -s "$1.json"
  }
  execute theirs 0
  port=$(jq .port theirs.json); export EXECUTOR=127.0.0.1:$port
  start "just.execution_endpoint = '$EXECUTOR'"; library; set_up
  first=$(get a)
  gets_same "$first" b
  analyses "of two requests" 1
  kill "$executor"; wait "$executor" || true; pids=("${pids[@]:1}")
  execute empty "$port"
  gets_other "$first" c
  for scenario in 02-absent-git 03-absent-archive 05-to-git; do "$kit/$scenario" "$ADDR" "$DIR" "$MODE"; done
  same "executions here" "$(count executions_completed_total)" 0
}

if [ $# -gt 3 ]; then
  status=0
  for name in "${@:3}"; do "$self" "$binary" "$2" "$name" || status=1; done
  exit $status
fi
declare -F "case_$3" >/dev/null || usage
if [ -z "${REPOSITORIES:-}" ]; then
  REPOSITORIES=$(mktemp -d /tmp/just.XXXXXX); export REPOSITORIES
  trap 'rm -rf "$REPOSITORIES"' EXIT
  "${self%/*}/just/prepare" "$REPOSITORIES" >/dev/null
  "$self" "$@"; exit
fi
# shellcheck source=just/lib.sh
. "${self%/*}/just/lib.sh" '' "$REPOSITORIES" "$2"
SCENARIO="just.sh $3"
shopt -s inherit_errexit
"case_$3"
! grep 'panicked at' daemon.log >&2 || fail "the daemon panicked"
