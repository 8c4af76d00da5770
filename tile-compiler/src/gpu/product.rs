//! How a `Gemm` is cut into matrix instructions and shared out among warps.

pub mod handover;
pub mod transposing;

use super::lanes::{LANES, Lanes, QUARTER};
use super::layout::{Axis, Digit, Layout, Layouts, Node};
use super::machine::{Machine, VECTOR_BYTES, alignment};
use super::storage::Storage;
use crate::ir::{Form, Kernel, Op, Operand, Scope, TileId, Type};
use crate::target::matrix::{self, Family, Instruction, Selects, Sparsity};

/// Roughly what a warp gets through in a cycle. Only the ratio matters.
const MULTIPLIES_PER_CYCLE: u64 = 256;
/// Roughly how many elements shared memory gives a warp in a cycle.
pub const ELEMENTS_PER_CYCLE: u64 = 16;
/// Roughly how many elements a warp unpacks in a cycle.
const UNPACKED_PER_CYCLE: u64 = 8;

/// The warps that run one `wgmma`, and the rows that they compute.
pub const GROUP_WARPS: u32 = 4;
pub const GROUP_ROWS: u32 = 64;
/// The bytes along `k` that one `wgmma` takes.
const GROUP_DEPTH_BYTES: u32 = 32;

/// One `Gemm`.
#[derive(Clone, Copy)]
pub struct Product {
    pub a: Operand,
    pub b: Operand,
    pub acc: TileId,
    pub tf32: bool,
}

/// An instruction, and the warps along the rows and the columns of the result.
#[derive(Clone, Copy)]
pub struct Tiling {
    pub instruction: &'static Instruction,
    pub warps: [u32; 2],
    warp: u32,
    /// `m`, `n` and `k`.
    size: [u32; 3],
    /// How many instructions' worth of neighbours along `k` a lane holds together.
    pub depth_runs: u32,
    /// Whether a warp takes 16 rows of tensor memory at once, and not 32.
    is_halved: bool,
    /// For each operand, the elements along `k` that one of its tile stands for.
    ratios: [u32; 2],
}

/// Whether every value of `narrow` is a value of `wide`, or `wide` is what the sum is taken in.
fn holds(wide: Type, narrow: Type, sum: Type) -> bool {
    use Type::*;
    match (wide, narrow) {
        _ if wide == narrow || wide == sum => true,
        (I8, Bool) | (F16 | BF16, Bool | I8 | U8 | F8E4M3 | F8E5M2) => true,
        _ => false,
    }
}

impl Product {
    pub fn of(op: &Op) -> Option<Self> {
        let Op::Gemm { a, b, acc, tf32 } = *op else {
            return None;
        };
        Some(Self { a, b, acc, tf32 })
    }

    pub fn op(self) -> Op {
        Op::Gemm {
            a: self.a,
            b: self.b,
            acc: self.acc,
            tf32: self.tf32,
        }
    }

    pub fn operands(self) -> [Operand; 2] {
        [self.a, self.b]
    }

    /// Each operand's tile, with the axis of the matrix there that is summed over.
    pub fn depth_axes(self) -> [(TileId, usize); 2] {
        [
            (self.a.tile, usize::from(!self.a.transposed)),
            (self.b.tile, usize::from(self.b.transposed)),
        ]
    }

    /// `m`, `n` and `k`.
    pub fn size(self, kernel: &Kernel) -> [u32; 3] {
        let (shape, (a, depth)) = (&kernel.tiles[self.acc].shape, self.depth_axes()[0]);
        let steps = self
            .a
            .part
            .map_or_else(|| kernel.tiles[a].shape[depth], |part| part.shape[depth]);
        [shape[0], shape[1], steps * self.a.ratio()]
    }

    /// Whether its operands have scales. Those are never widened.
    pub fn is_scaled(self) -> bool {
        self.b.compression.is_some()
    }

