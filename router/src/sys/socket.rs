//! What the kernel knows of a TCP socket's peer.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

fn tcp_info(socket: BorrowedFd) -> io::Result<libc::tcp_info> {
    // SAFETY: it holds only numbers.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut length = size_of_val(&info) as libc::socklen_t;
    let pointer = std::ptr::from_mut(&mut info).cast();
    // SAFETY: the kernel writes no more than the length given.
    nix::errno::Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, pointer, &mut length)
    })?;
    Ok(info)
}

/// How long ago the peer's last bytes arrived.
pub fn silent_for(socket: BorrowedFd) -> io::Result<Duration> {
    Ok(Duration::from_millis(tcp_info(socket)?.tcpi_last_data_recv.into()))
}

/// How long a TCP peer has acknowledged nothing, if it is being sent bytes or probes again. Otherwise zero.
pub fn unanswered_for(socket: BorrowedFd) -> io::Result<Duration> {
    let info = tcp_info(socket)?;
    let is_repeating = info.tcpi_retransmits > 1 || info.tcpi_probes > 1;
    Ok(Duration::from_millis(if is_repeating { info.tcpi_last_ack_recv.into() } else { 0 }))
}
