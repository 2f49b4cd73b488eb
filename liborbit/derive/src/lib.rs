//! The derive macros that `liborbit` exports. Use them through that crate, which tests them.

mod area_safe;
mod delegator;

use proc_macro::TokenStream;
use syn::{DeriveInput, Error, parse_macro_input};

/// Implements `AreaSafe` for a struct or enum whose fields are all `AreaSafe`.
///
/// Updates cannot modify a field that is marked `#[area_safe(read_only)]`, nor anything it owns.
#[proc_macro_derive(AreaSafe, attributes(area_safe))]
pub fn derive_area_safe(input: TokenStream) -> TokenStream {
    area_safe::expand(parse_macro_input!(input as DeriveInput))
        .unwrap_or_else(Error::into_compile_error)
        .into()
}

/// Lets a struct use the fields of its `#[delegate]` field as its own, through `Deref` and
/// `DerefMut`. `Delegates` has an example.
#[proc_macro_derive(Delegator, attributes(delegate))]
pub fn derive_delegator(input: TokenStream) -> TokenStream {
    delegator::expand(&parse_macro_input!(input as DeriveInput))
        .unwrap_or_else(Error::into_compile_error)
        .into()
}
