//! Writes lines from a thread of its own, and drops them when the reader does not keep up.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

const QUEUED_LINES: usize = 4096;

#[derive(Default)]
struct Counts {
    queued: AtomicU64,
    written: AtomicU64,
    dropped: AtomicU64,
}

#[derive(Clone)]
pub struct Sink {
    lines: SyncSender<Vec<u8>>,
    counts: Arc<Counts>,
}

impl Sink {
    pub fn start(name: &str, out: impl Write + Send + 'static) -> io::Result<Self> {
        let (lines, queue) = sync_channel(QUEUED_LINES);
        let counts = Arc::<Counts>::default();
        let written = counts.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || write_out(&queue, out, &written))?;
        Ok(Self { lines, counts })
    }

    pub fn send(&self, line: Vec<u8>) {
        let count = if self.lines.try_send(line).is_ok() { &self.counts.queued } else { &self.counts.dropped };
        count.fetch_add(1, Relaxed);
    }

    pub fn dropped(&self) -> u64 {
        self.counts.dropped.load(Relaxed)
    }

    /// Waits a moment for the queued lines, before the process exits.
    pub fn settle(&self) {
        let give_up = Instant::now() + Duration::from_secs(1);
        while self.counts.written.load(Relaxed) < self.counts.queued.load(Relaxed) && Instant::now() < give_up {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn write_out(queue: &Receiver<Vec<u8>>, out: impl Write, counts: &Counts) {
    let mut out = BufWriter::new(out);
    while let Ok(first) = queue.recv() {
        let mut lines = 0;
        // A closed output is no reason to stop routing, and there is nowhere to report it.
        for line in std::iter::once(first).chain(queue.try_iter().take(QUEUED_LINES)) {
            let _ = out.write_all(&line);
            lines += 1;
        }
        let _ = out.flush();
        counts.written.fetch_add(lines, Relaxed);
    }
}

/// Each write is one whole line, as the log's formatter makes it.
impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_never_reads_costs_lines_and_blocks_nobody() {
        let (_unread, out) = io::pipe().unwrap();
        let sink = Sink::start("test", out).unwrap();
        for _ in 0..3 * QUEUED_LINES {
            sink.send(vec![b'x'; 1024]);
        }
        assert!(sink.dropped() > QUEUED_LINES as u64);
    }
}
