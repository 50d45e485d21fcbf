//! A one-node cluster in network namespaces, for running the built router on real eBPF.
