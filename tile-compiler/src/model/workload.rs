//! What a launch does, in counts that hold on any processor.

use std::collections::BTreeMap;

use super::binding::Binding;
use super::order::Order;
use super::replay::{self, Inputs};
use super::work::{Product, Transfer, Work, volume};
use super::{percent, walk};
use crate::ir::{Arena, Kernel, TensorId};

/// What a whole launch does.
#[derive(Clone, Debug)]
pub struct Workload {
    /// The work of each kind of block, and the number of that kind.
    pub(super) kinds: Vec<(Work, f64)>,
    pub(super) order: Order,
    tensor_bytes: Arena<TensorId, f64>,
}

/// What a launch on known data is credited with. What cannot be worked out is left out.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Totals {
    /// As [`Workload::product_flops`].
    pub flops: Option<f64>,
    /// As [`Workload::least_traffic`].
    pub bytes: Option<f64>,
}

impl Totals {
    /// `inputs` is asked only for the tensors whose elements decide how much the launch does.
    pub fn of(kernel: &Kernel, binding: &Binding, inputs: Inputs) -> Self {
        let work = Workload::of(kernel, binding);
        let any = |guesses: fn(&Work) -> bool| work.kinds.iter().any(|(it, _)| guesses(it));
        Self {
            flops: match any(|it| it.guesses_products) {
                true => replay::product_flops(kernel, binding, inputs),
                false => Some(work.product_flops()),
            },
            bytes: match any(|it| it.guesses_transfers) {
                true => replay::least_traffic(kernel, binding, inputs),
                false => Some(work.least_traffic()),
            },
        }
    }
}

impl Workload {
    /// The counts for one launch.
    pub fn of(kernel: &Kernel, binding: &Binding) -> Self {
        let mut tensor_bytes = kernel.tensors.map(|tensor| f64::from(tensor.ty.bytes()));
        for (tensor, shape) in binding.shapes.iter() {
            tensor_bytes[tensor] *= shape.iter().map(|&len| len as f64).product::<f64>();
        }
        let order = Order::of(kernel, binding);
        let work = |(block, count)| (walk::block(kernel, binding, &order, block), count);
        Self {
            kinds: order.kinds(kernel, binding).into_iter().map(work).collect(),
            order,
            tensor_bytes,
        }
    }

    /// The multiplications and additions of its matrix products, padding aside.
    pub fn product_flops(&self) -> f64 {
        2.0 * self.over_products(|it| volume(&it.used))
    }

    /// The size of the tensors that it reads, plus that of those it writes.
    pub fn least_traffic(&self) -> f64 {
        let mut moved = BTreeMap::new();
        for (it, count) in self.transfers() {
            *moved.entry((it.tensor, it.writes)).or_insert(0.0) += it.bytes * count;
        }
        let once = |(&(tensor, _), &bytes): (&(TensorId, bool), &f64)| {
            self.tensor_bytes[tensor].min(bytes)
        };
        moved.iter().map(once).sum()
    }

    /// The sum of `measure` over all blocks.
    pub(super) fn total(&self, measure: impl Fn(&Work) -> f64) -> f64 {
        let each = |(work, count): &(Work, f64)| measure(work) * count;
        self.kinds.iter().map(each).sum()
    }

    /// The sum of `measure` over all executions of all products.
    pub(super) fn over_products(&self, measure: impl Fn(&Product) -> f64) -> f64 {
        self.total(|work| work.products.iter().map(|it| measure(it) * it.count).sum())
    }

    /// Each transfer, with its executions in all blocks.
    pub(super) fn transfers(&self) -> impl Iterator<Item = (&Transfer, f64)> {
        self.kinds.iter().flat_map(|(work, blocks)| {
            (work.transfers.iter()).map(move |it| (it, it.count * blocks))
        })
    }

    pub(super) fn blocks(&self) -> f64 {
        self.total(|_| 1.0).round()
    }

    /// What holds on any processor.
    pub(super) fn reasons(&self) -> Vec<String> {
        let all = self.over_products(|it| volume(&it.shape));
        let used = self.over_products(|it| volume(&it.used));
        let whole_steps = self.over_products(|it| volume(&[it.used[0], it.used[1], it.shape[2]]));
        let traffic: f64 = self.transfers().map(|(it, count)| it.bytes * count).sum();
        let mut reasons = Vec::new();
        if used > 0.0 {
            let intensity = 2.0 * used / traffic.max(1.0);
            reasons.push(format!("{intensity:.0} operations for each byte moved"));
        }
        if whole_steps < 0.99 * all {
            let waste = percent(1.0 - whole_steps / all);
            reasons.push(format!("{waste} of the tiles' area is past the edges"));
        }
        if used < 0.99 * whole_steps {
            let waste = percent(1.0 - used / whole_steps);
            reasons.push(format!(
                "the reduction step does not divide its length, which wastes {waste}"
            ));
        }
        reasons
    }
}
