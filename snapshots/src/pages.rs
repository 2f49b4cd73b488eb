//! Single pages and sets of them.
//!
//! Other threads write an area while we read it, so a page is never reached through a reference.
//! A racing write may or may not be seen; tracking makes sure that the next snapshot has it.

use std::arch::asm;
use std::arch::x86_64::{__m256i, _MM_HINT_T0, _mm_prefetch, _mm_sfence, _mm256_stream_si256};
use std::ops::Range;

use crate::PAGE;

const WORDS: u16 = (PAGE / 8) as u16;
static ZEROS: [u8; PAGE] = [0; PAGE];

// These are as fast as `memcmp` and `memcpy`, which AddressSanitizer intercepts: it would abort a
// program that has poisoned part of a page.
unsafe extern "C" {
    fn wmemcmp(one: usize, other: usize, count: usize) -> i32;
    fn wmemcpy(to: usize, from: usize, count: usize) -> usize;
}
const WIDE_CHARACTERS: usize = PAGE / size_of::<libc::wchar_t>();

/// The address of a readable and writable page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Page(usize);

impl Page {
    /// # Safety
    /// The page at `address` must stay readable and writable while the result is used.
    pub(crate) unsafe fn at(address: usize) -> Self {
        Self(address)
    }

    pub(crate) fn address(self) -> usize {
        self.0
    }

    pub(crate) fn equals(self, other: Self) -> bool {
        // SAFETY: both pages are readable.
        unsafe { wmemcmp(self.0, other.0, WIDE_CHARACTERS) == 0 }
    }

    pub(crate) fn is_zero(self) -> bool {
        self.equals(Self(ZEROS.as_ptr() as usize))
    }

    /// The index of a word in which the pages differ, trying `hint` first.
    pub(crate) fn difference(self, other: Self, hint: u16) -> Option<u16> {
        // SAFETY: the page is readable, and the index is kept inside it.
        let word = |page: Self, i: u16| unsafe {
            (page.0 as *const u64)
                .add(usize::from(i % WORDS))
                .read_volatile()
        };
        std::iter::once(hint)
            .chain(0..WORDS)
            .find(|&i| word(self, i) != word(other, i))
    }

    pub(crate) fn copy_from(self, from: Self) {
        // SAFETY: both pages are accessible, and no caller passes one page twice.
        unsafe { wmemcpy(self.0, from.0, WIDE_CHARACTERS) };
    }

    /// Copies each pair's first page to its second, and says whether it could. The kernel reads
    /// them if it may, so that a page which the program has just closed raises no signal.
    pub(crate) fn copy_checked(pairs: impl Iterator<Item = (Self, Self)>) -> bool {
        const MOST_VECTORS: usize = 1024;
        let (mut from, mut to) = (Vec::<[usize; 2]>::new(), Vec::<[usize; 2]>::new());
        for (source, target) in pairs {
            match (from.last_mut(), to.last_mut()) {
                (Some([one, len]), Some([other, same]))
                    if (*one + *len, *other + *len) == (source.0, target.0) =>
                {
                    (*len, *same) = (*len + PAGE, *same + PAGE);
                }
                _ => {
                    from.push([source.0, PAGE]);
                    to.push([target.0, PAGE]);
                }
            }
        }
        (from.chunks(MOST_VECTORS).zip(to.chunks(MOST_VECTORS))).all(|(from, to)| {
            let (call, count) = (libc::SYS_process_vm_writev, from.len());
            // SAFETY: the arrays are laid out as `iovec`s, and the targets are writable pages.
            let copied = unsafe {
                let own = i64::from(libc::gettid());
                libc::syscall(call, own, from.as_ptr(), count, to.as_ptr(), count, 0_usize)
            };
            let errno = std::io::Error::last_os_error().raw_os_error();
            if copied >= 0 || !matches!(errno, Some(libc::EPERM | libc::ENOSYS)) {
                return usize::try_from(copied) == Ok(from.iter().map(|[_, len]| len).sum());
            }
            for (&[from, len], &[to, _]) in from.iter().zip(to) {
                (0..len)
                    .step_by(PAGE)
                    .for_each(|at| Self(to + at).copy_from(Self(from + at)));
            }
            true
        })
    }

    /// Copies past the cache, which is faster over long runs. Finish with [`Page::fence`].
    pub(crate) fn stream_from(self, from: Self) {
        if is_x86_feature_detected!("avx") {
            // SAFETY: the processor has AVX.
            unsafe { self.stream_avx(from) }
        } else {
            self.copy_from(from);
        }
    }

