//! Turns arbitrary bytes into system calls, most of them plausible enough to reach the kernel.

use syscalls::Sysno;
use zerocopy::IntoBytes;

use super::fake::{BASE, FakeGuest, PAGE, READ_ONLY};
use crate::Guest;

pub(super) const PAGES: usize = 8;
const SIZE: usize = PAGES * PAGE;

/// The arguments of each call: `d` a descriptor, `p` a path, `b` a buffer, `w` a few small words,
/// `v` an I/O vector, `m` a message, `q` an array for `poll`, `l` a lock, `o` flags for `open`,
/// `c` a command, `n` a length, `s` a small number, `0` zero, `1` one, `8` the size of a signal set,
/// `a` a socket's address and `A` its length, `k` a kind of socket, `e` an event for `epoll`, and `O`
/// a socket option, `T` the flags of a thread, `F` an operation on a futex and `N` one on a name.
const SHAPES: &str = "\
    read:dbn write:dbn readv:dvs writev:dvs pread64:dbnn pwrite64:dbnn preadv:dvsn pwritev:dvsn \
    preadv2:dvsn0s pwritev2:dvsn0s sendfile:ddwn copy_file_range:dwdwn0 getrandom:bns \
    open:pon openat:dpon openat:dpon creat:pn truncate:pn umask:n close:d close_range:dds dup:d \
    dup2:dd dup3:dd0 pipe:b pipe2:bo eventfd2:so fcntl:dcl fcntl:dco flock:ds ioctl:dcw lseek:dns \
    fdatasync:d sync_file_range:dnns ftruncate:dn fallocate:dsnn fadvise64:dnns fchmod:dn \
    getdents64:dbn fstat:db stat:pb lstat:pb newfstatat:dpbc statx:dp0nb statfs:pb access:ps \
    faccessat2:dpsc chmod:pn fchownat:dpssc utimensat:dpw0 mkdir:pn mkdirat:dpn unlink:p rmdir:p \
    rename:pp renameat2:dpdps link:pp linkat:dpdpc symlink:pp readlink:pbn chdir:p fchdir:d \
    getcwd:bn sendto:dbnc0s sendmsg:dmc recvfrom:dbncbw recvmsg:dmc getsockname:dbw \
    getsockopt:dssbw poll:qss ppoll:qsw select:nwwww pselect6:nww0w nanosleep:w \
    clock_nanosleep:ssw futex:wssw clock_gettime:sb getgroups:nb sched_getaffinity:0nb \
    sched_getparam:0b sched_getattr:0bn0 sched_setscheduler:0sw getpriority:ss \
    prlimit64:0s0b getrusage:sb rt_sigaction:swb8 rt_sigprocmask:swb8 sigaltstack:wb \
    socket:1k0 socket:1k0 socketpair:1k0b bind:daA bind:daA listen:ds connect:daA connect:daA \
    accept4:dbwo shutdown:ds setsockopt:d1Ows getsockopt:d1Obw sendto:dbncaA sendmmsg:dmsc \
    recvmmsg:dmsc getpeername:dbw epoll_create1:0 epoll_ctl:dsde epoll_ctl:d1de epoll_wait:dbss \
    epoll_pwait2:dbsw timerfd_create:so timerfd_settime:dswb timerfd_gettime:db setrlimit:sw \
    clone:Tbbbb clone3:wn exit:s sched_yield:0 futex:wFswws prctl:Nb set_robust_list:w rseq:b";

const PATHS: [&str; 12] = [
    "", ".", "file", "a", "b", "a/", "a/b", "a/./b//", "b/a", "dir", "dir/a", "../a",
];

const COMMANDS: [i32; 18] = [
    libc::F_DUPFD,
    libc::F_GETFD,
    libc::F_SETFD,
    libc::F_GETFL,
    libc::F_SETFL,
    libc::F_GETLK,
    libc::F_SETLK,
    libc::F_SETLKW,
    libc::F_SETOWN,
    libc::F_DUPFD_CLOEXEC,
    libc::F_SETPIPE_SZ,
    libc::FIONBIO as i32,
    libc::FIONREAD as i32,
    libc::TCGETS as i32,
    libc::MSG_DONTWAIT,
    libc::AT_SYMLINK_NOFOLLOW,
    libc::AT_SYMLINK_FOLLOW,
    libc::AT_EMPTY_PATH,
];

