#!/bin/bash
# usage: upstream.sh BINARY CASE...
# Starts daemons in front of real servers. All cases but the last share one Bazel server.
#   buildyard, casd, nginx, s3  Bazel builds through one daemon, and gets only hits through a second, empty one
#   outage    the upstream is killed in mid-build, and has all results once it is back
#   download  Bazel gets an archive through the daemon, and again once the archive's server is gone
#   executor  `bazel.sh exec` passes through to `reference.sh justbuild`, and the history and the costs are here

if [ $# -ge 2 ] && [ -z "${CLIENTS_INSIDE:-}" ]; then
  set -- "$(readlink -f "$1")" "${@:2}"
  export CLIENTS_BIND=${1%/*}:${CLIENTS_BIND:-}
  # moto is on the host, and ends with this process.
  if [[ " $* " == *" s3 "* ]]; then
    S3_PORT=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'); export S3_PORT
    venv=$(dirname "$(readlink -f "$0")")/venv
    "$venv" true || exit
    setpriv --pdeathsig TERM "$venv" moto_server --host 127.0.0.1 --port "$S3_PORT" >/dev/null 2>&1 &
    disown
  fi
fi
# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
[ $# -ge 2 ] || usage
binary=$1; shift
unset "${!AWS_@}"

# await WHAT CMD...
await() {
  local deadline=$((SECONDS + 120))
  until "${@:2}"; do
    [ $SECONDS -lt $deadline ] || fail "gave up waiting for $1"
    sleep 0.1
  done
}
free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }
listens() { (: <>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }
# spawn CMD...: sets $started.
spawn() { "$@" >>"$work/servers.log" 2>&1 & started=$!; pids+=("$started"); }
# stop SIGNAL PID
stop() {
  kill "-$1" "$2"; wait "$2" 2>/dev/null || true
  local i; for i in "${!pids[@]}"; do [ "${pids[i]}" != "$2" ] || unset 'pids[i]'; done
}
# reference KIND: sets $port.
reference() { port=$(free_port); spawn "$kit/reference.sh" "$1" "$port"; await "$1" listens "$port"; }

ask() { "$binary" "${@:2}" --server "unix:$work/$1/admin.sock"; }
# holds DAEMON FILTER: of its status.
holds() { ask "$1" status --json | tee "$work/status.json" | jq -e "$2" >/dev/null; }
# daemon NAME SETTING...: sets $addr and $started.
daemon() {
  printf '%s\n' "${@:2}" >"$work/$1.toml"; rm -f "$work/$1/admin.sock"
  spawn "$binary" serve --config "$work/$1.toml" --data-dir "$work/$1" --listen "${listen:-127.0.0.1:0}"
  await_socket "$work/$1/admin.sock" "$started" || log=$work/servers.log fail "the daemon $1 did not start"
  addr=$(ask "$1" status --json | jq -r '.listen[] | select(startswith("127."))')
}
# A busy machine must not be taken for a slow upstream.
near() { daemon "$1" '[upstream]' 'timeout = "30s"' "${@:2}"; }
drained() {
  await "the backlog of $1" holds "$1" '.upstream_cache.backlog == 0'
  holds "$1" '.upstream_cache | .written > 0 and .dropped == 0' || log=$work/status.json fail "$1 has dropped writes"
}

mkdir ws registry; cd ws
cp "$kit/bazel/small"/* .; mv BUILD.in BUILD
c_project .; seq -f "$nonce %.0f" 250000 >big.in
printf '#!/bin/sh\n./hello\n' >hello_test.sh; chmod +x hello_test.sh
cat >>BUILD <<END
genrule(name = "held", srcs = [":random"], outs = ["held.txt"],
    cmd = ": >$work/arrived; while [ -e $work/closed ]; do sleep 0.1; done; cp \$< \$@")
genrule(name = "after", srcs = [":held"], outs = ["after.txt"], cmd = "tac \$< >\$@")
END
echo 'module(name = "scenario")' >MODULE.bazel; : >WORKSPACE.bzlmod
flags=(--registry="file://$work/registry" --lockfile_mode=off --repository_cache= --spawn_strategy=local
  --incompatible_strict_action_env --remote_download_outputs=all --remote_retries=1 --color=no --curses=no)
for m in apple_support buildozer protobuf zlib; do
  mkdir "$work/stub_$m"; echo "module(name = '$m')" >"$work/stub_$m/MODULE.bazel"
  flags+=(--override_module="$m=$work/stub_$m")
done
bazel=(bazel --nohome_rc --output_user_root="$work/user" --max_idle_secs=300
  --host_jvm_args=-XX:TieredStopAtLevel=1 --host_jvm_args=-XX:+UseSerialGC)
stop_bazel() { [ ! -d "$work/user" ] || "${bazel[@]}" shutdown >/dev/null 2>&1 || true; }
trap 'rm -f "$work/closed"; stop_bazel; cleanup' EXIT

# build LABEL: from clean state through $addr.
build() {
  step "$1" "${bazel[@]}" clean
  step "$1" "${bazel[@]}" test //... "${flags[@]}" --repository_disable_download --remote_cache="grpc://$addr" \
    --execution_log_json_file="$work/$1.json"
  ! grep -E '^WARNING: Remote Cache' "$log" >&2 || fail "$1 had remote cache errors"
  sha256sum bazel-bin/{random.txt,big.out,summary.txt,after.txt,hello} >"$work/$1.out"
}
spawns() { jq -s "map(select($2)) | length" "$work/$1.json"; }
# all_hits FIRST SETTING...: a new daemon serves all that the build FIRST ran.
all_hits() {
  expect "hits of $1" "$(spawns "$1" .cacheHit)" 0
  near "$1-again" "${@:2}"; build "$1-again"
  expect "hits of $1-again" "$(spawns "$1-again" '.runner == "remote cache hit"')" "$(spawns "$1" true)"
  same "$work/$1.out" "$work/$1-again.out"
}
# through NAME SETTING...
through() { near "$@"; build "$1"; drained "$1"; stop TERM "$started"; all_hits "$@"; }

case_buildyard() { daemon team; through buildyard "cache = 'grpc://$addr'"; }
case_casd() { reference casd; through casd "cache = 'grpc://127.0.0.1:$port'"; }
case_nginx() { reference nginx; through nginx "cache = 'http://127.0.0.1:$port/cache'"; }
case_s3() {
  await moto listens "$S3_PORT"
  step bucket curl -fsS -X PUT "http://127.0.0.1:$S3_PORT/builds"
  echo secret >"$work/s3.key"
  through s3 'cache = "s3://builds/cache"' \
    "s3 = { endpoint = 'http://127.0.0.1:$S3_PORT', access_key_id = 'test', secret_access_key_file = 's3.key' }"
}

case_outage() {
  daemon victim; local victim=$started far=$addr building
  near outage "cache = 'grpc://$far'"
  rm -f "$work/arrived"; : >"$work/closed"
  build outage & building=$!
  await "the held action" test -e "$work/arrived"
  await "a first write" holds outage '.upstream_cache.written > 0'
  stop KILL "$victim"; rm "$work/closed"
  wait $building || fail "the build did not survive"
  await "the status to tell" holds outage '.upstream_cache | .problem != "" and .backlog > 0'
  listen=$far daemon victim
  drained outage
  all_hits outage "cache = 'grpc://$far'"
}

case_download() {
  mkdir -p "$work/site/lib"; echo "$nonce" >"$work/site/lib/text"; echo 'exports_files(["text"])' >"$work/site/lib/BUILD"
  tar -czf "$work/site/lib.tar.gz" -C "$work/site/lib" .
  port=$(free_port); spawn python3 -m http.server --bind 127.0.0.1 --directory "$work/site" "$port"
  local site=$started sum repository; sum=$(sha256sum <"$work/site/lib.tar.gz")
  await "the archive's server" listens "$port"
  daemon download "assets.allowed_hosts = ['127.0.0.1:$port']"
  echo 'archive = use_repo_rule("@bazel_tools//tools/build_defs/repo:http.bzl", "http_archive")' >>MODULE.bazel
  for repository in first second; do
    echo "archive(name = '$repository', url = 'http://127.0.0.1:$port/lib.tar.gz', sha256 = '${sum%% *}')" >>MODULE.bazel
    step $repository "${bazel[@]}" build "@$repository//:text" "${flags[@]}" \
      --remote_cache="grpc://$addr" --experimental_remote_downloader="grpc://$addr"
    expect "the text of $repository" "$(cat "$work"/user/*/external/*"$repository"/text)" "$nonce"
    [ $repository = second ] || stop TERM "$site"
  done
}

case_executor() {
  reference justbuild
  daemon executor "upstream.executor = '127.0.0.1:$port'" 'execution.prices.compute = { currency = "EUR", per_second = 0.25 }'
  step executor "$kit/bazel.sh" "$addr" exec
  expect "executions with a target and a cost" "$(ask executor sql --json \
    "SELECT count(*) AS n FROM actions JOIN expenses USING (sequence) WHERE target LIKE '//:%' AND cost > 0" | jq '.[0].n')" \
    "$(grep -oP '\d+(?= actions served)' "$log")"
  holds executor '.execution.slots == 0' || log=$work/status.json fail "the daemon has slots of its own"
}

for case; do declare -F "case_$case" >/dev/null || usage; done
for case; do
  "case_$case"
  ! grep 'panicked at' "$work/servers.log" >&2 || fail "a daemon panicked"
  for pid in "${pids[@]}"; do stop TERM "$pid"; done
  echo "$case: passed at $SECONDS s"
done
echo "PASS $name: $*"
