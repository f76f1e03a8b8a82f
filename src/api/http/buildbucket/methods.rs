//! The methods of Buildbucket's API v1: one table for routing and for the discovery document.

use serde_json::{Map, Value, json};

#[derive(Clone, Copy, PartialEq)]
pub enum Name {
    Put,
    PutBatch,
    Get,
    Search,
    Cancel,
    CancelBatch,
    Peek,
    Lease,
    Start,
    Heartbeat,
    HeartbeatBatch,
    Succeed,
    Fail,
    Retry,
    Reset,
    DeleteManyBuilds,
    GetBucket,
    Pause,
}

pub struct Method {
    pub name: Name,
    id: &'static str,
    verb: &'static str,
    path: &'static str,
    /// Names with spaces between. One that ends in `*` is required, and one with `[]` may be repeated.
    query: &'static str,
    /// The same. `NAME:SCHEMA` names the schema of a field's objects.
    body: &'static str,
    response: &'static str,
}

const PUT: &str =
    "bucket* tags[] parameters_json client_operation_id lease_expiration_ts canary_preference experimental";
const SEARCH: &str = "bucket[] tag[] status result failure_reason cancelation_reason created_by retry_of creation_ts_low \
                      creation_ts_high canary include_experimental max_builds start_cursor";
const BUILD: &str = "id bucket tags[] parameters_json status result failure_reason cancelation_reason result_details_json url \
                     lease_key lease_expiration_ts created_by created_ts status_changed_ts started_ts completed_ts updated_ts \
                     utcnow_ts retry_of project canary_preference canary experimental correlated_id";
const SCHEMAS: [(&str, &str); 10] = [
    ("Build", BUILD),
    ("Error", "reason message"),
    ("Put", PUT),
    ("Heartbeat", "build_id* lease_key* lease_expiration_ts*"),
    ("Result", "client_operation_id build_id lease_expiration_ts build:Build error:Error"),
    ("BuildResponse", "build:Build error:Error"),
    ("BuildsResponse", "builds[]:Build next_cursor error:Error"),
    ("BatchResponse", "results[]:Result error:Error"),
    ("BucketResponse", "name project_id config_file_content config_file_url config_file_rev is_paused error:Error"),
    ("EmptyResponse", "error:Error"),
];

macro_rules! methods {
    ($($name:ident $id:literal $verb:literal $path:literal $query:tt $body:tt $response:literal,)*) => {
        &[$(Method { name: Name::$name, id: $id, verb: $verb, path: $path, query: $query, body: $body, response: $response },)*]
    };
}

const METHODS: &[Method] = methods! {
    Put "put" "PUT" "builds" "" PUT "BuildResponse",
    PutBatch "put_batch" "PUT" "builds/batch" "" "builds[]:Put" "BatchResponse",
    Get "get" "GET" "builds/{id}" "" "" "BuildResponse",
    Search "search" "GET" "search" SEARCH "" "BuildsResponse",
    Cancel "cancel" "POST" "builds/{id}/cancel" "" "result_details_json" "BuildResponse",
    CancelBatch "cancel_batch" "POST" "builds/cancel" "" "build_ids[] result_details_json" "BatchResponse",
    Peek "peek" "GET" "peek" "bucket[]* max_builds start_cursor" "" "BuildsResponse",
    Lease "lease" "POST" "builds/{id}/lease" "" "lease_expiration_ts" "BuildResponse",
    Start "start" "POST" "builds/{id}/start" "" "lease_key* url canary" "BuildResponse",
    Heartbeat "heartbeat" "POST" "builds/{id}/heartbeat" "" "lease_key* lease_expiration_ts*" "BuildResponse",
    HeartbeatBatch "heartbeat_batch" "POST" "heartbeat" "" "heartbeats[]:Heartbeat" "BatchResponse",
    Succeed "succeed" "POST" "builds/{id}/succeed" "" "lease_key* result_details_json url new_tags[]" "BuildResponse",
    Fail "fail" "POST" "builds/{id}/fail" "" "lease_key* result_details_json url new_tags[] failure_reason" "BuildResponse",
    Retry "retry" "PUT" "builds/{id}/retry" "" "client_operation_id lease_expiration_ts" "BuildResponse",
    Reset "reset" "POST" "builds/{id}/reset" "" "" "BuildResponse",
    DeleteManyBuilds "delete_many_builds" "POST" "bucket/{bucket}/delete" "status* tag[] created_by" "" "EmptyResponse",
    GetBucket "get_bucket" "GET" "buckets/{bucket}" "" "" "BucketResponse",
    Pause "pause" "POST" "buckets/{bucket}/pause" "is_paused*" "" "EmptyResponse",
};