    /// The instructions that take operands of this kind: plain, scaled or sparse.
    fn instructions(self, machine: Machine) -> &'static [Instruction] {
        match self.a.compression.map(|it| it.form) {
            None => machine.gpu.matrix,
            Some(Form::Sparse) => machine.gpu.sparse,
            Some(_) => machine.gpu.scaled,
        }
    }

    /// The narrowest type in which a matrix instruction can take both operands.
    pub fn input_type(self, kernel: &Kernel, machine: Machine) -> Option<Type> {
        let [a, b, sum] = [self.a.tile, self.b.tile, self.acc].map(|tile| kernel.tiles[tile].ty);
        // Where there is `wgmma`, 8-bit floats that it cannot take are better off as `f16`.
        let is_fast = |input: Type| {
            !matches!(input, Type::F8E4M3 | Type::F8E5M2)
                || !machine.gpu.has(Family::Wgmma)
                || self
                    .tilings(kernel, machine)
                    .iter()
                    .any(Tiling::is_warpgroup)
        };
        let serves = |instruction: &&Instruction| {
            instruction.output == sum
                && (self.tf32 || !instruction.tf32)
                && [a, b].iter().all(|&ty| holds(instruction.input, ty, sum))
                && is_fast(instruction.input)
        };
        self.instructions(machine)
            .iter()
            .filter(serves)
            .map(|instruction| instruction.input)
            .min_by_key(|ty| ty.bytes())
    }

    /// Every way to compute it, once the operands have their [`Product::input_type`].
    pub fn tilings(self, kernel: &Kernel, machine: Machine) -> Vec<Tiling> {
        let types = (kernel.tiles[self.a.tile].ty, kernel.tiles[self.acc].ty);
        let (size, total) = (self.size(kernel), machine.warps());
        let mut tilings = Vec::new();
        for instruction in self
            .instructions(machine)
            .iter()
            .filter(|it| (it.input, it.output) == types)
        {
            // Both operands may permute `k` alike, so AMD's lanes take longer runs in wider loads.
            let mut longest = 1;
            if let Family::Mfma | Family::Wmma = instruction.family {
                let run = first_run(instruction.sparsity.map_or(instruction.depth, |it| it.kept));
                let most = (VECTOR_BYTES / (run * types.0.bytes())).max(1);
                longest = alignment(
                    size[2].div_ceil(matrix::extent(instruction.depth)).into(),
                    most,
                );
            }
            for rows in (1..=total).filter(|&rows| total.is_multiple_of(rows)) {
                for columns in
                    (1..=total / rows).filter(|&columns| (total / rows).is_multiple_of(columns))
                {
                    let tiling = |depth_runs| Tiling {
                        instruction,
                        warps: [rows, columns],
                        warp: machine.gpu.warp,
                        size,
                        depth_runs,
                        is_halved: false,
                        ratios: self.operands().map(Operand::ratio),
                    };
                    tilings.push(tiling(longest));
                    tilings.extend((longest > 1).then(|| tiling(1)));
                    tilings.extend((instruction.family == Family::Tcgen05).then(|| Tiling {
                        is_halved: true,
                        ..tiling(1)
                    }));
                }
            }
        }
        tilings.retain(|tiling| {
            (!tiling.is_warpgroup() || self.suits_warpgroups(kernel, machine, tiling))
                && (!self.is_scaled() || self.suits_scales(kernel, tiling))
        });
        tilings
    }

    /// NVIDIA's instructions take operands of one width. In tensor memory they take whole shared
    /// tiles, with 4-bit floats along their rows, and 128 rows by 32 columns at a time.
    fn suits_scales(self, kernel: &Kernel, tiling: &Tiling) -> bool {
        let is_described = |(tile, depth): (TileId, usize)| {
            kernel.tiles[tile].scope == Scope::Shared && (depth == 1 || self.a.ratio() == 1)
        };
        let suits_lanes = |lanes: Lanes| {
            lanes.height() == LANES
                && tiling.size[1].is_multiple_of(QUARTER)
                && self.depth_axes().into_iter().all(is_described)
        };
        tiling.instruction.family == Family::Mfma
            || self.a.ratio() == self.b.ratio()
                && !tiling.is_padded()
                && tiling.lanes().is_none_or(suits_lanes)
    }

    /// Whether `wgmma` or `tcgen05` can follow `tiling` with no padding, and can describe the shared
    /// operands.
    fn suits_warpgroups(self, kernel: &Kernel, machine: Machine, tiling: &Tiling) -> bool {
        let groups = tiling.warps[0].is_multiple_of(GROUP_WARPS)
            && tiling.warps[0] * tiling.warps[1] == machine.warps();
        // The general variant stays fit for any later GPU, unless it has no other instruction.
        let lanes = tiling.lanes();
        let may_allocate = machine.tensor_memory && machine.aligned || self.is_scaled();
        if !groups || lanes.is_some() && !may_allocate {
            return false;
        }
        let describable = |which: usize, (tile, depth): (TileId, usize)| {
            let tile = &kernel.tiles[tile];
            let bytes = tile.ty.bytes();
            let start = tiling.size[1] / tiling.warps[1] * bytes;
            // A descriptor starts at a group of eight rows, and at a panel or a step along `k` in one.
            let is_aligned = |panel: u32| {
                let least = if depth == 0 { panel } else { GROUP_DEPTH_BYTES };
                self.operands()[which].part.is_none_or(|part| {
                    part.multiples[0] >= 8 && part.multiples[1] * tile.ty.bytes() >= least
                })
            };
            match Storage::panel_bytes(tile, 1).filter(|&panel| is_aligned(panel)) {
                // Each thread has whole words of it.
                _ if tile.scope == Scope::Fragment => {
                    let word = 4 * lanes.map_or(1, Lanes::sharers);
                    which == 0 && (tiling.size[2] * bytes).is_multiple_of(word)
                }
                Some(panel) if depth == 0 => match lanes {
                    Some(lanes) => bytes <= 2 && (which == 1 || lanes.height() * bytes >= panel),
                    None => bytes == 2 && (which == 0 || start.is_multiple_of(panel)),
                },
                panel => panel.is_some(),
            }
        };
        // Integer products come in fewer widths.
        let widths = tiling.instruction.input != Type::I8
            || (tiling.size[1] / tiling.warps[1]).is_multiple_of(16);
        let operands = self
            .depth_axes()
            .into_iter()
            .enumerate()
            .all(|(which, operand)| describable(which, operand));
        widths && operands && !tiling.is_padded()
    }

    /// The cheapest tiling among those that best fit the layouts of its fragments.
    pub fn tiling_for(self, kernel: &Kernel, machine: Machine, layouts: &Layouts) -> Tiling {
        let misfits = |tiling: &Tiling| {
            let operands = self.depth_axes().into_iter().enumerate();
            let misfit = |&(which, (tile, depth)): &(usize, (TileId, usize))| match layouts
                .get(&Node::Fragment(tile))
            {
                Some(layout) => *layout != tiling.operand(which, depth),
                // A fragment with no layout yet may well be the result of a product like this one.
                None => kernel.tiles[tile].scope == Scope::Fragment && !tiling.takes_own_result(),
            };
            (
                layouts[&Node::Fragment(self.acc)] != tiling.result(),
                operands.filter(misfit).count(),
            )
        };
        let best = self
            .tilings(kernel, machine)
            .into_iter()
            .min_by_key(|tiling| (misfits(tiling), tiling.cost()));
        best.expect("`expand` leaves only products that have an instruction")
    }
}

