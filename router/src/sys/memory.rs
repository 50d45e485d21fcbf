//! Gives memory that the process no longer needs back to the system.

/// Returns freed memory to the system, which the allocator otherwise does only while it is allocating. Parsing the
/// kernel's BTF, a large configuration and a burst of connections each use more than an idle router.
pub fn trim_heap() {
    // SAFETY: it takes no pointer, and may be called at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
