use super::*;

/// From `NAME=value` with blanks between them. `_` at the start of a name stands for `OTEL_EXPORTER_OTLP_`.
fn read(variables: &str) -> anyhow::Result<Environment> {
    let variables = format!(" {variables}").replace(" _", " OTEL_EXPORTER_OTLP_");
    Environment::read(&|name| {
        variables.split(' ').find_map(|each| each.strip_prefix(name)?.strip_prefix('=')).map(str::to_owned)
    })
}

#[test]
fn the_endpoint_decides_where_and_how_spans_go() {
    for (variables, wanted) in [
        ("_ENDPOINT=http://otel:4318", "otel 4318 /v1/traces"),
        ("_ENDPOINT=https://otel/base/", "otel 443 /base/v1/traces TLS"),
        ("_ENDPOINT=http://other _TRACES_ENDPOINT=http://[::1]:1/own?a=b", "::1 1 /own?a=b"),
        ("_ENDPOINT=http://otel _TRACES_ENDPOINT=", "otel 80 /v1/traces"),
        ("_TRACES_ENDPOINT=http://otel", "otel 80 /"),
        ("_ENDPOINT=http://otel:4317", "otel 4317 gRPC"),
        ("_ENDPOINT=http://otel:4317 _PROTOCOL=http/protobuf", "otel 4317 /v1/traces"),
        ("_ENDPOINT=otel:1 _PROTOCOL=http/protobuf _TRACES_PROTOCOL=GRPC", "otel 1 gRPC TLS"),
        ("_ENDPOINT=otel:4317 _INSECURE=true", "otel 4317 gRPC"),
    ] {
        let CollectorUrl { host, port, path, transport, tls, .. } = read(variables).unwrap().url.unwrap();
        let how = if transport == Transport::Grpc { "gRPC" } else { path.as_str() };
        assert_eq!(format!("{host} {port} {how}{}", if tls.is_some() { " TLS" } else { "" }), wanted);
    }
}

#[test]
fn tracing_is_off_without_an_endpoint_or_when_it_is_turned_off() {
    for variables in ["", "_ENDPOINT=http://a OTEL_SDK_DISABLED=TRUE", "_ENDPOINT=http://a OTEL_TRACES_EXPORTER=none"] {
        assert!(read(variables).unwrap().tracing.is_none(), "{variables}");
    }
}

#[test]
fn what_would_misdirect_spans_is_an_error_that_quotes_no_secret() {
    for variables in [
        "_ENDPOINT=otel:4318",
        "_ENDPOINT=ftp://otel/hush",
        "_ENDPOINT=http://otel:99999",
        "_ENDPOINT=https://me:hush@otel",
        "_ENDPOINT=http://otel _HEADERS=hush",
        "_ENDPOINT=http://otel _HEADERS=key=hush%0A",
        "_ENDPOINT=https://otel _CERTIFICATE=/nonexistent",
        "_ENDPOINT=https://otel _CLIENT_KEY=/nonexistent",
    ] {
        let error = format!("{:#}", read(variables).err().expect(variables));
        assert!(error.contains("OTEL_EXPORTER_OTLP_") && !error.contains("hush"), "{error}");
    }
}

#[test]
fn a_number_or_a_choice_that_cannot_be_used_gets_a_warning_and_its_default() {
    let bad = "OTEL_TRACES_SAMPLER=xray OTEL_BSP_SCHEDULE_DELAY=0 OTEL_BSP_MAX_QUEUE_SIZE=many _PROTOCOL=http/json \
               _COMPRESSION=zstd OTEL_RESOURCE_ATTRIBUTES=a OTEL_PROPAGATORS=b3";
    let environment = read(&format!("_ENDPOINT=http://otel {bad}")).unwrap();
    assert_eq!(environment.warnings.len(), 7, "{:?}", environment.warnings);
    assert_eq!((environment.delay.as_secs(), environment.max_queue), (5, 2048));
    assert_eq!(environment.tracing.unwrap().settings.sampler, Sampler::default());
}

#[test]
fn each_sampler_has_its_rates() {
    for (name, rate, rate_of_sampled) in [
        ("always_on", 1.0, None),
        ("always_off", 0.0, None),
        ("traceidratio", 0.25, None),
        ("parentbased_always_on", 1.0, Some(1.0)),
        ("parentbased_traceidratio", 0.25, Some(1.0)),
    ] {
        let environment = read(&format!("_ENDPOINT=http://a OTEL_TRACES_SAMPLER={name} OTEL_TRACES_SAMPLER_ARG=0.25"));
        assert_eq!(environment.unwrap().tracing.unwrap().settings.sampler, Sampler { rate, rate_of_sampled }, "{name}");
    }
}
