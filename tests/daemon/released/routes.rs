//! HTTP routes and pages, and the queue's JSON API. No reply lists the routes, so each released one is requested from
//! a daemon that has the record it names. The JSON API's fields come from its discovery document.

use super::Items;
use crate::access::fixtures::*;
use crate::formats::sample::Sample;

const DISCOVERY: &str = "/_ah/api/discovery/v1/apis/buildbucket/v1/rest";

pub async fn offered(released: &Items) -> Items {
    let (daemon, sample) = Sample::write(Home::new()).await;
    let mut items = discovered(&serde_json::from_slice(&daemon.http().get(DISCOVERY).await.success()).unwrap());
    let token = daemon.token("visitor", "read").await;
    for item in released {
        let Some((method, path)) = item.split_once(' ').filter(|(_, path)| path.starts_with('/')) else { continue };
        let body = match path {
            "/ui/sign-in" => format!("token={token}"),
            // An empty body is the content of the empty blob, an ActionResult, a value and a request to the queue.
            _ => String::new(),
        };
        // One of the routes deletes this value.
        daemon.http().put("/kv/name", b"value").await.success();
        let path = sample.expand(&path.replace("{empty-hash}", &Blob::new("").digest.hash));
        let reply = daemon.http().send(method, &path, body.as_bytes()).await;
        if reply.status < 400 {
            items.insert(item.clone());
        } else {
            eprintln!("{method} {path} gave {}", reply.status);
        }
    }
    items
}

/// The methods, parameters and fields of the queue's discovery document.
fn discovered(document: &Value) -> Items {
    let mut items = Items::new();
    for (name, method) in document["methods"].as_object().unwrap() {
        let verb = method["httpMethod"].as_str().unwrap();
        items.insert(format!("queue method {name}: {verb} {}", method["path"].as_str().unwrap()));
        for (parameter, description) in method["parameters"].as_object().unwrap() {
            items.insert(format!("queue method {name}({parameter}): {}", type_of(description)));
        }
    }
    for (name, schema) in document["schemas"].as_object().unwrap() {
        for (field, description) in schema["properties"].as_object().unwrap() {
            items.insert(format!("queue object {name}.{field}: {}", type_of(description)));
        }
    }
    items
}

fn type_of(description: &Value) -> String {
    if let Some(item) = description.get("items") {
        return format!("list of {}", type_of(item));
    }
    let name = ["$ref", "format", "type"].into_iter().find_map(|key| description[key].as_str()).unwrap();
    if description["repeated"] == true { format!("list of {name}") } else { name.to_owned() }
}
