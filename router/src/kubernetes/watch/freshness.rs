//! How recent a list must be. The API server answers from its cache unless it is asked for the latest state, which costs
//! it several times the CPU where it has to read etcd.

use http::Uri;

#[derive(Clone, Copy)]
pub enum Freshness {
    /// For a router's first list, since the watch that follows catches up.
    Any,
    /// For a later one, so that the configuration never goes back in time.
    NotOlderThan(u128),
    Latest,
}

impl Freshness {
    /// For a list by someone who has seen this `resourceVersion`.
    pub fn after(version: Option<&str>) -> Self {
        version.and_then(|version| version.parse().ok()).map_or(Self::Latest, Self::NotOlderThan)
    }

    /// `list` is one of kube's, which always ends with a query.
    pub fn add_to(self, list: &Uri) -> Result<Uri, http::Error> {
        let parameters = match self {
            Self::Any => "&resourceVersion=0".to_owned(),
            Self::NotOlderThan(version) => format!("&resourceVersion={version}&resourceVersionMatch=NotOlderThan"),
            Self::Latest => String::new(),
        };
        Ok(format!("{list}{parameters}").parse()?)
    }
}
