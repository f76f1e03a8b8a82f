//! The system calls that have no safe wrapper. They are for the keeper and its children, which have one thread each.

use super::messages::Usage;
use rustix::process::Pid;
use rustix::thread::UnshareFlags;
use std::ffi::{CString, c_int, c_long, c_void};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::time::Duration;

/// Turns the negative result of a system call into its error.
fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub fn enter_user_and_mount_namespaces() -> io::Result<()> {
    // SAFETY: only unsharing the table of open files is unsafe.
    unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWUSER | UnshareFlags::NEWNS) }?;
    Ok(())
}

/// Enters a new network namespace, which has a loopback interface and no other.
pub fn enter_network_namespace() -> io::Result<()> {
    // SAFETY: only unsharing the table of open files is unsafe.
    unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNET) }?;

    // The loopback interface starts out down. Any socket of the namespace can bring it up.
    let socket = std::net::UdpSocket::bind("0.0.0.0:0")?;
    // SAFETY: zeros are a valid ifreq, which is what this request reads.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
        request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
    };
    checked(result.into())?;
    Ok(())
}

/// Runs `child` in a new process, in these new namespaces.
pub fn fork(namespaces: UnshareFlags, child: impl FnOnce()) -> io::Result<Pid> {
    let flags = c_long::from(namespaces.bits() as c_int | libc::SIGCHLD);
    // SAFETY: without a stack of its own this is fork(2), and with one thread no lock can be held.
    let pid = checked(unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) })?;
    // The parent gets the child's id, and the child gets 0.
    if let Some(pid) = Pid::from_raw(pid as i32) {
        return Ok(pid);
    }
    let has_panicked = catch_unwind(AssertUnwindSafe(child)).is_err();
    // SAFETY: the child must not return into its parent's code.
    unsafe { libc::_exit(has_panicked.into()) }
}

/// What [`spawn`] shares with its child.
struct ExecContext<'a> {
    command: &'a mut Command,
    /// The child leaves its error here if the exec fails.
    failure: Option<io::Error>,
}

