#!/bin/bash
# usage: service-steps.sh PACKAGE
# It installs and purges, so it runs only under `boot`. service.sh sees to that.

# shellcheck disable=SC2317  # `await` calls those functions

# shellcheck source=lib.sh
. "$(dirname "$(readlink -f "$0")")/lib.sh"
[[ $# = 1 && $(cat /proc/self/cgroup) == */scenario.service* ]] || usage
package=$1 addr=127.0.0.1:8980 settings=/etc/buildyard/buildyard.toml
trap '[ $? = 0 ] || journalctl --no-pager -n 30 -u "buildyard*" -u "user@*"' EXIT

stage() { echo "$* (at $SECONDS s)"; }
property() { systemctl show --value -p "$1" "${2:-buildyard}"; }
status() { buildyard status --json | jq -r "$1"; }
http() { curl -so /dev/null -m 60 -w '%{http_code}' "$@"; }
# await WHAT CMD...
await() {
  local what=$1 end=$((SECONDS + 60)); shift
  until "$@" >/dev/null 2>&1; do [ $SECONDS -lt $end ] || fail "gave up waiting for $what"; sleep 0.1; done
}
is_replaced() { [[ $(property MainPID) != @(0|"$1") && $(property ActiveState) = active ]]; }
status_is() { [ "$(status "$1")" = true ]; }
answers() { [ "$(http "http://$addr/")" = "$1" ]; }
override() { mkdir -p /run/systemd/system/buildyard.service.d; cat >/run/systemd/system/buildyard.service.d/test.conf; }
history() { buildyard sql 'SELECT id, target, worker FROM actions ORDER BY sequence'; buildyard token list; }
has_its_data() {
  expect "the history $1" "$(history)" "$kept"
  expect "a cached value $1" "$(curl -sm 60 "http://$addr/kv/kept")" "$nonce"
}
# in_action SCRIPT: runs it remotely, and prints its output.
in_action() {
  printf '#!/bin/sh\n%s\n' "$1" >action; chmod +x action
  RECC_SERVER=http://$addr RECC_FORCE_REMOTE=1 RECC_ACTION_UNCACHEABLE=1 RECC_REMOTE_ENV_PATH=/usr/bin \
    RECC_DEPS_OVERRIDE=action timeout 120 recc ./action
}
# shellcheck disable=SC2016  # the action expands it
is_sandboxed() {
  expect "an action's view $1" "$(in_action 'echo $(id -un) $(uname -n) $(cat /proc/self/comm) $(ls /var)')" \
    "nobody sandbox cat tmp"
}

# nspawn covers parts of its /proc. Only with a whole one, as real machines have, does it show if a unit does the same.
mount -t proc proc /proc
# This root is an overlay, which cannot bear the sandbox's.
mount -t tmpfs -o mode=755 state /mnt; cp -a /var/lib/{dpkg,systemd} /mnt; mount --bind /mnt /var/lib
mount -t tmpfs -o mode=755 home /home
rm /usr/sbin/policy-rc.d

stage install
step install dpkg -i "$package"
expect "units running" "$(systemctl is-active buildyard buildyard.socket buildyard-worker | xargs)" "active inactive inactive"
expect "units enabled" "$(systemctl is-enabled buildyard buildyard.socket buildyard-worker | xargs)" "enabled disabled disabled"
expect "the default port" "$(http "http://$addr/")" 200
expect "the data folder" "$(stat -c '%U %a' "$(status .data_dir)")" "buildyard 700"
expect "warnings" "$(status .warnings)" "[]"
expect "systemd-analyze verify" "$(systemd-analyze verify --man=no /usr/lib/systemd/system/buildyard* 2>&1)" ""
expect "dpkg --verify" "$(dpkg --verify buildyard)" ""
for page in buildyard buildyard-serve buildyard-worker; do
  zgrep -q '^\.SH NAME' /usr/share/man/man1/$page.1.gz || fail "there is no manual page $page"
done
bash -c '. /usr/share/bash-completion/completions/buildyard; complete -p buildyard' >/dev/null || fail "no completion"
[ -s /usr/share/buildyard/bazel/defs.bzl ] || fail "there are no Bazel rules"

stage execution
step bazel "$kit/bazel.sh" "$addr" exec
is_sandboxed "in the service"
# shellcheck disable=SC2016
expect "what compilers and tests need" "$(in_action 'setarch -R true && unshare -Ur true && python3 -c "
import mmap, os, socket
mmap.mmap(-1, 4096, prot=7), os.openpty(), socket.if_nameindex(), socket.create_server((\"localhost\", 0))
print(\"all there\")"')" "all there"
expect "a PUT" "$(http -X PUT -d "$nonce" "http://$addr/kv/kept")" 200
token=$(buildyard token create builder --allow work 2>/dev/null)
kept=$(history); [[ $kept == *//:random* ]] || fail "the build is not in the history: $kept"

stage reload
pid=$(property MainPID)
sed -i 's/^#anonymous = .*/anonymous = []/' $settings; systemctl reload buildyard
await "anonymous callers to be refused" answers 401
sed -i 's/^anonymous = .*/anonymous = ["reed"]/' $settings; systemctl reload buildyard
await "a warning about the file" status_is '.warnings | any(contains("reed"))'
answers 401 || fail "a bad file changed the settings"
sed -i 's/^anonymous = .*/anonymous = ["write", "execute"]/' $settings; systemctl reload buildyard
await "anonymous callers to be served" answers 200
expect "the process after three reloads" "$(property MainPID)" "$pid"

stage kill -9
printf '[Service]\nWatchdogSec=6s\n' | override; systemctl daemon-reload  # for the next start
kill -9 "$pid"; await "a restart" is_replaced "$pid"
has_its_data "after kill -9"

stage watchdog
pid=$(property MainPID) first=$(property WatchdogTimestampMonotonic)
has_barked() { [ "$(property WatchdogTimestampMonotonic)" -gt $((first + 1000000)) ]; }
await "the daemon to tell the watchdog" has_barked
expect "the process that told the watchdog" "$(property MainPID)" "$pid"
override </dev/null
kill -STOP "$pid"; await "the watchdog to replace a daemon that hangs" is_replaced "$pid"
is_in_journal() { [[ $(journalctl -u buildyard) == *"Watchdog timeout"* ]]; }
await "the journal to name the watchdog" is_in_journal
systemctl daemon-reload
has_its_data "after the watchdog"

stage backup
step backup buildyard backup "$work/backup"
systemctl stop buildyard
expect "how it stopped" "$(property Result) $(property ExecMainStatus)" "success 0"
step check buildyard check --repair --data-dir /var/lib/buildyard
expect "files that root left" "$(find /var/lib/buildyard ! -user buildyard)" ""
mv /var/lib/buildyard /var/lib/buildyard.old
step restore buildyard restore "$work/backup" --data-dir /var/lib/buildyard

stage socket activation
systemctl enable -q --now buildyard.socket
expect "the service before a call" "$(property ActiveState)" inactive
expect "the first call" "$(http -X PUT -d "$nonce" "http://$addr/kv/kept")" 200
await "the service" systemctl is-active buildyard
has_its_data "from the backup"
systemctl stop buildyard 2>/dev/null
expect "a call after a stop" "$(http "http://$addr/")" 200

stage worker
sed -i 's/^#slots = .*/slots = 0/' $settings; systemctl restart buildyard
sed -i "s/^#BUILDYARD_TOKEN=/BUILDYARD_TOKEN=$token/" /etc/buildyard/worker.env
expect "the mode of the worker's token" "$(stat -c '%U %a' /etc/buildyard/worker.env)" "root 600"
systemctl enable -q --now buildyard-worker
await "the worker to attach" status_is '.execution | .slots == 0 and (.workers | length) == 1'
is_sandboxed "on the worker"
kept=$(history)
[[ $(journalctl) != *"$token"* ]] || fail "the token is in the journal"

stage upgrade
pid=$(property MainPID) worker=$(property MainPID buildyard-worker)
step upgrade dpkg -i "$package"
is_replaced "$pid" || fail "the upgrade did not restart the daemon"
[[ $(property MainPID buildyard-worker) != @(0|"$worker") ]] || fail "the upgrade did not restart the worker"
expect "an edited setting after the upgrade" "$(status .execution.slots)" 0
has_its_data "after the upgrade"

stage removal
step remove dpkg --remove buildyard
expect "processes after the removal" "$(pgrep -u buildyard,buildyard-worker)" ""
answers 000 || fail "the port is still open"
grep -qx 'slots = 0' $settings || fail "the removal took the settings"
step purge dpkg --purge buildyard
expect "what a purge leaves in /etc" "$(find /etc -name 'buildyard*')" ""
step again dpkg -i "$package"
has_its_data "after a purge and a new install"
systemctl disable -q --now buildyard
step disabled dpkg -i "$package"
expect "a disabled service after an upgrade" "$(property UnitFileState) $(property ActiveState)" "disabled inactive"

stage user unit
systemd-sysusers --inline 'u priya 2000 - /home/priya /bin/sh' 2>/dev/null; install -d -o priya /home/priya
# Without logind, nobody else tells the user's systemd of its folder.
mkdir -p /run/systemd/system/user@.service.d
printf '[Service]\nEnvironment=XDG_RUNTIME_DIR=/run/user/%%i\n' >/run/systemd/system/user@.service.d/test.conf
systemctl daemon-reload; systemctl start user@2000
as_user() { (cd / && runuser -u priya -- env XDG_RUNTIME_DIR=/run/user/2000 "$@"); }
expect "systemd-analyze --user verify" \
  "$(as_user systemd-analyze --user verify --man=no /usr/lib/systemd/user/buildyard.service 2>&1)" ""
as_user systemctl --user enable -q --now buildyard
expect "the user's data folder" "$(as_user buildyard status --json | jq -r .data_dir)" /home/priya/.local/share/buildyard
as_user buildyard token list >/dev/null || fail "the user's commands do not find the admin socket"
is_sandboxed "in the user's service"
pass "installed, executed, reloaded, restarted, restored, activated, upgraded and removed"
