//! Collects the listings as the program starts, whether or not their kernels are used.

pub use inventory;

use super::Listing;

inventory::collect!(Listing);

/// A statement that lists a static [`Listing`].
#[doc(hidden)]
#[macro_export]
macro_rules! __list {
    ($listing:ident) => {
        $crate::__private::inventory::submit!($crate::__private::Listing($listing.0));
    };
}

pub use __list as list;

pub(super) fn listings() -> impl Iterator<Item = &'static Listing> {
    inventory::iter::<Listing>.into_iter()
}
