//! Server reflection, whose two versions differ only in their names.

use super::{Client, Message, within};
use prost_types::FileDescriptorProto;
use std::collections::BTreeMap;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use tonic_reflection::pb::v1::{ServerReflectionRequest, ServerReflectionResponse};

async fn ask(client: &Client, version: &str, question: MessageRequest) -> MessageResponse {
    let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo").parse().unwrap();
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
    let codec = tonic_prost::ProstCodec::<_, ServerReflectionResponse>::default();
    let mut grpc = tonic::client::Grpc::new(client.channel.clone());
    grpc.ready().await.unwrap();
    let call = grpc.streaming(client.request(futures_util::stream::iter([request])), path, codec);
    let mut answers = call.await.unwrap().into_inner();
    within("an answer", answers.message()).await.unwrap().unwrap().message_response.unwrap()
}

pub async fn services(client: &Client, version: &str) -> Vec<String> {
    match ask(client, version, MessageRequest::ListServices(String::new())).await {
        MessageResponse::ListServicesResponse(list) => list.service.into_iter().map(|service| service.name).collect(),
        other => panic!("{other:?}"),
    }
}

/// The files that define the services and their error details, with all their imports.
pub async fn files(client: &Client, version: &str) -> Vec<FileDescriptorProto> {
    let mut symbols = services(client, version).await;
    symbols.push("google.rpc.PreconditionFailure".into());
    files_defining(client, version, symbols).await
}

/// The files that define these services or messages, with all their imports.
pub async fn files_defining(client: &Client, version: &str, symbols: Vec<String>) -> Vec<FileDescriptorProto> {
    let mut questions: Vec<_> = symbols.into_iter().map(MessageRequest::FileContainingSymbol).collect();
    let mut files = BTreeMap::new();
    while let Some(question) = questions.pop() {
        let MessageResponse::FileDescriptorResponse(answer) = ask(client, version, question.clone()).await else {
            panic!("no file for {question:?}");
        };
        for bytes in answer.file_descriptor_proto {
            let file = FileDescriptorProto::decode(&*bytes).unwrap();
            files.entry(file.name().to_owned()).or_insert_with(|| {
                questions.extend(file.dependency.iter().cloned().map(MessageRequest::FileByFilename));
                file
            });
        }
    }
    files.into_values().collect()
}