fn first_run(digits: &[matrix::Digit]) -> u32 {
    match digits[0] {
        matrix::Digit::Register(run) => run,
        matrix::Digit::Lane(..) => 1,
    }
}

impl Tiling {
    /// Whether warps work in groups of four, on operands that the hardware reads from shared memory.
    pub fn is_warpgroup(&self) -> bool {
        matches!(self.instruction.family, Family::Wgmma | Family::Tcgen05)
    }

    /// How the warps share the accumulator, if that is in tensor memory.
    pub fn lanes(&self) -> Option<Lanes> {
        (self.instruction.family == Family::Tcgen05).then(|| Lanes {
            warp_rows: QUARTER >> u32::from(self.is_halved),
            groups: [self.warps[0] / GROUP_WARPS, self.warps[1]],
        })
    }

    /// Whether the hardware keeps fewer bits than `f32` has, even of the accumulator that it is given.
    /// Each short sum then starts from zero, and is added to the accumulator afterwards.
    pub fn sums_apart(&self) -> bool {
        self.instruction.family == Family::Wgmma
            && matches!(self.instruction.input, Type::F8E4M3 | Type::F8E5M2)
    }

    /// The instruction's `m`, `n` and `k`.
    pub fn step(&self) -> [u32; 3] {
        [
            self.instruction.c_rows,
            self.instruction.c_columns,
            self.instruction.depth,
        ]
        .map(matrix::extent)
    }

    /// The least `m`, `n` and `k` that the warps compute between them.
    pub fn grains(&self) -> [u32; 3] {
        let groups = [self.warps[0], self.warps[1], self.depth_runs];
        let [m, n, k] = [0, 1, 2].map(|axis| self.step()[axis] * groups[axis]);
        [m >> u32::from(self.is_halved), n, k]
    }

    /// `m`, `n` and `k`, rounded up to what the warps compute.
    pub fn padded(&self) -> [u32; 3] {
        [0, 1, 2].map(|axis| self.size[axis].next_multiple_of(self.grains()[axis]))
    }

    /// Whether the lanes hold `k` as they hold the columns of the result.
    fn takes_own_result(&self) -> bool {
        self.lanes().is_some()
            || first_run(self.instruction.depth) * self.depth_runs
                == first_run(self.instruction.c_columns)
    }

    pub fn is_padded(&self) -> bool {
        self.padded() != self.size
    }

