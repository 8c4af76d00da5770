//! The function that callers get in place of a kernel.

use proc_macro2::{Group, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Attribute, GenericArgument, GenericParam, Generics, Ident, Meta, PathArguments, Type};

use crate::config::{Launcher, config_type};
use crate::index::Built;
use crate::signature::{Kernel, Param, lone_name, spelled};

/// The wrapper, the function that describes the kernel, and a hidden one that holds the user's
/// function and the generated code. `builds` has that code, if there is any, under each `#[cfg]`.
/// `reported` says that an error accompanies each that is missing.
pub fn wrapper(
    kernel: &Kernel,
    runtime: &str,
    builds: &[(TokenStream, Option<Built>)],
    reported: bool,
) -> TokenStream {
    let runtime = format_ident!("{runtime}");
    let Kernel {
        visibility, params, ..
    } = kernel;
    let attributes: Vec<Attribute> = kernel
        .attributes
        .iter()
        .cloned()
        .map(expect_as_allow)
        .collect();
    let lints = attributes.iter().filter(|attribute| is_lint(attribute));
    let (name, docs) = (kernel.name(), documentation(kernel));
    let generics = without_constants(&kernel.signature.generics);
    let where_clause = &generics.where_clause;
    let types = generics.type_params().map(|param| &param.ident);
    let (inputs, arguments): (Vec<_>, Vec<_>) =
        params.iter().map(|p| parameter(p, &runtime)).unzip();

    let built = builds.iter().find_map(|(_, built)| built.as_ref());
    let bindings = built.map_or_else(|| kernel.likely_bindings(), |built| built.bindings.clone());
    let reference = reference(kernel, bindings.clone());
    let descriptors = builds.iter().map(|(condition, built)| {
        let value = built.as_ref().map_or_else(|| absent(reported), generated);
        quote!(#condition { #value })
    });
    let descriptor = format_ident!("__tile_{}", name.unraw(), span = Span::call_site());
    let info = format_ident!("{}_info", name.unraw(), span = Span::call_site());
    let info_doc = format!(
        " The signature of the kernel `{}`, and the images that it carries.",
        name.unraw()
    );
    let args = Ident::new("args", Span::mixed_site());
    let launcher = Launcher {
        runtime: &runtime,
        descriptor: &descriptor,
        generics: &generics,
        inputs: &inputs,
        arguments: &arguments,
    };
    let config = config_type(kernel, &launcher);
    let export = crate::export::export(kernel, &runtime, &descriptor);
    let oracle = crate::bench::oracle(kernel, &bindings, &runtime, &descriptor);
    quote! {
        #(#attributes)*
        #(#[doc = #docs])*
        #[allow(clippy::too_many_arguments)]
        #visibility fn #name #generics(#(#inputs),*) -> ::core::result::Result<(), ::#runtime::Error>
        #where_clause
        {
            let #args = &mut [#(#arguments),*];
            // SAFETY: the descriptor and the code in it come from one compilation.
            unsafe {
                ::#runtime::__private::launch(
                    #descriptor(),
                    &[#(<#types as ::#runtime::lang::Element>::DTYPE),*],
                    #args,
                )
            }
        }

        #[doc = #info_doc]
        #visibility fn #info() -> ::#runtime::KernelInfo {
            ::#runtime::__private::info(#descriptor())
        }

        #config
        #oracle
        #export

        #(#lints)*
        fn #descriptor() -> &'static ::#runtime::__private::Kernel {
            #reference
            #(#descriptors)*
        }
    }
}

fn is_lint(attribute: &Attribute) -> bool {
    ["allow", "warn", "deny", "forbid"]
        .iter()
        .any(|level| attribute.path().is_ident(level))
}

/// A lint attribute goes on two functions, and an expectation would be met in only one.
fn expect_as_allow(mut attribute: Attribute) -> Attribute {
    if let Meta::List(list) = &mut attribute.meta
        && list.path.is_ident("expect")
    {
        list.path = Ident::new("allow", list.path.span()).into();
    }
    attribute
}

