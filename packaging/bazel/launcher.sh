#!/bin/bash
# The template of every target that defs.bzl makes.
set -euo pipefail

# The programs find their runfiles through these variables, since they do not run in that tree.
if [ -d "$0.runfiles" ]; then
  RUNFILES_DIR=$0.runfiles
  unset RUNFILES_MANIFEST_FILE RUNFILES_MANIFEST_ONLY
fi
: "${RUNFILES_DIR:?there is no $0.runfiles}"
[[ $RUNFILES_DIR == /* ]] || RUNFILES_DIR=$PWD/$RUNFILES_DIR
export RUNFILES_DIR JAVA_RUNFILES=$RUNFILES_DIR
cd "${BUILD_WORKING_DIRECTORY:-.}"

partitions() {
  local buildyard=${BUILDYARD:-buildyard}
  command -v "$buildyard" >/dev/null || {
    echo "${0##*/}: cannot find $buildyard; put buildyard on PATH, or name it in BUILDYARD" >&2; exit 127
  }
  exec "$buildyard" partitions "$@"
}

# execute_configs LABEL PROGRAM FLAG...: a job alone belongs to no graph, and so has no log.
execute_configs() {
  partitions execute --job "$1=$2" --build-event-log stdout --verbose "${@:3}"
}

# run_job LABEL PROGRAM REF... FLAG...
run_job() {
  local label=$1 program=$2 config=("$2" config) configs; shift 2
  while [[ $# -gt 0 && $1 != -* ]]; do config+=("$1"); shift; done
  # No pipe, so that nothing starts if this fails, and signals reach buildyard.
  configs=$("${config[@]}")
  execute_configs "$label" "$program" "$@" <<<"$configs"
}

@COMMAND@ "$@"
