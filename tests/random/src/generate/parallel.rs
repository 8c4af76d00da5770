//! `parallel` loops, and the scalar statements inside and outside them.

use tile_compiler::ir::Type;

use super::index::Counter;
use super::places::{Kind, Place};
use super::terms::Term;
use super::{Generator, SMALL, SUM, WILD, list};

/// An element that is this iteration's alone.
#[derive(Clone)]
pub struct Own {
    pub place: Place,
    pub index: Vec<String>,
}

/// A `parallel` loop that is yet to be written.
#[derive(Default)]
pub struct Iteration {
    pub head: String,
    pub counters: Vec<Counter>,
    /// The lines that its body starts with.
    pub first: Vec<String>,
    /// What its values should mostly be made of.
    pub reads: Vec<Term>,
    pub owned: Vec<Own>,
    /// A place that every iteration updates atomically, and the operation.
    pub shared: Option<(Place, &'static str)>,
}

pub fn takes_atomics(ty: Type) -> bool {
    ty.bytes() >= if ty.is_float() { 2 } else { 4 }
}

impl Generator {
    /// A loop that writes `place`, and perhaps more.
    pub fn parallel(&mut self, place: &Place) {
        let mut counters = Vec::new();
        let (mut extents, mut index) = (Vec::new(), Vec::new());
        for &length in &place.shape {
            let (name, shift) = (self.name("i"), self.rng.usize(..length));
            let (end, at) = match self.rng.u8(..40) {
                0 => (length, format!("({} - {name})", length - 1)),
                1 => (length, format!("({name} + {shift}) % {length}")),
                2 | 3 => (length - shift, format!("({name} + {shift})")),
                4 => (length - shift, name.clone()),
                5 => (length.div_ceil(2), format!("{name} * 2")),
                _ => (length, name.clone()),
            };
            let limit = self.any_dimension().filter(|_| self.chance(4));
            extents.push(limit.map_or(end.to_string(), |limit| format!("{limit}.min({end})")));
            counters.push(Counter::parallel(&name, end));
            index.push(at);
        }
        let mut names: Vec<String> = counters
            .iter()
            .map(|counter| counter.name.clone())
            .collect();
        let mut unravel = None;
        if self.chance(8) {
            names.reverse();
            extents.reverse();
        } else if names.len() > 1 && self.chance(6) {
            let (flat, ends) = (self.name("i"), counters.iter().map(|counter| counter.end));
            unravel = Some(format!(
                "let [{}] = unravel({flat}, [{}]);",
                list(&names),
                list(ends.clone())
            ));
            (names, extents) = (vec![flat], vec![ends.product::<usize>().to_string()]);
        }

        let mut owned = vec![Own {
            place: place.clone(),
            index: index.clone(),
        }];
        let alike = self.places(|other| {
            matches!(other.kind, Kind::Tile | Kind::Output)
                && other.shape == place.shape
                && other.name != place.name
        });
        owned.extend(self.maybe(25, &alike).map(|place| Own { place, index }));
        let shared = self.chance(12).then(|| self.contended(&owned));
        if self.chance(35) {
            let (ty, bound) = (self.element_type(), self.pick(&[SMALL, SMALL, WILD]));
            self.tensor(Kind::Input, ty, &place.shape, bound);
        }

        self.iterate(Iteration {
            head: format!("for [{}] in parallel([{}])", list(names), list(extents)),
            counters,
            first: Vec::from_iter(unravel),
            reads: Vec::new(),
            owned,
            shared,
        });
    }

    pub fn iterate(&mut self, each: Iteration) {
        let (owned, is_plain) = (&each.owned, !each.reads.is_empty() && self.chance(60));
        self.nest(each.head, |this| {
            each.first.iter().for_each(|line| this.line(line));
            let scope = &mut this.scope;
            scope.counters.extend(each.counters);
            scope.favourites = each.reads;
            scope.exits = (false, true);
            for (_, assignable) in &mut scope.variables {
                *assignable = false;
            }
            let shared = each.shared.iter().map(|(place, _)| place.name.clone());
            scope.written.extend(shared);
            for Own { place, index } in owned {
                scope.written.push(place.name.clone());
                scope.variables.push((place.term(index), false));
            }
            for _ in 0..this.pick(if is_plain {
                &[0]
            } else {
                &[0, 0, 0, 1, 1, 2, 3]
            }) {
                this.scalar_statement(owned);
            }
            owned.iter().for_each(|own| this.store(own));
            if let Some((place, how)) = each.shared {
                let mut index = this.index(&place);
                if this.chance(40) {
                    index[0] = this.computed_index(place.shape[0]);
                }
                this.atomic(&place, &index, how);
            }
        });
    }

