//! A kernel as its attribute and signature declare it.

mod search;

use quote::ToTokens;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;

pub use search::{Argument, Case, Requirement};

use super::config::{arch_named, arch_names, specificity};
use super::names::ItemId;
use super::session::Session;
use super::source::{Origin, Result, Snippet, Spot, name_of, unknown};
use super::{Config, ConstValue, limits};
use crate::ir::DType;
use crate::{Error, ErrorKind, Location};
use search::Search;

/// A function marked `#[kernel]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Declaration {
    /// The function's name, without `r#`.
    pub name: String,
    /// The modules around it, from the crate's root.
    pub module: Vec<String>,
    /// Where its name stands.
    pub location: Location,
    /// Its doc comments, one entry for each.
    pub docs: Vec<String>,
    pub(super) item: ItemId,
    header: Result<Header, Error>,
}

#[derive(Clone, Debug, Default)]
struct Header {
    signature: String,
    instances: Vec<Vec<DType>>,
    /// The const generics.
    pub constants: Vec<(String, DType, Location)>,
    settings: Vec<Setting>,
    pub search: Search,
}

/// One `NAME = value` of a `config(..)`.
#[derive(Clone, Debug)]
struct Setting {
    pub arch: Option<&'static str>,
    pub name: String,
    pub value: ConstValue,
}

impl Declaration {
    pub(super) fn new(session: &mut Session, item: ItemId, arguments: &Snippet) -> Self {
        let header = Header::parse(session, item, arguments);
        let found = session.names.item(item);
        let module = session.names.scope(found.scope).path.clone();
        Self {
            name: found.name.clone(),
            module: module.unwrap_or_default(),
            location: found.spot.location(session.files()),
            docs: found.docs.clone(),
            item,
            header: header.map_err(|fault| fault.error(session.files())),
        }
    }

    fn header(&self) -> Result<&Header, Error> {
        self.header.as_ref().map_err(Clone::clone)
    }

    /// The signature as written, `#[shape]` attributes included. Its spans mean nothing.
    pub fn signature(&self) -> Result<syn::Signature, Error> {
        syn::parse_str(&self.header()?.signature)
            .map_err(|error| Error::new(ErrorKind::Bug, &self.location, error.to_string()))
    }

    /// Each combination of types to build, in the order of the type parameters. A kernel that has
    /// none has one empty combination.
    pub fn instances(&self) -> Result<&[Vec<DType>], Error> {
        Ok(&self.header()?.instances)
    }

    /// The config for `cpu` or a GPU architecture. Each value comes from the most specific
    /// `config(..)` that sets it. Any other `arch` gets only those that name none.
    pub fn config(&self, arch: &str) -> Result<Config, Error> {
        let header = self.header()?;
        let value = |name| header.value(name, arch);
        let mut config = Config::default();
        if let Some(threads) = value("threads") {
            config.threads = threads.number() as u32;
        }
        for (name, _, location) in &header.constants {
            let value = value(name).ok_or_else(|| no_value(name, arch, location))?;
            config.constants.push((name.clone(), value));
        }
        Ok(config)
    }

    /// Checks that `types` and `config` fill the kernel's generics, since a caller may make its own.
    pub(super) fn admit(&self, types: &[DType], config: &Config) -> Result<(), Error> {
        let header = self.header()?;
        let mut pairs = header.constants.iter().zip(&config.constants);
        let fits = header.instances[0].len() == types.len()
            && header.constants.len() == config.constants.len()
            && pairs.all(|((name, ty, _), (given, value))| name == given && value.fits(*ty));
        let message = "these types and constants do not match the kernel's generic parameters";
        let error = || Error::new(ErrorKind::Mistake, &self.location, message);
        fits.then_some(()).ok_or_else(error)?;
        let Some(rule) = self.violated(config) else {
            return Ok(());
        };
        let message = format!("the config {config} does not meet `require({})`", rule.text);
        Err(Error::new(ErrorKind::Mistake, &self.location, message))
    }
}

/// One `T = [..]` or `(A, B) = [(.., ..), ..]` of `types(..)`.
struct Choice {
    names: Vec<syn::Ident>,
    rows: Vec<Vec<syn::Type>>,
}

