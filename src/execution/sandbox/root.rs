//! The file system that a confined command sees.

use super::identity::NOBODY;
use super::messages::{Confinement, Features, Limits};
use super::{EXECROOT, Identity, KEPT_INPUTS, OWN_INPUTS, syscalls};
use crate::base::files::AtPath;
use rustix::mount::{self, MountFlags, MountPropagationFlags, UnmountFlags};
use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

const ROOT: &str = "root";
const SYSTEM: [&str; 7] = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32"];
const ETC: [&str; 8] =
    ["alternatives", "ld.so.cache", "ld.so.conf", "ld.so.conf.d", "os-release", "protocols", "services", "mime.types"];
const ETC_FOR_NETWORK: [&str; 6] =
    ["hosts", "resolv.conf", "ssl/certs", "ca-certificates", "pki/ca-trust", "pki/tls/certs/ca-bundle.crt"];
const DEVICES: [&str; 5] = ["null", "zero", "full", "random", "urandom"];
pub const HOST_NAME: &str = "sandbox";

fn below(folder: &str, absolute: impl AsRef<Path>) -> PathBuf {
    Path::new(folder).join(absolute.as_ref().strip_prefix("/").unwrap_or(absolute.as_ref()))
}

fn mount_new(kind: &str, target: &Path, flags: MountFlags, options: &str) -> io::Result<()> {
    mount::mount(kind, target, kind, flags | MountFlags::NOSUID, CString::new(options)?.as_c_str())
        .map_err(|error| io::Error::other(format!("cannot mount a new {kind}: {error}")))
}

fn bind(source: &Path, target: &Path) -> io::Result<()> {
    if source.is_dir() {
        fs::create_dir_all(target)
    } else {
        let parent = target.parent().map_or(Ok(()), fs::create_dir_all);
        parent.and_then(|()| if target.exists() { Ok(()) } else { File::create(target).map(drop) })
    }
    .at(source)?;
    mount::mount_bind_recursive(source, target).at(source)
}

/// Shows `path` read-only, without those of `hidden` that lie in it.
fn show(path: &Path, hidden: &[PathBuf]) -> io::Result<()> {
    let (source, target) = (path.canonicalize().at(path)?, below(ROOT, path));
    if let Some(secret) = hidden.iter().find(|secret| source.starts_with(secret)) {
        return Err(io::Error::other(format!("{} is the daemon's own, and cannot be shown", secret.display())));
    }
    bind(&source, &target)?;
    for secret in hidden.iter().filter_map(|secret| Some(target.join(secret.strip_prefix(&source).ok()?))) {
        if secret.is_dir() {
            mount_new("tmpfs", &secret, MountFlags::empty(), "mode=0")?;
        } else if secret.exists() {
            mount::mount_bind("/dev/null", &secret).at(&secret)?;
        }
    }
    syscalls::make_read_only(&target).at(path)
}

/// The paths that are shown, none of them inside another.
pub fn shown(confinement: &Confinement) -> Vec<PathBuf> {
    let names = fs::read_dir("/etc").into_iter().flatten().flatten().map(|entry| entry.file_name());
    // Distributions move part of each JDK here.
    let java = names.filter(|name| name.as_encoded_bytes().starts_with(b"java")).map(PathBuf::from);
    let etc = ETC.into_iter().chain(ETC_FOR_NETWORK.into_iter().filter(|_| confinement.network)).map(PathBuf::from);
    let usual = SYSTEM.into_iter().map(PathBuf::from).chain(etc.chain(java).map(|name| Path::new("/etc").join(name)));
    let mut paths: Vec<_> = usual.filter(|path| path.exists()).chain(confinement.read_only.iter().cloned()).collect();
    paths.sort();
    paths.dedup_by(|later, earlier| later.starts_with(earlier));
    paths
}

