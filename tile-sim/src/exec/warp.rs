//! A warp's registers, and where each of its lanes is.

use super::Flow;
use super::in_flight::{Copies, Products};
use crate::Launch;
use crate::bits::{lanes, ones};
use crate::program::{Edge, Initial, Program, Reg};
use crate::sanitizer::WarpClocks;

pub const BARRIERS: usize = 16;

/// One register across 32 lanes. A 64-lane warp has two rows for each register.
pub type Row = [u64; 32];

pub struct Warp {
    pub index: usize,
    pub size: usize,
    /// The lanes that have a thread.
    pub present: u64,
    /// The lanes at `pc`.
    pub active: u64,
    pub pc: u32,
    /// The lanes that wait elsewhere.
    parked: Vec<(Edge, u64)>,
    registers: Vec<u64>,
    block_registers: Vec<(Reg, usize)>,
    pub clocks: WarpClocks,
    pub copies: Copies,
    pub products: Products,
    /// For each barrier, how many times it must have completed for this warp to pass.
    pub awaited: [Option<u64>; BARRIERS],
}

impl Warp {
    pub fn new(index: usize, program: &Program, launch: &Launch<'_>) -> Self {
        let size = program.arch.warp_size();
        let mut warp = Self {
            index,
            size,
            present: ones((launch.threads as usize - index * size).min(size) as u32),
            active: 0,
            pc: 0,
            parked: Vec::new(),
            registers: vec![0; program.registers as usize * size],
            block_registers: Vec::new(),
            clocks: WarpClocks::new(index),
            copies: Copies::default(),
            products: Products::default(),
            awaited: [None; BARRIERS],
        };
        for &(reg, initial) in &program.initial {
            let (first, step) = match initial {
                Initial::Constant(value) => (value, 0),
                Initial::Thread => (warp.thread(0) as u64, 1),
                Initial::Lane => (0, 1),
                Initial::Warp => (index as u64, 0),
                Initial::Threads => (launch.threads.into(), 0),
                Initial::Grid(axis) => (launch.grid[axis].into(), 0),
                Initial::DynamicShared => (program.dynamic_shared_start.into(), 0),
                Initial::Block(axis) => {
                    warp.block_registers.push((reg, axis));
                    continue;
                }
            };
            for (lane, value) in warp.register_mut(reg).iter_mut().enumerate() {
                *value = first + step * lane as u64;
            }
        }
        warp
    }

    pub fn start_block(&mut self, block: [u32; 3]) {
        (self.pc, self.active) = (0, self.present);
        self.clocks = WarpClocks::new(self.index);
        (self.copies, self.products) = Default::default();
        self.awaited = [None; BARRIERS];
        for index in 0..self.block_registers.len() {
            let (reg, axis) = self.block_registers[index];
            self.register_mut(reg).fill(block[axis].into());
        }
    }

    pub fn has_exited(&self) -> bool {
        self.active == 0
    }

    /// The lanes that have not exited.
    pub fn live(&self) -> u64 {
        self.parked
            .iter()
            .fold(self.active, |live, parked| live | parked.1)
    }

    pub fn first_lane(&self) -> usize {
        lanes(self.active).next().unwrap_or(0)
    }

    pub fn thread(&self, lane: usize) -> usize {
        self.index * self.size + lane
    }

    /// The instruction that a lane is at: the exit, if it is nowhere else.
    pub fn pc_of(&self, lane: usize) -> u32 {
        let parked = self.parked.iter().find(|parked| parked.1 >> lane & 1 == 1);
        parked.map_or(self.pc, |parked| parked.0.pc)
    }

    #[inline]
    pub fn register(&self, reg: Reg) -> &[u64] {
        &self.registers[reg.0 as usize * self.size..][..self.size]
    }

    #[inline]
    pub fn register_mut(&mut self, reg: Reg) -> &mut [u64] {
        &mut self.registers[reg.0 as usize * self.size..][..self.size]
    }

    #[inline]
    pub fn get(&self, reg: Reg, lane: usize) -> u64 {
        self.registers[reg.0 as usize * self.size + lane]
    }

    #[inline]
    pub fn set(&mut self, reg: Reg, lane: usize, value: u64) {
        self.registers[reg.0 as usize * self.size + lane] = value;
    }

    /// The active lanes in which a predicate is set.
    pub fn lanes_where(&self, predicate: Reg) -> u64 {
        let values = self.register(predicate).iter().rev();
        values.fold(0, |set, value| set << 1 | value & 1) & self.active
    }

    /// Computes whole rows, and keeps the results of the lanes in `mask`.
    #[inline]
    pub fn compute<const N: usize>(
        &mut self,
        dst: Reg,
        src: [Reg; N],
        mask: u64,
        operation: impl Fn(&mut Row, [&Row; N]),
    ) {
        let rows_per_register = self.size / 32;
        let rows = self.registers.as_chunks_mut::<32>().0;
        let mut out = [0; 32];
        for half in 0..rows_per_register {
            let row = |reg: Reg| reg.0 as usize * rows_per_register + half;
            let kept = (mask >> (32 * half)) as u32;
            if kept != 0 {
                operation(&mut out, src.map(|reg| &rows[row(reg)]));
                if kept == u32::MAX {
                    rows[row(dst)] = out;
                } else {
                    lanes(kept.into()).for_each(|lane| rows[row(dst)][lane] = out[lane]);
                }
            }
        }
    }

    /// Sends the active lanes along edges, those on none to the exit, and picks the next to run.
    pub fn leave(&mut self, edges: &[(Edge, u64)]) -> Flow {
        for &(edge, mask) in edges.iter().filter(|taken| taken.1 != 0) {
            match self
                .parked
                .iter_mut()
                .find(|parked| parked.0.rank == edge.rank)
            {
                Some(parked) => parked.1 |= mask,
                None => self.parked.push((edge, mask)),
            }
        }
        self.active = 0;
        if let Some(next) = (0..self.parked.len()).min_by_key(|&index| self.parked[index].0.rank) {
            let (edge, mask) = self.parked.swap_remove(next);
            (self.pc, self.active) = (edge.pc, mask);
        }
        Flow::Jumped
    }
}
