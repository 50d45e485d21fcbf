//! Gives kube's watcher one long list response as many pages.
//!
//! kube holds a whole page in memory, so a large kind needs pages. But the API server's cache gives a kind in one response.

use http::{Request, Response};
use http_body_util::BodyExt;
use kube::Client;
use kube::client::Body;
use tokio::sync::Mutex;

use super::splitter::Splitter;

/// The pages of one watcher, which asks for one at a time and never goes on after a failure.
#[derive(Default)]
pub struct Pages {
    unfinished: Mutex<Option<(Body, Splitter)>>,
}

impl Pages {
    /// `request` is sent only if no response is still being read.
    pub async fn next(&self, client: &Client, request: Request<Body>) -> kube::Result<Response<Body>> {
        let mut unfinished = self.unfinished.lock().await;
        let (mut body, mut splitter) = match unfinished.take() {
            Some(list) => list,
            None => {
                let response = client.send(request).await?;
                if !response.status().is_success() {
                    return Ok(response);
                }
                (response.into_body(), Splitter::default())
            }
        };
        while let Some(frame) = body.frame().await {
            // Megabytes may be buffered. Pings and the other watches must not wait until all of it is parsed.
            tokio::task::yield_now().await;
            splitter.push(&frame?.into_data().unwrap_or_default());
            if let Some(page) = splitter.take_page() {
                *unfinished = Some((body, splitter));
                return Ok(Response::new(page.into()));
            }
        }
        Ok(Response::new(splitter.into_last_page().into()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    /// The items of all pages, and the last page.
    fn split(text: &str, piece: usize) -> serde_json::Result<(Vec<Value>, Value)> {
        let mut items = Vec::new();
        let mut splitter = Splitter::default();
        for data in text.as_bytes().chunks(piece) {
            splitter.push(data);
            if let Some(page) = splitter.take_page() {
                let page: Value = serde_json::from_slice(&page)?;
                assert_eq!(page["metadata"]["continue"], "more");
                items.extend(page["items"].as_array().unwrap().clone());
            }
        }
        Ok((items, serde_json::from_slice(&splitter.into_last_page())?))
    }

    proptest! {
        #[test]
        fn items_are_found_whatever_their_strings_hold(
            texts in prop::collection::vec(r#"[\\"{}\[\],:é\n ]{0,8}"#, 0..5),
            piece in 1..200usize,
        ) {
            let items: Vec<_> = texts.iter().map(|text| json!({"items": [{text: [text]}], "z": text})).collect();
            let metadata = json!({"resourceVersion": "7", "continue": texts.concat(), "other": [{}]});
            let last = json!({"metadata": metadata, "items": []});
            for list in [json!({"items": items, "metadata": metadata}), json!({"metadata": metadata, "items": items})] {
                for text in [list.to_string(), format!("{list:#}\n")] {
                    prop_assert_eq!(split(&text, piece).unwrap(), (items.clone(), last.clone()));
                }
            }
        }
    }

    #[test]
    fn a_list_that_is_cut_short_or_is_no_json_gives_a_page_that_does_not_parse() {
        let list = r#"{"metadata":{"resourceVersion":"7"},"items":[{"a":1},{"b":2}]}"#;
        let cut_short = (0..list.len()).map(|length| &list[..length]);
        for text in cut_short.chain(["<html>", "}}]", r#"{"items":[{"a"}]}"#]) {
            assert!(split(text, 5).is_err(), "{text}");
        }
    }
}
