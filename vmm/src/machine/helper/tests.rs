//! States of a helper that a task can bring about only at great cost.

use orbit_guest_runtime::abi;

use super::Helpers;
use crate::machine::locate::Run;
use crate::machine::{Exit, bare};
use crate::{Access, PAGE};

#[test]
fn a_helper_that_runs_out_of_mappings_starts_over() {
    let most = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
    let most: u64 = most.trim().parse().unwrap();
    let mut machine = bare::machine(&Helpers).unwrap();
    for page in (0..=most).map(|number| abi::TASK_END + 2 * number * PAGE) {
        let run = machine.space.locate(abi::STATE).unwrap().unwrap();
        let guest = page..page + PAGE;
        let run = Run { guest, ..run };
        // SAFETY: the page is the orbit's own.
        unsafe { machine.space.mapped.map(&run, run.guest.clone()) }.unwrap();
    }
    let mut faults = 0;
    loop {
        match machine.run().unwrap() {
            Exit::Trap(trap) => {
                machine.space.fault(trap.address, Access::Read).unwrap();
                faults += 1;
            }
            Exit::Interrupted => {}
            Exit::SystemCall { .. } => break,
            other => panic!("{other:?}"),
        }
    }
    assert!(faults > 0);
}

#[test]
fn the_id_of_a_helper_that_was_killed_while_idle_is_not_used_again() {
    let machine = bare::machine(&Helpers).unwrap();
    let station = machine.space.system.station.clone().unwrap();
    // SAFETY: the id is that of our helper, which lives.
    unsafe { libc::kill(station.pid().unwrap(), libc::SIGKILL) };
    while !machine.space.mapped.is_lost() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(station.pid(), None);
}
