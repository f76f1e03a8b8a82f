//! The system calls that have no safe wrapper. They are for the keeper and its children, which have one thread each.

use super::messages::Usage;
use rustix::process::Pid;
use rustix::thread::UnshareFlags;
use std::ffi::{CString, c_int, c_long, c_void};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::time::Duration;

fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub fn enter_user_and_mount_namespaces() -> io::Result<()> {
    // SAFETY: only unsharing the table of open files is unsafe.
    Ok(unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWUSER | UnshareFlags::NEWNS) }?)
}

/// Runs `child` in a new process, in these new namespaces.
pub fn fork(namespaces: UnshareFlags, child: impl FnOnce()) -> io::Result<Pid> {
    let flags = c_long::from(namespaces.bits() as c_int | libc::SIGCHLD);
    // SAFETY: without a stack of its own this is fork(2), and with one thread no lock can be held.
    let pid = checked(unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) })?;
    if let Some(pid) = Pid::from_raw(pid as i32) {
        return Ok(pid);
    }
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child));
    // SAFETY: it must not return into its parent's code.
    unsafe { libc::_exit(outcome.is_err().into()) }
}

/// Starts `command` after `last_step`. Unlike its own `spawn`, this copies no page tables, which is a tenth of a short action.
pub fn spawn(
    command: &mut Command,
    last_step: impl FnMut() -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<Pid> {
    /// To run a script, execvp puts a pointer for each argument on it.
    const STACK: usize = 8 << 20;
    type Shared<'a> = (&'a mut Command, Option<io::Error>);
    extern "C" fn exec(shared: *mut c_void) -> c_int {
        // SAFETY: it is what `spawn` passes, which does not touch it meanwhile.
        let (command, failure) = unsafe { &mut *shared.cast::<Shared<'_>>() };
        *failure = Some(command.exec());
        1
    }
    // Only the pages that are touched cost anything.
    static mut MEMORY: [u128; STACK / 16] = [0; STACK / 16];
    // SAFETY: the child shares our memory while our one thread is stopped, so it is as if that thread ran on. A successful
    // exec leaves the environment replaced and locked for reading; the caller never uses it again.
    let (pid, failure) = unsafe {
        let mut shared: Shared<'_> = (command.pre_exec(last_step), None);
        let (top, flags) = ((&raw mut MEMORY).add(1), libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
        (checked(libc::clone(exec, top.cast(), flags, (&raw mut shared).cast()).into())?, shared.1)
    };
    failure.map_or_else(|| Pid::from_raw(pid as i32).ok_or(io::ErrorKind::Other.into()), Err)
}

/// Waits for any child, and adds what it and the children that it waited for have used. `None` if there is no child.
pub fn reap(usage: &mut Usage) -> Option<(Pid, ExitStatus)> {
    // SAFETY: zeros are a valid rusage, and wait4 writes only to its two arguments.
    let (pid, status, used) = unsafe {
        let (mut status, mut used): (c_int, libc::rusage) = std::mem::zeroed();
        (libc::wait4(-1, &mut status, libc::__WALL, &mut used), status, used)
    };
    let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    usage.user += time(used.ru_utime);
    usage.system += time(used.ru_stime);
    usage.peak_memory = usage.peak_memory.max(used.ru_maxrss * 1024);
    usage.minor_faults += used.ru_minflt;
    usage.major_faults += used.ru_majflt;
    usage.blocks_read += used.ru_inblock;
    usage.blocks_written += used.ru_oublock;
    usage.voluntary_switches += used.ru_nvcsw;
    usage.involuntary_switches += used.ru_nivcsw;
    Some((Pid::from_raw(pid.max(0))?, ExitStatus::from_raw(status)))
}

/// Ends all other processes of our PID namespace. It does nothing unless we are the first of one.
pub extern "C" fn end_namespace(_signal: c_int) {
    // SAFETY: both calls are allowed in a signal handler.
    unsafe {
        if libc::getpid() == 1 {
            libc::kill(-1, libc::SIGKILL);
        }
    }
}

pub fn end_namespace_on_sigterm() {
    // SAFETY: the handler is fit for signals.
    unsafe { libc::signal(libc::SIGTERM, end_namespace as extern "C" fn(c_int) as libc::sighandler_t) };
}

/// An ignored signal stays ignored across exec, so a daemon started by `nohup` would change what commands do.
pub fn restore_ignored_signals() {
    for signal in (1..32).filter(|&signal| signal != libc::SIGPIPE) {
        // SAFETY: the default needs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// Whoever started the daemon may have left files open, which would lead out of the sandbox.
pub fn close_inherited_files() -> io::Result<()> {
    let names = std::fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.file_name());
    for file in names.filter_map(|name| name.to_str()?.parse().ok()).filter(|&file| file > 2).collect::<Vec<c_int>>() {
        // SAFETY: this runs before the process has opened anything.
        unsafe { libc::close(file) };
    }
    Ok(())
}

/// Keyrings have no namespace: those of our user may hold secrets, and one command's keys would reach the next.
pub fn deny_keyrings() -> io::Result<()> {
    /// For x86-64, i386, AArch64, Arm and RISC-V: the audit number, and that of add_key. request_key and keyctl follow it.
    const CALLS: [(u32, u32); 5] =
        [(0xc000_003e, 248), (0x4000_0003, 286), (0xc000_00b7, 217), (0x4000_0028, 309), (0xc000_00f3, 217)];
    const X32: u32 = 0x4000_0000;
    let step = |code: u32, k, jt, jf| libc::sock_filter { code: code as u16, jt, jf, k };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0, 0);
    let deny = |(architecture, first): (u32, u32)| {
        [
            load(4),
            step(libc::BPF_JMP | libc::BPF_JEQ, architecture, 0, 5),
            load(0),
            step(libc::BPF_ALU | libc::BPF_AND, !X32, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JGE, first, 0, 2),
            step(libc::BPF_JMP | libc::BPF_JGT, first + 2, 1, 0),
            step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32, 0, 0),
        ]
    };
    let mut filter: Vec<_> =
        CALLS.into_iter().flat_map(deny).chain([step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0)]).collect();
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: the program outlives the call, which copies it.
    checked(unsafe { libc::prctl(libc::PR_SET_SECCOMP, c_long::from(libc::SECCOMP_MODE_FILTER), &program) }.into())
        .map(drop)
}

/// Applies to all mounts below `path` too.
pub fn make_read_only(path: &Path) -> io::Result<()> {
    const READ_ONLY_AND_NO_SUID: u64 = 1 | 2;
    let (path, attributes) = (CString::new(path.as_os_str().as_bytes())?, [READ_ONLY_AND_NO_SUID, 0, 0, 0]);
    let (folder, flags) = (c_long::from(libc::AT_FDCWD), c_long::from(libc::AT_RECURSIVE));
    // SAFETY: the array has the layout of a mount_attr, and both pointers outlive the call.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            folder,
            path.as_ptr(),
            flags,
            attributes.as_ptr(),
            size_of_val(&attributes),
        )
    };
    checked(result).map(drop)
}

/// It has a loopback interface and no other.
pub fn enter_network_namespace() -> io::Result<()> {
    // SAFETY: only unsharing the table of open files is unsafe.
    unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNET) }?;
    let socket = std::net::UdpSocket::bind("0.0.0.0:0")?;
    // SAFETY: zeros are a valid ifreq, which is what this request reads.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
        request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
    };
    checked(result.into()).map(drop)
}
