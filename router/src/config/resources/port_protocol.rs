//! Reads which protocol a Service port speaks from its `appProtocol` and its name.

use crate::routing::snapshot::Protocol;

/// Words for TLS.
const TLS: &[&str] = &["https", "wss", "grpcs", "tls"];
/// Words that, in a port's name, rule out plain HTTP even beside `http`.
const ENCRYPTED: &[&str] = &["ssl", "mtls", "secure", "websecure"];
/// Protocols other than HTTP, and servers that speak their own, as port names spell them. Trailing digits are left out.
const NOT_HTTP: &str = "\
    tcp udp sctp opaque raw binary quic \
    smtp smtps esmtp lmtp submission submissions imap imaps pop pop3s sieve managesieve nntp nntps \
    mysql mysqlx mariadb galera postgres postgresql pg pgsql psql pgbouncer sql mssql sqlserver tds oracle tns \
    mongo mongod mongodb mongos redis rediss valkey sentinel memcache memcached cassandra cql bolt \
    kafka zookeeper zk amqp amqps mqtt mqtts stomp openwire nats pulsar zmq zeromq beanstalkd gearman \
    ssh sftp scp ftp ftps tftp telnet rsync git svn nfs smb cifs iscsi rdp vnc \
    dns domain ldap ldaps kerberos radius ntp snmp bgp syslog gelf statsd graphite carbon beats lumberjack \
    sip sips rtsp rtsps rtmp rtmps stun turn turns xmpp irc ircs socks openvpn modbus opcua \
    thrift dubbo ajp fastcgi fcgi fpm scgi jmx rmi jdwp epmd gossip memberlist serf raft";
/// Words for the HTTP side of such a server, as in `redis-metrics` and `kafka-ui`.
const HTTP_SIDE: &[&str] = &["metrics", "exporter", "prometheus", "ui", "web", "rest", "dashboard", "console"];

/// What a port is declared to speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PortProtocol {
    /// Plain HTTP, with the version if that is stated too.
    Http(Protocol),
    /// Its `appProtocol` asks for TLS.
    Tls,
    Other,
    /// It has no `appProtocol`, and its name is no protocol's.
    Unknown,
}

impl PortProtocol {
    /// The name counts only if there is no `appProtocol`.
    pub fn of(app_protocol: Option<&str>, name: &str) -> Self {
        match app_protocol.filter(|text| !text.is_empty()) {
            Some(text) => Self::of_app_protocol(&Words::new(text)),
            None => Self::of_name(&Words::new(name)),
        }
    }

    /// An `appProtocol` always names a protocol, so one that is not known here is not HTTP.
    fn of_app_protocol(words: &Words) -> Self {
        if words.has_any(TLS) {
            return Self::Tls;
        }
        match words.http_version() {
            Some(Protocol::Unstated) if !words.has_any(&["grpc"]) => Self::Http(Protocol::Http1),
            Some(version) => Self::Http(version),
            None => Self::Other,
        }
    }

    fn of_name(words: &Words) -> Self {
        if words.has_any(TLS) || words.has_any(ENCRYPTED) {
            Self::Other
        } else if let Some(version) = words.http_version() {
            Self::Http(version)
        } else if NOT_HTTP.split(' ').any(|known| words.has_any(&[known])) && !words.has_any(HTTP_SIDE) {
            Self::Other
        } else {
            Self::Unknown
        }
    }
}

/// The words of a text such as `http-alt` or `kubernetes.io/h2c`, in lower case.
struct Words(Vec<String>);

impl Words {
    fn new(text: &str) -> Self {
        let text = text.to_ascii_lowercase().replace("http/2", "http2");
        Self(text.split(['-', '/', '_']).map(str::to_owned).collect())
    }

    /// Whether a word is one of `known`, with or without trailing digits.
    fn has_any(&self, known: &[&str]) -> bool {
        self.0.iter().any(|word| {
            known.contains(&word.as_str()) || known.contains(&word.trim_end_matches(|last: char| last.is_ascii_digit()))
        })
    }

    /// `None` if no word is a kind of HTTP.
    fn http_version(&self) -> Option<Protocol> {
        let http1 = self.has_any(&["http1", "http11", "ws", "websocket", "websockets"]);
        let http2 = self.has_any(&["h2c", "http2"]);
        let http = self.has_any(&["http"]);
        let grpc = self.has_any(&["grpc"]);
        // gRPC-Web runs over either version, and a port named `grpc-http` serves both.
        let only_grpc = grpc && !http && !self.has_any(&["web"]);
        match (http1, http2 || only_grpc) {
            (true, false) => Some(Protocol::Http1),
            (false, true) => Some(Protocol::Http2),
            // Ports named `http` often serve HTTP/2 as well, so that word states no version.
            _ => (http1 || http || grpc).then_some(Protocol::Unstated),
        }
    }
}
