//! What `cargo tile export` needs from the crate itself.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Ident, Meta, Visibility};

use crate::signature::Kernel;

/// The C symbols of a `pub` kernel, which exist only when `cargo tile` asks for them.
pub fn export(kernel: &Kernel, runtime: &Ident, descriptor: &Ident) -> Option<TokenStream> {
    let name = kernel.name().unraw().to_string();
    let docs = kernel
        .attributes
        .iter()
        .filter_map(|attribute| match &attribute.meta {
            Meta::NameValue(doc) if doc.path.is_ident("doc") => Some(&doc.value),
            _ => None,
        });
    matches!(kernel.visibility, Visibility::Public(_)).then(
        || quote!(::#runtime::__export!(#name, #descriptor, ::core::concat!(#(#docs, "\n"),*));),
    )
}
