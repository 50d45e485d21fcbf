//! Lets processes on a node see each other, through read locks on a directory that they all have mounted. The kernel
//! releases a lock when its holder exits, and a look at the locks disturbs nobody.

use std::fs::File;
use std::io;
use std::path::Path;

use nix::fcntl::{FcntlArg, fcntl};

/// The process is present until this is dropped.
pub struct Presence {
    _locked: File,
}

impl Presence {
    pub fn announce(directory: &Path) -> io::Result<Self> {
        let file = File::open(directory)?;
        fcntl(&file, FcntlArg::F_OFD_SETLK(&whole_file(libc::F_RDLCK)))?;
        Ok(Self { _locked: file })
    }

    /// Whether any process is present at `directory`, this one included.
    pub fn any_at(directory: &Path) -> bool {
        let Ok(file) = File::open(directory) else { return false };
        // The kernel replaces it with a lock that conflicts with it, if there is one.
        let mut lock = whole_file(libc::F_WRLCK);
        let outcome = fcntl(&file, FcntlArg::F_OFD_GETLK(&mut lock));
        outcome.is_ok() && i32::from(lock.l_type) != libc::F_UNLCK
    }
}

fn whole_file(kind: i32) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: libc::SEEK_SET as i16, l_start: 0, l_len: 0, l_pid: 0 }
}
