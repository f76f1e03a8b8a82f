//! A client of `google.longrunning.Operations`.

use super::{Client, Message, Status, re};
use bazel_remote_apis::google::longrunning::operations_client::OperationsClient;
use bazel_remote_apis::google::longrunning::{GetOperationRequest, ListOperationsRequest, Operation, operation};
use bazel_remote_apis::google::protobuf::Any;

/// A finished operation, unpacked.
#[derive(Debug, PartialEq)]
pub struct Execution {
    pub name: String,
    pub metadata: re::ExecuteOperationMetadata,
    pub response: re::ExecuteResponse,
}

#[track_caller]
pub fn unpack<T: Message + Default>(any: Any, name: &str) -> T {
    assert_eq!(any.type_url, format!("type.googleapis.com/build.bazel.remote.execution.v2.{name}"));
    T::decode(&*any.value).unwrap()
}

impl Client {
    /// The names, which are all that a list may hold, and the next token.
    pub async fn page(
        &self,
        name: &str,
        filter: &str,
        size: i32,
        token: &str,
    ) -> Result<(Vec<String>, String), Status> {
        let request = self.request(ListOperationsRequest {
            name: name.into(),
            filter: filter.into(),
            page_size: size,
            page_token: token.into(),
            return_partial_success: false,
        });
        let page = OperationsClient::new(self.channel.clone()).list_operations(request).await?.into_inner();
        let name_of = |operation: Operation| {
            assert_eq!(operation, Operation { name: operation.name.clone(), ..Default::default() });
            operation.name
        };
        Ok((page.operations.into_iter().map(name_of).collect(), page.next_page_token))
    }

    pub async fn pages(&self, name: &str, filter: &str, size: i32) -> Vec<Vec<String>> {
        let (mut pages, mut token) = (Vec::new(), String::new());
        loop {
            let page = self.page(name, filter, size, &token).await;
            let (names, next) = page.unwrap_or_else(|status| panic!("{name:?} with {filter:?}: {status}"));
            pages.push(names);
            if next.is_empty() {
                return pages;
            }
            assert_ne!(next, token, "the list does not advance");
            token = next;
        }
    }

    /// Sorted, since the protocol promises no order.
    pub async fn list(&self, name: &str, filter: &str) -> Vec<String> {
        sorted(self.pages(name, filter, 100).await.concat())
    }

    pub async fn execution(&self, name: &str) -> Result<Execution, Status> {
        let mut operations = OperationsClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX);
        let operation = operations.get_operation(GetOperationRequest { name: name.into() }).await?.into_inner();
        let Some(operation::Result::Response(response)) = operation.result else { panic!("{name} has no response") };
        assert!(operation.done);
        Ok(Execution {
            name: operation.name,
            metadata: unpack(operation.metadata.unwrap(), "ExecuteOperationMetadata"),
            response: unpack(response, "ExecuteResponse"),
        })
    }
}

pub fn sorted(names: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    let mut names: Vec<_> = names.into_iter().map(|name| name.to_string()).collect();
    names.sort();
    names
}
