//! Tests that are about KVM itself. They run where orbits use it, and are reported as ignored elsewhere.

use std::ffi::{CStr, c_char, c_int};
use std::{env, fs::File, ptr, slice};

/// Whether an orbit that does not choose runs on KVM.
pub fn uses_kvm() -> bool {
    let open = || File::options().read(true).write(true).open("/dev/kvm");
    env::var_os("ORBIT_BACKEND").is_none_or(|name| name != "process") && open().is_ok()
}

/// Put this once in a test program whose tests of KVM are marked `#[ignore = "needs KVM"]`.
///
/// Rust's harness cannot decide at run time to ignore a test, and one that returned early would count
/// as passed. So where there is KVM, the program starts again with `--include-ignored`.
#[macro_export]
macro_rules! include_tests_of_kvm {
    () => {
        #[used]
        #[unsafe(link_section = ".init_array")]
        static INCLUDE_TESTS_OF_KVM: unsafe extern "C" fn(i32, *const *const std::ffi::c_char) =
            $crate::start_with_tests_of_kvm;
    };
}

/// # Safety
///
/// The arguments are those of `main`.
#[doc(hidden)]
pub unsafe extern "C" fn start_with_tests_of_kvm(count: c_int, arguments: *const *const c_char) {
    const INCLUDE: &CStr = c"--include-ignored";
    // SAFETY: as the caller promises.
    let arguments = unsafe { slice::from_raw_parts(arguments, count.unsigned_abs() as usize) };
    // SAFETY: each is a C string.
    let decides = |&word| [INCLUDE, c"--ignored"].contains(&unsafe { CStr::from_ptr(word) });
    if arguments.iter().any(decides) || !uses_kvm() {
        return;
    }
    let program = env::current_exe().unwrap().into_os_string();
    let program = std::ffi::CString::new(program.into_encoded_bytes()).unwrap();
    let arguments = [
        &arguments[..1],
        &[INCLUDE.as_ptr()],
        &arguments[1..],
        &[ptr::null()],
    ]
    .concat();
    // SAFETY: the list holds C strings, and ends with null.
    unsafe { libc::execv(program.as_ptr(), arguments.as_ptr()) };
    panic!(
        "cannot start the tests again: {}",
        std::io::Error::last_os_error()
    );
}

/// Makes every `openat` with the flags that open `/dev/kvm` fail with `errno`, in this thread and
/// all that it starts.
pub fn refuse_kvm(errno: i32) -> std::io::Result<()> {
    let step = |code: u32, k: u32, jf: u8| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let (load, equals) = (
        libc::BPF_LD | libc::BPF_W | libc::BPF_ABS,
        libc::BPF_JMP | libc::BPF_JEQ,
    );
    let mut filter = [
        step(load, 0, 0),
        step(equals, libc::SYS_openat.try_into().unwrap(), 3),
        step(load, 32, 0),
        step(equals, (libc::O_RDWR | libc::O_CLOEXEC).cast_unsigned(), 1),
        step(
            libc::BPF_RET,
            libc::SECCOMP_RET_ERRNO | errno.cast_unsigned(),
            0,
        ),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    // SAFETY: the kernel copies the program.
    let failed = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0
            || libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) != 0
    };
    if failed {
        Err(std::io::Error::last_os_error())
    } else {
        Ok(())
    }
}
