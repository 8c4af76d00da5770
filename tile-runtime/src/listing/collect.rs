//! Collects the listings as the program starts, whether or not their kernels are used.
//!
//! The `inventory` crate does the same, but its macro gives a warning in each crate that has a kernel.

use std::sync::{Mutex, PoisonError};

use super::Listing;

static LISTINGS: Mutex<Vec<&'static Listing>> = Mutex::new(Vec::new());

/// Adds a listing to the program's.
pub fn add_listing(listing: &'static Listing) {
    let mut all = LISTINGS.lock().unwrap_or_else(PoisonError::into_inner);
    all.push(listing);
}

/// A statement that lists a static [`Listing`].
#[doc(hidden)]
#[macro_export]
macro_rules! __list {
    ($listing:ident) => {{
        extern "C" fn add() {
            $crate::__private::add_listing(&$listing);
        }
        // SAFETY: each of these sections holds functions of this type, which the loader calls.
        #[used]
        #[cfg_attr(windows, unsafe(link_section = ".CRT$XCU"))]
        #[cfg_attr(
            target_vendor = "apple",
            unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs")
        )]
        #[cfg_attr(
            not(any(windows, target_vendor = "apple")),
            unsafe(link_section = ".init_array")
        )]
        static ADD: extern "C" fn() = add;
    }};
}

pub use __list as list;

pub(super) fn listings() -> impl Iterator<Item = &'static Listing> {
    let all = LISTINGS.lock().unwrap_or_else(PoisonError::into_inner);
    all.clone().into_iter()
}
