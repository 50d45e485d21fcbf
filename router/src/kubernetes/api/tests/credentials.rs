use std::fs;

use kube::Client;
use serde_json::{Value, json};

use super::server::{Asked, Protocol, Server, api, base64, self_signed};
use crate::config::resources::Kind;
use crate::kubernetes::api::{Collection, Error};

async fn get(client: &Client) -> Result<(), Error> {
    Collection::of(Kind::Service).get(client, "a").await.map(drop)
}

async fn request_of(server: &Server, user: Value) -> Asked {
    get(&api(server.cluster(), user).await.unwrap()).await.unwrap();
    server.asked().remove(0)
}

/// A user whose credential plugin prints this file.
fn plugin(file: &std::path::Path) -> Value {
    let (version, env) = ("client.authentication.k8s.io/v1", json!([{"name": "FILE", "value": file}]));
    let args = ["-c", r#"case $KUBERNETES_EXEC_INFO in *ExecCredential*) cat "$FILE";; esac"#];
    json!({"exec": {"apiVersion": version, "command": "sh", "args": args, "env": env, "interactiveMode": "Never"}})
}

#[tokio::test]
async fn tokens_passwords_and_impersonation_become_headers() {
    let (server, token) = (Server::start(Protocol::Http2).await, tempfile::NamedTempFile::new().unwrap());
    fs::write(&token, "from-file").unwrap();
    for (user, name, expected) in [
        (json!({"token": "t"}), "authorization", &["Bearer t"][..]),
        (json!({"tokenFile": token.path()}), "authorization", &["Bearer from-file"]),
        (json!({"username": "a", "password": "b"}), "authorization", &["Basic YTpi"]),
        (json!({"token": "t", "as": "zoe"}), "impersonate-user", &["zoe"]),
        (json!({"as": "zoe", "as-groups": ["a", "b"]}), "impersonate-group", &["a", "b"]),
    ] {
        let headers = request_of(&server, user).await.head.headers;
        let values: Vec<_> = headers.get_all(name).iter().map(|it| String::from_utf8_lossy(it.as_bytes())).collect();
        assert_eq!(values, expected);
    }
}

#[tokio::test]
async fn a_token_is_renewed_after_a_401() {
    let (server, file) = (Server::start(Protocol::Http2).await, tempfile::NamedTempFile::new().unwrap());
    let issue = |token| json!({"status": {"token": token, "expirationTimestamp": "2001-01-01T00:00:00Z"}}).to_string();
    fs::write(&file, issue("old")).unwrap();
    let api = api(server.cluster(), plugin(file.path())).await.unwrap();
    server.answer(401, &[], "");
    get(&api).await.unwrap_err();
    fs::write(&file, issue("new")).unwrap();
    get(&api).await.unwrap();
    let sent: Vec<_> =
        server.asked().iter().map(|it| (it.connection, it.head.headers["authorization"].clone())).collect();
    assert_eq!(sent, [(0, "Bearer old".parse().unwrap()), (0, "Bearer new".parse().unwrap())]);
}

#[tokio::test]
async fn a_client_certificate_comes_from_data_files_or_a_plugin_and_is_renewed_after_a_401() {
    let (server, dir) = (Server::start(Protocol::Http2).await, tempfile::tempdir().unwrap());
    let pem = |index: usize| (server.clients[index].cert.pem(), server.clients[index].signing_key.serialize_pem());
    let inline = json!({"client-certificate-data": base64(pem(1).0), "client-key-data": base64(pem(1).1)});
    assert_eq!(request_of(&server, inline).await.client, Some(1));

    let [certificate_file, key_file, plugin_file] = ["crt", "key", "json"].map(|name| dir.path().join(name));
    let issue = |index| {
        let (certificate, key) = pem(index);
        let credential = json!({"status": {"clientCertificateData": certificate, "clientKeyData": key}});
        fs::write(&plugin_file, credential.to_string()).unwrap();
        fs::write(&certificate_file, certificate).unwrap();
        fs::write(&key_file, key).unwrap();
    };
    for user in [json!({"client-certificate": certificate_file, "client-key": key_file}), plugin(&plugin_file)] {
        issue(0);
        let api = api(server.cluster(), user).await.unwrap();
        server.answer(401, &[], "");
        get(&api).await.unwrap_err();
        issue(1);
        get(&api).await.unwrap();
        assert_eq!(server.asked().iter().map(|request| request.client).collect::<Vec<_>>(), [Some(0), Some(1)]);
    }
}

#[tokio::test]
async fn the_servers_certificate_is_verified_unless_the_kubeconfig_says_not_to() {
    let server = Server::start(Protocol::Http2).await;
    let other_authority = base64(self_signed("api.test").cert.pem());
    for (field, value) in [("tls-server-name", Value::Null), ("certificate-authority-data", other_authority.into())] {
        let mut cluster = server.cluster();
        cluster[field] = value;
        let error = get(&api(cluster.clone(), json!({})).await.unwrap()).await.unwrap_err();
        assert!(error.to_string().contains("invalid peer certificate"), "{field}: {error}");
        cluster["insecure-skip-tls-verify"] = true.into();
        get(&api(cluster, json!({})).await.unwrap()).await.unwrap();
    }
}

#[tokio::test]
async fn unusable_credentials_fail_at_start_and_say_why() {
    let server = Server::start(Protocol::Http2).await;
    let certificate = base64(server.clients[0].cert.pem());
    for (cluster, user, reason) in [
        (json!({"server": "127.0.0.1:1"}), json!({}), "must start with https://"),
        (server.cluster(), json!({"client-certificate-data": certificate}), "needs both"),
        (server.cluster(), json!({"client-certificate-data": certificate, "client-key-data": "YQ=="}), "client key"),
    ] {
        let error = format!("{:#}", api(cluster, user).await.err().unwrap());
        assert!(error.contains(reason), "{error}");
    }
}