    /// A place for every iteration to update atomically, and the operation.
    fn contended(&mut self, owned: &[Own]) -> (Place, &'static str) {
        let is_owned = |place: &Place| owned.iter().any(|own| own.place.name == place.name);
        let tiles =
            self.tiles(|tile| takes_atomics(tile.ty) && tile.bound == SUM && !is_owned(tile));
        let (ty, shape) = (self.atomic_type(), self.shape());
        let place = match self.maybe(50, &tiles) {
            Some(tile) => tile,
            None if self.chance(40) => self.declare(ty, &shape, SUM, 30),
            None => self.tensor(Kind::Atomic, ty, &shape, SUM),
        };
        self.with_combination(place)
    }

    /// The place, and an atomic operation for it.
    pub fn with_combination(&mut self, place: Place) -> (Place, &'static str) {
        // A narrow float rounds each sum, so there the order would show.
        let exact = !place.ty.is_narrow_float();
        (
            place,
            self.pick(&["min", "max", "add", "add", "add"][..if exact { 5 } else { 2 }]),
        )
    }

    pub fn atomic_type(&mut self) -> Type {
        use Type::*;
        self.pick(&[F32, F32, F32, F64, F16, BF16, I32, U32, I64, U64])
    }

    pub fn atomic(&mut self, place: &Place, index: &[String], how: &str) {
        self.note_combination(how, place.ty);
        let value = self.bind(place.ty, SMALL);
        let line = format!(
            "{}.atomic_{how}({}, {value});",
            place.name,
            place.coordinates(index)
        );
        match self.chance(30).then(|| self.condition(1)) {
            Some(condition) => self.nest(format!("if {}", condition.text), |this| this.line(line)),
            None => self.line(line),
        }
    }

    /// Writes a `let` of a value within `bound`, and returns its name.
    pub fn bind(&mut self, ty: Type, bound: f64) -> String {
        let depth = self.pick(&[0, 1, 1, 2, 2, 3]);
        let term = self.term(ty, depth).within(bound);
        let name = self.name("v");
        self.line(format!("let {name}: {ty} = {};", term.text));
        self.scope.variables.push((
            Term {
                text: name.clone(),
                ..term
            },
            false,
        ));
        name
    }

    pub fn store(&mut self, Own { place, index }: &Own) {
        let has_sums = place.bound == SUM && (place.ty.is_int() || place.ty.bytes() > 1);
        let (operator, bound) = match self.rng.u8(..10) {
            0..=4 if has_sums => ("+=", SMALL),
            5 if has_sums => ("*=", 1.0),
            _ => ("=", place.bound),
        };
        let value = self.bind(place.ty, bound);
        self.line(format!("{} {operator} {value};", place.element(index)));
    }

    /// A statement that may stand inside `parallel`, and that writes only what is `owned`.
    pub fn scalar_statement(&mut self, owned: &[Own]) {
        let assignable = self
            .scope
            .variables
            .iter()
            .filter(|(_, assignable)| *assignable);
        let assignable: Vec<Term> = assignable.map(|(term, _)| term.clone()).collect();
        let nests = self.depth < 6;
        let inner =
            |this: &mut Self| (0..this.rng.u8(1..3)).for_each(|_| this.scalar_statement(owned));
        match self.rng.u8(..14) {
            0..=2 if nests => self.branch(inner),
            3 | 4 if nests && self.scope.loops < 3 => {
                let variable = self.variable();
                self.repeat(false, |this| {
                    inner(this);
                    this.assign(&variable);
                });
            }
            5 if self.scope.exits.1 => self.exit(),
            6..=8 if !assignable.is_empty() => {
                let variable = self.pick(&assignable);
                self.assign(&variable);
            }
            9..=11 if !owned.is_empty() => {
                let own = self.pick(owned);
                self.store(&own);
            }
            12 => drop(self.variable()),
            _ => {
                let ty = self.element_type();
                self.bind(ty, WILD);
            }
        }
    }

    pub fn variable(&mut self) -> Term {
        let (name, ty) = (self.name("m"), self.number_type());
        let first = self.term(ty, 1).within(SMALL);
        self.line(format!("let mut {name}: {ty} = {};", first.text));
        let variable = Term::new(name, ty, SUM);
        self.scope.variables.push((variable.clone(), true));
        variable
    }

    fn assign(&mut self, variable: &Term) {
        let (operator, bound) = self.pick(&[("+=", SMALL), ("+=", SMALL), ("=", SUM)]);
        let value = self.bind(variable.ty, bound);
        self.line(format!("{} {operator} {value};", variable.text));
    }

    pub fn exit(&mut self) {
        let (condition, breaks) = (self.condition(1), self.scope.exits.0 && self.chance(50));
        self.nest(format!("if {}", condition.text), |this| {
            this.line(if breaks { "break;" } else { "continue;" })
        });
    }

    pub fn branch(&mut self, arm: impl Fn(&mut Self)) {
        let condition = self.condition(1);
        self.open(format!("if {}", condition.text), &arm);
        if self.chance(40) {
            self.open("} else", &arm);
        }
        self.line("}");
    }
}