/// A field's type follows from its name.
#[derive(PartialEq)]
pub enum Kind {
    Text,
    Int64,
    Int32,
    Boolean,
}

impl Kind {
    pub fn of(field: &str) -> Self {
        match field {
            "id" | "build_id" | "build_ids" | "lease_key" | "retry_of" | "creation_ts_low" | "creation_ts_high" => {
                Self::Int64
            }
            _ if field.ends_with("_ts") => Self::Int64,
            "max_builds" => Self::Int32,
            "canary" | "experimental" | "include_experimental" | "is_paused" => Self::Boolean,
            _ => Self::Text,
        }
    }
}

struct Field<'a> {
    name: &'a str,
    is_required: bool,
    is_repeated: bool,
    schema: Option<&'a str>,
}

fn fields(list: &str) -> impl Iterator<Item = Field<'_>> {
    list.split_whitespace().map(|word| {
        let (marked, schema) = word.split_once(':').map_or((word, None), |(marked, schema)| (marked, Some(schema)));
        Field {
            name: marked.trim_end_matches(['*', '[', ']']),
            is_required: marked.ends_with('*'),
            is_repeated: marked.contains('['),
            schema,
        }
    })
}

impl Field<'_> {
    fn describe(&self) -> Value {
        match (self.schema, Kind::of(self.name)) {
            (Some(schema), _) => json!({ "$ref": schema }),
            (_, Kind::Text) => json!({ "type": "string" }),
            (_, Kind::Int64) => json!({ "type": "string", "format": "int64" }),
            (_, Kind::Int32) => json!({ "type": "integer", "format": "int32" }),
            (_, Kind::Boolean) => json!({ "type": "boolean" }),
        }
    }
}

impl Method {
    /// The method, and the name and value of what its path holds. A bucket's name may have slashes.
    pub fn find<'a>(verb: &str, path: &'a str) -> Option<(&'static Self, Option<(&'static str, &'a str)>)> {
        METHODS.iter().filter(|method| method.verb == verb).find_map(|method| {
            let Some((before, name, after)) = method.parts() else {
                return (method.path == path).then_some((method, None));
            };
            let value = path
                .strip_prefix(before)?
                .strip_suffix(after)
                .filter(|value| name == "bucket" || !value.contains('/'))?;
            Some((method, Some((name, value))))
        })
    }

    fn parts(&self) -> Option<(&'static str, &'static str, &'static str)> {
        let (before, rest) = self.path.split_once('{')?;
        rest.split_once('}').map(|(name, after)| (before, name, after))
    }

    /// `None` if the method has no such parameter.
    pub fn is_repeated(&self, parameter: &str) -> Option<bool> {
        fields(self.query).find(|field| field.name == parameter).map(|field| field.is_repeated)
    }

    fn describe(&self) -> Value {
        let in_path =
            self.parts().map(|(_, name, _)| Field { name, is_required: true, is_repeated: false, schema: None });
        let placed =
            in_path.into_iter().map(|field| (field, "path")).chain(fields(self.query).map(|field| (field, "query")));
        let parameter = |(field, location): (Field<'_>, &str)| {
            let mut described = field.describe();
            (described["location"], described["required"], described["repeated"]) =
                (location.into(), field.is_required.into(), field.is_repeated.into());
            (field.name.to_owned(), described)
        };
        let mut described = json!({
            "id": format!("buildbucket.{}", self.id),
            "path": self.path,
            "httpMethod": self.verb,
            "parameters": placed.map(parameter).collect::<Map<_, _>>(),
            "parameterOrder": self.parts().map(|(_, name, _)| name).as_slice(),
            "response": { "$ref": self.response },
        });
        if !self.body.is_empty() {
            described["request"] = json!({ "$ref": format!("{}_request", self.id), "parameterName": "resource" });
        }
        described
    }
}

/// `origin` is as in `http://127.0.0.1:8980`.
pub fn discovery_document(origin: &str) -> Value {
    let property = |field: Field<'_>| {
        (
            field.name.to_owned(),
            if field.is_repeated { json!({ "type": "array", "items": field.describe() }) } else { field.describe() },
        )
    };
    let requests = METHODS
        .iter()
        .filter(|method| !method.body.is_empty())
        .map(|method| (format!("{}_request", method.id), method.body));
    let schemas = SCHEMAS.into_iter().map(|(name, list)| (name.to_owned(), list)).chain(requests).map(|(name, list)| {
        (name.clone(), json!({ "id": name, "type": "object", "properties": fields(list).map(property).collect::<Map<_, _>>() }))
    });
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
        "schemas": schemas.collect::<Map<_, _>>(),
        "methods": METHODS.iter().map(|method| (method.id.to_owned(), method.describe())).collect::<Map<_, _>>(),
    })
}
