#!/bin/bash
# usage: survive.sh BINARY worker|daemon
# Starts a daemon, holds the first build of bazel.sh in mid-action, and passes if the build outlives this:
#   worker  kill -9 of the `buildyard worker` that runs it, whose place another then takes
#   daemon  a restart of the daemon after kill -9, and another after SIGTERM

if [ $# = 2 ]; then
  set -- "$(readlink -f "$1")" "$2"
  export CLIENTS_BIND=${1%/*}:${CLIENTS_BIND:-}
fi
# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
[[ $# = 2 && $2 =~ ^(worker|daemon)$ ]] || usage
binary=$1 victim=$2 addr=127.0.0.1:0 gate=$work/gate log=$work/log

# Bazel's shell actions run through this, which reports each arrival and waits while the gate is closed.
mkdir -m 755 "$gate"; : >"$gate/closed"; mkfifo -m 666 "$gate/arrivals"; exec 3<>"$gate/arrivals"
cat >"$gate/shell" <<END
#!/bin/sh
[ ! -e $gate/closed ] || echo >$gate/arrivals
while [ -e $gate/closed ]; do sleep 0.1; done
exec /bin/bash "\$@"
END
chmod 755 "$gate/shell"
await_arrivals() {
  for _ in 1 2; do
    for _ in $(seq "$LIMIT"); do
      ! read -rt 1 -u 3 || continue 2
      kill -0 "$build" 2>/dev/null || break
    done
    fail "no action came to the gate"
  done
}

printf '[execution]\nslots = 2\nread_only_paths = ["%s"]\n' "$gate" | tee daemon.toml >worker.toml
[ "$victim" = daemon ] || printf '%s\n' 'execution = { slots = 0, worker_timeout = "3s" }' \
  'auth.anonymous = ["read", "write", "execute", "work"]' >daemon.toml

# start ARG...: sets $started.
start() { "$binary" "$@" 2>>"$log" & started=$!; pids=("$started" "${pids[@]}"); }
# stop SIGNAL: ends what was started last.
stop() { kill "-$1" "$started"; wait "$started" 2>/dev/null || [ "$1" = KILL ] || fail "exit $? after SIG$1"; pids=("${pids[@]:1}"); }
ask() { "$binary" "$@" --server "unix:$work/data/admin.sock"; }
start_worker() { start worker --config worker.toml --data-dir "$work/$1" --server "$addr" --name "$1"; }
start_daemon() {
  rm -f data/admin.sock
  start serve --config daemon.toml --data-dir "$work/data" --listen "$addr"
  await_socket data/admin.sock "$started" || fail "the daemon did not start"
  addr=$(ask status --json | jq -r '.listen[] | select(startswith("127."))')
}

start_daemon
"$kit/bazel.sh" "$addr" exec --shell_executable="$gate/shell" --remote_retries=10 >build.log 2>&1 &
build=$!; pids+=("$build")
[ "$victim" = daemon ] || start_worker first
await_arrivals
held=$(ask ls executions --filter status=dispatched ${INSTANCE:+--instance "$INSTANCE"})
if [ "$victim" = worker ]; then
  stop KILL; start_worker second
else
  stop KILL; start_daemon; await_arrivals
  stop TERM; start_daemon
fi
rm "$gate/closed"
wait "$build" || { cat build.log >&2; fail "the build did not survive"; }

! grep 'panicked at' "$log" >&2 || fail "a process panicked"
expect "executions that were held" "$(wc -w <<<"$held")" 2
for execution in $held; do
  ask get "$execution" --json >held.json
  expect "the end of $execution" "$(jq -r '.[] | "\(.status) \(.exit_code)"' held.json)" "OK 0"
  [ "$victim" = daemon ] || [[ $(jq -r '.[].worker' held.json) == second* ]] || fail "the second worker did not run $execution"
done
expect "executions in the history" "$(ask status --json | jq .history.executions)" "$(grep -oP '\d+(?= actions served)' build.log)"
pass "the build outlived its $victim"
