//! The messages of justbuild's serve endpoint, written by hand from its protocol.

use super::re::Digest;

macro_rules! messages {
    ($($name:ident { $($tag:literal $field:ident: $type:ty = [$($wire:tt)*]),* $(,)? })*) => {$(
        #[derive(Clone, PartialEq, prost::Message)]
        pub struct $name { $(#[prost($($wire)*, tag = $tag)] pub $field: $type),* }
    )*};
}

macro_rules! enums {
    ($($name:ident { $($value:ident = $number:literal),* })*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
        #[repr(i32)]
        pub enum $name { $($value = $number),* }
    )*};
}

enums! {
    RootStatus { Ok = 0, SyncError = 1, NotFound = 2, InternalError = 3 }
    ArchiveStatus { Ok = 0, SyncError = 1, UnpackError = 2, ResolveError = 3, NotFound = 4, InternalError = 5 }
    ObjectStatus { Ok = 0, NotFound = 1, SyncError = 2, InternalError = 3 }
    CheckStatus { Ok = 0, NotFound = 1, InternalError = 2 }
    RemoteStatus { Ok = 0, FailedPrecondition = 1, InternalError = 2 }
    ArchiveType { Tar = 0, Zip = 1 }
    Links { None = 0, Ignore = 1, Partial = 2, Complete = 3 }
}

messages! {
    ServeCommitTreeRequest { "1" commit: String = [string], "2" subdir: String = [string], "3" sync_tree: bool = [bool] }
    ServeCommitTreeResponse {
        "1" tree: String = [string],
        "2" status: i32 = [enumeration = "RootStatus"],
        "3" digest: Option<Digest> = [message, optional],
    }
    ServeArchiveTreeRequest {
        "1" content: String = [string],
        "2" archive_type: i32 = [enumeration = "ArchiveType"],
        "3" subdir: String = [string],
        "4" resolve_symlinks: i32 = [enumeration = "Links"],
        "5" sync_tree: bool = [bool],
    }
    ServeArchiveTreeResponse {
        "1" tree: String = [string],
        "2" status: i32 = [enumeration = "ArchiveStatus"],
        "3" digest: Option<Digest> = [message, optional],
    }
    Distfile { "1" name: String = [string], "2" content: String = [string], "3" executable: bool = [bool] }
    ServeDistdirTreeRequest { "1" distfiles: Vec<Distfile> = [message, repeated], "2" sync_tree: bool = [bool] }
    ServeDistdirTreeResponse {
        "1" tree: String = [string],
        "2" status: i32 = [enumeration = "RootStatus"],
        "3" digest: Option<Digest> = [message, optional],
    }
    ServeContentRequest { "1" content: String = [string] }
    ServeContentResponse {
        "1" status: i32 = [enumeration = "ObjectStatus"],
        "2" digest: Option<Digest> = [message, optional],
    }
    ServeTreeRequest { "1" tree: String = [string] }
    ServeTreeResponse {
        "1" status: i32 = [enumeration = "ObjectStatus"],
        "2" digest: Option<Digest> = [message, optional],
    }
    CheckRootTreeRequest { "1" tree: String = [string] }
    CheckRootTreeResponse { "1" status: i32 = [enumeration = "CheckStatus"] }
    GetRemoteTreeRequest { "2" digest: Option<Digest> = [message, optional] }
    GetRemoteTreeResponse { "1" status: i32 = [enumeration = "RemoteStatus"] }
    ComputeTreeStructureRequest { "1" tree: String = [string] }
    ComputeTreeStructureResponse {
        "1" status: i32 = [enumeration = "CheckStatus"],
        "2" tree_structure_hash: String = [string],
    }
    Property { "1" name: String = [string], "2" value: String = [string] }
    ServeTargetRequest {
        "1" target_cache_key_id: Option<Digest> = [message, optional],
        "2" execution_properties: Vec<Property> = [message, repeated],
        "3" dispatch_info: Option<Digest> = [message, optional],
        "4" keep_artifact_root: bool = [bool],
        "5" required_digests: Vec<Digest> = [message, repeated],
    }
    ServeTargetResponse {
        "1" target_value: Option<Digest> = [message, optional],
        "2" log: Option<Digest> = [message, optional],
    }
    ServeTargetVariablesRequest {
        "1" root_tree: String = [string],
        "2" target_file: String = [string],
        "3" target: String = [string],
    }
    ServeTargetVariablesResponse { "1" flexible_config: Vec<String> = [string, repeated] }
    ServeTargetDescriptionRequest {
        "1" root_tree: String = [string],
        "2" target_file: String = [string],
        "3" target: String = [string],
    }
    ServeTargetDescriptionResponse { "1" description_id: Option<Digest> = [message, optional] }
    RemoteExecutionEndpointResponse { "1" address: String = [string], "2" remote_instance_name: String = [string] }
    CompatibilityResponse { "1" compatible: bool = [bool] }
}
