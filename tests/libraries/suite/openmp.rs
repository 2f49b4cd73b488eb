//! GCC's OpenMP, whose team belongs to the thread that first needed it.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use orbit::Cause;
use orbit_test_support::alone;

use super::both_kinds;

type Compute = extern "C" fn(&mut [i64; 4]);

/// Builds and loads `openmp.c`. Its file lasts as long as the directory.
fn load(directory: &tempfile::TempDir) -> Compute {
    let library = directory.path().join("openmp.so");
    let mut gcc = Command::new("gcc");
    gcc.args(["-O1", "-fopenmp", "-shared", "-fPIC", "-o"])
        .arg(&library);
    gcc.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/suite/openmp.c"));
    assert!(gcc.status().unwrap().success());
    let path = CString::new(library.as_os_str().as_bytes()).unwrap();
    // SAFETY: both names are C strings, and the function has this type.
    let found: Option<Compute> = unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        std::mem::transmute(libc::dlsym(library, c"compute".as_ptr()))
    };
    found.unwrap()
}

#[test]
fn loops_tasks_and_ordered_sections_compute_as_natively() {
    alone(|| {
        let directory = tempfile::tempdir().unwrap();
        let compute = load(&directory);
        let work = move |()| {
            let mut answers = [0; 4];
            compute(&mut answers);
            answers
        };
        let twice = |orbit: &orbit::Orbit| [(); 2].map(|()| orbit.call((), work).unwrap());
        let before = both_kinds().each_ref().map(twice);
        let native = work(());
        assert_eq!(native[1..], [3, 123_456_789, 144]);
        assert_eq!(before, [[native; 2]; 2]);

        // An orbit that is not fresh now has a copy of this thread's team, without its threads.
        let [fresh, other] = both_kinds();
        assert_eq!(twice(&fresh), [native; 2]);
        let error = other.call((), work).unwrap_err();
        let crash = error.crash().unwrap();
        assert_eq!(crash.cause, Cause::Deadlock, "{error}");
        assert!(crash.message.contains("OpenMP"), "{error}");
        let on_new_thread = move |()| std::thread::spawn(move || work(())).join().unwrap();
        assert_eq!(other.call((), on_new_thread).unwrap(), native);
    });
}
