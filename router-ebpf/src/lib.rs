//! The types that the eBPF programs share with the router, and the built programs.
#![no_std]

pub mod address;
pub mod capture;
#[cfg(test)]
mod fingerprint;
pub mod hash;
pub mod layout;
#[cfg(test)]
mod tests;

/// Aligns an object's bytes, because the ELF parser reads headers in place.
#[cfg(not(target_arch = "bpf"))]
#[repr(C, align(8))]
struct Aligned<Bytes: ?Sized>(Bytes);

/// The hooks in `src/programs`, as `cargo xtask build-ebpf` last built them.
///
/// They read no registers and no kernel structures, so the one object serves every little-endian machine.
#[cfg(not(target_arch = "bpf"))]
pub fn object() -> &'static [u8] {
    static OBJECT: &Aligned<[u8]> = &Aligned(*include_bytes!("../nodeway.bpf.o"));
    &OBJECT.0
}

/// The programs in `src/programs/capture`, of which the same holds.
#[cfg(not(target_arch = "bpf"))]
pub fn capture_object() -> &'static [u8] {
    static OBJECT: &Aligned<[u8]> = &Aligned(*include_bytes!("../capture.bpf.o"));
    &OBJECT.0
}