    #[target_feature(enable = "avx")]
    fn stream_avx(self, from: Self) {
        for at in (0..PAGE).step_by(size_of::<__m256i>()) {
            // The processor does not prefetch across pages by itself.
            _mm_prefetch::<_MM_HINT_T0>((from.0 + PAGE + at) as _);
            let (to, from) = (
                (self.0 + at) as *mut __m256i,
                (from.0 + at) as *const __m256i,
            );
            // SAFETY: both pages are accessible and aligned, and `at` stays inside them.
            unsafe { _mm256_stream_si256(to, from.read_volatile()) };
        }
    }

    pub(crate) fn fence() {
        // SAFETY: every x86-64 processor has SSE.
        unsafe { _mm_sfence() };
    }

    pub(crate) fn prefetch(self) {
        // SAFETY: a prefetch never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(self.0 as _) };
    }

    pub(crate) fn zero(self) {
        if !self.is_zero() {
            // SAFETY: the page is writable.
            unsafe { libc::memset(self.0 as _, 0, PAGE) };
        }
    }

    /// Gives a private mapping its own copy of the page, without disturbing other writers.
    pub(crate) fn make_private(self) {
        // SAFETY: the page is writable, and the atomic write changes no bit. It is assembly
        // because the compiler would turn an atomic `or` of zero into a load.
        unsafe { asm!("lock or byte ptr [{}], 0", in(reg) self.0, options(nostack)) };
    }
}

/// A set of small numbers, one bit each.
#[derive(Debug, Default)]
pub(crate) struct Bits {
    words: Vec<u64>,
    count: usize,
}

impl Bits {
    pub(crate) fn len(&self) -> usize {
        self.count
    }

    pub(crate) fn contains(&self, n: usize) -> bool {
        self.words
            .get(n / 64)
            .is_some_and(|word| word >> (n % 64) & 1 == 1)
    }

    /// Says whether `n` is new.
    pub(crate) fn insert(&mut self, n: usize) -> bool {
        if self.words.len() <= n / 64 {
            self.words.resize(n / 64 + 1, 0);
        }
        let new = !self.contains(n);
        self.words[n / 64] |= 1 << (n % 64);
        self.count += usize::from(new);
        new
    }

    /// Says whether `n` was there.
    pub(crate) fn remove(&mut self, n: usize) -> bool {
        let present = self.contains(n);
        if present {
            self.words[n / 64] &= !(1 << (n % 64));
            self.count -= 1;
        }
        present
    }

    pub(crate) fn remove_all(&mut self, mut range: Range<usize>) {
        while let Some(n) = self.first_in(range.clone()) {
            self.remove(n);
            range.start = n + 1;
        }
    }

    /// The least number from `n` on that is no member.
    pub(crate) fn first_absent(&self, mut n: usize) -> usize {
        while let Some(word) = self.words.get(n / 64).filter(|_| self.contains(n)) {
            n += (word >> (n % 64)).trailing_ones() as usize;
        }
        n
    }

    pub(crate) fn clear(&mut self) {
        if self.count > 0 {
            self.words.fill(0);
            self.count = 0;
        }
    }

    /// The least member in `range`.
    pub(crate) fn first_in(&self, range: Range<usize>) -> Option<usize> {
        let mut at = range.start;
        while self.count > 0 && at < range.end {
            let rest = self.words.get(at / 64)? >> (at % 64);
            if rest != 0 {
                return Some(at + rest.trailing_zeros() as usize).filter(|&n| n < range.end);
            }
            at = (at / 64 + 1) * 64;
        }
        None
    }

    /// The members in `range`, in order.
    pub(crate) fn iter(&self, range: Range<usize>) -> impl Iterator<Item = usize> {
        let end = range.end;
        std::iter::successors(self.first_in(range), move |n| self.first_in(n + 1..end))
    }
}

/// The bytes of these pages.
pub(crate) fn bytes(pages: &Range<usize>) -> Range<usize> {
    pages.start * PAGE..pages.end * PAGE
}

/// Groups ascending numbers into runs of neighbours.
pub(crate) fn runs(sorted: &[usize]) -> impl Iterator<Item = Range<usize>> {
    sorted
        .chunk_by(|a, b| a + 1 == *b)
        .map(|run| run[0]..run[0] + run.len())
}