/// What is the same for all commands. It is made once, in the keeper's mount namespace.
pub fn prepare(confinement: &Confinement) -> io::Result<()> {
    // What the machine unmounts must not stay mounted here.
    mount::mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC).at(Path::new("/"))?;
    fs::create_dir_all(ROOT)?;
    mount_new("tmpfs", Path::new(ROOT), MountFlags::empty(), "mode=755")?;
    for folder in [EXECROOT, "/etc", "/proc", "/tmp", "/var", "/dev/shm", "/dev/pts"] {
        fs::create_dir_all(below(ROOT, folder))?;
    }
    fs::write(below(ROOT, "/etc/passwd"), format!("nobody:x:{NOBODY}:{NOBODY}:nobody:/tmp:/bin/sh\n"))?;
    fs::write(below(ROOT, "/etc/group"), format!("nogroup:x:{NOBODY}:\n"))?;
    fs::write(below(ROOT, "/etc/hosts"), format!("127.0.0.1 localhost {HOST_NAME}\n::1 localhost\n"))?;
    for device in DEVICES.map(|name| Path::new("/dev").join(name)) {
        bind(&device, &below(ROOT, &device))?;
    }
    let streams = [("stdin", "/proc/self/fd/0"), ("stdout", "/proc/self/fd/1"), ("stderr", "/proc/self/fd/2")];
    for (name, target) in streams.into_iter().chain([("fd", "/proc/self/fd"), ("ptmx", "pts/ptmx")]) {
        symlink(target, below(ROOT, "/dev").join(name))?;
    }

    let hidden: Vec<_> = confinement.hidden.iter().flat_map(|path| path.canonicalize()).collect();
    for path in shown(confinement) {
        match fs::read_link(&path) {
            // Programs find their own files by their real path.
            Ok(target) if SYSTEM.iter().any(|folder| path == Path::new(folder)) && target.starts_with("usr") => {
                symlink(target, below(ROOT, &path))?
            }
            _ => show(&path, &hidden)?,
        }
    }
    // It fails where the operator shows that folder.
    let _ = symlink("../tmp", below(ROOT, "/var/tmp"));
    syscalls::make_read_only(Path::new(ROOT))
}

/// Adds what is one command's own, in its mount namespace, and makes that the root.
pub fn enter(confinement: &Confinement, limits: &Limits, features: Features) -> io::Result<()> {
    // What the machine has mounted in a shown folder since arrives writable.
    mount::mount_change(ROOT, MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
    syscalls::make_read_only(Path::new(ROOT))?;
    let execroot = below(ROOT, EXECROOT);
    if features.overlay {
        // Without `volatile`, each unmount would sync the whole disk.
        let options = format!("lowerdir={KEPT_INPUTS},upperdir=run/upper,workdir=run/work,userxattr,volatile");
        mount_new("overlay", &execroot, MountFlags::NODEV, &options)?;
    } else {
        bind(Path::new(OWN_INPUTS), &execroot)?;
    }
    for path in confinement.read_only.iter().filter(|path| path.starts_with("/tmp")) {
        bind(&below(ROOT, path), &below("run", path))?;
    }
    bind(Path::new("run/tmp"), &below(ROOT, "/tmp"))?;
    let size = limits.memory.map_or(String::new(), |bytes| format!(",size={bytes}"));
    mount_new("tmpfs", &below(ROOT, "/dev/shm"), MountFlags::NODEV, &format!("mode=1777{size}"))?;
    mount_new("devpts", &below(ROOT, "/dev/pts"), MountFlags::NOEXEC, "ptmxmode=666,max=64")?;
    if features.proc {
        let access = if confinement.identity == Identity::LoneRoot { MountFlags::RDONLY } else { MountFlags::empty() };
        mount_new("proc", &below(ROOT, "/proc"), MountFlags::NODEV | MountFlags::NOEXEC | access, "")?;
    }
    std::env::set_current_dir(ROOT)?;
    // This stacks the old root on the new one, from where it is taken away.
    rustix::process::pivot_root(".", ".")
        .map_err(|error| io::Error::other(format!("cannot change the root: {error}")))?;
    mount::unmount(".", UnmountFlags::DETACH)?;
    std::env::set_current_dir(EXECROOT)
}
