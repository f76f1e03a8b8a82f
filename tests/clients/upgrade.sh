#!/bin/bash
# usage: upgrade.sh
# Has the latest release of DEVELOPERS.md write data folders and backups, and requires this checkout's binary to give
# the same answers from them. The checks are in tests/daemon/formats/upgrade.rs.
# BUILDYARD_TEST_RELEASED names a ready-made released binary. Without it the released commit is built, once.
set -euo pipefail
[ $# = 0 ] || { sed -n '2,/^[^#]/s/^# \?//p' "$0" >&2; exit 2; }
released=${BUILDYARD_TEST_RELEASED:+$(realpath -e "$BUILDYARD_TEST_RELEASED")}
cd "$(dirname "$(readlink -f "$0")")/../.."
work=$(mktemp -d /tmp/upgrade.XXXXXX)
trap 'rm -rf "$work"' EXIT

fail() { echo "FAIL upgrade.sh: $*" >&2; exit 1; }

# skip REASON: ends without a test. In CI that fails, unless tests/skips.txt lists the reason.
skip() {
  echo "SKIPPED upgrade.sh: $1" >&2
  echo "THE UPGRADE SCENARIO DID NOT RUN. Fetch the commit $commit, or set BUILDYARD_TEST_RELEASED." >&2
  if [ -n "${BUILDYARD_CI_STEP:-}" ] && ! grep -qxF "$BUILDYARD_CI_STEP | upgrade.sh | $1" tests/skips.txt; then
    fail "tests/skips.txt does not allow that in the CI step $BUILDYARD_CI_STEP"
  fi
  exit 0
}

# Builds the released commit as the package $package. It shares the compiled dependencies of this checkout, while the
# name keeps its binary and all its other artifacts apart from the current ones, and from any other release's.
build_release() {
  mkdir "$work/source"
  git archive "$commit" | tar -x -C "$work/source"
  sed -i "s/^name = \"buildyard\"$/name = \"$package\"/" "$work/source/Cargo.toml" "$work/source/Cargo.lock"
  grep -qx "name = \"$package\"" "$work/source/Cargo.toml" || fail "cannot rename the package of $commit"
  # An example turns on the features of the dev-dependencies, with which `cargo test` has compiled the dependencies.
  mkdir -p "$work/source/examples"
  echo 'fn main() {}' >"$work/source/examples/$package-example.rs"
  cargo build --locked --manifest-path "$work/source/Cargo.toml" --target-dir "$target" \
    --bin "$package" --example "$package-example" \
    --config "profile.dev.package.$package.debug=false" --config "profile.dev.package.$package.incremental=false"
}

if [ -z "$released" ]; then
  commit=$(grep -E '^\| ' DEVELOPERS.md | grep -oE '\b[0-9a-f]{40}\b' | tail -n 1) ||
    fail "the table in DEVELOPERS.md names no released commit"
  target=${CARGO_TARGET_DIR:-$PWD/target}
  package=buildyard-${commit:0:12}
  released=$target/debug/$package
  if [ ! -x "$released" ]; then
    git cat-file -e "$commit^{commit}" 2>/dev/null || skip "the released commit is not in this clone"
    build_release
  fi
fi

BUILDYARD_TEST_RELEASED=$released cargo test --locked --test daemon formats::upgrade:: | tee "$work/results"
grep -qE '^test result: ok\. [1-9]' "$work/results" || fail "no test ran"
echo "PASS upgrade.sh: this checkout gives the answers of $released"
