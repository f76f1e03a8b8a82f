//! RPCs, message fields and enum values, as server reflection describes them.
//! `access::routes` requires each RPC that reflection lists to be served.

use super::Items;
use crate::support::*;
use prost_types::field_descriptor_proto::Label;
use prost_types::{DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, ServiceDescriptorProto};

/// A message of each file that no service imports, since it travels inside an `Any` or a blob.
const PACKED_MESSAGES: [&str; 4] = [
    "google.rpc.PreconditionFailure",
    "buildbarn.resourceusage.POSIXResourceUsage",
    "build_event_stream.BuildEvent",
    "tools.protos.ExecLogEntry",
];

pub async fn offered(_released: &Items) -> Items {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let mut items = Items::new();
    for version in ["v1", "v1alpha"] {
        let mut symbols = reflection::services(&client, version).await;
        symbols.extend(PACKED_MESSAGES.map(String::from));
        for file in reflection::files_defining(&client, version, symbols).await {
            // The well-known types come with the protobuf compiler.
            if file.package() == "google.protobuf" {
                continue;
            }
            for service in &file.service {
                add_service(&mut items, file.package(), service);
            }
            for message in &file.message_type {
                add_message(&mut items, file.package(), message);
            }
            for enumeration in &file.enum_type {
                add_enum(&mut items, file.package(), enumeration);
            }
        }
    }
    items
}

fn add_service(items: &mut Items, package: &str, service: &ServiceDescriptorProto) {
    for method in &service.method {
        let input_stream = if method.client_streaming() { "stream " } else { "" };
        let output_stream = if method.server_streaming() { "stream " } else { "" };
        let input = method.input_type().trim_start_matches('.');
        let output = method.output_type().trim_start_matches('.');
        let name = format!("{package}.{}/{}", service.name(), method.name());
        items.insert(format!("rpc {name}({input_stream}{input}) returns ({output_stream}{output})"));
    }
}

fn add_message(items: &mut Items, scope: &str, message: &DescriptorProto) {
    let name = format!("{scope}.{}", message.name());
    for field in &message.field {
        items.insert(format!("field {name}.{} = {}: {}", field.name(), field.number(), type_of(field)));
    }
    for nested in &message.nested_type {
        add_message(items, &name, nested);
    }
    for enumeration in &message.enum_type {
        add_enum(items, &name, enumeration);
    }
}

fn add_enum(items: &mut Items, scope: &str, enumeration: &EnumDescriptorProto) {
    for value in &enumeration.value {
        items.insert(format!("value {scope}.{}.{} = {}", enumeration.name(), value.name(), value.number()));
    }
}

fn type_of(field: &FieldDescriptorProto) -> String {
    let name = match field.type_name().strip_prefix('.') {
        Some(message_or_enum) => message_or_enum.to_owned(),
        None => field.r#type().as_str_name().trim_start_matches("TYPE_").to_lowercase(),
    };
    if field.label() == Label::Repeated { format!("repeated {name}") } else { name }
}
