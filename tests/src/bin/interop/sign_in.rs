//! Signs in with curl through oauth2-proxy and an OpenID Connect provider, to routes that ExternalAuth guards.

use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use nodeway_tests::{Echo, GATEWAY, Process, Rig, eventually, go_peer, route_on};

const ISSUER: &str = "127.0.0.1:9000";
const EMAIL: &str = "x-auth-request-email";

/// `/standard` is guarded in Gateway API's way, and `/nginx` in that of ingress-nginx.
const RULES: &str = "
- matches: [{path: {value: /oauth2}}]
  backendRefs: [{name: auth, port: 80}]
- matches: [{path: {value: /standard}}]
  backendRefs: [{name: app, port: 80}]
  filters:
  - type: ExternalAuth
    externalAuth:
      protocol: HTTP
      backendRef: {name: auth, port: 80}
      http: {allowedHeaders: [cookie], allowedResponseHeaders: [x-auth-request-email]}
- matches: [{path: {value: /nginx}}]
  backendRefs: [{name: app, port: 80}]
  filters:
  - type: ExternalAuth
    externalAuth:
      protocol: HTTP
      backendRef: {name: auth, port: 80}
      http:
        allowedResponseHeaders: [x-auth-request-email]
        subrequest: {target: /oauth2/auth, signIn: '$scheme://$http_host/oauth2/start?rd=$escaped_request_uri'}
";

pub fn run() -> Result<()> {
    let rig = Rig::new();
    let [app, auth] = ["app", "auth"].map(|name| rig.service(name, 1).backends().remove(0));
    auth.stop();
    let _issuer = Process(rig.command(go_peer("issuer")).args(["-listen", ISSUER]).spawn()?);
    eventually("the provider listens", || TcpStream::connect(ISSUER).is_ok());
    let flags = format!(
        "--http-address={}:8080 --upstream=static://200 --redirect-url=http://{GATEWAY}/oauth2/callback \
         --provider=oidc --oidc-issuer-url=http://{ISSUER}/oidc --client-id=shop --client-secret=shop-secret \
         --cookie-secret=0123456789abcdef --cookie-secure=false --email-domain=* --skip-provider-button \
         --set-xauthrequest --request-logging=false",
        auth.ip
    );
    let _proxy = Process(rig.command(go_peer("oauth2-proxy")).args(flags.split(' ')).spawn()?);
    eventually("oauth2-proxy listens", || TcpStream::connect((auth.ip, 8080)).is_ok());
    rig.start(&route_on("shop", "[{name: edge}]", RULES));

    for way in ["standard", "nginx"] {
        let target = format!("/{way}/cart?item=7&size=m");
        let forged = format!("{EMAIL}: root@example.com");
        let is_kept_out = || {
            let served = app.requests();
            rig.outsider().get_with(&target, &[&forged]).status == 302 && app.requests() == served
        };
        ensure!(is_kept_out(), "{way}: a client with no session was not sent to sign in");

        let mut curl = rig.command("curl");
        curl.args(["-qsSLm30", "--noproxy", "*", "--cookie", "", "--header", &forged]);
        let output = curl.arg(format!("http://{GATEWAY}{target}")).output()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let echo: Echo =
            serde_json::from_str(&text).with_context(|| format!("{way}: the sign-in ended with {text}"))?;
        ensure!(echo.service == "app" && echo.target == target, "{way}: the sign-in ended at {echo:?}");
        ensure!(echo.headers.all(EMAIL) == ["jane.doe@example.com"], "{way}: the backend got {:?}", echo.headers);
        ensure!(is_kept_out(), "{way}: one client's sign-in let another in");
        println!("oauth2-proxy, {way}: signed in as jane.doe@example.com");
    }
    Ok(())
}
