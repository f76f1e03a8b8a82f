//! The calls that justbuild makes for an absent export target, in native mode.

use crate::support::proto::{Digest, messages};
use anyhow::{Context, Result, ensure};
use prost::{Message, bytes::Bytes};
use serde_json::{Value, json};
use sha1::{Digest as _, Sha1};
use std::net::SocketAddr;
use tonic::{Request, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

const CAS: &str = "/build.bazel.remote.execution.v2.ContentAddressableStorage";

messages! {
    Object { digest: Option<Digest> = [message, optional, tag = "1"], data: Bytes = [bytes = "bytes", tag = "2"] }
    Upload { objects: Vec<Object> = [message, repeated, tag = "2"] }
    Download { digests: Vec<Digest> = [message, repeated, tag = "2"] }
    Downloaded { objects: Vec<Object> = [message, repeated, tag = "1"] }
    ServeTarget {
        key: Option<Digest> = [message, optional, tag = "1"],
        dispatch: Option<Digest> = [message, optional, tag = "3"],
        required: Vec<Digest> = [message, repeated, tag = "5"],
    }
    Served { value: Option<Digest> = [message, optional, tag = "1"], log: Option<Digest> = [message, optional, tag = "2"] }
}

/// Returns the git id too. The members must be in sorted order.
fn object(content: &Value) -> (String, Object) {
    let text = format!("{content:#}");
    let id = const_hex::encode(Sha1::digest(format!("blob {}\0{text}", text.len())));
    let digest = Digest { hash: format!("62{id}").into(), size: text.len() as i64 };
    (id, Object { digest: Some(digest), data: text.into() })
}

pub struct Client(Grpc<Channel>);

impl Client {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        Ok(Self(Grpc::new(Channel::from_shared(format!("http://{address}"))?.connect().await?)))
    }

    async fn call<R: Message + Default + 'static>(&self, path: &str, request: impl Message + 'static) -> Result<R> {
        let mut grpc = self.0.clone();
        grpc.ready().await?;
        Ok(grpc.unary(Request::new(request), path.parse()?, ProstCodec::default()).await?.into_inner())
    }

    /// Uploads the key of a target in `tree`, with these values of the variables ALL and ONE.
    pub async fn prepare(&self, tree: &str, target: &str, [all, one]: [usize; 2]) -> Result<ServeTarget> {
        let root = json!(["git tree", tree]);
        let (graph_id, graph) = object(&json!({"0": {
            "bindings": {}, "expression_file_name": "EXPRESSIONS", "expression_root": root, "rule_file_name": "RULES",
            "rule_root": root, "target_file_name": "TARGETS", "target_root": root, "workspace_root": root,
        }}));
        let (_, key) = object(&json!({
            "effective_config": json!({"ALL": all.to_string(), "ONE": one.to_string()}).to_string(),
            "repo_key": graph_id,
            "target_name": json!(["", target]).to_string(),
        }));
        let (_, dispatch) = object(&json!([]));
        let required = graph.digest.clone().into_iter().collect();
        let request = ServeTarget { key: key.digest.clone(), dispatch: dispatch.digest.clone(), required };
        self.call::<()>(&format!("{CAS}/BatchUpdateBlobs"), Upload { objects: vec![graph, key, dispatch] }).await?;
        Ok(request)
    }

    async fn read(&self, digest: Digest) -> Result<Bytes> {
        let reply: Downloaded = self.call(&format!("{CAS}/BatchReadBlobs"), Download { digests: vec![digest] }).await?;
        Ok(reply.objects.into_iter().next().context("the reply has no blob")?.data)
    }

    pub async fn serve(&self, request: &ServeTarget) -> Result<Digest> {
        let Served { value, log } = self.call("/justbuild.just_serve.Target/ServeTarget", request.clone()).await?;
        if let Some(log) = log {
            anyhow::bail!("the build failed:\n{}", String::from_utf8_lossy(&self.read(log).await?));
        }
        value.context("the reply has no value")
    }

    /// Reads all artifacts of a value, and returns them as it lists them.
    pub async fn artifacts(&self, value: Digest) -> Result<Value> {
        let artifacts = serde_json::from_slice::<Value>(&self.read(value).await?)?["artifacts"].take();
        for (path, artifact) in artifacts.as_object().context("the value has no artifacts")? {
            let (id, size) = artifact["data"]["id"].as_str().zip(artifact["data"]["size"].as_i64()).context("no id")?;
            let content = self.read(Digest { hash: format!("62{id}").into(), size }).await?;
            ensure!(content.len() as i64 == size, "the artifact {path} is not in the CAS");
        }
        Ok(artifacts)
    }
}
