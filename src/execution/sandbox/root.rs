//! The file system that a confined command sees. The keeper calls [`prepare`] once, and each init process [`enter`].

use super::identity::{Identity, NOBODY};
use super::layout::{EXECROOT, KEPT_INPUTS, OVERLAY_UPPER, OVERLAY_WORK, OWN_INPUTS, ROOT, SCRATCH, TMP};
use super::messages::{Confinement, Features, Limits};
use super::syscalls;
use crate::base::files::AtPath;
use rustix::mount::{self, MountFlags, MountPropagationFlags, UnmountFlags};
use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

pub const HOST_NAME: &str = "sandbox";
const SYSTEM_DIRECTORIES: [&str; 7] = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32"];
/// What every command sees of /etc.
const ETC_NAMES: [&str; 8] =
    ["alternatives", "ld.so.cache", "ld.so.conf", "ld.so.conf.d", "os-release", "protocols", "services", "mime.types"];
/// What a command with the network also sees of /etc.
const ETC_NAMES_FOR_NETWORK: [&str; 6] =
    ["hosts", "resolv.conf", "ssl/certs", "ca-certificates", "pki/ca-trust", "pki/tls/certs/ca-bundle.crt"];
const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];
/// The links in /dev, each with its target.
const DEVICE_LINKS: [(&str, &str); 5] = [
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/ptmx", "pts/ptmx"),
];

/// Where an absolute path lies if `directory` is taken as the root.
fn below(directory: &str, absolute: &Path) -> PathBuf {
    let relative = absolute.strip_prefix("/").unwrap_or(absolute);
    Path::new(directory).join(relative)
}

/// Where a path that the command will see lies before the root is changed.
fn in_root(absolute: impl AsRef<Path>) -> PathBuf {
    below(ROOT, absolute.as_ref())
}

fn mount_new(file_system: &str, target: &Path, flags: MountFlags, options: &str) -> io::Result<()> {
    let options = CString::new(options)?;
    mount::mount(file_system, target, file_system, flags | MountFlags::NOSUID, options.as_c_str())
        .map_err(|error| io::Error::other(format!("cannot mount a new {file_system}: {error}")))
}

/// Makes a directory or an empty file at `target`, whichever `source` can be mounted on.
fn create_mount_point(source: &Path, target: &Path) -> io::Result<()> {
    if source.is_dir() {
        return fs::create_dir_all(target);
    }
    if let Some(parent) = target.parent() {
        fs::create_dir_all(parent)?;
    }
    if !target.exists() {
        File::create(target)?;
    }
    Ok(())
}

fn bind(source: &Path, target: &Path) -> io::Result<()> {
    create_mount_point(source, target).at(source)?;
    mount::mount_bind_recursive(source, target).at(source)
}

/// Shows `path` read-only, and covers those of `hidden` that lie in it.
fn show(path: &Path, hidden: &[PathBuf]) -> io::Result<()> {
    let source = path.canonicalize().at(path)?;
    let target = in_root(path);
    if let Some(secret) = hidden.iter().find(|secret| source.starts_with(secret)) {
        return Err(io::Error::other(format!("{} is the daemon's own, and cannot be shown", secret.display())));
    }
    bind(&source, &target)?;
    for secret in hidden {
        if let Ok(relative) = secret.strip_prefix(&source) {
            cover(&target.join(relative))?;
        }
    }
    syscalls::make_read_only(&target).at(path)
}

/// Mounts something empty over `path`, if it exists.
fn cover(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        mount_new("tmpfs", path, MountFlags::empty(), "mode=0")?;
    } else if path.exists() {
        mount::mount_bind("/dev/null", path).at(path)?;
    }
    Ok(())
}

/// The machine's paths that commands see, none of them inside another.
pub fn shown_paths(confinement: &Confinement) -> Vec<PathBuf> {
    let etc = Path::new("/etc");
    let mut paths = Vec::from(SYSTEM_DIRECTORIES.map(PathBuf::from));
    paths.extend(ETC_NAMES.map(|name| etc.join(name)));
    if confinement.network {
        paths.extend(ETC_NAMES_FOR_NETWORK.map(|name| etc.join(name)));
    }
    if let Ok(entries) = fs::read_dir(etc) {
        for entry in entries.flatten() {
            // Distributions move part of each JDK to /etc.
            if entry.file_name().as_encoded_bytes().starts_with(b"java") {
                paths.push(entry.path());
            }
        }
    }
    paths.retain(|path| path.exists());

    paths.extend(confinement.read_only.iter().cloned());
    paths.sort();
    paths.dedup_by(|later, earlier| later.starts_with(earlier));
    paths
}

