//! An hsaco's instructions, with their scalar registers and where each can lead.

use std::fmt;
use std::io::Write;
use std::process::Command;

/// The text that `llvm-objdump` prints for an hsaco.
pub fn disassemble(hsaco: &[u8]) -> String {
    let mut file = tempfile::NamedTempFile::new().expect("a file is made");
    file.write_all(hsaco).expect("the hsaco is written");
    let mut objdump = Command::new("llvm-objdump-22");
    let output = objdump.arg("-d").arg(file.path()).output();
    let output = output.expect("scripts/test installs llvm-objdump-22");
    let listing = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success() && listing.contains("s_endpgm"),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    listing
}

/// Something that holds one bit for each of 32 lanes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Register {
    Exec(u8),
    Vcc(u8),
    Scalar(u16),
    /// A lane of a vector register, to which a scalar register is spilled.
    Spill(u16, u8),
    /// The constant −1.
    AllOnes,
    /// For an analysis's own use.
    Scratch(u8),
}

impl Register {
    pub const EXEC: [Self; 2] = [Self::Exec(0), Self::Exec(1)];
}

pub struct Instruction {
    pub name: String,
    operands: Vec<String>,
    address: i64,
    /// The positions of the instructions that can follow.
    pub successors: Vec<usize>,
    /// Whether a branch leads here.
    pub is_junction: bool,
}

impl fmt::Display for Instruction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operands = self.operands.join(", ");
        write!(f, "`{} {operands}` at {:#x}", self.name, self.address)
    }
}

impl Instruction {
    /// The instructions of a listing with one kernel.
    pub fn parse_all(listing: &str) -> Vec<Self> {
        let mut code = Vec::from_iter(listing.lines().filter_map(Self::parse));
        for at in 0..code.len() {
            let ends = code[at].starts_with_any(&["s_branch", "s_setpc", "s_endpgm"]);
            if !ends && at + 1 < code.len() {
                code[at].successors.push(at + 1);
            }
            if let Some(address) = Self::target(&code[..=at]) {
                let target = code.binary_search_by_key(&address, |other| other.address);
                let target = target.unwrap_or_else(|_| panic!("{} leads nowhere", code[at]));
                code[at].successors.push(target);
                code[target].is_junction = true;
            }
        }
        code
    }

    /// Reads a line such as `s_mov_b32 s0, exec_lo // 000000001A00: BE80007E`.
    fn parse(line: &str) -> Option<Self> {
        let (text, comment) = line.split_once("//")?;
        let address = i64::from_str_radix(comment.split_once(':')?.0.trim(), 16).ok()?;
        let mut words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty());
        Some(Self {
            name: words.next()?.to_owned(),
            operands: words.map(str::to_owned).collect(),
            address,
            successors: Vec::new(),
            is_junction: false,
        })
    }

    /// The address that the last of `code` may branch to.
    fn target(code: &[Self]) -> Option<i64> {
        let last = code.last()?;
        if last.starts_with_any(&["s_branch", "s_cbranch"]) {
            return Some(last.address + 4 + 4 * i64::from(last.number(0) as i16));
        }
        // A far branch adds a constant to the address after its `s_getpc`.
        last.name.starts_with("s_setpc").then(|| {
            let start = code.iter().rposition(|it| it.name.starts_with("s_getpc"));
            let steps = &code[start.expect("a far branch reads its own address")..];
            let add = (steps.iter()).find(|it| it.starts_with_any(&["s_add_u32", "s_add_co_u32"]));
            let distance = add.expect("a far branch adds its distance").number(2);
            steps[0].address + 4 + i64::from(distance as i32)
        })
    }

    pub fn starts_with_any(&self, starts: &[&str]) -> bool {
        starts.iter().any(|start| self.name.starts_with(start))
    }

    fn number(&self, at: usize) -> i64 {
        let text = &self.operands[at];
        let hexadecimal = text.strip_prefix("0x");
        let number = hexadecimal.map_or(text.parse(), |digits| i64::from_str_radix(digits, 16));
        number.unwrap_or_else(|_| panic!("{self} has no number there"))
    }

    /// The scalar registers that an operand names, lowest first.
    pub fn registers(&self, at: usize) -> Vec<Register> {
        let text = self.operands.get(at).map_or("", String::as_str);
        match text {
            "exec" => Register::EXEC.to_vec(),
            "vcc" => vec![Register::Vcc(0), Register::Vcc(1)],
            "exec_lo" | "exec_hi" => vec![Register::Exec(text.ends_with("hi").into())],
            "vcc_lo" | "vcc_hi" => vec![Register::Vcc(text.ends_with("hi").into())],
            _ => {
                let numbers = text.strip_prefix('s').unwrap_or_default();
                let numbers = numbers.trim_matches(['[', ']']);
                let (first, last) = numbers.split_once(':').unwrap_or((numbers, numbers));
                match (first.parse(), last.parse()) {
                    (Ok(first), Ok(last)) => (first..=last).map(Register::Scalar).collect(),
                    _ => Vec::new(),
                }
            }
        }
    }

    /// The lower or upper half of an operand that is read.
    pub fn source(&self, at: usize, half: usize) -> Option<Register> {
        match self.operands.get(at)?.as_str() {
            "-1" => Some(Register::AllOnes),
            _ => self.registers(at).get(half).copied(),
        }
    }

    /// The destination and the source, if this spills a scalar register or brings one back.
    pub fn spill(&self) -> Option<(Register, Register)> {
        let lane = |vector: usize| {
            let number = self.operands[vector].strip_prefix('v')?.parse().ok()?;
            Some(Register::Spill(number, self.operands[2].parse().ok()?))
        };
        match self.name.as_str() {
            "v_writelane_b32" => lane(0).zip(self.source(1, 0)),
            "v_readlane_b32" => self.source(0, 0).zip(lane(1)),
            _ => None,
        }
    }
}
