//! States of a guest that no task can bring about, or only at great cost.

use kvm_bindings::{Msrs, kvm_msr_entry, kvm_sregs};
use orbit_snapshots::{Area, Options, Take};

use super::*;
use crate::machine::{Exit, Machine, bare};
use crate::ranges::FreeRanges;
use crate::{Access, GIB};

/// A platform that has its way with each new guest.
#[derive(Debug)]
struct Meddler(fn(&mut Vcpu, &mut Vm));

orbit_test_support::include_tests_of_kvm!();

impl Platform for Meddler {
    fn backend(&self) -> Backend {
        Backend::Kvm
    }

    fn create(&self, system: &Arc<System>) -> Result<Guest> {
        let device = Device::open()?;
        let (cpuid, vector_state) = device.processor()?;
        let mut vm = Vm::new(device.0.get()?, cpuid)?;
        let mut vcpu = Vcpu::new(vm.fd.get()?, cpuid, *vector_state, system.clone())?;
        self.0(&mut vcpu, &mut vm);
        Ok((Box::new(vcpu), Box::new(vm)))
    }
}

fn machine(meddle: fn(&mut Vcpu, &mut Vm)) -> Machine {
    bare::machine(&Meddler(meddle)).unwrap()
}

#[test]
#[ignore = "needs KVM"]
fn idle_areas_give_up_their_physical_addresses() {
    let space = &mut machine(|_, vm| vm.physical = FreeRanges::new(4 * GIB..7 * GIB)).space;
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

#[test]
#[ignore = "needs KVM"]
fn a_restart_mends_a_triple_fault() {
    static FD: OnceLock<&kvm_ioctls::VcpuFd> = OnceLock::new();
    let mut machine = machine(|vcpu, vm| {
        let copy = vcpu.fd.descriptor.get().unwrap().try_clone_to_owned();
        let copy = copy.unwrap().into_raw_fd();
        // SAFETY: the descriptor is a processor's, and is given up.
        let copy = unsafe { vm.fd.get().unwrap().create_vcpu_from_rawfd(copy) };
        FD.set(Box::leak(Box::new(copy.unwrap()))).unwrap();
    });
    let fd = FD.get().unwrap();
    let mut special = fd.get_sregs().unwrap();
    special.idt.limit = 0;
    fd.set_sregs(&special).unwrap();
    machine.context.set_task_registers([0; 18]).unwrap();
    assert!(matches!(machine.run().unwrap(), Exit::Broken));
    // `kvm_amd` has cleared STAR and LSTAR by now.
    let cleared = [0xc000_0081, 0xc000_0082].map(|index| kvm_msr_entry {
        index,
        ..Default::default()
    });
    fd.set_msrs(&Msrs::from_entries(&cleared).unwrap()).unwrap();

    machine.start().unwrap();
    assert!(matches!(machine.run().unwrap(), Exit::SystemCall { .. }));
}

#[test]
#[ignore = "needs KVM"]
fn every_data_segment_belongs_to_ring_3() {
    let special = segments::special_registers(kvm_sregs::default());
    let segments = [special.ds, special.es, special.fs, special.gs, special.ss];
    assert_eq!(segments.map(|segment| segment.dpl), [3; 5]);
}

#[test]
#[ignore = "needs KVM"]
fn a_missing_processor_feature_is_named() {
    let offer = |fsgsbase: u32, state: u32| {
        [(7, 0, fsgsbase), (0xd, state, 0)].map(|(function, eax, ebx)| kvm_cpuid_entry2 {
            function,
            eax,
            ebx,
            ..Default::default()
        })
    };
    assert_eq!(vector_state(&offer(1, 0x2e7), 0x207, false).unwrap(), 7);
    for (offered, of_host, name) in [
        (offer(1, 0), 0, "XSAVE"),
        (offer(1, 0), 7, "XSAVE"),
        (offer(0, 7), 7, "FSGSBASE"),
        (offer(1, 7), 0xe7, "AVX-512"),
    ] {
        let error = vector_state(&offered, of_host, false).unwrap_err();
        assert!(matches!(&error, Error::Unsupported(why) if why.contains(name)));
    }
}
