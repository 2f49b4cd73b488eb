//! States of a machine that no task can bring about, or only at great cost.

use std::sync::Arc;

use orbit_snapshots::{Area, Options, Take};

use super::{Machine, bare};
use crate::{Access, GIB};

#[test]
fn idle_areas_give_up_their_physical_addresses() {
    let mut machine: Machine = bare::machine().unwrap();
    let space = &mut machine.space;
    space.slots.leave_room_for(3 * GIB);
    let notify: Arc<dyn Fn() + Send + Sync> = Arc::new(|| {});
    let areas = [(); 3].map(|()| Area::new(&Options::default()).unwrap());
    for area in &areas {
        area.grow(2 * GIB as usize + 1).unwrap();
        let snapshot = area.snapshot(Take::default()).unwrap();
        space.show(&[snapshot], &notify).unwrap();
        for offset in [0, GIB, 2 * GIB] {
            let address = area.base() as u64 + offset;
            space.fault(address, Access::Read).unwrap();
        }
    }
}
