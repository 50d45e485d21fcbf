//! Kubernetes objects, read into validated types.
