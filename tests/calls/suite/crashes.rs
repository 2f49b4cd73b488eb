//! A crash fails its own call, and says what happened.

use orbit::{Access, AreaMode, Cause, Orbit};

use crate::{Gate, orbit, words};

#[inline(never)]
fn store_at(address: usize) {
    // SAFETY: the tests pass an address at which the guest faults.
    unsafe { std::arch::asm!("mov byte ptr [{}], 1", in(reg) address) };
}
const STORE_LINE: u32 = line!() - 2;

#[inline(never)]
fn outer(address: usize) -> usize {
    store_at(address);
    std::hint::black_box(address)
}

#[test]
fn crash_has_its_cause_address_and_backtrace() {
    let error = orbit().call((), |()| outer(0x18)).unwrap_err();
    let crash = error.crash().unwrap();
    assert_eq!(
        (crash.cause, crash.address),
        (Cause::Segfault(Access::Write), Some(0x18))
    );
    let [inner, outer, ..] = crash.backtrace.frames() else {
        panic!("{error}")
    };
    assert_eq!(inner.function.as_deref(), Some("calls::crashes::store_at"));
    assert_eq!(outer.function.as_deref(), Some("calls::crashes::outer"));
    assert!(
        error
            .to_string()
            .contains(&format!("crashes.rs:{STORE_LINE}")),
        "{error}"
    );
}

#[test]
fn panic_has_its_message_and_the_place_where_it_began() {
    #[inline(never)]
    fn fails(number: u32) {
        assert!(number == 0, "number is {number}\x1b[2J");
    }
    let error = orbit()
        .call((), |()| fails(std::hint::black_box(3)))
        .unwrap_err();
    assert_eq!(error.crash().unwrap().cause, Cause::Panic);
    let report = error.to_string();
    assert!(
        report.contains(r"number is 3\u{1b}[2J, at ") && report.contains("::fails"),
        "{report}"
    );
}

#[test]
fn queued_calls_survive_a_crash_with_their_own_snapshots() {
    let orbit = Orbit::builder("restarts").init(|| 0).spawn().unwrap();
    let (gate, mut area) = (Gate::new(&orbit), words(AreaMode::Auto, 300));
    gate.block(&orbit);
    let start = |number| {
        area.fill(number);
        let call = orbit.prepare(&area).start(|area, task| {
            *task.store += 1;
            let seen = std::mem::replace(&mut area[70_000], 99);
            if seen == 2 {
                store_at(0);
            }
            (seen, *task.store)
        });
        call.unwrap()
    };
    let calls: Vec<_> = (0..5).map(start).collect();
    gate.open();
    let results: Vec<_> = calls.into_iter().map(|call| call.wait().ok()).collect();
    assert_eq!(
        results,
        [Some((0, 1)), Some((1, 2)), None, Some((3, 1)), Some((4, 2))]
    );
}
