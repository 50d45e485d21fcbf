//! The types that the eBPF programs share with the router, and the built programs.
#![no_std]

pub mod address;
#[cfg(test)]
mod fingerprint;
pub mod hash;
pub mod layout;
#[cfg(test)]
mod tests;

/// The programs under `src/programs`, as `cargo xtask build-ebpf` last built them.
///
/// They read no registers and no kernel structures, so the one object serves every little-endian machine.
#[cfg(not(target_arch = "bpf"))]
pub fn object() -> &'static [u8] {
    /// Aligns the bytes, because the ELF parser reads headers in place.
    #[repr(C, align(8))]
    struct Aligned<Bytes: ?Sized>(Bytes);

    static OBJECT: &Aligned<[u8]> = &Aligned(*include_bytes!("../nodeway.bpf.o"));
    &OBJECT.0
}
