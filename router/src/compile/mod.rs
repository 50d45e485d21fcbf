//! Turns resources into a snapshot and statuses, without I/O.
