//! The supervisor's answers. Each holds an orbit's lock only briefly.

use std::sync::Arc;

use orbit_process::Descriptor;

use super::hooks::{Hooks, QueuedJob, ask_thread, call_info, running_info};
use super::link::Link;
use super::protocol::Summary;
use super::protocol::{Details, LimitChange, MAX_LISTED, Message, Module, Order, Program, Request};
use super::registry::{self, Tap};
use crate::calls::{Locked, Purpose, Shared, Stop};
use crate::program::modules;
use crate::{Activity, Error, Restart, log};

/// `None` means that the orbit's thread will answer.
pub(super) fn serve(
    request: Request,
    link: &Arc<Link>,
    file: Option<Descriptor>,
) -> Result<Option<Message>, String> {
    let find = |id| {
        let orbit = registry::list(false).find(|orbit| orbit.id == id);
        orbit.ok_or("the orbit has been destroyed")
    };
    Ok(Some(match request {
        Request::List => Message::List(
            registry::list(false)
                .map(|orbit| summary(&current(&orbit)))
                .collect(),
        ),
        Request::Program => Message::Program(program()),
        Request::Trace { id, name } => {
            registry::add_tap(Tap {
                link: link.clone(),
                id,
                name,
            });
            Message::Done
        }
        Request::Order(id, order) => {
            let orbit = find(id)?;
            let answer = obey(&mut current(&orbit), &order, link)?;
            if order != Order::Inspect {
                log!(INFO, orbit, ?order, "order");
            }
            answer
        }
        Request::Job(id, job) => {
            let orbit = find(id)?;
            let mut state = orbit.lock();
            check_alive(&state)?;
            let (link, jobs) = (link.clone(), &mut Hooks::of(&mut state).jobs);
            jobs.push_back(QueuedJob { job, link, file });
            ask_thread(&mut state);
            return Ok(None);
        }
    }))
}

/// The orbit's state, with a call that has just returned collected.
pub(super) fn current(orbit: &Shared) -> Locked<'_> {
    let mut state = orbit.lock();
    state.advance();
    state
}

pub(super) fn auxv(more: &[u64]) -> Vec<(u64, u64)> {
    use libc::{AT_BASE, AT_ENTRY, AT_PAGESZ, AT_PHDR, AT_PHENT, AT_PHNUM};
    let keys = [AT_PHDR, AT_PHENT, AT_PHNUM, AT_PAGESZ, AT_BASE, AT_ENTRY];
    // SAFETY: it has no preconditions.
    let entries = keys
        .iter()
        .chain(more)
        .map(|&key| (key, unsafe { libc::getauxval(key) }));
    entries.chain([(libc::AT_NULL, 0)]).collect()
}

fn program() -> Program {
    let mut all = Vec::new();
    modules::find(|module| {
        let head = module
            .constants_from(module.span().start)
            .unwrap_or_default();
        all.push(Module {
            path: module.name().to_vec(),
            bias: module.bias(),
            range: module.span(),
            dynamic: module
                .segment(libc::PT_DYNAMIC)
                .map_or(0, |range| range.start),
            head: head[..head.len().min(1024)].to_vec(),
        });
        None::<()>
    });
    Program {
        modules: all,
        auxv: auxv(&[]),
    }
}

fn check_alive(state: &Locked<'_>) -> Result<(), String> {
    state.lifecycle.check_open().map_err(|why| why.headline())
}

fn change_limits(state: &mut Locked<'_>, change: &LimitChange) -> crate::Result<()> {
    state.change_limits(|limits| {
        limits.timeout = change.timeout.unwrap_or(limits.timeout);
        limits.memory = change.memory.unwrap_or(limits.memory);
        limits.cpu_percent = change.cpu_percent.unwrap_or(limits.cpu_percent);
        limits.queue_length = (change.queue_length).map_or(limits.queue_length, |it| it as usize);
    })
}

