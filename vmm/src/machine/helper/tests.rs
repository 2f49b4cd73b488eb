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
