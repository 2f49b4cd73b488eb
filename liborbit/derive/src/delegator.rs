//! `#[derive(Delegator)]`: forwards `Deref` and `DerefMut` to the field marked `#[delegate]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Result};

pub(crate) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let name = &input.ident;
    let refusal = || Error::new_spanned(name, "expected a struct with one `#[delegate]` field");
    let Data::Struct(data) = &input.data else {
        return Err(refusal());
    };
    let mut marked = (data.fields.iter().zip(data.fields.members()))
        .filter(|(field, _)| field.attrs.iter().any(|a| a.path().is_ident("delegate")));
    let (Some((field, member)), None) = (marked.next(), marked.next()) else {
        return Err(refusal());
    };

    let ty = &field.ty;
    let (parameters, arguments, bounds) = input.generics.split_for_impl();
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::core::ops::Deref for #name #arguments #bounds {
            type Target = <#ty as ::core::ops::Deref>::Target;

            #[inline]
            fn deref(&self) -> &Self::Target {
                ::core::ops::Deref::deref(&self.#member)
            }
        }

        #[automatically_derived]
        impl #parameters ::core::ops::DerefMut for #name #arguments #bounds {
            #[inline]
            fn deref_mut(&mut self) -> &mut Self::Target {
                ::core::ops::DerefMut::deref_mut(&mut self.#member)
            }
        }
    })
}
