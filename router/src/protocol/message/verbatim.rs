//! The field lines of a head that are passed on without having been parsed.

use std::ops::Range;

/// Up to four runs of whole lines in the received bytes. The lines between them belong to one hop.
#[derive(Clone, Debug)]
pub struct Verbatim {
    runs: [Range<u16>; 4],
    last: u8,
}

/// Each step gives `None` if the head is too long, or has too many gaps.
impl Verbatim {
    pub fn starting_at(offset: usize) -> Option<Self> {
        let offset = offset.try_into().ok()?;
        Some(Self { runs: [offset..offset, 0..0, 0..0, 0..0], last: 0 })
    }

    pub fn keep_until(&mut self, offset: usize) -> Option<()> {
        self.runs.get_mut(usize::from(self.last))?.end = offset.try_into().ok()?;
        Some(())
    }

    pub fn omit_until(&mut self, offset: usize) -> Option<()> {
        let offset = offset.try_into().ok()?;
        self.last += 1;
        *self.runs.get_mut(usize::from(self.last))? = offset..offset;
        Some(())
    }

    pub fn runs<'a>(&self, received: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        self.runs.iter().filter(|run| !run.is_empty()).map(|run| &received[run.start.into()..run.end.into()])
    }
}
