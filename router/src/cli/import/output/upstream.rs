//! Tells whether Gateway API's own HTTPRoute CRD, in either channel, would take a rule whole.

use http::HeaderName;
use serde_json::Value;

use crate::cli::import::filters::replaces_prefix;

const FILTERS: [&str; 6] =
    ["RequestHeaderModifier", "ResponseHeaderModifier", "RequestRedirect", "URLRewrite", "RequestMirror", "CORS"];
const MAX_ENTRIES: usize = 16;
const MAX_NAME_BYTES: usize = 256;
const MAX_VALUE_BYTES: usize = 1024;

pub fn accepts(rule: &Value) -> bool {
    let filters = items(&rule["backendRefs"]).iter().flat_map(|backend| items(&backend["filters"]));
    let filters: Vec<_> = filters.chain(items(&rule["filters"])).collect();
    let matches = items(&rule["matches"]);
    rule["priority"].is_null()
        // Only the experimental channel has it.
        && rule["retry"].is_null()
        && ["idle", "response", "responseHead"].iter().all(|name| rule["timeouts"][name].is_null())
        && items(&rule["backendRefs"]).iter().all(|backend| backend["kind"].is_null())
        // Upstream replaces a prefix only in a rule with one match.
        && (matches.len() == 1 || !filters.iter().copied().any(replaces_prefix))
        && matches.iter().all(accepts_match)
        && filters.into_iter().all(accepts_filter)
}

fn accepts_match(spec: &Value) -> bool {
    let path = spec["path"]["value"].as_str().unwrap_or_default().to_ascii_lowercase();
    spec["cookies"].is_null()
        && spec["path"]["decoded"].is_null()
        && spec["sourceCIDRs"].is_null()
        && (spec["path"]["type"] == "RegularExpression" || !(path.contains("//") || path.contains("%2f")))
        && accepts_entries(&spec["headers"])
        && accepts_entries(&spec["queryParams"])
}

fn accepts_filter(filter: &Value) -> bool {
    let is_lower_case = |host: &str| !host.contains(|each: char| each.is_ascii_uppercase());
    let edits = [&filter["requestHeaderModifier"], &filter["responseHeaderModifier"]];
    FILTERS.iter().any(|kind| filter["type"] == *kind)
        && filter["cors"]["allowOriginPattern"].is_null()
        && [&filter["urlRewrite"], &filter["requestRedirect"]].iter().all(|it| {
            it["hostname"].as_str().is_none_or(is_lower_case)
                && it["path"]["type"] != "ReplaceRegex"
                && it["query"].is_null()
        })
        && edits.iter().all(|edit| {
            accepts_entries(&edit["set"])
                && accepts_entries(&edit["add"])
                && items(&edit["remove"]).len() <= MAX_ENTRIES
        })
}

/// For a list of names with values, in a match or a filter.
fn accepts_entries(list: &Value) -> bool {
    let accepts = |entry: &Value| {
        let [name, value] = ["name", "value"].map(|field| entry[field].as_str().unwrap_or_default());
        let is_word = |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic());
        matches!(entry["type"].as_str(), None | Some("RegularExpression"))
            && entry["invert"].is_null()
            && name.len() <= MAX_NAME_BYTES
            && HeaderName::from_bytes(name.as_bytes()).is_ok()
            && value.len() <= MAX_VALUE_BYTES
            && value.split(' ').all(is_word)
    };
    items(list).len() <= MAX_ENTRIES && items(list).iter().all(accepts)
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