impl Parse for Choice {
    fn parse(input: ParseStream) -> syn::Result<Self> {
        let members = |ty| match ty {
            syn::Type::Tuple(tuple) => tuple.elems.into_iter().collect(),
            other => vec![other],
        };
        let names: Vec<syn::Type> = members(input.parse()?);
        let names = names.iter().map(|name| syn::parse2(name.to_token_stream()));
        let names = names.collect::<syn::Result<Vec<syn::Ident>>>()?;
        input.parse::<syn::Token![=]>()?;
        let list;
        let brackets = syn::bracketed!(list in input);
        let rows = list.parse_terminated(syn::Type::parse, syn::Token![,])?;
        let rows: Vec<Vec<syn::Type>> = rows.into_iter().map(members).collect();
        if names.is_empty() || rows.is_empty() || rows.iter().any(|row| row.len() != names.len()) {
            let message = "expected at least one entry, each with one type for each name";
            return Err(syn::Error::new(brackets.span.join(), message));
        }
        Ok(Self { names, rows })
    }
}

impl Header {
    fn parse(session: &mut Session, item: ItemId, arguments: &Snippet) -> Result<Self> {
        let found = session.names.item(item);
        let (scope, origin) = (found.scope, found.source.origin);
        let signature = found.source.parse_with(|input: ParseStream| {
            let signature: syn::Signature = input.parse()?;
            input.parse::<proc_macro2::TokenTree>()?;
            Ok(signature)
        })?;
        let mut header = Header {
            signature: signature.to_token_stream().to_string(),
            ..Header::default()
        };
        for constant in signature.generics.const_params() {
            let dtype = session.element_type(scope, origin, &constant.ty)?;
            let location = origin.spot(constant.ident.span()).location(session.files());
            let name = name_of(&constant.ident);
            header.constants.push((name, dtype, location));
        }
        let mut choices = Vec::new();
        let argument = syn::meta::parser(|meta| {
            if meta.path.is_ident("config") {
                header.parse_config(&meta)
            } else if meta.path.is_ident("types") {
                let list;
                syn::parenthesized!(list in meta.input);
                choices.extend(Punctuated::<Choice, syn::Token![,]>::parse_terminated(
                    &list,
                )?);
                Ok(())
            } else if meta.path.is_ident("space") {
                header.parse_space(&meta)
            } else if meta.path.is_ident("require") {
                header.parse_require(&meta)
            } else if meta.path.is_ident("embed") {
                header.parse_embed(&meta)
            } else if meta.path.is_ident("bench") {
                header.parse_bench(&meta, &signature)
            } else {
                Err(meta
                    .error("expected `types`, `config`, `space`, `require`, `embed` or `bench`"))
            }
        });
        arguments.parse_with(|input: ParseStream| match input.is_empty() {
            true => Ok(()),
            false => argument.parse2(input.parse::<proc_macro2::Group>()?.stream()),
        })?;
        let parameters = signature.generics.type_params();
        let parameters = parameters.map(|p| (name_of(&p.ident), origin.spot(p.ident.span())));
        let parameters: Vec<_> = parameters.collect();
        let mut element = |ty: &syn::Type| session.element_type(scope, arguments.origin, ty);
        header.instances = instances(&parameters, &choices, arguments.origin, &mut element)?;
        Ok(header)
    }

    fn parse_config(&mut self, config: &ParseNestedMeta) -> syn::Result<()> {
        let value = |name: &_, input: ParseStream| Ok(vec![self.parse_value(name, input)?]);
        let settings = Setting::parse_all(config, &self.settings, value)?;
        self.settings.extend(settings);
        Ok(())
    }

    /// What the most specific `config(..)` gives a name.
    pub fn value(&self, name: &str, arch: &str) -> Option<ConstValue> {
        let settings = self.settings.iter().filter(|s| s.name == name);
        let ranked = settings.filter_map(|s| Some((specificity(s.arch, arch)?, s.value)));
        ranked.max().map(|(_, value)| value)
    }

    pub fn parse_value(&self, ident: &syn::Ident, input: ParseStream) -> syn::Result<ConstValue> {
        let name = name_of(ident);
        let constant = self.constants.iter().find(|(known, ..)| *known == name);
        if constant.is_none() && name != "threads" {
            let known = self.constants.iter().map(|(name, ..)| name.as_str());
            let what = "a const generic of this kernel";
            return Err(unknown(what, &name, known.chain(["threads"]), ident.span()));
        }
        let span = input.span();
        let value = match input.parse() {
            Ok(syn::Lit::Int(number)) => ConstValue::Int(number.base10_parse()?),
            Ok(syn::Lit::Bool(truth)) => ConstValue::Bool(truth.value),
            _ => {
                return Err(syn::Error::new(
                    span,
                    "expected an integer, `true` or `false`",
                ));
            }
        };
        let message = match constant {
            Some((_, dtype, _)) if !value.fits(*dtype) => {
                format!("`{name}` is a `{}`, which cannot be {value}", dtype.name())
            }
            None if !matches!(value, ConstValue::Int(1..=0xFFFF)) => {
                format!("a block cannot have {value} threads")
            }
            _ => return Ok(value),
        };
        Err(syn::Error::new(span, message))
    }
}

