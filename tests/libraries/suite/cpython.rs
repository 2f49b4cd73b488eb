//! The system's CPython, through `pyo3`.

use std::ffi::CStr;

use orbit_test_support::alone;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::{builder, same_as_native};

/// `_json`, `_decimal` and `_hashlib` are shared libraries, which the import loads.
const SCRIPT: &CStr = cr#"
import decimal, gc, hashlib, json, re, zlib
words = re.findall(r"\w+", "to be, or not to be " * 100)
text = json.dumps({word: words.count(word) for word in words}, sort_keys=True)
try:
    1 / 0
except ZeroDivisionError as error:
    complaint = str(error)
gc.collect()
digest = hashlib.sha256(zlib.compress(text.encode())).hexdigest()
answer = f"{text} {complaint} {digest} {decimal.Decimal(1) / 7}"
"#;

fn run(script: &CStr) -> String {
    Python::initialize();
    Python::attach(|python| {
        let globals = PyDict::new(python);
        python.run(script, Some(&globals), None).unwrap();
        let answer = globals.get_item("answer").unwrap();
        answer.unwrap().extract().unwrap()
    })
}

#[test]
fn a_script_runs_in_the_tasks_interpreter_or_the_hosts() {
    same_as_native(|| run(SCRIPT));
}

#[test]
fn a_fresh_orbit_sees_the_hosts_objects_and_leaves_them_alone() {
    alone(|| {
        const POP: &CStr = c"import sys; answer = str(sys.jobs.pop()) + str(sys.jobs)";
        run(c"import sys; sys.jobs = list(range(5)); answer = ''");
        let orbit = builder(true).spawn().unwrap();
        for _ in 0..3 {
            assert_eq!(orbit.call((), |()| run(POP)).unwrap(), run(POP));
        }
    });
}
