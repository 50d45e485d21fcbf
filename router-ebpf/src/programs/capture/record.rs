//! Copies a packet's payload into the ring buffer. What does not fit is lost, which its reader sees by the positions.

use core::hint::black_box;
use core::ptr;

use aya_ebpf::bindings::BPF_RB_AVAIL_DATA;
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_ringbuf_query, bpf_skb_load_bytes};
use aya_ebpf::programs::SkBuffContext;
use nodeway_ebpf::capture::*;

use crate::maps::RECORDS;
use crate::packet::Payload;

/// The verifier wants an entry's size to be a constant, so there are two sizes. Both are powers of two.
const SMALL: usize = 256;
const LARGE: usize = 2048;
/// Enough for a packet of 64 KiB.
const MAX_ENTRIES: usize = 32;
/// When the ring buffer holds more than this, large payloads are not copied. That leaves room for other connections.
const CROWDED: u64 = RING_BYTES as u64 * 3 / 4;

#[repr(C)]
struct Entry<const SIZE: usize> {
    record: Record,
    bytes: [u8; SIZE],
}

#[inline(always)]
pub fn write(context: &SkBuffContext, cookie: u64, sender: u32, flags: u32, mut payload: Payload) {
    // SAFETY: the helpers take nothing, and a ring buffer.
    let (time, waiting) = unsafe {
        (bpf_ktime_get_ns(), bpf_ringbuf_query(ptr::from_ref(&RECORDS).cast_mut().cast(), BPF_RB_AVAIL_DATA.into()))
    };
    let mut record = Record { cookie, time, position: payload.position, length: payload.length, sender, flags };
    if payload.length <= SMALL as u32 {
        copy::<SMALL>(context, record, payload.offset);
        return;
    }
    if payload.length > LARGE as u32 && waiting > CROWDED {
        // The start of a turn is likely to be a message's head, which says how much may be skipped.
        if flags & STARTS_TURN != 0 {
            copy_large(context, &mut record, &mut payload);
        }
        let _ = RECORDS.output(record, 0);
        return;
    }
    for _ in 0..MAX_ENTRIES {
        if payload.length <= LARGE as u32 {
            copy::<LARGE>(context, record, payload.offset);
            return;
        }
        copy_large(context, &mut record, &mut payload);
    }
    let _ = RECORDS.output(record, 0);
}

/// Copies the start of a payload that is longer than [`LARGE`], and leaves both arguments describing the rest.
#[inline(always)]
fn copy_large(context: &SkBuffContext, record: &mut Record, payload: &mut Payload) {
    copy::<LARGE>(context, Record { length: LARGE as u32, ..*record }, payload.offset);
    *payload = payload.after(LARGE as u32);
    *record = Record { position: payload.position, length: payload.length, flags: 0, ..*record };
}

/// The record's length must be from 1 to `SIZE`.
#[inline(always)]
fn copy<const SIZE: usize>(context: &SkBuffContext, record: Record, offset: u32) {
    let Some(mut reserved) = RECORDS.reserve_untyped::<Entry<SIZE>>(0) else { return };
    let entry = reserved.as_mut_ptr();
    // The mask changes nothing. It shows the bounds to the verifier of any kernel.
    let length = (black_box(record.length - 1) & (SIZE as u32 - 1)) + 1;
    // SAFETY: the entry has room for the record and for `length` bytes.
    let failure = unsafe {
        (&raw mut (*entry).record).write(Record { flags: record.flags | HAS_BYTES, ..record });
        bpf_skb_load_bytes(context.skb.skb.cast(), offset, (&raw mut (*entry).bytes).cast(), length)
    };
    if failure == 0 { reserved.submit(0) } else { reserved.discard(0) }
}
