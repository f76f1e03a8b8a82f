#!/bin/bash
# usage: access.sh BINARY bazel|others
# Starts a daemon that admits no anonymous caller, and runs tools with nothing but what `buildyard setup` prints.
#   bazel   over TLS with a token: a reader, who must store nothing, then a writer whose results the reader gets
#   others  recc, siso, moon, ccache, sccache and just, with a token, a client certificate and TLS where they have them

if [ $# = 2 ]; then
  set -- "$(readlink -f "$1")" "$2"
  export CLIENTS_BIND=${1%/*}:${CLIENTS_BIND:-}
fi
# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
[[ $# = 2 && $2 =~ ^(bazel|others)$ ]] || usage
binary=$1

# certify NAME ARG...
certify() {
  step openssl openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 30 \
    -subj "/CN=$1" -out "$1.pem" -keyout "$1.key" "${@:2}"
}
signed=(-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE)
certify ca
certify server "${signed[@]}" -addext subjectAltName=IP:127.0.0.1
certify robot "${signed[@]}"
cat >settings.toml <<'END'
listen = ["127.0.0.1:0", "tls:127.0.0.1:0"]
tls = { certificate = "server.pem", key = "server.key", client_ca = "ca.pem" }
auth = { anonymous = [], certificates = [{ subject = "robot", allow = ["write", "execute"] }] }
END
log=$work/daemon.log
"$binary" serve --config settings.toml --data-dir data --log-level debug 2>"$log" & pids=($!)
await_socket data/admin.sock $! || fail "the daemon did not start"
ask() { "$binary" "$@" --server "unix:$work/data/admin.sock"; }
status() { ask status --json | jq -r "$1"; }
plain=$(status '.listen[0]') secure=$(status '.listen[1] | ltrimstr("tls:")')
ask token create reader --allow read >reader.token
ask token create writer --allow write,execute >writer.token
tls=(--server "grpcs://$secure" --ca-certificate ca.pem)
certificate=(--client-certificate robot.pem --client-key robot.key)

# try TOOL MODE SETUP_FLAG...
try() {
  "$binary" setup "$1" "${@:3}" >printed || fail "setup $1 ${*:3}"
  SETUP=$work/printed "$kit/$1.sh" "$plain" ${2:+"$2"} || { cat printed >&2; fail "$1 with ${*:3}"; }
}

if [ "$2" = bazel ]; then
  mount --bind /opt/bazel-with-tls.jar /usr/share/bazel/A-server.jar || fail "Debian's Bazel has no TLS until setup has run"
  try bazel cold "${tls[@]}" --token-file reader.token
  expect "entries after the reader's build" "$(status .cache.entries)" 0
  [ "$(status .cache.action_misses)" -gt 0 ] || fail "the reader did not ask the cache"
  expect "the outcome in the reader's build events" "$(ask sql --json 'SELECT exit_name FROM invocation_outcomes' | jq -r '.[0].exit_name')" success
  mv printed build2
  "$binary" setup bazel "${tls[@]}" --token-file writer.token >build1
  SETUP=$work/build@N@ "$kit/bazel.sh" "$plain" || fail "the reader did not get what the writer stored"
  expect "refusals" "$(grep -E 'PermissionDenied|Unauthenticated' "$log")" ""
else
  try recc cache "${tls[@]}" --token-file writer.token
  try recc exec "${tls[@]}" "${certificate[@]}" --execute --instance team
  try siso cache "${tls[@]}" --token-file writer.token
  try siso exec "${tls[@]}" "${certificate[@]}" --execute --instance team
  try moon '' "${tls[@]}" --token-file writer.token
  try moon '' "${tls[@]}" "${certificate[@]}" --instance team
  try ccache '' --server "$plain" --token-file writer.token
  SSL_CERT_FILE=$work/ca.pem try sccache '' "${tls[@]}" --token-file writer.token

  mkdir just; : >just/ROOT
  echo "{\"\": {\"type\": \"generic\", \"cmds\": [\"echo $nonce \$(uname -n) >out\"], \"outs\": [\"out\"]}}" >just/TARGETS
  read -ra flags < <("$binary" setup just "${tls[@]}" "${certificate[@]}" | tail -n 1)
  step just justbuild install --workspace-root just --local-build-root just-cache -o built "${flags[@]}"
  expect "what just had built" "$(cat built/out)" "$nonce sandbox"
fi
! grep -F -e 'panicked at' -f reader.token -f writer.token "$work/daemon.log" >&2 || fail "the daemon's log has a panic or a token"
pass "$2: the printed settings work"
