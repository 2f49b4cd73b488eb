//! `#[derive(AreaSafe)]`.
//!
//! The generated code names every field's type as `AreaSafe`, which is what makes the `unsafe impl`
//! sound. It reaches fields by matching, so it never takes padding, a discriminant or an inactive
//! variant for data.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Field, Fields, Result, parse_quote};

/// The pieces of the three trait items, gathered variant by variant.
#[derive(Default)]
struct Items {
    owns_blocks: Vec<TokenStream>,
    walk_arms: Vec<TokenStream>,
    accepts_arms: Vec<TokenStream>,
}

impl Items {
    fn add_variant(&mut self, path: &TokenStream, fields: &Fields) -> Result<()> {
        let (mut bindings, mut walks, mut accepts) = (Vec::new(), Vec::new(), Vec::new());
        for (index, (field, member)) in fields.iter().zip(fields.members()).enumerate() {
            let binding = format_ident!("__field{index}");
            let ty = &field.ty;
            let safe = quote_spanned!(ty.span()=> <#ty as ::orbit::AreaSafe>);
            bindings.push(quote!(#member: ref #binding));
            self.owns_blocks.push(quote!(#safe::__OWNS_BLOCKS));
            if is_read_only(field)? {
                walks.push(quote!(__walk.read_only::<#ty>(#binding);));
            } else {
                walks.push(quote!(#safe::__walk(#binding, __walk);));
                accepts.push(quote!(#safe::__accepts(#binding, __address, __bytes)));
            }
        }
        let pattern = quote!(#path { #(#bindings),* });
        self.walk_arms.push(quote!(#pattern => { #(#walks)* }));
        self.accepts_arms
            .push(quote!(#pattern => false #(|| #accepts)*,));
        Ok(())
    }
}

fn is_read_only(field: &Field) -> Result<bool> {
    let mut read_only = false;
    for attribute in field
        .attrs
        .iter()
        .filter(|a| a.path().is_ident("area_safe"))
    {
        attribute.parse_nested_meta(|option| {
            read_only = option.path.is_ident("read_only");
            read_only
                .then_some(())
                .ok_or_else(|| option.error("expected `read_only`"))
        })?;
    }
    Ok(read_only)
}

/// An option that was silently ignored would leave open the data that it was meant to guard.
fn refuse_options(attributes: &[syn::Attribute]) -> Result<()> {
    match attributes.iter().find(|a| a.path().is_ident("area_safe")) {
        Some(misplaced) => Err(Error::new_spanned(
            misplaced,
            "`area_safe` belongs on a field",
        )),
        None => Ok(()),
    }
}

pub(crate) fn expand(mut input: DeriveInput) -> Result<TokenStream> {
    let name = &input.ident;
    let mut items = Items::default();
    refuse_options(&input.attrs)?;
    match &input.data {
        Data::Struct(data) => items.add_variant(&quote!(Self), &data.fields)?,
        Data::Enum(data) => {
            for variant in &data.variants {
                refuse_options(&variant.attrs)?;
                let variant_name = &variant.ident;
                items.add_variant(&quote!(Self::#variant_name), &variant.fields)?;
            }
        }
        Data::Union(_) => {
            let reason = "a union does not record which of its fields is live; use an enum";
            return Err(Error::new_spanned(name, reason));
        }
    }

    for parameter in input.generics.type_params_mut() {
        parameter.bounds.push(parse_quote!(::orbit::AreaSafe));
    }
    let (parameters, arguments, bounds) = input.generics.split_for_impl();
    let Items {
        owns_blocks,
        walk_arms,
        accepts_arms,
    } = items;
    Ok(quote! {
        #[automatically_derived]
        unsafe impl #parameters ::orbit::AreaSafe for #name #arguments #bounds {
            const __OWNS_BLOCKS: bool = false #(|| #owns_blocks)*;

            #[inline]
            fn __walk<'__a>(&'__a self, __walk: &mut ::orbit::__Walk<'__a>) {
                match *self { #(#walk_arms)* }
            }

            #[inline]
            fn __accepts(&self, __address: usize, __bytes: &[u8]) -> bool {
                match *self { #(#accepts_arms)* }
            }
        }
    })
}
