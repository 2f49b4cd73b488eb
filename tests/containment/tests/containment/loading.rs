//! How the program came to be: constructors, `dlopen`, allocators, and files that are replaced.

use std::ffi::{CStr, CString, c_void};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use orbit_tests_containment::plugin;

use crate::support::*;

/// The shared form of this package's library, which has its own copy of liborbit.
fn plugin_path() -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_soak")).with_file_name("deps/liborbit_tests_containment.so")
}

struct Library(*mut c_void);

impl Library {
    fn open(path: &Path) -> Self {
        let path = CString::new(path.to_str().unwrap()).unwrap();
        let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_LAZY) };
        assert!(!handle.is_null(), "{:?}", unsafe {
            CStr::from_ptr(libc::dlerror())
        });
        Self(handle)
    }

    /// Functions that take or return less ignore the rest.
    fn call(&self, name: &CStr, argument: u64) -> u64 {
        let function: Option<extern "C" fn(u64) -> u64> =
            unsafe { std::mem::transmute(libc::dlsym(self.0, name.as_ptr())) };
        function.unwrap()(argument)
    }
}

#[test]
fn a_static_constructor_can_use_an_orbit() {
    let mut child = rerun(|| {
        assert_eq!(plugin::plugin_constructed(), 5050);
        assert_works(&orbit());
    });
    finish(child.env(plugin::SWITCH, "1"));
}

#[test]
fn a_library_that_is_loaded_with_dlopen_can_use_orbits_from_its_constructor_on() {
    fresh(|| {
        unsafe { env::set_var(plugin::SWITCH, "1") };
        let library = Library::open(&plugin_path());
        assert_eq!(library.call(c"plugin_constructed", 0), 5050);
        assert_eq!(library.call(c"plugin_sum", 10), 55);
    });
}

#[test]
fn two_copies_of_the_library_share_a_process_and_dlclose_is_harmless() {
    fresh(|| {
        let (orbit, library) = (orbit(), Library::open(&plugin_path()));
        assert_eq!(library.call(c"plugin_sum", 10), 55);
        library.call(c"plugin_leave_running", 0);
        assert_eq!(unsafe { libc::dlclose(library.0) }, 0);
        assert!(
            fs::read_to_string("/proc/self/maps")
                .unwrap()
                .contains("liborbit_tests_containment.so")
        );
        for _ in 0..5 {
            assert!(running(&orbit, spin).cancel());
            assert_works(&orbit);
        }
    });
}

#[test]
fn a_wrapped_allocator_works() {
    let output = succeed(&mut Command::new(env!("CARGO_BIN_EXE_wrapped-mimalloc")));
    assert_eq!(output, "500500\n500500\n55\n");
}

#[test]
fn a_bare_allocator_is_refused_by_name_at_creation() {
    let output = succeed(&mut Command::new(env!("CARGO_BIN_EXE_bare-mimalloc")));
    let clear = |line: &&str| line.contains("is mimalloc") && line.contains("`orbit::Allocator`");
    assert_eq!(output.lines().filter(clear).count(), 2, "{output}");
}

#[test]
fn new_orbits_and_restarts_run_the_loaded_code_when_its_files_are_replaced() {
    let scratch = (!is_child()).then(|| {
        let directory = tempfile::tempdir().unwrap();
        fs::copy(
            env::current_exe().unwrap(),
            directory.path().join("program"),
        )
        .unwrap();
        fs::copy(plugin_path(), directory.path().join("plugin.so")).unwrap();
        directory
    });
    let directory = scratch
        .as_ref()
        .map_or(Path::new("."), |directory| directory.path());
    let mut child = rerun_in(&directory.join("program"), || {
        let (early, library) = (orbit(), Library::open(Path::new("./plugin.so")));
        for name in ["program", "plugin.so"] {
            fs::write("upgrade", [0xcc; 10_000]).unwrap();
            fs::rename("upgrade", name).unwrap();
        }
        crash(&early);
        assert_works(&early);
        assert_eq!(library.call(c"plugin_sum", 10), 55);
        let error = orbit().call::<_, ()>((), |()| panic!("late")).unwrap_err();
        assert!(
            error.to_string().contains("its_files_are_replaced"),
            "{error}"
        );
    });
    // A child that another test forks may hold the copy open for writing, until it execs.
    let busy = |error: std::io::Error| error.kind() == std::io::ErrorKind::ExecutableFileBusy;
    eventually(|| {
        !Command::new(child.get_program())
            .arg("--help")
            .output()
            .is_err_and(busy)
    });
    finish(child.current_dir(directory));
}
