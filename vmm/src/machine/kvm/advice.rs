//! What to tell someone whose machine keeps orbits from running, or from being safe.

use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use crate::Error;

const READ_WRITE: u32 = 0o6;

/// A user and their groups, or a file's owner and group.
struct Ids {
    user: u32,
    groups: Vec<u32>,
}

impl Ids {
    fn of_process() -> Self {
        let mut groups = vec![0; 65_536];
        // SAFETY: the list has room for as many groups as the call is told. The others cannot fail.
        let (count, user, group) = unsafe {
            let count = libc::getgroups(65_536, groups.as_mut_ptr());
            (count, libc::geteuid(), libc::getegid())
        };
        groups.truncate(count.try_into().unwrap_or(0));
        groups.push(group);
        Self { user, groups }
    }
}

/// Adds the remedy to a failure to open `/dev/kvm`.
pub(super) fn explain(error: io::Error) -> Error {
    let remedy = match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => {
            "turn on virtualization in the firmware (in a VM, nested virtualization) and run \
             `modprobe kvm_intel` or `modprobe kvm_amd`; give a container `--device /dev/kvm`"
                .into()
        }
        Some(libc::EACCES | libc::EPERM) => {
            let device = fs::metadata("/dev/kvm").map(|it| (it.uid(), it.gid(), it.mode()));
            let names = fs::read_to_string("/etc/group").unwrap_or_default();
            let way = way_in(device.ok(), &Ids::of_process(), &names);
            format!("{way}; or open KVM before the program drops its privileges")
        }
        _ => return Error::os("open /dev/kvm", error),
    };
    Error::Unavailable(format!("cannot open /dev/kvm: {error}: {remedy}"))
}

/// How `caller` can get at a device with this owner, group and mode. `names` is `/etc/group`.
fn way_in(device: Option<(u32, u32, u32)>, caller: &Ids, names: &str) -> String {
    let admits = |&(owner, group, mode): &(u32, u32, u32)| {
        let shift = match caller.user {
            0 => return true,
            user if user == owner => 6,
            _ if caller.groups.contains(&group) => 3,
            _ => 0,
        };
        mode >> shift & READ_WRITE == READ_WRITE
    };
    let Some((owner, group, mode)) = device.filter(|device| !admits(device)) else {
        return "a sandbox or a security module forbids it: give a container `--device /dev/kvm`, \
                and a systemd unit `DeviceAllow=/dev/kvm rw`"
            .into();
    };
    // Joining root's group would grant far more than KVM.
    if group == 0 || mode >> 3 & READ_WRITE != READ_WRITE {
        return format!(
            "it belongs to {owner}:{group} with mode {:04o}, so there is no group to join: run \
             `setfacl -m u:{}:rw /dev/kvm`, or give it a group for good with the udev rule \
             `KERNEL==\"kvm\", GROUP=\"kvm\", MODE=\"0660\"`",
            mode & 0o777,
            caller.user
        );
    }
    let name = names.lines().find_map(|line| {
        let mut fields = line.split(':');
        let name = fields.next()?;
        (fields.nth(1)?.parse() == Ok(group)).then_some(name)
    });
    match name {
        Some(name) => format!("join its group (`usermod -aG {name} USER`) and log in again"),
        None => format!("join its group, {group}: give a container `--group-add {group}`"),
    }
}

/// The settings of this machine under which a task can harm its host.
pub(crate) fn warnings() -> Vec<String> {
    let command_line = fs::read_to_string("/proc/cmdline").unwrap_or_default();
    let processor = || fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let fatal = split_locks_are_fatal(&command_line, processor);
    Vec::from_iter(fatal.then(|| {
        "the kernel runs with split_lock_detect=fatal, so a task's atomic access across two cache \
         lines kills its host with SIGBUS: boot with split_lock_detect=warn"
            .into()
    }))
}

/// The kernel heeds the last such option, and only on a processor that detects split locks.
fn split_locks_are_fatal(command_line: &str, processor: impl FnOnce() -> String) -> bool {
    let mut options = command_line.split_whitespace().rev();
    options.find_map(|option| option.strip_prefix("split_lock_detect=")) == Some("fatal")
        && processor().contains("_lock_detect")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_fits_the_devices_owner_group_and_mode() {
        let caller = Ids {
            user: 1000,
            groups: vec![1000, 44],
        };
        for (device, advice) in [
            ((0, 104, 0o660), "usermod -aG virt USER"),
            ((0, 993, 0o660), "--group-add 993"),
            ((0, 0, 0o660), "setfacl -m u:1000:rw"),
            ((0, 104, 0o600), "0:104 with mode 0600"),
            ((0, 44, 0o660), "DeviceAllow"),
            ((1000, 0, 0o600), "DeviceAllow"),
            ((0, 0, 0o666), "DeviceAllow"),
        ] {
            let given = way_in(Some(device), &caller, "root:x:0:\nvirt:x:104:ada\n");
            assert!(given.contains(advice), "{device:?}: {given}");
            assert_eq!(given.contains("usermod"), advice.contains("usermod"));
        }
    }

    #[test]
    fn fatal_split_locks_are_found_only_where_they_are_fatal() {
        for (command_line, flags, fatal) in [
            ("ro split_lock_detect=fatal\n", "split_lock_detect", true),
            ("ro split_lock_detect=fatal\n", "fpu", false),
            ("ro quiet", "split_lock_detect", false),
            (
                "split_lock_detect=fatal split_lock_detect=warn",
                "split_lock_detect",
                false,
            ),
        ] {
            assert_eq!(split_locks_are_fatal(command_line, || flags.into()), fatal);
        }
    }
}
