#!/bin/bash
# usage: partitions.sh HOST:PORT BINARY
# Runs every kind of target of packaging/bazel on a copy of docs/examples/weekly, with bzlmod and with a WORKSPACE.

if [ $# = 2 ]; then
  set -- "$1" "$(readlink -f "$2")"
  repository=$(readlink -f "$(dirname "$(readlink -f "$0")")/../..")
  export CLIENTS_BIND=${2%/*}:$repository/docs:$repository/packaging:${CLIENTS_BIND:-}
fi
# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
address "${1:-}"; [ $# = 2 ] || usage
mkdir bin registry; ln -s "$2" bin/buildyard
export PATH=$work/bin:$PATH BUILDYARD_SERVER=$addr
unset BUILDYARD WEEKLY_DATA

# In the repository's layout, so that the example's own MODULE.bazel finds the rules.
mkdir -p docs/examples/weekly packaging
cp -r "$repository/packaging/bazel" packaging
cp "$repository"/docs/examples/weekly/{BUILD,MODULE.bazel,*.py} docs/examples/weekly
cd docs/examples/weekly; : >WORKSPACE.bzlmod
cat >.bazelrc <<END
startup --output_user_root=$work/user --max_idle_secs=60
startup --host_jvm_args=-XX:TieredStopAtLevel=1 --host_jvm_args=-XX:+UseSerialGC
common --registry=file://$work/registry --repository_disable_download --lockfile_mode=off --color=no --curses=no
build --nosandbox_debug
END
# As in bazel.sh.
for m in apple_support buildozer protobuf zlib; do
  mkdir "$work/stub_$m"; echo "module(name = '$m')" >"$work/stub_$m/MODULE.bazel"
  echo "common --override_module=$m=$work/stub_$m" >>.bazelrc
done

# A package with awkward names, and a compiled job that needs its runfiles.
mkdir kiln; echo "$nonce" >kiln/recipe.txt
cat >kiln/BUILD <<'END'
load("@rules_databuild//:defs.bzl", "databuild_graph", "databuild_job")
cc_binary(name = "fire", srcs = ["fire.cc"], data = ["recipe.txt"], deps = ["@bazel_tools//tools/cpp/runfiles"])
databuild_job(name = "kiln", binary = ":fire")
databuild_graph(name = "pots", jobs = ["//kiln"], lookup = "lookup", build_event_log = "sqlite://it's a $log.db")
END
cat >kiln/fire.cc <<'END'
#include <fstream>
#include <iostream>
#include "tools/cpp/runfiles/runfiles.h"
int main(int, char** argv) {
  if (std::string(argv[1]) == "config") {
    std::cout << R"({"configs": [{"outputs": [")" << argv[2] << R"("], "args": [")" << argv[2] << R"("]}]})";
    return 0;
  }
  auto runfiles = bazel::tools::cpp::runfiles::Runfiles::Create(argv[0], BAZEL_CURRENT_REPOSITORY);
  std::ofstream(argv[2]) << std::ifstream(runfiles->Rlocation("weekly/kiln/recipe.txt")).rdbuf();
}
END
cat >kiln/lookup <<'END'
#!/bin/sh
printf '{"//kiln:kiln": ["%s"]}' "$1"
END
chmod +x kiln/lookup

# One server for all the commands: in batch mode Bazel holds its lock while a target runs, which stops a pipe.
step server bazel info server_pid
pids+=("$(grep -xE '[0-9]+' "$log")")
mkdir "a folder"; cd "a folder"

# makes LABEL COUNT COMMAND: the shell command must write that many partitions, in the current folder.
makes() {
  mkdir -p data; find data -type f -exec touch -d @0 {} +
  step "$1" bash -o pipefail -c "$3"
  expect "$1: partitions written" "$(find data -type f -newermt @1 | wc -l)" "$2"
}
# logged_runs FLAG...
logged_runs() {
  buildyard sql "$@" --json "SELECT job_label || '=' || count(*) AS runs FROM job_events
    WHERE status = 'JOB_COMPLETED' GROUP BY job_label ORDER BY 1" | jq -r 'map(.runs) | join(" ")'
}

# The daemon may have built the example before.
graph=--graph=weekly-$nonce
makes first 8 "bazel run //:example_build -- $graph weekly/2026-W01"
makes second 0 "bazel run //:example_build -- $graph weekly/2026-W01"
expect "runs in the daemon's log" "$(logged_runs "$graph")" "//:daily=7 //:weekly=1"

id=$(cat /proc/sys/kernel/random/uuid)
makes pipe 8 "bazel run //:example_analyze -- $graph --build-request-id $id weekly/2026-W01 weekly/2026-W02 |
  bazel run //:example_exec -- $graph --build-request-id $id"
expect "the piped request" "$(buildyard partitions show "$graph" "$id" --json | jq -r .status)" BUILD_REQUEST_COMPLETED

makes cfg 0 "bazel run //:daily.cfg -- daily/2027-01-01 daily/2027-01-02 >configs.json"
makes exec 2 "bazel run //:daily.exec <configs.json"
makes job 1 "bazel run //:weekly -- weekly/2026-W02 --parallel 1"
makes failing-job 0 "! bazel run //:weekly -- weekly/2030-W01"
grep -q FileNotFoundError "$log" || fail "the job's error was not shown"

pot="a pot's \$name *"
step sqlite bazel run //kiln:pots_build -- "$pot"
expect "what the job read from its runfiles" "$(cat "$pot")" "$nonce"
rm "$pot"
step sqlite-again bazel run //kiln:pots_build -- "$pot"
[ ! -e "$pot" ] || fail "the second build with a SQLite log ran its job"
expect "runs in the SQLite log" "$(logged_runs --graph pots --build-event-log "sqlite://it's a \$log.db")" //kiln:kiln=1
step later-flag bazel run //kiln:pots_build -- --build-event-log "grpc://$addr" --graph "pots-$nonce" "$pot"
expect "runs in the log that a flag chose" "$(logged_runs --graph "pots-$nonce")" //kiln:kiln=1

mv "$work/bin/buildyard" "$work/bin/renamed"
makes not-on-path 0 "! bazel run //:example_build -- $graph daily/2027-02-01"
grep -q 'name it in BUILDYARD' "$log" || fail "a missing buildyard was not explained"
export BUILDYARD=$work/bin/renamed

rm ../MODULE.bazel ../WORKSPACE.bzlmod
echo 'local_repository(name = "rules_databuild", path = "../../../packaging/bazel")' >../WORKSPACE
makes workspace 1 "bazel run --noenable_bzlmod //:example_build -- $graph weekly/2026-W01 daily/2027-02-01"
step shutdown bazel shutdown; pids=()
pass "the targets of graphs and jobs, with the daemon's log and a SQLite one"
