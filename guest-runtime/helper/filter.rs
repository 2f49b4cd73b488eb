//! The helper's seccomp filter.

use crate::helper::{self, Instruction, fd};
use crate::linux::*;

/// Whatever the task jumps to, it can do no more than change its own address space. In particular it
/// cannot write a descriptor, or map an area's file so that writes reach it.
pub(crate) static FILTER: [Instruction; 25] = [
    Instruction::ARCHITECTURE,
    Instruction::equals(helper::X86_64, 0, 22),
    // The two halves of the instruction's address.
    Instruction::load(12),
    Instruction::equals(helper::CODE >> 32, 0, 20),
    Instruction::load(8),
    Instruction::reaches(helper::CODE, 0, 18),
    Instruction::reaches(helper::CODE_END, 17, 0),
    Instruction::NUMBER,
    Instruction::equals(SIGRETURN as u64, 14, 0),
    Instruction::equals(FUTEX as u64, 13, 0),
    Instruction::equals(MREMAP as u64, 12, 0),
    Instruction::equals(MUNMAP as u64, 11, 0),
    Instruction::equals(MPROTECT as u64, 10, 0),
    Instruction::equals(RECVMSG as u64, 9, 0),
    Instruction::equals(EXIT_GROUP as u64, 8, 0),
    Instruction::equals(MMAP as u64, 3, 0),
    Instruction::equals(CLOSE as u64, 0, 7),
    // `close` spares the first three, so no file that comes later can get their numbers.
    Instruction::argument(0),
    Instruction::reaches(fd::SHAREABLE, 4, 5),
    // `mmap` shares no file beyond that one.
    Instruction::argument(3),
    Instruction::has(MAP_SHARED, 0, 2),
    Instruction::argument(4),
    Instruction::reaches(fd::SHAREABLE + 1, 1, 0),
    Instruction::ALLOW,
    Instruction::TRAP,
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_helpers_own_calls_pass_and_no_area_is_ever_shared() {
        let (inside, mut random) = (helper::CODE + 99, fastrand::Rng::with_seed(6));
        let places = [
            inside,
            helper::CODE - 1,
            helper::CODE_END,
            inside + (1 << 32),
        ];
        for number in 0..500 {
            for _ in 0..500 {
                let arguments = [(); 6].map(|()| random.u64(..6));
                let place = places[random.usize(..8).saturating_sub(4)];
                let architecture = [helper::X86_64, 0x4000_0003][random.usize(..8) / 7];
                let is_harmless = match number {
                    SIGRETURN | FUTEX | MREMAP | MUNMAP | MPROTECT | RECVMSG | EXIT_GROUP => true,
                    CLOSE => arguments[0] > fd::LIFELINE,
                    MMAP => arguments[3] & MAP_SHARED == 0 || arguments[4] <= fd::SHAREABLE,
                    _ => false,
                };
                let mut data = vec![number.cast_unsigned() | architecture << 32, place];
                data.extend(arguments);
                assert_eq!(
                    helper::allows(&FILTER, &data),
                    is_harmless && place == inside && architecture == helper::X86_64,
                    "{data:x?}"
                );
            }
        }
    }
}
