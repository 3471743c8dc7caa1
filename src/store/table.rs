//! The kinds of entry that last until they are removed.

/// The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Table {
    /// Accounts, certificates and challenges.
    Acme = 1,
}

impl Table {
    pub(super) fn numbered(number: u8) -> Option<Self> {
        [Self::Acme].into_iter().find(|table| *table as u8 == number)
    }
}

/// What a write does if the name is taken.
#[derive(Clone, Copy, PartialEq)]
pub enum IfPresent {
    Replace,
    Keep,
}
