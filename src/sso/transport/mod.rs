//! How messages reach partners and other instances, and how theirs are verified.

pub mod back_channel;
pub mod instances;
pub mod refresh;

pub mod verify;

pub mod browser;

pub mod soap;
