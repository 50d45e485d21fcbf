//! Where resources come from: files or a cluster.