/// The whole life of the child of [`spawn`]. It returns only if the exec fails.
extern "C" fn exec_child(context: *mut c_void) -> c_int {
    // SAFETY: this is the context that `spawn` passes, which does not touch it meanwhile.
    let context = unsafe { &mut *context.cast::<ExecContext<'_>>() };
    context.failure = Some(context.command.exec());
    1
}

/// Starts `command` in a child that first runs `before_exec`. Unlike [`Command::spawn`], this copies no page tables, which
/// would take a tenth of a short action's time.
pub fn spawn(
    command: &mut Command,
    before_exec: impl FnMut() -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<Pid> {
    /// The size of the child's stack. To run a script, execvp puts a pointer for each argument on it.
    const STACK_SIZE: usize = 8 << 20;
    // Only the pages that are touched cost anything.
    static mut STACK: [u128; STACK_SIZE / 16] = [0; STACK_SIZE / 16];
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;

    let mut context = ExecContext { command, failure: None };
    // SAFETY: the child shares our memory while our one thread is stopped, so it is as if that thread ran on. A successful
    // exec leaves the environment replaced and locked for reading; the caller never uses it again.
    let result = unsafe {
        context.command.pre_exec(before_exec);
        // The stack grows downwards.
        let stack_top = (&raw mut STACK).add(1);
        libc::clone(exec_child, stack_top.cast(), flags, (&raw mut context).cast())
    };
    let pid = checked(result.into())?;
    match context.failure {
        Some(error) => Err(error),
        None => Pid::from_raw(pid as i32).ok_or(io::ErrorKind::Other.into()),
    }
}

pub struct ReapedChild {
    pub pid: Pid,
    pub status: ExitStatus,
}

/// Waits for any child, and adds what it and the children that it waited for have used. `None` if there is no child.
pub fn reap(usage: &mut Usage) -> Option<ReapedChild> {
    let mut status: c_int = 0;
    // SAFETY: zeros are a valid rusage.
    let mut used: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: wait4 writes only to its two arguments.
    let pid = unsafe { libc::wait4(-1, &mut status, libc::__WALL, &mut used) };

    let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    usage.user += duration(used.ru_utime);
    usage.system += duration(used.ru_stime);
    usage.peak_memory = usage.peak_memory.max(used.ru_maxrss * 1024);
    usage.minor_faults += used.ru_minflt;
    usage.major_faults += used.ru_majflt;
    usage.blocks_read += used.ru_inblock;
    usage.blocks_written += used.ru_oublock;
    usage.voluntary_switches += used.ru_nvcsw;
    usage.involuntary_switches += used.ru_nivcsw;

    let pid = Pid::from_raw(pid.max(0))?;
    Some(ReapedChild { pid, status: ExitStatus::from_raw(status) })
}

/// Kills all other processes of our PID namespace. It does nothing unless we are the init process of one. It also serves
/// as a signal handler, so it must not allocate or lock.
pub extern "C" fn kill_pid_namespace(_signal: c_int) {
    // SAFETY: both calls are allowed in a signal handler.
    unsafe {
        if libc::getpid() == 1 {
            libc::kill(-1, libc::SIGKILL);
        }
    }
}

pub fn kill_pid_namespace_on_sigterm() {
    let handler: extern "C" fn(c_int) = kill_pid_namespace;
    // SAFETY: the handler is fit for signals.
    unsafe { libc::signal(libc::SIGTERM, handler as libc::sighandler_t) };
}

/// Gives all signals but SIGPIPE their default action. An ignored signal stays ignored across exec, so a daemon started
/// by `nohup` would change what commands do.
pub fn restore_ignored_signals() {
    for signal in (1..32).filter(|&signal| signal != libc::SIGPIPE) {
        // SAFETY: the default needs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// Closes all files but the standard streams. Whoever started the daemon may have left some open, which would lead out of
/// the sandbox.
pub fn close_inherited_files() -> io::Result<()> {
    // The listing is an open file itself, so it is read to its end first.
    let mut files: Vec<c_int> = Vec::new();
    for entry in std::fs::read_dir("/proc/self/fd")?.flatten() {
        if let Some(file) = entry.file_name().to_str().and_then(|name| name.parse().ok())
            && file > libc::STDERR_FILENO
        {
            files.push(file);
        }
    }
    for file in files {
        // SAFETY: this runs before the process has opened anything.
        unsafe { libc::close(file) };
    }
    Ok(())
}

/// How a seccomp filter recognises the keyring calls of one architecture.
struct KeyringCalls {
    /// The architecture's audit number.
    architecture: u32,
    /// The number of add_key. request_key and keyctl follow it.
    add_key: u32,
}

const KEYRING_CALLS: [KeyringCalls; 5] = [
    KeyringCalls { architecture: 0xc000_003e, add_key: 248 }, // x86-64
    KeyringCalls { architecture: 0x4000_0003, add_key: 286 }, // i386
    KeyringCalls { architecture: 0xc000_00b7, add_key: 217 }, // AArch64
    KeyringCalls { architecture: 0x4000_0028, add_key: 309 }, // Arm
    KeyringCalls { architecture: 0xc000_00f3, add_key: 217 }, // RISC-V
];

fn bpf_statement(code: u32, operand: u32) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt: 0, jf: 0, k: operand }
}

/// Compares the loaded value with `operand`, and skips one of two numbers of instructions.
fn bpf_jump(comparison: u32, operand: u32, skip_if_true: u8, skip_if_false: u8) -> libc::sock_filter {
    libc::sock_filter { code: (libc::BPF_JMP | comparison) as u16, jt: skip_if_true, jf: skip_if_false, k: operand }
}

/// The instructions that fail one architecture's keyring calls. Any other call goes on with the instruction after them.
fn bpf_deny(calls: &KeyringCalls) -> [libc::sock_filter; 7] {
    const LOAD: u32 = libc::BPF_LD | libc::BPF_W | libc::BPF_ABS;
    // The offsets of two fields of seccomp_data.
    const CALL_NUMBER: u32 = 0;
    const ARCHITECTURE: u32 = 4;
    /// The x32 ABI makes the calls of x86-64 with this bit set.
    const X32_BIT: u32 = 0x4000_0000;
    [
        bpf_statement(LOAD, ARCHITECTURE),
        bpf_jump(libc::BPF_JEQ, calls.architecture, 0, 5),
        bpf_statement(LOAD, CALL_NUMBER),
        bpf_statement(libc::BPF_ALU | libc::BPF_AND, !X32_BIT),
        bpf_jump(libc::BPF_JGE, calls.add_key, 0, 2),
        bpf_jump(libc::BPF_JGT, calls.add_key + 2, 1, 0),
        bpf_statement(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32),
    ]
}

/// Makes the keyring calls fail for this process and its descendants. Keyrings have no namespace: those of our user may
/// hold secrets, and one command's keys would reach the next.
pub fn deny_keyrings() -> io::Result<()> {
    let mut filter: Vec<_> = KEYRING_CALLS.iter().flat_map(bpf_deny).collect();
    filter.push(bpf_statement(libc::BPF_RET, libc::SECCOMP_RET_ALLOW));
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the program outlives the call, which copies it.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, c_long::from(libc::SECCOMP_MODE_FILTER), &program) };
    checked(result.into())?;
    Ok(())
}

/// Makes the mount at `path`, and all mounts below it, read-only and without set-user-ID programs.
pub fn make_read_only(path: &Path) -> io::Result<()> {
    const MOUNT_ATTR_RDONLY: u64 = 1;
    const MOUNT_ATTR_NOSUID: u64 = 2;
    let path = CString::new(path.as_os_str().as_bytes())?;
    // The first field of a mount_attr holds the attributes to set.
    let attributes = [MOUNT_ATTR_RDONLY | MOUNT_ATTR_NOSUID, 0, 0, 0];
    // SAFETY: the array has the layout of a mount_attr, and both pointers outlive the call.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            c_long::from(libc::AT_FDCWD),
            path.as_ptr(),
            c_long::from(libc::AT_RECURSIVE),
            attributes.as_ptr(),
            size_of_val(&attributes),
        )
    };
    checked(result)?;
    Ok(())
}
