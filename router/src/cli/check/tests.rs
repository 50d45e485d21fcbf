use std::fs;

use super::*;

const SERVICE: &str = "apiVersion: v1\nkind: Service\nmetadata: {name: web}\nspec: {ports: [{name: http, port: 80}]}\n";

/// A route whose first rule is on line 7.
fn route(name: &str, rules: &str) -> String {
    let parent = "{group: '', kind: Service, name: web}";
    route_under(name, parent, rules)
}

fn route_under(name: &str, parent: &str, rules: &str) -> String {
    let head = "apiVersion: nodeway.dev/v1alpha1\nkind: ExtendedHTTPRoute";
    format!("{head}\nmetadata: {{name: {name}}}\nspec:\n  parentRefs: [{parent}]\n  rules:\n{rules}\n")
}

/// The remarks on these files, with the folder left out of their paths.
fn diagnostics(files: &[(&str, &str)]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let diagnostics = check(&[folder.path().to_owned()]).diagnostics;
    diagnostics
        .iter()
        .map(|diagnostic| diagnostic.to_string().replace(&format!("{}/", folder.path().display()), ""))
        .collect()
}

#[track_caller]
fn assert_remarks(files: &[(&str, &str)], wanted: &[&[&str]]) {
    let got = diagnostics(files);
    assert_eq!(got.len(), wanted.len(), "{got:#?}");
    for (diagnostic, parts) in got.iter().zip(wanted) {
        assert!(parts.iter().all(|part| diagnostic.contains(part)), "{diagnostic:?} lacks one of {parts:?}");
    }
}

#[test]
fn a_sound_configuration_gets_no_remark() {
    assert_remarks(&[("a.yaml", &route("a", "  - backendRefs: [{name: web, port: 80}]")), ("s.yaml", SERVICE)], &[]);
}

#[test]
fn every_problem_comes_at_once_with_its_file_line_field_and_fix() {
    let rules = "  - matches:
    - cookeis: [{name: a, value: b}]
    - headers: [{name: a, type: Regex, value: b}]
    - queryParams: [{name: a, type: RegularExpression, value: '('}]
    backendRefs:
    - {name: web}
    - {name: web, port: 81}";
    assert_remarks(
        &[("a.yaml", &route("a", rules)), ("b.yaml", &format!("{SERVICE}---\na: b: c\n"))],
        &[
            &[
                "a.yaml:8: error: ExtendedHTTPRoute default/a: spec.rules[0].matches[0].cookeis",
                "`cookies`",
                "(UnsupportedValue)",
            ],
            &["a.yaml:9: error", "headers[0].type", "did you mean `RegularExpression`?"],
            &["a.yaml:10: error", "queryParams[0].value"],
            &["a.yaml:12: error", "backendRefs[0].port: is required for a Service"],
            &["a.yaml:13: error", "no such TCP port; it has: 80", "(BackendNotFound)"],
            &["b.yaml:6: error: not valid YAML"],
        ],
    );
}

#[test]
fn a_route_checked_alone_gets_only_warnings_for_what_it_names() {
    assert_remarks(
        &[("a.yaml", &route("a", "  - backendRefs: [{name: cart, port: 80}]"))],
        &[
            &["a.yaml:5: warning", "Service default/web is not found"],
            &["a.yaml:7: warning", "Service default/cart is not found"],
        ],
    );
}

#[test]
fn a_reference_with_a_slip_names_the_nearest_object() {
    let text = route("a", "  - backendRefs: [{name: wbe, port: 80}]");
    assert_remarks(&[("a.yaml", &text), ("s.yaml", SERVICE)], &[&["warning", "did you mean Service default/web?"]]);
}

#[test]
fn a_service_parent_without_its_group_is_an_error() {
    let text = route_under("a", "{kind: Service, name: web}", "  - backendRefs: [{name: web, port: 80}]");
    assert_remarks(&[("a.yaml", &text), ("s.yaml", SERVICE)], &[&["a.yaml:5: error", "needs `group: \"\"`"]]);
}