impl Setting {
    /// Reads `arch = ".."` and each `NAME = ..`, none of which may be among `earlier`.
    pub fn parse_all(
        list: &ParseNestedMeta,
        earlier: &[Self],
        parse_values: impl Fn(&syn::Ident, ParseStream) -> syn::Result<Vec<ConstValue>>,
    ) -> syn::Result<Vec<Self>> {
        let mut arch = None;
        let mut entries = Vec::new();
        list.parse_nested_meta(|entry| {
            let name = entry.path.require_ident()?.clone();
            if name == "arch" && arch.is_none() {
                let typed: syn::LitStr = entry.value()?.parse()?;
                let (text, span) = (typed.value(), typed.span());
                let error = || unknown("an architecture", &text, arch_names(), span);
                arch = Some(arch_named(&text).ok_or_else(error)?);
            } else {
                entries.push((name.clone(), parse_values(&name, entry.value()?)?));
            }
            Ok(())
        })?;
        let mut settings = Vec::new();
        for (ident, values) in entries {
            let name = name_of(&ident);
            if earlier
                .iter()
                .chain(&settings)
                .any(|s| s.arch == arch && s.name == name)
            {
                let message = format!("`{name}` is set twice for the same architectures");
                return Err(syn::Error::new(ident.span(), message));
            }
            let setting = |value| Self {
                arch,
                name: name.clone(),
                value,
            };
            settings.extend(values.into_iter().map(setting));
        }
        Ok(settings)
    }
}

fn no_value(name: &str, arch: &str, location: &Location) -> Error {
    let message = format!("`{name}` has no value for {arch}");
    Error::new(ErrorKind::Mistake, location, message)
        .remedy(format!("add `config({name} = ..)` to `#[kernel(..)]`"))
}

/// Every combination of one row from each choice, without repeats.
fn instances(
    parameters: &[(String, Spot)],
    choices: &[Choice],
    origin: Origin,
    element: &mut dyn FnMut(&syn::Type) -> Result<DType>,
) -> Result<Vec<Vec<DType>>> {
    let mut instances = vec![vec![DType::Usize; parameters.len()]];
    let mut chosen = Vec::new();
    for Choice { names, rows } in choices {
        let first = chosen.len();
        for ident in names {
            let (name, spot) = (name_of(ident), origin.spot(ident.span()));
            match parameters.iter().position(|(known, _)| *known == name) {
                Some(at) if !chosen.contains(&at) => chosen.push(at),
                Some(_) => return Err(spot.mistake(format!("`{name}` is listed twice"))),
                None => return Err(spot.mistake(format!("`{name}` is not a type parameter"))),
            }
        }
        let mut longer = Vec::new();
        for (mut instance, row) in instances
            .iter()
            .flat_map(|i| rows.iter().map(|r| (i.clone(), r)))
        {
            for (&at, ty) in chosen[first..].iter().zip(row) {
                instance[at] = element(ty)?;
            }
            if !longer.contains(&instance) {
                longer.push(instance);
            }
            if longer.len() > limits::INSTANCES {
                let most = limits::INSTANCES;
                let message =
                    format!("`types(..)` makes more than the limit of {most} combinations");
                let remedy = "list only those you use, as in `types((A, B) = [(f16, f32)])`";
                return Err(origin.spot(row[0].span()).limit(message).remedy(remedy));
            }
        }
        instances = longer;
    }
    match (0..parameters.len()).find(|at| !chosen.contains(at)) {
        None => Ok(instances),
        Some(at) => {
            let (name, spot) = &parameters[at];
            Err(spot
                .mistake(format!(
                    "the kernel does not say which types `{name}` stands for"
                ))
                .remedy(format!(
                    "add `types({name} = [f16, f32])` to `#[kernel(..)]`"
                )))
        }
    }
}