const OPEN_FLAGS: [i32; 8] = [
    libc::O_RDONLY,
    libc::O_RDWR | libc::O_CREAT,
    libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL,
    libc::O_WRONLY | libc::O_TRUNC,
    libc::O_NONBLOCK | libc::O_APPEND,
    libc::O_DIRECTORY,
    libc::O_PATH | libc::O_NOFOLLOW,
    libc::O_TMPFILE | libc::O_RDWR,
];

pub(super) struct Script<'a> {
    pub(super) bytes: std::slice::Iter<'a, u8>,
    /// The descriptors that the task has.
    pub(super) descriptors: Vec<i32>,
}

impl Script<'_> {
    fn byte(&mut self) -> u64 {
        self.bytes.next().copied().unwrap_or(0).into()
    }

    fn below(&mut self, limit: usize) -> u64 {
        (self.byte() | self.byte() << 8) % limit as u64
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.byte() as usize % choices.len()]
    }

    pub(super) fn next_call(&mut self, guest: &mut FakeGuest) -> (u64, [u64; 6]) {
        let shapes: Vec<_> = SHAPES
            .split(' ')
            .filter_map(|shape| shape.split_once(':'))
            .collect();
        let (number, shape) = if self.byte() < 224 {
            let (name, shape) = self.pick(&shapes);
            (
                name.parse::<Sysno>().map_or(u64::MAX, |call| call as u64),
                shape,
            )
        } else {
            (self.below(512), "??????")
        };
        let mut args = [0; 6];
        for (arg, kind) in args.iter_mut().zip(shape.bytes()) {
            *arg = self.value(kind, guest);
        }
        (number, args)
    }

    fn value(&mut self, kind: u8, guest: &mut FakeGuest) -> u64 {
        let widen = |value: i32| i64::from(value).cast_unsigned();
        if self.byte() >= 240 {
            let edge = [0, READ_ONLY, BASE + SIZE as u64, 1 << 31, 1 << 32, 1 << 63];
            return match self.byte() % 2 {
                0 => self.pick(&edge).wrapping_add(self.byte()).wrapping_sub(128),
                _ => (0..8).fold(0, |word, _| word << 8 | self.byte()),
            };
        }
        let mut words = |script: &mut Self, kinds: &str| -> Vec<u64> {
            kinds
                .bytes()
                .map(|kind| script.value(kind, guest))
                .collect()
        };
        let contents = match kind {
            b'0' => return 0,
            b'1' => return 1,
            b'8' => return 8,
            b'A' => return 2 + self.below(16),
            b'T' => return 0x3d_0f00,
            b'F' => return self.byte() % 14,
            b'N' => return 15 + self.byte() % 2,
            b'O' => return self.below(40),
            b'k' => return widen(self.pick(&[1, 2, 5]) | self.pick(&[0, libc::SOCK_NONBLOCK])),
            b's' => return self.byte() % 9,
            b'n' => return self.below(2 * PAGE),
            b'b' => return BASE + self.below(SIZE),
            b'c' => return widen(self.pick(&COMMANDS)),
            b'o' => return widen(self.pick(&OPEN_FLAGS)),
            b'd' => return widen(self.pick(&[&self.descriptors[..], &[libc::AT_FDCWD]].concat())),
            b'?' => {
                let kind = self.pick(b"01snbdpwa");
                return self.value(kind, guest);
            }
            b'p' => [self.pick(&PATHS).as_bytes(), b"\0"].concat(),
            b'a' => {
                let names = [self.pick(&PATHS), "stream", "packet"];
                [&[1, 0], self.pick(&names).as_bytes(), b"\0"].concat()
            }
            b'e' => words(self, "n?").as_bytes().to_vec(),
            b'q' => {
                let watches = words(self, "dsds");
                watches
                    .iter()
                    .flat_map(|&word| (word as u32).to_le_bytes())
                    .collect()
            }
            b'v' => words(self, "bnbnbsbs").as_bytes().to_vec(),
            b'm' => words(self, "0svsb00").as_bytes().to_vec(),
            b'l' => words(self, "snn0").as_bytes().to_vec(),
            _ => words(self, "0nss").as_bytes().to_vec(),
        };
        let address = BASE + (self.below(SIZE - contents.len()) & !3);
        assert_eq!(guest.write(address, &contents), Ok(()));
        address
    }
}
