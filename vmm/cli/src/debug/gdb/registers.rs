//! The registers in the order that gdb has for x86-64 Linux.

use gdbstub::arch::Arch;

use crate::debug::protocol::Registers;

pub(super) enum Amd64 {}

impl Arch for Amd64 {
    type Usize = u64;
    type Registers = Packet;
    type BreakpointKind = usize;
    type RegId = ();

    /// With no list of registers, gdb takes its own, and with that its knowledge of Linux's loader.
    fn target_description_xml() -> Option<&'static str> {
        Some(
            r#"<target version="1.0"><architecture>i386:x86-64</architecture><osabi>GNU/Linux</osabi></target>"#,
        )
    }
}

const SIZE: usize = 560;
const FLAGS: usize = 136;
const X87: usize = 164;
const X87_CONTROL: usize = 244;
const SSE: usize = 276;
const MXCSR: usize = 532;
const ORIG_RAX: usize = 536;
/// Where `fxsave` has one bit for each x87 register that is in use.
const SAVED_TAGS: usize = 4;

/// Each floating-point register's offset in the packet and in `fxsave`'s record, and its size.
fn float_fields() -> impl Iterator<Item = (usize, usize, usize)> {
    let stack = (0..8).map(|index| (X87 + 10 * index, 32 + 16 * index, 10));
    let control = [
        (0, 0, 2),
        (1, 2, 2),
        (3, 12, 4),
        (4, 8, 4),
        (5, 20, 4),
        (6, 16, 4),
        (7, 6, 2),
    ];
    let control = control.map(|(index, saved, size)| (X87_CONTROL + 4 * index, saved, size));
    stack
        .chain(control)
        .chain([(SSE, 160, 256), (MXCSR, 24, 4)])
}

/// The bytes of gdb's `g` packet.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Packet([u8; SIZE]);

impl Default for Packet {
    fn default() -> Self {
        Self([0; SIZE])
    }
}

impl Packet {
    fn put(&mut self, offset: usize, bytes: &[u8]) {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub(super) fn of(registers: &Registers) -> Self {
        let mut packet = Self::default();
        packet.put(0, registers.general.map(u64::to_le_bytes).as_flattened());
        packet.put(FLAGS + 4, &[0x33, 0, 0, 0, 0x2b]);
        packet.put(
            ORIG_RAX,
            [u64::MAX, registers.thread_pointer]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        if let Some(float) = registers.float.first_chunk::<512>() {
            float_fields().for_each(|(at, saved, size)| packet.put(at, &float[saved..][..size]));
            let empty = (0..8).filter(|index| float[SAVED_TAGS] >> index & 1 == 0);
            packet.put(
                X87_CONTROL + 8,
                &empty
                    .map(|index| 3 << (2 * index))
                    .sum::<u16>()
                    .to_le_bytes(),
            );
        }
        packet
    }

    /// Puts the packet's values in `registers`.
    pub(super) fn update(&self, registers: &mut Registers) {
        for (register, bytes) in registers.general.iter_mut().zip(self.0.as_chunks().0) {
            *register = u64::from_le_bytes(*bytes);
        }
        registers.general[Registers::RFLAGS] &= u64::from(u32::MAX);
        if let Some(float) = registers.float.first_chunk_mut::<512>() {
            float_fields().for_each(|(at, saved, size)| {
                float[saved..][..size].copy_from_slice(&self.0[at..][..size])
            });
            let tags = u16::from_le_bytes([self.0[X87_CONTROL + 8], self.0[X87_CONTROL + 9]]);
            float[SAVED_TAGS] = (0..8)
                .filter(|index| tags >> (2 * index) & 3 != 3)
                .map(|index| 1 << index)
                .sum();
        }
    }
}

impl gdbstub::arch::Registers for Packet {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[Registers::RIP])
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        self.0.into_iter().map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        bytes.try_into().map(|bytes| self.0 = bytes).map_err(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_that_gdb_left_alone_changes_no_register() {
        let registers = Registers {
            general: std::array::from_fn(|index| index as u64 * 0x0101_0101),
            thread_pointer: 77,
            float: (0..512).map(|index: usize| (index * 37) as u8).collect(),
        };
        let mut copy = Registers {
            general: [0; 18],
            ..registers.clone()
        };
        Packet::of(&registers).update(&mut copy);
        assert_eq!(copy, registers);
    }
}
