//! An ext4 image on a loop device, which can be filled and whose power can be cut.

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{FallocateFlags, fallocate};
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// The image is sparse.
const SIZE: u64 = 4 << 30;
const COPY_ATTEMPTS: usize = 20;

/// Holds a mount until its input closes, which happens however this process ends. The kernel frees the loop device
/// with the mount. The options keep ext4 from writing of its own accord what the daemon did not sync.
const KEEPER: &str = r#"
    trap '' HUP INT PIPE TERM
    mount -t ext4 -o loop,commit=600,noauto_da_alloc,noinit_itable "$1" "$2" || exit
    echo
    read -r _
    umount "$2" || umount --lazy "$2"
"#;

struct Mount(Child);

impl Mount {
    fn new(image: &Path, point: &Path) -> Result<Self> {
        let mut keeper = Command::new("sh");
        keeper.args(["-c", KEEPER, "sh"]).args([image, point]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut mount = Self(keeper.spawn()?);
        let mut output = mount.0.stdout.take().expect("it is piped");
        ensure!(output.read(&mut [0])? == 1, "cannot mount {}", image.display());
        Ok(mount)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // This closes the keeper's input first.
        let _ = self.0.wait();
    }
}

fn run(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("starting {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

pub struct Disk {
    /// Before the folder, so that it is dropped first.
    mount: Option<Mount>,
    folder: TempDir,
}

impl Disk {
    pub fn new() -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "this is not root");
        let mut disk = Self { mount: None, folder: tempfile::tempdir()? };
        File::create(disk.image())?.set_len(SIZE)?;
        run(Command::new("mkfs.ext4").args(["-q", "-m0", "-Elazy_journal_init"]).arg(disk.image()))?;
        fs::create_dir(disk.mount_point())?;
        disk.mount = Some(Mount::new(&disk.image(), &disk.mount_point())?);
        Ok(disk)
    }

    fn image(&self) -> PathBuf {
        self.folder.path().join("image")
    }

    pub fn mount_point(&self) -> PathBuf {
        self.folder.path().join("mount")
    }

    /// The number of writes that the device has finished, unless a request is in flight.
    fn writes_when_idle(&self) -> Result<Option<String>> {
        let device = fs::metadata(self.mount_point())?.dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let stat = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat"))?;
        let [_, _, _, _, writes, _, _, _, in_flight, ..] = stat.split_whitespace().collect::<Vec<_>>()[..] else {
            bail!("cannot read the device's statistics: {stat}");
        };
        Ok((in_flight == "0").then(|| writes.into()))
    }

    /// A copy made while the kernel writes could hold a state that the disk was never in.
    fn copy_at_one_instant(&self, copy: &Path) -> Result<()> {
        for _ in 0..COPY_ATTEMPTS {
            if let Some(before) = self.writes_when_idle()? {
                run(Command::new("cp").arg("--sparse=always").arg(self.image()).arg(copy))?;
                if self.writes_when_idle()? == Some(before) {
                    return Ok(());
                }
            }
            thread::sleep(Duration::from_millis(50));
        }
        bail!("the disk did not go quiet")
    }

    /// Takes all free space, also what is freed meanwhile, and gives it back after `time`.
    pub fn fill_for(&self, time: Duration) -> Result<()> {
        let (filler, began) = (tempfile::tempfile_in(self.mount_point())?, Instant::now());
        while began.elapsed() < time {
            for step in [64 << 20, 1 << 20, 4 << 10] {
                while fallocate(&filler, FallocateFlags::empty(), filler.metadata()?.len(), step).is_ok() {}
            }
            thread::sleep(Duration::from_millis(500));
        }
        Ok(())
    }

    /// Replaces the file system with what had reached the device. Nothing may be using it.
    pub fn cut_power(&mut self) -> Result<()> {
        let copy = self.folder.path().join("copy");
        self.copy_at_one_instant(&copy)?;
        self.mount = None;
        fs::rename(copy, self.image())?;
        self.mount = Some(Mount::new(&self.image(), &self.mount_point())?);
        Ok(())
    }
}
