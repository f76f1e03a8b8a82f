#!/bin/bash
# usage: why.sh HOST:PORT BINARY cache|exec
# Changes one thing at a time in a Bazel project, and checks the cause that `buildyard why` gives for the misses.
# The server's cache must hold 32 MiB at most, since this fills it.

export CLIENTS_BIND=${2%/*}:${CLIENTS_BIND:-}
# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
address "${1:-}"
[[ $# = 3 && $3 =~ ^(cache|exec)$ ]] || usage
binary=$2 mode=$3 execute=()
[ "$mode" = cache ] || execute=(--execute)

mkdir ws registry; cd ws
c_project .
echo 'int other(void) { return 1; }' >other.c
cat >BUILD <<'END'
cc_library(name = "twice", srcs = ["twice.c"], hdrs = ["twice.h"])
cc_library(name = "other", srcs = ["other.c"])
cc_binary(name = "hello", srcs = ["main.c"], deps = [":twice", ":other"], linkstatic = True)
genrule(name = "greeting", outs = ["greeting.txt"], srcs = [":hello"], cmd = "$(location :hello) >$@")
sh_test(name = "greeting_test", srcs = ["greeting_test.sh"], data = ["greeting.txt"])
END
printf '#!/bin/sh\ncat greeting.txt\n' >greeting_test.sh; chmod +x greeting_test.sh
echo 'module(name = "scenario")' >MODULE.bazel; : >WORKSPACE.bzlmod
{
  "$binary" setup bazel --server "$addr" --instance "$nonce" "${execute[@]}"
  for m in apple_support buildozer protobuf zlib; do
    mkdir "$work/stub_$m"; echo "module(name = '$m')" >"$work/stub_$m/MODULE.bazel"
    echo "build --override_module=$m=$work/stub_$m"
  done
  echo "build --registry=file://$work/registry --repository_disable_download --lockfile_mode=off --nosandbox_debug"
  echo "build --incompatible_strict_action_env --color=yes --remote_header=x-secret=hidden-$nonce"
  [ "$mode" = cache ] || echo 'build --spawn_strategy=remote'
} >.bazelrc

bazel=(env "MY_SETTING=private-$nonce" bazel --nohome_rc --output_user_root="$work/user"
  --host_jvm_args=-XX:TieredStopAtLevel=1 --host_jvm_args=-XX:+UseSerialGC --max_idle_secs=60
  --host_jvm_args=-DZstdNativePath="$(echo /usr/lib/*/libzstd-jni.so)")
trap '(cd "$work/ws" && "${bazel[@]}" shutdown) >/dev/null 2>&1; cleanup' EXIT
flags=()

# build LABEL: builds, and leaves the explanation in $work/why.json and $work/why.txt.
build() {
  invocation=$(cat /proc/sys/kernel/random/uuid)
  step "$1" "${bazel[@]}" test //... --invocation_id="$invocation" "${flags[@]}"
  grep -q "http://$addr/invocations/$invocation" "$log" || fail "$1: Bazel printed no link to its results"
  "$binary" why "$invocation" --server "$addr" --json >"$work/why.json"
  log=$work/why.txt; "$binary" why "$invocation" --server "$addr" >"$log"
  [ -z "${KEEP:-}" ] || cat "$log"
}
# roots JQ: the distinct values of an expression over the misses that have a cause of their own.
roots() { jq -r "[.[] | select(.follows == 0) | $1] | unique | join(\"; \")" "$work/why.json"; }
sql() { "$binary" sql "$1" --server "$addr" --json | jq -r '.[0] | to_entries[0].value'; }

build first
expect "the first build's causes" "$(roots .cause)" "never built"
expect "its outcome" "$(sql "SELECT exit_name FROM invocation_outcomes WHERE invocation_id = '$invocation'")" success
expect "its test" "$(sql "SELECT status FROM invocation_tests WHERE invocation_id = '$invocation'")" passed
page=$(curl -fsS "http://$addr/invocations/$invocation/"{details,log.txt})
[[ $page == *x-secret=* && $page == *"Build completed successfully"* ]] || fail "the pages lack the options or the log"
[[ $page != *"hidden-$nonce"* && $page != *"private-$nonce"* ]] || fail "the pages show a secret"

if [ "$mode" = cache ]; then
  echo '/* edited */' >>twice.h
  build unlogged
  [[ $(roots '.reasons[]') == "its inputs changed; "*--execution_log_compact_file* ]] || fail "no word of the flag that tells more"
  flags+=(--execution_log_compact_file="$work/execution.log")
  step clean "${bazel[@]}" clean
  build logged
  expect "misses of a build with nothing changed" "$(jq length "$work/why.json")" 0
fi

sed -i "s/$nonce/other-$nonce/" twice.h
build header
expect "the cause of an edited header" "$(roots '"\(.cause): \(.reasons[])"')" "changed: the input \`twice.h\` changed"
expect "the actions at its root" "$(roots .mnemonic)" CppCompile
expect "those that follow" "$(jq -r '[.[] | select(.follows != 0) | .mnemonic] | unique | join(" ")' "$work/why.json")" \
  "CppArchive CppLink Genrule TestRunner"

flags+=(--action_env=FLAVOUR=mild)
build variable
flags+=(--action_env=FLAVOUR=hot)
build variable
expect "the cause of a changed variable" "$(roots '"\(.cause): \(.reasons[])"')" "changed: the environment variable \`FLAVOUR\` changed"

flags+=(--copt=-O1)
build flag
flags[-1]=--copt=-O2
build flag
expect "the cause of a changed flag" "$(roots '"\(.cause): \(.reasons[])"')" "changed: the argument \`-O1\` became \`-O2\`"

head -c 1M /dev/urandom >"$work/filler"
curl -fsS -T "$work/filler" "http://$addr/kv/$nonce/[1-100]"
step clean "${bazel[@]}" clean
build evicted
expect "the cause after an eviction" "$(roots .cause)" evicted

echo '/* once more */' >>twice.h
build after-eviction
expect "the cause of an edit after that" "$(roots '.reasons[]')" "the input \`twice.h\` changed"
pass "$mode: each miss had its right cause"
