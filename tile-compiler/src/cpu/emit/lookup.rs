//! Tables that are held in registers.

use super::Emitter;
use crate::ir::{Block, Value};
use crate::llvm::{Ty, Val};
use crate::target::Isa;

impl Emitter<'_> {
    pub(super) fn lookup(
        &mut self,
        result: Value,
        index: Value,
        (entry, entries): (Value, u32),
        table: &Block,
    ) {
        // The lanes inside the last axis that the table moves along share it.
        let (axes, own) = (
            self.slopes[result].moves,
            self.slopes[table.yields[0]].moves & !(1 << self.counts.len()),
        );
        let rows = axes & ((own + 1).next_power_of_two() - 1);
        let index = self.spread(index, axes);
        let tables = self.with_axis(entry, entries, |this, own| {
            this.block(table);
            this.spread(table.yields[0], rows | own)
        });
        let (count, element) = (self.width(axes & !rows), index.ty.times(1));
        let (ty, tables) = (
            tables.ty,
            self.f.bitcast(tables, element.times(tables.ty.lanes)),
        );
        let register = 8 * self.isa.vector_bytes() / element.bits();
        let mut found = Vec::new();
        for row in 0..self.width(rows) {
            let table = self.slice(tables, row * entries, entries);
            let parts = (0..count).step_by(register as usize).map(|first| {
                // Any key serves past the row's end. These need no shuffle, where LLVM has looped on one.
                let keys =
                    (first..first + register).map(|lane| (row * count + lane) % index.ty.lanes);
                let keys = self.permute(index, &Vec::from_iter(keys));
                self.select_among(table, keys)
            });
            let parts = Vec::from_iter(parts);
            let all = self.concat(&parts);
            found.push(self.slice(all, 0, count.next_power_of_two()));
        }
        let all = self.concat(&found);
        let lanes = (0..self.width(axes))
            .map(|lane| lane / count * count.next_power_of_two() + lane % count);
        let all = self.permute(all, &Vec::from_iter(lanes));
        self.values[result] = self.f.bitcast(all, ty.times(all.ty.lanes));
    }

    /// The entries of `table` at a register of `keys`, modulo its length.
    fn select_among(&mut self, table: Val, keys: Val) -> Val {
        let (entries, bytes) = (table.ty.lanes, table.ty.element_bits() / 8);
        if self
            .isa
            .table_entries(bytes)
            .is_some_and(|most| entries > most)
        {
            let [low, high] = [0, entries / 2].map(|first| {
                let half = self.slice(table, first, entries / 2);
                self.select_among(half, keys)
            });
            let bit = self.f.binary_const("and", keys, entries / 2);
            let is_low = self.f.compare("icmp eq", bit, Val::constant(keys.ty, 0));
            return self.f.select(is_low, low, high);
        }
        let isa = self.isa;
        // A short table repeats, so that the bits above its keys choose between equal entries.
        let mut registers = |count: u32| {
            let lanes = |at: u32| {
                Vec::from_iter((0..keys.ty.lanes).map(|lane| (at * keys.ty.lanes + lane) % entries))
            };
            Vec::from_iter((0..count).map(|at| self.permute(table, &lanes(at))))
        };
        let (single, double) = match bytes {
            1 => ("qi", "qi"),
            2 => ("hi", "hi"),
            _ => ("si", "d"),
        };
        let is_wide = isa.base() == Isa::Avx512 && (bytes > 1 || isa != Isa::Avx512);
        let (name, arguments) = match (isa.base(), bytes) {
            _ if is_wide && entries > keys.ty.lanes => {
                let halves = registers(2);
                (
                    format!("x86.avx512.vpermi2var.{double}.512"),
                    vec![halves[0], keys, halves[1]],
                )
            }
            _ if is_wide => (
                format!("x86.avx512.permvar.{single}.512"),
                vec![registers(1)[0], keys],
            ),
            (Isa::Avx2, 4) => ("x86.avx2.permd".to_owned(), vec![registers(1)[0], keys]),
            (base, _) => {
                let count = entries.div_ceil(16);
                let name = match base {
                    Isa::Avx512 => "x86.avx512.pshuf.b.512".to_owned(),
                    Isa::Avx2 => "x86.avx2.pshuf.b".to_owned(),
                    _ => format!("aarch64.neon.tbl{count}.{}", Ty::I8.times(16).suffix()),
                };
                let tables = registers(count);
                (
                    name,
                    [
                        tables,
                        vec![self.f.binary_const("and", keys, 16 * count - 1)],
                    ]
                    .concat(),
                )
            }
        };
        self.f
            .call_pure(keys.ty, &format!("llvm.{name}"), &arguments)
    }
}
