//! Element types as values.

use std::fmt;

/// A type as DLPack spells it. The layout is that of `DLDataType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct DlpackType {
    /// A `DLDataTypeCode`.
    pub code: u8,
    /// The bits in one lane.
    pub bits: u8,
    /// The lanes in one element.
    pub lanes: u16,
}

macro_rules! dtypes {
    ($($variant:ident $name:literal $standard:literal ($code:literal, $bits:literal, $lanes:literal),)*) => {
        /// The type of a tensor's elements, or of a scalar argument.
        ///
        /// ```
        /// use tile_runtime::DType;
        /// assert_eq!("bfloat16".parse::<DType>()?.name(), "bf16");
        /// assert_eq!(DType::from_dlpack(DType::F16.dlpack()), Some(DType::F16));
        /// # Ok::<(), tile_runtime::Error>(())
        /// ```
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum DType {
            $(#[doc = concat!("`", $name, "`.")] $variant,)*
        }

        impl DType {
            /// Every type.
            pub const ALL: &[DType] = &[$(Self::$variant),*];

            /// The name in Rust, such as `f16`.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The name in the style of NumPy and PyTorch, such as `float16`.
            pub const fn standard_name(self) -> &'static str {
                match self { $(Self::$variant => $standard,)* }
            }

            /// The DLPack type. `usize` and `isize` are 64-bit integers there.
            pub const fn dlpack(self) -> DlpackType {
                match self {
                    $(Self::$variant => DlpackType { code: $code, bits: $bits, lanes: $lanes },)*
                }
            }
        }
    };
}

dtypes! {
    Bool "bool" "bool" (6, 8, 1),
    I8 "i8" "int8" (0, 8, 1),
    I16 "i16" "int16" (0, 16, 1),
    I32 "i32" "int32" (0, 32, 1),
    I64 "i64" "int64" (0, 64, 1),
    U8 "u8" "uint8" (1, 8, 1),
    U16 "u16" "uint16" (1, 16, 1),
    U32 "u32" "uint32" (1, 32, 1),
    U64 "u64" "uint64" (1, 64, 1),
    Isize "isize" "intp" (0, 64, 1),
    Usize "usize" "uintp" (1, 64, 1),
    F16 "f16" "float16" (2, 16, 1),
    BF16 "bf16" "bfloat16" (4, 16, 1),
    F32 "f32" "float32" (2, 32, 1),
    F64 "f64" "float64" (2, 64, 1),
    F8E4M3 "f8e4m3" "float8_e4m3fn" (10, 8, 1),
    F8E5M2 "f8e5m2" "float8_e5m2" (12, 8, 1),
    E8M0 "e8m0" "float8_e8m0fnu" (14, 8, 1),
    F4x2 "f4x2" "float4_e2m1fn_x2" (17, 4, 2),
    I4x2 "i4x2" "int4_x2" (0, 4, 2),
    I2x4 "i2x4" "int2_x4" (0, 2, 4),
}

impl DType {
    /// The size of one element in bytes. A packed element is one byte.
    pub const fn bytes(self) -> usize {
        let DlpackType { bits, lanes, .. } = self.dlpack();
        bits as usize * lanes as usize / 8
    }

    /// The type that DLPack means, if the language has it.
    pub fn from_dlpack(dlpack: DlpackType) -> Option<Self> {
        Self::ALL.iter().copied().find(|ty| ty.dlpack() == dlpack)
    }
}

impl fmt::Display for DType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