    /// One of `m`, `n` and `k`, with the lanes of an instruction and then the warps laid along it.
    fn axis(&self, which: usize, digits: &[matrix::Digit]) -> Axis {
        match self.lanes() {
            Some(lanes) if which == 0 => return lanes.rows(self.size[0]),
            Some(lanes) => return lanes.columns(self.size[which]),
            None => {}
        }
        let mut axis = Axis::new(self.size[which]);
        let mut place = if which == 2 { self.depth_runs } else { 1 };
        for &digit in digits {
            if let matrix::Digit::Lane(stride, extent) = digit {
                axis.push(Digit {
                    place,
                    extent,
                    stride,
                });
            }
            place *= matrix::extent(&[digit]);
        }
        // The warps of a group are neighbours, and each group has one run of columns.
        let [rows, columns] = self.warps;
        match (which, self.is_warpgroup()) {
            (0, false) => axis.push(Digit {
                place,
                extent: rows,
                stride: self.warp * columns,
            }),
            (1, false) => axis.push(Digit {
                place,
                extent: columns,
                stride: self.warp,
            }),
            (0, true) => axis.push(Digit {
                place,
                extent: rows,
                stride: self.warp,
            }),
            (1, true) => axis.push(Digit {
                place: axis.length / columns,
                extent: columns,
                stride: self.warp * rows,
            }),
            _ => {}
        }
        axis
    }

    /// The axis along `k` of a tile that has one element for each `span` there.
    fn stored_axis(&self, digits: &[matrix::Digit], span: u32) -> Axis {
        let mut axis = self.axis(2, digits);
        axis.length /= span;
        axis
    }

    /// The layout in which the instructions take the positions of a sparse `a`, and how many
    /// instructions along `k` share each register.
    pub fn positions(&self, sparsity: &Sparsity) -> (Layout, usize) {
        let mut bytes = sparsity.bytes.to_vec();
        let is_paired = sparsity.selects == Selects::Lanes
            && self.padded()[2].is_multiple_of(2 * self.step()[2]);
        bytes.extend(is_paired.then_some(matrix::Digit::Lane(2, 2)));
        let axes = vec![
            self.axis(0, sparsity.rows),
            self.stored_axis(&bytes, Form::Sparse.span()),
        ];
        (Layout { axes }, 1 + usize::from(is_paired))
    }

    /// The layout in which an MFMA takes the scales of operand 0 or 1, with `k` last. The lanes that
    /// share a line have a block each.
    pub fn mfma_scales(&self, which: usize) -> Layout {
        let mut layout = self.operand(which, 1);
        layout.axes[1] = self.stored_axis(&self.instruction.depth[1..2], Form::Scaled.span());
        layout
    }

    /// The layout of the accumulator.
    pub fn result(&self) -> Layout {
        Layout {
            axes: vec![
                self.axis(0, self.instruction.c_rows),
                self.axis(1, self.instruction.c_columns),
            ],
        }
    }

    /// The layout in which the instructions take operand 0 or 1, whose `k` is its axis `depth`.
    pub fn operand(&self, which: usize, depth: usize) -> Layout {
        let outer = [self.instruction.a_rows, self.instruction.b_columns][which];
        let along = match self.instruction.sparsity.filter(|_| which == 0) {
            Some(sparsity) => sparsity.kept,
            None => self.instruction.depth,
        };
        let mut axes = vec![
            self.axis(which, outer),
            self.stored_axis(along, self.ratios[which]),
        ];
        if depth == 0 {
            axes.reverse();
        }
        Layout { axes }
    }

    /// Whether `ldmatrix` can load operand 0 or 1, from a tile whose rows run along `k` or across it.
    pub fn loads_matrices(&self, which: usize, along_depth: bool) -> bool {
        let whole = [which, 2]
            .iter()
            .all(|&axis| self.padded()[axis] == self.size[axis]);
        let bytes = self.instruction.input.bytes();
        self.instruction.family == Family::Mma && whole && (bytes == 2 || along_depth && bytes <= 4)
    }

    /// An estimate of the cycles that one warp takes to unpack operand 0 or 1 into its registers.
    pub fn unpacking_cost(&self, which: usize) -> u64 {
        self.operand(which, 1).registers() * u64::from(self.warp) / UNPACKED_PER_CYCLE
    }

    /// An estimate of one warp's time, in cycles.
    pub fn cost(&self) -> u64 {
        let [m, n, k] = self.padded().map(u64::from);
        let [rows, columns] = [m / u64::from(self.warps[0]), n / u64::from(self.warps[1])];
        let cycles =
            rows * columns * k / MULTIPLIES_PER_CYCLE + (rows + columns) * k / ELEMENTS_PER_CYCLE;
        // A group shares its loads, and its instructions are faster. Idle lanes still take their time.
        match self.lanes() {
            Some(lanes) => {
                rows * columns * k / MULTIPLIES_PER_CYCLE * u64::from(LANES / lanes.height()) / 6
            }
            None if self.is_warpgroup() => cycles / 3,
            None => cycles,
        }
    }
}
