//! The complete list of the cases in which a handler may use something else than the message that its RPC names.

use super::{asset, bytestream, raw, reapi};
use prost::Message;

/// A message whose fields have the same numbers and encodings as those of `M`, so that it can be read or sent as one.
#[diagnostic::on_unimplemented(
    message = "the .proto file gives this RPC the message `{M}`, but its handler has `{Self}`",
    note = "if the two are the same on the wire, declare that in src/proto/equivalence.rs"
)]
pub trait SameOnWire<M>: Message {}

impl<M: Message> SameOnWire<M> for M {}

impl SameOnWire<reapi::UpdateActionResultRequest> for raw::UpdateActionResultRequest {}
impl SameOnWire<reapi::GetTreeResponse> for raw::GetTreeResponse {}

// The Remote Asset API's messages for directories differ from those for blobs only in their names.
impl SameOnWire<asset::FetchDirectoryRequest> for asset::FetchBlobRequest {}
impl SameOnWire<asset::FetchDirectoryResponse> for asset::FetchBlobResponse {}
impl SameOnWire<asset::PushDirectoryRequest> for asset::PushBlobRequest {}
impl SameOnWire<asset::PushDirectoryResponse> for asset::PushBlobResponse {}

/// A message that a handler may send as bytes that are encoded already. The compiler cannot check those bytes.
pub trait PreEncoded {}

/// A result is sent as it is stored, with the fields that we do not know.
impl PreEncoded for reapi::ActionResult {}
/// A blob's data is sent behind the key and length of its field, which saves a copy.
impl PreEncoded for bytestream::ReadResponse {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::DESCRIPTORS;
    use prost_types::{FieldDescriptorProto, FileDescriptorSet};

    /// The fields of a message of the Remote Asset API, without their names.
    fn unnamed_fields(message: &str) -> Vec<FieldDescriptorProto> {
        let files = FileDescriptorSet::decode(DESCRIPTORS).unwrap().file;
        let file = files.into_iter().find(|file| file.package() == "build.bazel.remote.asset.v1").unwrap();
        let descriptor = file.message_type.into_iter().find(|descriptor| descriptor.name() == message).unwrap();
        let unnamed = |field| FieldDescriptorProto { name: None, json_name: None, ..field };
        descriptor.field.into_iter().map(unnamed).collect()
    }

    fn digest() -> reapi::Digest {
        reapi::Digest { hash: "ab".into(), size_bytes: 3 }
    }

    #[test]
    fn the_asset_messages_for_directories_have_the_fields_of_those_for_blobs() {
        for blob_message in ["FetchBlobRequest", "FetchBlobResponse", "PushBlobRequest", "PushBlobResponse"] {
            let directory_message = blob_message.replace("Blob", "Directory");
            assert_eq!(unnamed_fields(blob_message), unnamed_fields(&directory_message));
        }
    }

    #[test]
    fn the_raw_update_request_reads_the_generated_one() {
        let result = reapi::ActionResult { exit_code: 7, ..Default::default() };
        let sent = reapi::UpdateActionResultRequest {
            instance_name: "main".into(),
            action_digest: Some(digest()),
            action_result: Some(result.clone()),
            // Priorities are ignored, so the raw message leaves this field out.
            results_cache_policy: Some(Default::default()),
            digest_function: 2,
        };
        let read = raw::UpdateActionResultRequest::decode(&sent.encode_to_vec()[..]).unwrap();
        assert_eq!(read.instance_name, "main");
        assert_eq!(read.action_digest, Some(digest()));
        assert_eq!(read.action_result.unwrap(), result.encode_to_vec());
        assert_eq!(read.digest_function, 2);
    }

    #[test]
    fn the_raw_tree_page_is_encoded_like_the_generated_one() {
        let child = reapi::DirectoryNode { name: "src".into(), digest: Some(digest()) };
        let directory = reapi::Directory { directories: vec![child], ..Default::default() };
        let raw_page =
            raw::GetTreeResponse { directories: vec![directory.encode_to_vec().into()], next_page_token: "2".into() };
        let page = reapi::GetTreeResponse { directories: vec![directory], next_page_token: "2".into() };
        assert_eq!(raw_page.encode_to_vec(), page.encode_to_vec());
    }
}
