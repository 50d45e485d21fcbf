//! Boxed slices that take no more memory than their items, for what a large configuration has many of.

/// Moves the items to a block of their own size. A `Vec` often has room to spare, and shrinking it frees nothing:
/// mimalloc keeps a block that shrinks by half or less.
pub fn exact<T>(mut items: Vec<T>) -> Box<[T]> {
    let mut moved = Vec::with_capacity(items.len());
    moved.append(&mut items);
    moved.into()
}
