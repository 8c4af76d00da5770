//! What `#[kernel(..)]` says about tuning: `space`, `require`, `embed` and `bench`.

use quote::ToTokens;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Expr, Token};

use super::{Declaration, Header, Setting, no_value};
use crate::front::config::specificity;
use crate::front::formula::expect_condition;
use crate::front::source::{name_of, unknown};
use crate::front::{Config, ConstValue, Formula, limits};
use crate::ir::Type;
use crate::target::Gpu;
use crate::{Error, ErrorKind};

/// One condition of `require(..)`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Requirement {
    /// The condition as written.
    pub text: String,
    /// It is met when this has a value other than 0. Its names are const generics and `threads`.
    pub formula: Formula,
}

/// The value of a size or a scalar in a [`Case`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Argument {
    Int(i128),
    Float(f64),
}

/// One `bench(..)`: arguments to measure a kernel on.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Case {
    /// The sizes and scalars that it sets, in the order written.
    pub values: Vec<(String, Argument)>,
    /// The arithmetic that a launch is credited with, in terms of `values`.
    pub flops: Option<Formula>,
    /// Whether it gives some tensor's elements, by a function that only its crate can run.
    pub gives_elements: bool,
}

impl Case {
    /// The value of a size or scalar.
    pub fn get(&self, name: &str) -> Option<Argument> {
        let found = self.values.iter().find(|(known, _)| known == name);
        found.map(|&(_, value)| value)
    }