/// The target of a system directory that is a link into /usr, as /bin is on most distributions.
fn link_into_usr(path: &Path) -> Option<PathBuf> {
    let target = fs::read_link(path).ok()?;
    let is_system_directory = SYSTEM_DIRECTORIES.iter().any(|directory| path == Path::new(directory));
    (is_system_directory && target.starts_with("usr")).then_some(target)
}

/// Builds the part of the root that is the same for all commands, in the keeper's mount namespace.
pub fn prepare(confinement: &Confinement) -> io::Result<()> {
    // What the machine unmounts must not stay mounted here.
    mount::mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC).at(Path::new("/"))?;
    fs::create_dir_all(ROOT)?;
    mount_new("tmpfs", Path::new(ROOT), MountFlags::empty(), "mode=755")?;
    for directory in [EXECROOT, "/etc", "/proc", "/tmp", "/var", "/dev/shm", "/dev/pts"] {
        fs::create_dir_all(in_root(directory))?;
    }
    fs::write(in_root("/etc/passwd"), format!("nobody:x:{NOBODY}:{NOBODY}:nobody:/tmp:/bin/sh\n"))?;
    fs::write(in_root("/etc/group"), format!("nogroup:x:{NOBODY}:\n"))?;
    fs::write(in_root("/etc/hosts"), format!("127.0.0.1 localhost {HOST_NAME}\n::1 localhost\n"))?;
    for device in DEVICES {
        bind(Path::new(device), &in_root(device))?;
    }
    for (link, target) in DEVICE_LINKS {
        symlink(target, in_root(link))?;
    }

    let hidden: Vec<_> = confinement.hidden.iter().filter_map(|path| path.canonicalize().ok()).collect();
    for path in shown_paths(confinement) {
        match link_into_usr(&path) {
            // The link stays a link, because programs find their own files by their real path.
            Some(target) => symlink(target, in_root(&path))?,
            None => show(&path, &hidden)?,
        }
    }
    // This fails where the operator shows /var/tmp.
    let _ = symlink("../tmp", in_root("/var/tmp"));
    syscalls::make_read_only(Path::new(ROOT))
}

/// Adds what belongs to one command, in that command's mount namespace, and makes the result the root.
pub fn enter(confinement: &Confinement, limits: &Limits, features: Features) -> io::Result<()> {
    // What the machine has mounted in a shown directory since `prepare` has arrived writable.
    mount::mount_change(ROOT, MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
    syscalls::make_read_only(Path::new(ROOT))?;

    let execroot = in_root(EXECROOT);
    if features.overlay {
        // Without `volatile`, each unmount would sync the whole disk.
        let options =
            format!("lowerdir={KEPT_INPUTS},upperdir={OVERLAY_UPPER},workdir={OVERLAY_WORK},userxattr,volatile");
        mount_new("overlay", &execroot, MountFlags::NODEV, &options)?;
    } else {
        bind(Path::new(OWN_INPUTS), &execroot)?;
    }

    // The command's own /tmp would cover the shown paths below /tmp, so they are mounted into it first.
    for path in &confinement.read_only {
        if path.starts_with("/tmp") {
            bind(&in_root(path), &below(SCRATCH, path))?;
        }
    }
    bind(Path::new(TMP), &in_root("/tmp"))?;

    let shm_options = match limits.memory {
        Some(bytes) => format!("mode=1777,size={bytes}"),
        None => "mode=1777".into(),
    };
    mount_new("tmpfs", &in_root("/dev/shm"), MountFlags::NODEV, &shm_options)?;
    mount_new("devpts", &in_root("/dev/pts"), MountFlags::NOEXEC, "ptmxmode=666,max=64")?;
    if features.proc {
        let mut flags = MountFlags::NODEV | MountFlags::NOEXEC;
        if confinement.identity == Identity::LoneRoot {
            flags |= MountFlags::RDONLY;
        }
        mount_new("proc", &in_root("/proc"), flags, "")?;
    }

    std::env::set_current_dir(ROOT)?;
    // This stacks the old root on the new one, from where it is then unmounted.
    rustix::process::pivot_root(".", ".")
        .map_err(|error| io::Error::other(format!("cannot change the root: {error}")))?;
    mount::unmount(".", UnmountFlags::DETACH)?;
    std::env::set_current_dir(EXECROOT)
}
