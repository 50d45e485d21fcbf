//! Wildcard hostnames, as listeners, routes and certificates have them.

/// Whether `host` is `pattern`, or has one or more labels in the place of its `*`. Both are in lower case.
pub fn hostname_matches(pattern: &str, host: &str) -> bool {
    match pattern.strip_prefix('*') {
        Some(suffix) => host.len() > suffix.len() && host.ends_with(suffix),
        None => pattern == host,
    }
}