#[test]
fn a_rule_that_can_never_match_is_warned_of() {
    let to = "backendRefs: [{name: web, port: 80}]";
    let range = "[{name: n, type: GreaterThan, value: 9}, {name: n, type: LessThan, value: 1}]";
    let rules = format!("  - {{{to}}}\n  - {{{to}}}\n  - {{matches: [{{queryParams: {range}}}], {to}}}");
    let (shadowed, contrary) =
        (["a.yaml:8: warning", "can never match: rules[0]"], ["a.yaml:9: warning", "can never match"]);
    assert_remarks(&[("a.yaml", &route("a", &rules)), ("s.yaml", SERVICE)], &[&shadowed, &contrary]);
    let alone = diagnostics(&[("a.yaml", &route("a", &rules))]);
    assert_eq!(alone.iter().filter(|diagnostic| diagnostic.contains("can never match")).count(), 2, "{alone:#?}");

    let rule = format!("  - {{{to}}}");
    let files = [("a.yaml", &*route("a", &rule)), ("b.yaml", &*route("b", &rule)), ("s.yaml", SERVICE)];
    assert_remarks(&files, &[&["b.yaml:7: warning", "rules[0] of ExtendedHTTPRoute default/a takes all"]]);
}

#[test]
fn a_child_path_outside_its_grant_is_warned_of() {
    let named = |name| format!("{{group: nodeway.dev, kind: ExtendedHTTPRoute, name: {name}}}");
    let parent = route("a", &format!("  - {{matches: [{{path: {{value: /team}}}}], backendRefs: [{}]}}", named("b")));
    let rule = |path| format!("  - {{matches: [{{path: {{value: {path}}}}}], backendRefs: [{{name: web, port: 80}}]}}");
    let child = route_under("b", &named("a"), &["/team/api", "/api", "/"].map(rule).join("\n"));
    assert_remarks(
        &[("a.yaml", &parent), ("b.yaml", &child), ("s.yaml", SERVICE)],
        &[&["b.yaml:8: warning", "absolute"]],
    );
}

#[test]
fn extension_fields_on_a_plain_httproute_are_warned_of() {
    let rules = "  - priority: 1
    matches:
    - cookies: [{name: a, value: b}]
    - headers: [{name: a, type: Contains, value: b}]
    - headers: [{name: c, value: b, invert: true}]
    - sourceCIDRs: [10.0.0.0/8]
    filters: [{type: QueryParamModifier, queryParamModifier: {remove: [a]}}]
    backendRefs: [{name: web, port: 80}]";
    let extended = route("a", rules);
    assert_remarks(&[("a.yaml", &extended), ("s.yaml", SERVICE)], &[]);
    let plain = extended.replace("nodeway.dev/v1alpha1", "gateway.networking.k8s.io/v1").replace("Extended", "");
    let wanted = ["priority", "cookies", ".type", "invert", "sourceCIDRs", "queryParamModifier"]
        .map(|field| ["warning", field, "would drop"]);
    assert_remarks(&[("a.yaml", &plain), ("s.yaml", SERVICE)], &wanted.each_ref().map(|parts| &parts[..]));
}

#[test]
fn scalars_that_kubectl_would_change_are_warned_of() {
    let matches = "[{cookies: [{name: a, type: List, values: [007, '007', 7]}]}]";
    let text = route("a", &format!("  - {{matches: {matches}, backendRefs: [{{name: web, port: 80}}]}}"));
    assert_remarks(&[("a.yaml", &text), ("s.yaml", SERVICE)], &[&["a.yaml:7: warning", "values[0]", "write \"007\""]]);
}

#[test]
fn an_object_defined_twice_names_both_places() {
    assert_remarks(&[("a.yaml", SERVICE), ("b.yaml", SERVICE)], &[&["b.yaml:3: warning", "a.yaml:1"]]);
}

#[test]
fn nothing_to_check_is_not_passed_in_silence() {
    assert_remarks(&[("notes.txt", "")], &[&["error: found no .yaml"]]);
    assert_remarks(&[("a.yaml", "apiVersion: apps/v1\nkind: Deployment")], &[&["warning: found no object"]]);
    assert_eq!(check(&["no/such/path".into()]).count(Severity::Error), 1);
}

#[test]
fn a_regular_expression_that_does_not_compile_is_one_error_with_or_without_the_parent() {
    let route = route("a", r"  - matches: [{path: {type: RegularExpression, value: '\p{Nothing}'}}]");
    for others in [SERVICE, ""] {
        let mut errors = diagnostics(&[("a.yaml", &route), ("s.yaml", others)]);
        errors.retain(|line| line.contains("error"));
        assert!(
            matches!(&errors[..], [it] if it.starts_with("a.yaml:7") && it.ends_with("(UnsupportedValue)")),
            "{errors:?}"
        );
    }
}
