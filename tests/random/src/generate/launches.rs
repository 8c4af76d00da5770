//! The launches that a kernel is checked on.

use super::Generator;
use super::dimensions::Fit;
use crate::case::{LAUNCH, SIGNED_ZEROS, ZEROS};

impl Generator {
    /// The lines that come before the kernel.
    pub fn launches(&mut self) -> Vec<String> {
        let mut lines = Vec::from_iter(self.keeps_signs.then(|| SIGNED_ZEROS.to_owned()));
        let thin = self.product_rows.map(Fit::Thin);
        let mut constants = None;
        // Constant shapes let the compiler drop its guards.
        if self.chance(15) {
            let fit = self.pick(&[Fit::Whole, Fit::Edged, thin.unwrap_or(Fit::Ragged)]);
            constants = Some(self.sizes(fit));
        }
        let is_general = constants.is_none();
        let sums = |line: &String| line.contains("sum(") || line.contains("+=");
        let zeros = self.keeps_signs && self.lines.iter().any(sums);
        let strided = if self.is_tuned { 15 } else { 50 };
        let launches = [
            ("dense", Some(Fit::Whole), ""),
            ("dense", is_general.then_some(Fit::Edged), ""),
            ("dense", thin.filter(|_| is_general && self.chance(50)), ""),
            ("dense", zeros.then_some(Fit::Whole), ZEROS),
            ("padded", self.chance(25).then_some(Fit::Ragged), ""),
            ("strided", self.chance(strided).then_some(Fit::Ragged), ""),
        ];
        for (strides, fit, data) in launches {
            if let Some(fit) = fit {
                let sizes = constants.clone().unwrap_or_else(|| self.sizes(fit));
                lines.push(self.launch(strides, data, &sizes));
            }
        }
        let constants = constants.into_iter().flatten();
        lines.extend(constants.map(|(name, size)| format!("const {name}: usize = {size};")));
        lines
    }

    fn launch(&mut self, strides: &str, data: &str, sizes: &[(String, usize)]) -> String {
        let mut line = format!("{LAUNCH}{strides} {}{data}:", self.rng.u16(..));
        for (name, size) in sizes {
            line += &format!(" {name}={size}");
        }
        for scalar in &self.scalars {
            let most = scalar.bound as i64;
            let least = if scalar.ty.is_float() || scalar.ty.is_signed() {
                -most
            } else {
                0
            };
            line += &format!(" {}={}", scalar.text, self.rng.i64(least..=most));
        }
        line
    }
}
