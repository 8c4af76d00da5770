use tile_runtime::lang::*;

/// `y += alpha * x`. This text must stay text: */ """ \ ??/
#[kernel(types(T = [f16, f32]))]
pub fn axpy<T: Float>(alpha: T, #[shape(n)] x: &Tensor<T>, #[shape(n)] y: &mut Tensor<T>) {
    for [block] in grid([n.div_ceil(64)]) {
        for [i] in parallel([64]) {
            y[[block * 64 + i]] += alpha * x[[block * 64 + i]];
        }
    }
}

/// Its parameters' names are keywords elsewhere.
#[kernel]
pub fn r#match(lambda: i8, int: u64, r#in: bool, #[shape(3)] out: &mut Tensor<u64>) {
    for [_] in grid([1]) {
        out[[0]] = (lambda as i64 + 1000) as u64;
        out[[1]] = int;
        out[[2]] = r#in as u64;
    }
}

/// No tensor shows its type.
#[kernel(types(T = [f16, f32]))]
pub fn rounded<T: Float>(value: T, #[shape(1)] out: &mut Tensor<f64>) {
    for [_] in grid([1]) {
        out[[0]] = value.cast();
    }
}

#[kernel]
pub(crate) fn hidden(#[shape(1)] out: &mut Tensor<f32>) {
    for [_] in grid([1]) {
        out[[0]] = 1.0;
    }
}