fn obey(state: &mut Locked<'_>, order: &Order, link: &Arc<Link>) -> Result<Message, String> {
    if *order != Order::Inspect {
        check_alive(state)?;
    }
    match order {
        Order::Inspect => return Ok(Message::Details(Box::new(details(state)))),
        Order::Keep => Hooks::of(state).kept |= Hooks::of(state).is_held_by(link),
        Order::Resume => {
            let hooks = Hooks::of(state);
            if (hooks.debugger.iter()).any(|link| hooks.is_held_by(link)) {
                return Err("gdb has stopped the orbit: continue or detach there".into());
            }
            (hooks.holds, hooks.kept) = (Vec::new(), false);
            ask_thread(state);
        }
        Order::Restart if state.shared.is_child => {
            return Err("a forked child cannot start again: use `kill` to end it".into());
        }
        Order::Restart => {
            state.lifecycle.restart_requested = true;
            if (state.running.as_ref()).is_some_and(|running| running.call.purpose != Purpose::Boot)
            {
                state.stop(Stop::Error(Error::Cancelled));
            }
            state.interrupt();
        }
        Order::Kill => state.close(&Error::Dead(Arc::new(Error::Killed))),
        Order::Limit(change) => change_limits(state, change).map_err(|it| it.to_string())?,
    }
    Ok(Message::Done)
}

fn details(state: &mut Locked<'_>) -> Details {
    let shared = state.shared;
    state.freshness.sample(shared, &[]);
    let last_crash = Hooks::of(state).last_crash.clone();
    let unsupported = state.stats.unsupported_system_calls.iter();
    let hold = crate::Hold::available();
    Details {
        summary: summary(state),
        timeout: state.limits.timeout,
        memory_limit: state.limits.memory,
        cpu_percent: state.limits.cpu_percent,
        queue_length: state.limits.queue_length as u64,
        restart: match state.lifecycle.policy {
            Restart::Always => "always".into(),
            Restart::Never => "never".into(),
            Restart::Times(times) => format!("{times} times"),
        },
        privileged: state.shared.privileged,
        hold: (hold.to_string(), hold.advice().map(String::from)),
        running: running_info(state),
        queue: state.queue.iter().take(100).map(call_info).collect(),
        fresh: state.shared.fresh,
        renewals: state.stats.renewals,
        stale_page: state.freshness.stale_page,
        descriptor_limit: state.limits.descriptors as u64,
        last_refusal: state.stats.last_refusal.clone(),
        last_lost_write: state.stats.last_lost_write.clone(),
        borrowed: state.borrowed.iter().take(MAX_LISTED).copied().collect(),
        unsupported: unsupported
            .map(|(name, count)| ((*name).into(), *count))
            .collect(),
        last_crash,
    }
}

pub(super) fn summary(state: &Locked<'_>) -> Summary {
    let stats = state.read_stats();
    let activity = match stats.activity {
        Activity::Starting => "starting",
        Activity::Idle => "idle",
        Activity::Running => "running",
        Activity::Paused => "paused",
        Activity::Dead => "dead",
    };
    Summary {
        pid: std::process::id(),
        id: state.shared.id,
        name: state.shared.name.clone(),
        state: activity.into(),
        backend: stats.backend.to_string(),
        age: state.shared.created.elapsed(),
        calls: stats.calls,
        returned: stats.returned,
        queued: stats.queued as u64,
        crashes: stats.crashes,
        timeouts: stats.timeouts,
        cancelled: stats.cancelled,
        restarts: stats.restarts,
        updates: stats.updates,
        exits: stats.exits,
        system_calls: stats.system_calls,
        refused_system_calls: stats.refused_system_calls,
        lost_writes: stats.lost_writes,
        memory: stats.memory,
        copied_memory: stats.copied_memory,
        borrowed_pages: stats.borrowed_pages as u64,
        cpu_time: stats.cpu_time,
        latency: stats.latency.0,
    }
}
