//! Gives memory that the process no longer needs back to the system.

/// Returns freed memory to the system, which the allocator otherwise does only while it is allocating. Parsing the
/// kernel's BTF, a large configuration and a burst of connections each use more than an idle router.
pub fn trim_heap() {
    // SAFETY: it takes no pointer, and may be called at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// Makes the allocator return free pages at once, or after a second again. After the wait it keeps for good those that
/// it has begun to use again by then. Returning them at once is too slow while requests are served.
pub(crate) fn purge_heap_eagerly(is_eager: bool) {
    /// From mimalloc's `mi_option_e`.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: it takes no pointer, and the option is only read as a number of milliseconds.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, if is_eager { 0 } else { 1000 }) }
}

/// Unmaps the program's code, most of which runs only at start-up. What is still in use is mapped again from the page
/// cache, and the rest is the first that the kernel reclaims.
pub(crate) fn unmap_startup_code() {
    const LARGEST_PAGE: usize = 64 * 1024;
    unsafe extern "C" {
        static __executable_start: u8;
        static etext: u8;
    }
    let (start, end) = (&raw const __executable_start, &raw const etext);
    let length = (end.addr() - start.addr()) / LARGEST_PAGE * LARGEST_PAGE;
    // SAFETY: the linker puts only read-only parts of the program's file between these two, so they come back unchanged.
    unsafe { libc::madvise(start.cast_mut().cast(), length, libc::MADV_DONTNEED) };
}
