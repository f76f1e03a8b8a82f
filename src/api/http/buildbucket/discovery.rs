//! The discovery document, from which Google's client libraries learn the methods and schemas of the API.

use super::fields::{Field, FieldType, parse_fields};
use super::methods::{METHODS, Method, PUT_FIELDS};
use serde_json::{Map, Value, json};

const BUILD_FIELDS: &str = "id bucket tags[] parameters_json status result failure_reason cancelation_reason result_details_json url \
                     lease_key lease_expiration_ts created_by created_ts status_changed_ts started_ts completed_ts updated_ts \
                     utcnow_ts retry_of project canary_preference canary experimental correlated_id";
/// The name and the fields of each schema, besides those of the methods' requests.
const SCHEMAS: [(&str, &str); 10] = [
    ("Build", BUILD_FIELDS),
    ("Error", "reason message"),
    ("Put", PUT_FIELDS),
    ("Heartbeat", "build_id* lease_key* lease_expiration_ts*"),
    ("Result", "client_operation_id build_id lease_expiration_ts build:Build error:Error"),
    ("BuildResponse", "build:Build error:Error"),
    ("BuildsResponse", "builds[]:Build next_cursor error:Error"),
    ("BatchResponse", "results[]:Result error:Error"),
    ("BucketResponse", "name project_id config_file_content config_file_url config_file_rev is_paused error:Error"),
    ("EmptyResponse", "error:Error"),
];

/// The document for a daemon at `origin`, such as `http://127.0.0.1:8980`.
pub fn document(origin: &str) -> Value {
    let mut schemas = Map::new();
    for (name, fields) in SCHEMAS {
        schemas.insert(name.into(), describe_schema(name, fields));
    }
    let mut methods = Map::new();
    for method in METHODS {
        methods.insert(method.id.into(), describe_method(method));
        if let Some(name) = request_schema_name(method) {
            let schema = describe_schema(&name, method.body);
            schemas.insert(name, schema);
        }
    }
    json!({
        "kind": "discovery#restDescription",
        "discoveryVersion": "v1",
        "id": "buildbucket:v1",
        "name": "buildbucket",
        "version": "v1",
        "description": "buildyard's build queue",
        "protocol": "rest",
        "rootUrl": format!("{origin}/_ah/api/"),
        "servicePath": "buildbucket/v1/",
        "baseUrl": format!("{origin}/_ah/api/buildbucket/v1/"),
        "basePath": "/_ah/api/buildbucket/v1/",
        "parameters": { "alt": { "type": "string", "default": "json", "enum": ["json"], "location": "query" } },
        "schemas": schemas,
        "methods": methods,
    })
}

/// The name of the schema for a method's body, if it has one.
fn request_schema_name(method: &Method) -> Option<String> {
    if method.body.is_empty() { None } else { Some(format!("{}_request", method.id)) }
}

fn describe_schema(name: &str, fields: &'static str) -> Value {
    let mut properties = Map::new();
    for field in parse_fields(fields) {
        let item = describe_type(&field);
        let property = if field.is_repeated { json!({ "type": "array", "items": item }) } else { item };
        properties.insert(field.name.into(), property);
    }
    json!({ "id": name, "type": "object", "properties": properties })
}

fn describe_method(method: &Method) -> Value {
    let mut parameters = Map::new();
    let mut parameter_order = Vec::new();
    if let Some(template) = method.path_template() {
        let field = Field { name: template.parameter, is_required: true, is_repeated: false, schema: None };
        parameters.insert(field.name.into(), describe_parameter(&field, "path"));
        parameter_order.push(field.name);
    }
    for field in parse_fields(method.query) {
        parameters.insert(field.name.into(), describe_parameter(&field, "query"));
    }
    let mut description = json!({
        "id": format!("buildbucket.{}", method.id),
        "path": method.path,
        "httpMethod": method.verb,
        "parameters": parameters,
        "parameterOrder": parameter_order,
        "response": { "$ref": method.response },
    });
    if let Some(schema) = request_schema_name(method) {
        description["request"] = json!({ "$ref": schema, "parameterName": "resource" });
    }
    description
}

fn describe_parameter(field: &Field, location: &str) -> Value {
    let mut description = describe_type(field);
    description["location"] = location.into();
    description["required"] = field.is_required.into();
    description["repeated"] = field.is_repeated.into();
    description
}

/// The type of one value of a field.
fn describe_type(field: &Field) -> Value {
    if let Some(schema) = field.schema {
        return json!({ "$ref": schema });
    }
    match FieldType::of(field.name) {
        FieldType::Text => json!({ "type": "string" }),
        FieldType::Int64 => json!({ "type": "string", "format": "int64" }),
        FieldType::Int32 => json!({ "type": "integer", "format": "int32" }),
        FieldType::Boolean => json!({ "type": "boolean" }),
    }
}
