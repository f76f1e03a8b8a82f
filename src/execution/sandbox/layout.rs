//! The paths that the daemon, the keeper and the init process agree on. Relative ones start at the sandbox's directory.

/// Where a confined command finds its inputs.
pub const EXECROOT: &str = "/execroot";
/// The mount point of the file system that confined commands see.
pub const ROOT: &str = "root";
/// An input tree that commands cannot change, and that therefore stays for the next one.
pub const KEPT_INPUTS: &str = "inputs";

/// Holds all that belongs to one command, which is the paths below.
pub const SCRATCH: &str = "run";
/// An input tree that is made for a single command.
pub const OWN_INPUTS: &str = "run/inputs";
/// Receives the command's changes to [`KEPT_INPUTS`].
pub const OVERLAY_UPPER: &str = "run/upper";
/// The overlay file system's own working directory.
pub const OVERLAY_WORK: &str = "run/work";
/// The command's directory for temporary files.
pub const TMP: &str = "run/tmp";
/// The command's standard output. The file exists only if the command wrote some.
pub const STDOUT: &str = "run/stdout";
/// The command's standard error. The file exists only if the command wrote some.
pub const STDERR: &str = "run/stderr";
