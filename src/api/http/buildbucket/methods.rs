//! The methods of Buildbucket's API v1: one table for routing and for the discovery document. Its lists of fields are
//! in the notation of `fields.rs`.

use super::fields::{Field, parse_fields};

#[derive(Clone, Copy, PartialEq)]
pub enum MethodName {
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
    pub name: MethodName,
    /// The method's name in the discovery document.
    pub id: &'static str,
    pub verb: &'static str,
    /// The path below the API's base. It may have one parameter, in braces.
    pub path: &'static str,
    /// The list of the query's parameters.
    pub query: &'static str,
    /// The list of the body's fields.
    pub body: &'static str,
    /// The name of the response's schema.
    pub response: &'static str,
}

pub const PUT_FIELDS: &str =
    "bucket* tags[] parameters_json client_operation_id lease_expiration_ts canary_preference experimental";
const SEARCH_FIELDS: &str = "bucket[] tag[] status result failure_reason cancelation_reason created_by retry_of creation_ts_low \
                      creation_ts_high canary include_experimental max_builds start_cursor";

pub const METHODS: &[Method] = &[
    Method {
        name: MethodName::Put,
        id: "put",
        verb: "PUT",
        path: "builds",
        query: "",
        body: PUT_FIELDS,
        response: "BuildResponse",
    },
    Method {
        name: MethodName::PutBatch,
        id: "put_batch",
        verb: "PUT",
        path: "builds/batch",
        query: "",
        body: "builds[]:Put",
        response: "BatchResponse",
    },
    Method {
        name: MethodName::Get,
        id: "get",
        verb: "GET",
        path: "builds/{id}",
        query: "",
        body: "",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::Search,
        id: "search",
        verb: "GET",
        path: "search",
        query: SEARCH_FIELDS,
        body: "",
        response: "BuildsResponse",
    },
    Method {
        name: MethodName::Cancel,
        id: "cancel",
        verb: "POST",
        path: "builds/{id}/cancel",
        query: "",
        body: "result_details_json",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::CancelBatch,
        id: "cancel_batch",
        verb: "POST",
        path: "builds/cancel",
        query: "",
        body: "build_ids[] result_details_json",
        response: "BatchResponse",
    },
    Method {
        name: MethodName::Peek,
        id: "peek",
        verb: "GET",
        path: "peek",
        query: "bucket[]* max_builds start_cursor",
        body: "",
        response: "BuildsResponse",
    },
    Method {
        name: MethodName::Lease,
        id: "lease",
        verb: "POST",
        path: "builds/{id}/lease",
        query: "",
        body: "lease_expiration_ts",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::Start,
        id: "start",
        verb: "POST",
        path: "builds/{id}/start",
        query: "",
        body: "lease_key* url canary",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::Heartbeat,
        id: "heartbeat",
        verb: "POST",
        path: "builds/{id}/heartbeat",
        query: "",
        body: "lease_key* lease_expiration_ts*",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::HeartbeatBatch,
        id: "heartbeat_batch",
        verb: "POST",
        path: "heartbeat",
        query: "",
        body: "heartbeats[]:Heartbeat",
        response: "BatchResponse",
    },
    Method {
        name: MethodName::Succeed,
        id: "succeed",
        verb: "POST",
        path: "builds/{id}/succeed",
        query: "",
        body: "lease_key* result_details_json url new_tags[]",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::Fail,
        id: "fail",
        verb: "POST",
        path: "builds/{id}/fail",
        query: "",
        body: "lease_key* result_details_json url new_tags[] failure_reason",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::Retry,
        id: "retry",
        verb: "PUT",
        path: "builds/{id}/retry",
        query: "",
        body: "client_operation_id lease_expiration_ts",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::Reset,
        id: "reset",
        verb: "POST",
        path: "builds/{id}/reset",
        query: "",
        body: "",
        response: "BuildResponse",
    },
    Method {
        name: MethodName::DeleteManyBuilds,
        id: "delete_many_builds",
        verb: "POST",
        path: "bucket/{bucket}/delete",
        query: "status* tag[] created_by",
        body: "",
        response: "EmptyResponse",
    },
    Method {
        name: MethodName::GetBucket,
        id: "get_bucket",
        verb: "GET",
        path: "buckets/{bucket}",
        query: "",
        body: "",
        response: "BucketResponse",
    },
    Method {
        name: MethodName::Pause,
        id: "pause",
        verb: "POST",
        path: "buckets/{bucket}/pause",
        query: "is_paused*",
        body: "",
        response: "EmptyResponse",
    },
];

/// A method's path, split at its parameter.
pub struct PathTemplate {
    before: &'static str,
    pub parameter: &'static str,
    after: &'static str,
}

/// The parameter in a request's path.
pub struct PathParameter<'a> {
    pub name: &'static str,
    /// The value, still percent-encoded.
    pub value: &'a str,
}

/// The method that a request asks for.
pub struct MethodMatch<'a> {
    pub method: &'static Method,
    pub path_parameter: Option<PathParameter<'a>>,
}

impl Method {
    /// The first method with this verb that `path` fits.
    pub fn find<'a>(verb: &str, path: &'a str) -> Option<MethodMatch<'a>> {
        METHODS.iter().filter(|method| method.verb == verb).find_map(|method| method.match_path(path))
    }

    fn match_path<'a>(&'static self, path: &'a str) -> Option<MethodMatch<'a>> {
        if let Some(template) = self.path_template() {
            let value = path.strip_prefix(template.before)?.strip_suffix(template.after)?;
            // Only a bucket's name may have slashes.
            if value.contains('/') && template.parameter != "bucket" {
                return None;
            }
            let parameter = PathParameter { name: template.parameter, value };
            Some(MethodMatch { method: self, path_parameter: Some(parameter) })
        } else if path == self.path {
            Some(MethodMatch { method: self, path_parameter: None })
        } else {
            None
        }
    }

    /// The parts of the method's path, if it has a parameter.
    pub fn path_template(&self) -> Option<PathTemplate> {
        let (before, rest) = self.path.split_once('{')?;
        let (parameter, after) = rest.split_once('}')?;
        Some(PathTemplate { before, parameter, after })
    }

    pub fn query_parameter(&self, name: &str) -> Option<Field> {
        parse_fields(self.query).find(|field| field.name == name)
    }
}
