//! Has an ELF linker collect the listings of the kernels that it keeps.

use super::Listing;

/// A statement that lists a static [`Listing`], for as long as the linker keeps the
/// function that it is in. A kernel that is never called then does not count.
#[doc(hidden)]
#[macro_export]
macro_rules! __list {
    ($listing:ident) => {{
        // Its result keeps a linker from merging it with the others.
        #[inline(never)]
        fn anchor() -> &'static $crate::__private::Listing {
            // SAFETY: this adds no instruction. The flag `o` ties the entry to this function.
            unsafe {
                ::core::arch::asm!(
                    ".pushsection tile_kernels_1, \"awo\", %progbits, {anchor}",
                    ".balign 8",
                    ".quad {listing}",
                    ".popsection",
                    anchor = sym anchor,
                    listing = sym $listing,
                    options(nomem, nostack, preserves_flags),
                );
            }
            &$listing
        }
        ::core::hint::black_box(anchor as fn() -> _);
    }};
}

pub use __list as list;

pub(super) fn listings() -> impl Iterator<Item = &'static Listing> {
    // The number in the section's name must change with the layout of a `Listing`, as one
    // program may hold two releases of this crate.
    unsafe extern "C" {
        static __start_tile_kernels_1: u8;
        static __stop_tile_kernels_1: u8;
    }
    // The linker defines those only if there is such a section.
    static EMPTY: Listing = Listing(&[]);
    __list!(EMPTY);

    let [start, end] = [
        &raw const __start_tile_kernels_1,
        &raw const __stop_tile_kernels_1,
    ];
    let len = (end.addr() - start.addr()) / size_of::<&Listing>();
    let first = std::ptr::with_exposed_provenance::<&Listing>(start.addr());
    // SAFETY: the section holds nothing but aligned references to statics, and is never written.
    unsafe { std::slice::from_raw_parts(first, len) }
        .iter()
        .copied()
}
