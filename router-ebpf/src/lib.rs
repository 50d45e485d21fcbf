//! What the kernel programs and the router must agree on.
#![no_std]

pub mod hash;