/// The generated items are parsed here and not included, so that the user's lints pass over them.
fn generated(built: &Built) -> TokenStream {
    let items: TokenStream =
        (built.code.parse()).unwrap_or_else(|error| syn::Error::from(error).into_compile_error());
    let file = format!("/tile/{}", built.file);
    quote! {
        #items
        // Tells rustc, and so any cache around it, that the file was read.
        const _: &str = ::core::include_str!(::core::concat!(::core::env!("OUT_DIR"), #file));
        &KERNEL
    }
}

/// Stands for a descriptor where an error or an editor means that no program will be made.
/// Where no other error makes sure of that, it is one itself.
fn absent(reported: bool) -> TokenStream {
    let failure = quote!(::core::option::Option::None.expect("this kernel was not compiled"));
    match reported {
        true => failure,
        false => quote!(const { #failure }),
    }
}

/// The user's function under another name, with the names of its shapes bound first.
fn reference(kernel: &Kernel, mut bindings: Vec<String>) -> TokenStream {
    let (mut lets, mut checked) = (quote!(), quote!());
    for Param {
        name: tensor,
        shape,
        ..
    } in &kernel.params
    {
        for (axis, entry) in shape.iter().enumerate() {
            let spelling = lone_name(entry).map(|name| name.unraw().to_string());
            let is_new = |name: &String| Some(name.trim_start_matches("r#")) == spelling.as_deref();
            if bindings.extract_if(.., |name| is_new(name)).count() > 0 {
                lets.extend(quote! {
                    #[allow(unused_variables, non_snake_case)]
                    let #entry: usize = #tensor.shape()[#axis];
                });
            } else if !matches!(entry, syn::Expr::Infer(_)) {
                // The launch has checked these. Rustc need only see their types and what they use.
                checked.extend(quote_spanned!(entry.span()=> let _: usize = #entry;));
            }
        }
    }
    let listed = kernel.types.iter().flat_map(|(_, rows)| rows);
    let mut signature = kernel.signature.clone();
    signature.ident = Ident::new("__tile_reference", Span::call_site());
    let statements = &kernel.body;
    let body = quote! {
        #lets
        if false {
            #checked
            #(let _: ::core::marker::PhantomData<#listed>;)*
        }
        #statements
    };
    let body = Group::new(proc_macro2::Delimiter::Brace, body);
    quote! {
        // The standard library has an unstable `erf` that would shadow the language's.
        #[allow(dead_code, unstable_name_collisions, unused_braces)]
        #[allow(clippy::too_many_arguments)]
        #signature #body
    }
}

/// A parameter as the wrapper declares it, and as it passes it on.
fn parameter(Param { name, ty, .. }: &Param, runtime: &Ident) -> (TokenStream, TokenStream) {
    let (ty, kind) = match ty {
        Type::Reference(reference) if reference.mutability.is_some() => {
            let output = element(&reference.elem).map(|e| quote!(&mut impl ::#runtime::Output<#e>));
            (
                output.unwrap_or_else(|| ty.to_token_stream()),
                quote!(output),
            )
        }
        Type::Reference(reference) => {
            let input = element(&reference.elem).map(|e| quote!(&impl ::#runtime::Input<#e>));
            (input.unwrap_or_else(|| ty.to_token_stream()), quote!(input))
        }
        _ => (ty.to_token_stream(), quote!(scalar)),
    };
    (
        quote!(#name: #ty),
        quote!(::#runtime::__private::Arg::#kind(#name)),
    )
}

/// The `T` of `Tensor<T>`.
fn element(tensor: &Type) -> Option<&GenericArgument> {
    let Type::Path(path) = tensor else {
        return None;
    };
    let last = path
        .path
        .segments
        .last()
        .filter(|last| last.ident == "Tensor")?;
    match &last.arguments {
        PathArguments::AngleBracketed(arguments) => arguments.args.first(),
        _ => None,
    }
}

/// The config sets the const generics, so callers do not.
fn without_constants(generics: &Generics) -> Generics {
    let mut generics = generics.clone();
    let params = std::mem::take(&mut generics.params).into_iter();
    generics.params = params
        .filter(|param| !matches!(param, GenericParam::Const(_)))
        .collect();
    generics
}

/// The lines that follow the user's own.
fn documentation(kernel: &Kernel) -> Vec<String> {
    let list = |items: Vec<String>| items.join(", ");
    let mut lines = vec![String::new(), " # Launching".to_owned(), String::new()];
    lines.push(" Runs on the device that holds the tensors.".to_owned());
    lines.push(String::new());
    for param in kernel
        .params
        .iter()
        .filter(|param| matches!(param.ty, Type::Reference(_)))
    {
        let shape = list(param.shape.iter().map(spelled).collect());
        lines.push(format!(
            " - `{}` has the shape `[{shape}]`.",
            param.name.unraw()
        ));
    }
    for (names, rows) in &kernel.types {
        let rows = list(
            rows.iter()
                .map(|row| format!("`{}`", spelled(row)))
                .collect(),
        );
        lines.push(format!(" - `{}` is one of {rows}.", spelled(names)));
    }
    let errors = " Fails if the tensors are on different devices or have other shapes, if an `assert!` \
                  on the arguments does not hold, or if nothing was compiled for the device and types.";
    lines.extend(["", " # Errors", "", errors].map(str::to_owned));
    lines
}