    /// Gives a size or scalar a value, in place of any that it has.
    pub fn set(&mut self, name: &str, value: Argument) {
        match self.values.iter_mut().find(|(known, _)| known == name) {
            Some((_, old)) => *old = value,
            None => self.values.push((name.to_owned(), value)),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Search {
    /// One for each value of each name.
    space: Vec<Setting>,
    requirements: Vec<Requirement>,
    embedded: Vec<Vec<Setting>>,
    cases: Vec<Case>,
}

impl Header {
    fn names(&self) -> Vec<&str> {
        let constants = self.constants.iter().map(|(name, ..)| name.as_str());
        constants.chain(["threads"]).collect()
    }

    pub(super) fn parse_space(&mut self, space: &ParseNestedMeta) -> syn::Result<()> {
        let list = |name: &syn::Ident, input: ParseStream| {
            if !input.peek(syn::token::Bracket) {
                return Err(input.error("expected a list of values, such as `[32, 64]`"));
            }
            let list;
            let brackets = syn::bracketed!(list in input);
            let mut values = Vec::new();
            while !list.is_empty() {
                values.push(self.parse_value(name, &list)?);
                if !list.is_empty() {
                    list.parse::<Token![,]>()?;
                }
            }
            match values.is_empty() {
                true => Err(syn::Error::new(
                    brackets.span.join(),
                    "expected at least one value",
                )),
                false => Ok(values),
            }
        };
        let settings = Setting::parse_all(space, &self.search.space, list)?;
        self.search.space.extend(settings);
        Ok(())
    }

    pub(super) fn parse_embed(&mut self, embed: &ParseNestedMeta) -> syn::Result<()> {
        let value = |name: &_, input: ParseStream| Ok(vec![self.parse_value(name, input)?]);
        let settings = Setting::parse_all(embed, &[], value)?;
        self.search.embedded.push(settings);
        Ok(())
    }

    pub(super) fn parse_require(&mut self, require: &ParseNestedMeta) -> syn::Result<()> {
        let list;
        syn::parenthesized!(list in require.input);
        for condition in list.parse_terminated(Expr::parse, Token![,])? {
            let formula =
                Formula::parse(&condition, &self.names(), "a const generic of this kernel")?;
            let flags = self
                .constants
                .iter()
                .filter(|it| it.1.storage() == Type::Bool);
            expect_condition(true, &condition, &Vec::from_iter(flags.map(|it| &*it.0)))?;
            let text = condition.span().source_text();
            let text = text.unwrap_or_else(|| condition.to_token_stream().to_string());
            let text = Vec::from_iter(text.split_whitespace()).join(" ");
            self.search.requirements.push(Requirement { text, formula });
        }
        Ok(())
    }

    pub(super) fn parse_bench(
        &mut self,
        bench: &ParseNestedMeta,
        signature: &syn::Signature,
    ) -> syn::Result<()> {
        let (tensors, mut names) = argument_names(signature);
        names.retain(|name| self.constants.iter().all(|(constant, ..)| constant != name));
        let (mut case, mut flops, mut seen) = (Case::default(), None, Vec::new());
        bench.parse_nested_meta(|entry| {
            let name = name_of(entry.path.require_ident()?);
            let value: Expr = entry.value()?.parse()?;
            if seen.contains(&name) {
                return Err(syn::Error::new(
                    entry.path.span(),
                    format!("`{name}` is set twice"),
                ));
            } else if names.contains(&name) {
                case.set(&name, argument(&value)?);
            } else if tensors.contains(&name) {
                // Its function is rustc's to judge.
                case.gives_elements = true;
            } else if name == "flops" {
                flops = Some(value);
            } else {
                let known = names
                    .iter()
                    .chain(&tensors)
                    .map(String::as_str)
                    .chain(["flops"]);
                let what = "a size or a parameter of this kernel";
                return Err(unknown(what, &name, known, entry.path.span()));
            }
            seen.push(name);
            Ok(())
        })?;
        let set = Vec::from_iter(case.values.iter().map(|(name, _)| name.as_str()));
        let flops = flops.map(|expr| Formula::parse(&expr, &set, "set in this `bench(..)`"));
        case.flops = flops.transpose()?;
        self.search.cases.push(case);
        Ok(())
    }
}

/// The tensor parameters, and then the scalar parameters and the names in shapes.
fn argument_names(signature: &syn::Signature) -> (Vec<String>, Vec<String>) {
    let (mut tensors, mut numbers) = (Vec::new(), Vec::new());
    for input in &signature.inputs {
        let syn::FnArg::Typed(typed) = input else {
            continue;
        };
        let shapes = typed
            .attrs
            .iter()
            .filter(|attribute| attribute.path().is_ident("shape"));
        for shape in shapes {
            let entries = shape.parse_args_with(|input: ParseStream| {
                input.parse_terminated(Expr::parse, Token![,])
            });
            numbers.extend(entries.iter().flatten().filter_map(|entry| match entry {
                Expr::Path(path) => path.path.get_ident().map(name_of),
                _ => None,
            }));
        }
        match (&*typed.pat, &*typed.ty) {
            (syn::Pat::Ident(name), syn::Type::Reference(_)) => tensors.push(name_of(&name.ident)),
            (syn::Pat::Ident(name), _) => numbers.push(name_of(&name.ident)),
            _ => {}
        }
    }
    numbers.sort();
    numbers.dedup();
    (tensors, numbers)
}

fn argument(value: &Expr) -> syn::Result<Argument> {
    let (sign, magnitude) = match value {
        Expr::Unary(unary) if matches!(unary.op, syn::UnOp::Neg(_)) => (-1.0, &*unary.expr),
        other => (1.0, other),
    };
    if let Expr::Lit(literal) = magnitude
        && let syn::Lit::Float(number) = &literal.lit
    {
        return Ok(Argument::Float(sign * number.base10_parse::<f64>()?));
    }
    let number = Formula::parse(value, &[], "a literal")?.evaluate(&|_| None);
    let number =
        number.ok_or_else(|| syn::Error::new(value.span(), "this overflows or divides by zero"));
    number.map(Argument::Int)
}

impl Declaration {
    /// Its `bench(..)` cases, in the order written.
    pub fn cases(&self) -> Result<&[Case], Error> {
        Ok(&self.header()?.search.cases)
    }

    /// The conditions that each of its configs must meet.
    pub fn requirements(&self) -> Result<&[Requirement], Error> {
        Ok(&self.header()?.search.requirements)
    }

    /// The first requirement that `config` does not meet.
    pub fn violated(&self, config: &Config) -> Option<&Requirement> {
        let value = |name: &str| config.get(name).map(ConstValue::number);
        let unmet =
            |rule: &&Requirement| rule.formula.evaluate(&value).is_none_or(|truth| truth == 0);
        self.requirements().ok()?.iter().find(unmet)
    }

    /// The configs of `embed(..)` for `arch`: `default` with some values changed.
    pub fn embedded(&self, arch: &str, default: &Config) -> Result<Vec<Config>, Error> {
        let applies = |changes: &&Vec<Setting>| {
            changes
                .iter()
                .all(|it| specificity(it.arch, arch).is_some())
        };
        let changed = |changes: &Vec<Setting>| {
            let mut config = default.clone();
            changes.iter().for_each(|it| config.set(&it.name, it.value));
            config
        };
        Ok(self
            .header()?
            .search
            .embedded
            .iter()
            .filter(applies)
            .map(changed)
            .collect())
    }

    /// The values that the most specific `space(..)` lists for a name. A CPU has no use for `threads`.
    fn listed(&self, name: &str, arch: &str) -> Result<Vec<ConstValue>, Error> {
        let used = name != "threads" || Gpu::named(arch).is_some();
        let settings = self
            .header()?
            .search
            .space
            .iter()
            .filter(|it| used && it.name == name);
        let ranked =
            Vec::from_iter(settings.filter_map(|it| Some((specificity(it.arch, arch)?, it.value))));
        let best = ranked.iter().map(|&(rank, _)| rank).max();
        let mut values =
            Vec::from_iter(ranked.iter().filter(|it| Some(it.0) == best).map(|it| it.1));
        values.sort();
        values.dedup();
        Ok(values)
    }

    /// Whether `space(..)` lists a name for `arch` that no `config(..)` sets, so that the config to
    /// build must be chosen from [`Declaration::open_space`].
    pub fn needs_planning(&self, arch: &str) -> Result<bool, Error> {
        let header = self.header()?;
        let open = |name: &&str| {
            header.value(name, arch).is_none()
                && self.listed(name, arch).is_ok_and(|all| !all.is_empty())
        };
        Ok(header.names().iter().any(open))
    }

    /// Every combination of the values in `space(..)`, in order, whether or not it meets the
    /// requirements. A name that is not listed has the value that `config(..)` gives it.
    pub fn space(&self, arch: &str) -> Result<Vec<Config>, Error> {
        self.combinations(arch, false)
    }

    /// The part of [`Declaration::space`] that varies only what `config(..)` leaves open.
    pub fn open_space(&self, arch: &str) -> Result<Vec<Config>, Error> {
        self.combinations(arch, true)
    }

    fn combinations(&self, arch: &str, keep_configured: bool) -> Result<Vec<Config>, Error> {
        let header = self.header()?;
        let mut configs = vec![Config::default()];
        for (at, name) in header.names().into_iter().enumerate() {
            let values = match (self.listed(name, arch)?, header.value(name, arch)) {
                (listed, Some(value)) if keep_configured || listed.is_empty() => vec![value],
                (listed, None) if listed.is_empty() => match header.constants.get(at) {
                    Some((_, _, location)) => {
                        return Err(no_value(name, arch, location));
                    }
                    None => continue,
                },
                (listed, _) => listed,
            };
            if configs.len() * values.len() > limits::SPACE {
                let message = format!(
                    "`space(..)` has more than the limit of {} combinations",
                    limits::SPACE
                );
                return Err(Error::new(ErrorKind::Limit, &self.location, message)
                    .remedy("list fewer values"));
            }
            let extended = |config: Config| {
                values.iter().map(move |&value| {
                    let mut config = config.clone();
                    config.set(name, value);
                    config
                })
            };
            configs = configs.into_iter().flat_map(extended).collect();
        }
        Ok(configs)
    }

    /// The config with these values, one for each const generic and perhaps one for `threads`,
    /// which otherwise is as declared for `arch`.
    pub fn config_with(
        &self,
        values: &[(String, ConstValue)],
        arch: &str,
    ) -> Result<Config, String> {
        let header = self.header().map_err(|error| error.message)?;
        if let Some((name, _)) = values
            .iter()
            .find(|(name, _)| !header.names().contains(&&**name))
        {
            return Err(format!("it has no const generic `{name}`"));
        }
        let given = |name: &str| {
            values
                .iter()
                .rfind(|(known, _)| known == name)
                .map(|it| it.1)
        };
        let mut config = Config::default();
        for (name, dtype, _) in &header.constants {
            match given(name).ok_or_else(|| format!("`{name}` has no value"))? {
                value if value.fits(*dtype) => config.set(name, value),
                value => {
                    return Err(format!(
                        "`{name}` is a `{}`, which cannot be {value}",
                        dtype.name()
                    ));
                }
            }
        }
        match given("threads").or(header.value("threads", arch)) {
            Some(threads @ ConstValue::Int(1..=0xFFFF)) => config.set("threads", threads),
            Some(threads) => return Err(format!("a block cannot have {threads} threads")),
            None => {}
        }
        Ok(config)
    }
}
