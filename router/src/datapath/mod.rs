//! The kernel side: eBPF programs and maps, and the sockets inside pods.
