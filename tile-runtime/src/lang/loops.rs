//! Loops, and arithmetic on coordinates.

/// The blocks of a launch, along one to three axes: `for [bx, by] in grid([x, y])`.
///
/// Blocks must be independent. Devices run them in any order and at the same time; here the first
/// axis changes fastest.
pub fn grid<const N: usize>(extents: [usize; N]) -> Grid<N> {
    Grid {
        extents,
        band: 1,
        next: (!extents.contains(&0)).then_some([0; N]),
    }
}

/// The iterator of [`grid`].
#[derive(Clone, Debug)]
pub struct Grid<const N: usize> {
    extents: [usize; N],
    band: usize,
    next: Option<[usize; N]>,
}

impl<const N: usize> Grid<N> {
    /// Orders the blocks so that neighbours share more of their inputs in cache: in bands of
    /// `group` values of the second axis, which changes fastest within a band. 0 counts as 1.
    #[track_caller]
    pub fn swizzle(self, group: usize) -> Self {
        assert!(N >= 2, "`swizzle` needs a grid of two or three axes");
        let band = group.max(1);
        Self { band, ..self }
    }

    fn after(&self, mut block: [usize; N]) -> Option<[usize; N]> {
        let mut last_row = 0;
        if let Some(row) = block.get_mut(1) {
            last_row = *row;
            *row += 1;
            if *row % self.band != 0 && *row < self.extents[1] {
                return Some(block);
            }
            *row = last_row - last_row % self.band;
        }
        for axis in 0..N {
            block[axis] = 1 + if axis == 1 { last_row } else { block[axis] };
            if block[axis] < self.extents[axis] {
                return Some(block);
            }
            block[axis] = 0;
        }
        None
    }
}

impl<const N: usize> Iterator for Grid<N> {
    type Item = [usize; N];

    fn next(&mut self) -> Option<[usize; N]> {
        let block = self.next?;
        self.next = self.after(block);
        Some(block)
    }
}

/// Independent iterations within a block: `for [i, j] in parallel([m, n])`.
///
/// No iteration may touch what another writes, except through atomic operations. Here the last axis
/// changes fastest.
pub fn parallel<const N: usize>(extents: [usize; N]) -> Parallel<N> {
    Parallel {
        extents,
        next: [0; N],
        done: extents.contains(&0),
    }
}

/// The iterator of [`parallel`].
#[derive(Clone, Debug)]
pub struct Parallel<const N: usize> {
    extents: [usize; N],
    next: [usize; N],
    done: bool,
}

impl<const N: usize> Iterator for Parallel<N> {
    type Item = [usize; N];

    #[inline(always)]
    fn next(&mut self) -> Option<[usize; N]> {
        if self.done {
            return None;
        }
        let index = self.next;
        self.done = !advance(&mut self.next, &self.extents);
        Some(index)
    }
}

/// Steps `index` in row-major order. Past the end it wraps to zeros and returns `false`.
#[inline(always)]
pub(super) fn advance(index: &mut [usize], extents: &[usize]) -> bool {
    let mut axis = extents.len();
    while axis > 0 {
        axis -= 1;
        index[axis] += 1;
        if index[axis] < extents[axis] {
            return true;
        }
        index[axis] = 0;
    }
    false
}

/// A sequential loop whose loads may run up to `stages - 1` iterations ahead:
/// `for k in pipelined(0..steps, 3)`. It means the same as the plain loop.
pub fn pipelined<R: Iterator>(steps: R, stages: usize) -> R {
    let _ = stages;
    steps
}

/// The row-major coordinates of a flat index. The first is not reduced, so it may be `shape[0]` or
/// more.
#[track_caller]
pub fn unravel<const N: usize>(flat: usize, shape: [usize; N]) -> [usize; N] {
    let mut index = [flat; N];
    for axis in (1..N).rev() {
        index[axis - 1] = index[axis] / shape[axis];
        index[axis] %= shape[axis];
    }
    index
}

/// The flat index of row-major coordinates.
pub fn ravel<const N: usize>(index: [usize; N], shape: [usize; N]) -> usize {
    let digits = index.into_iter().zip(shape);
    digits.fold(0, |flat, (at, len)| flat.wrapping_mul(len).wrapping_add(at))
}
