//! The programs for connections that bypass their route. They copy such a connection's bytes for the router, hold its
//! packets for a moment, and put a frame into its receive path.
//!
//! They are an object of their own, so that a router loads them only when it needs them, and runs where it cannot.
#![no_std]
#![no_main]

mod maps;
mod packet;
mod record;

use aya_ebpf::bindings::{BPF_F_INGRESS, sk_action};
use aya_ebpf::helpers::{bpf_get_socket_cookie, bpf_tcp_sock};
use aya_ebpf::macros::{cgroup_skb, sk_msg};
use aya_ebpf::programs::{SkBuffContext, SkMsgContext};
use nodeway_ebpf::capture::*;

use crate::maps::*;
use crate::packet::Payload;

const DROP: i32 = 0;
const PASS: i32 = 1;

#[cgroup_skb(egress)]
pub fn nodeway_sent(context: SkBuffContext) -> i32 {
    on_packet::<CLIENT>(&context)
}

#[cgroup_skb(ingress)]
pub fn nodeway_rcvd(context: SkBuffContext) -> i32 {
    on_packet::<SERVER>(&context)
}

/// Runs when the router writes to its socket in `INJECTOR`.
#[sk_msg]
pub fn nodeway_inject(context: SkMsgContext) -> u32 {
    match NEXT_TARGET.get(0) {
        Some(&cookie) => TARGETS.redirect_msg(&context, cookie, BPF_F_INGRESS.into()) as u32,
        None => sk_action::SK_DROP,
    }
}

#[inline(always)]
fn on_packet<const SENDER: u32>(context: &SkBuffContext) -> i32 {
    // SAFETY: the helper takes the program's context.
    let cookie = unsafe { bpf_get_socket_cookie(context.skb.skb.cast()) };
    let Some(progress) = CAPTURED.get_ptr_mut(cookie) else { return PASS };
    // SAFETY: the kernel keeps a value's memory until the program ends, and any bytes are a valid value.
    let progress = unsafe { &mut *progress };
    if SENDER == CLIENT {
        note_origin(context, progress);
    }
    let payload = Payload::of(context);
    if payload.is_some_and(|payload| payload.length == 0) {
        return PASS;
    }
    if hold(cookie, SENDER) == DROP {
        return DROP;
    }
    match payload {
        Some(payload) => note_payload::<SENDER>(context, cookie, progress, payload),
        None => progress.unreadable = 1,
    }
    // The router starts a hold and then reads the progress. This second look makes sure that it either sees this
    // packet there, or the packet is dropped.
    hold(cookie, SENDER)
}

#[inline(always)]
fn hold(cookie: u64, sender: u32) -> i32 {
    let Some(hold) = HELD.get_ptr_mut(cookie) else { return PASS };
    // SAFETY: the kernel keeps a value's memory until the program ends, and any bytes are a valid value.
    let hold = unsafe { &mut *hold };
    if hold.sender != sender {
        return PASS;
    }
    hold.has_dropped = 1;
    DROP
}

/// Lets the router turn the socket's count of received bytes into a position. The socket is locked while it sends, so
/// the two fields agree.
#[inline(always)]
fn note_origin(context: &SkBuffContext, progress: &mut Progress) {
    // SAFETY: the verifier checks each access to the context and the socket, and the helper takes a socket.
    unsafe {
        let socket = (&raw const (*context.skb.skb).__bindgen_anon_2.sk).read_volatile();
        if socket.is_null() {
            return;
        }
        let tcp = bpf_tcp_sock(socket);
        if tcp.is_null() {
            return;
        }
        let next = (&raw const (*tcp).rcv_nxt).read_volatile();
        let received = (&raw const (*tcp).bytes_received).read_volatile();
        progress.server_origin = next.wrapping_sub(received as u32);
    }
}

/// Records the bytes that lie beyond those seen before. Retransmitted and overtaken ones are left out.
#[inline(always)]
fn note_payload<const SENDER: u32>(context: &SkBuffContext, cookie: u64, progress: &mut Progress, payload: Payload) {
    let sent = if SENDER == CLIENT { &mut progress.client } else { &mut progress.server };
    let overlap = sent.end.wrapping_sub(payload.position);
    let seen = if sent.is_known != 0 && overlap.cast_signed() > 0 { overlap } else { 0 };
    if seen >= payload.length {
        return;
    }
    sent.end = payload.position.wrapping_add(payload.length);
    sent.is_known = 1;
    let flags = if progress.last_sender == SENDER { 0 } else { STARTS_TURN };
    progress.last_sender = SENDER;
    record::write(context, cookie, SENDER, flags, payload.after(seen));
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Unreachable, and so not linked in. The verifier would reject a program that could reach it.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
