//! The supervisor's answers. Each holds an orbit's lock only briefly.

use std::sync::Arc;

use orbit_process::Descriptor;

use super::hooks::{Errand, headline};
use super::link::Link;
use super::protocol::{Details, LimitChange, MAX_LISTED, Message, Module, Order, Program, Request};
use super::registry::{self, Tap};
use crate::calls::shared::{Call, Locked, Purpose, Shared, Stop};
use crate::program::modules;
use crate::{Error, Restart};

/// `None` means that the orbit's thread will answer.
pub(super) fn serve(
    request: Request,
    link: &Arc<Link>,
    file: Option<Descriptor>,
) -> Result<Option<Message>, String> {
    let find = |id| {
        let orbit = registry::visible().find(|orbit| orbit.identity.id == id);
        orbit.ok_or("the orbit has been destroyed")
    };
    Ok(Some(match request {
        Request::List => Message::List(
            registry::visible()
                .map(|orbit| current(&orbit).summary())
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
            let answer = current(&orbit).obey(&order, link)?;
            if order != Order::Inspect {
                super::log!(INFO, orbit, ?order, "order");
            }
            answer
        }
        Request::Job(id, job) => {
            let orbit = find(id)?;
            let mut state = orbit.lock();
            state.check_alive()?;
            state.control.errands.push_back(Errand {
                job,
                link: link.clone(),
                file,
            });
            state.ask_attention();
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

impl Locked<'_> {
    fn check_alive(&self) -> Result<(), String> {
        self.closed
            .as_ref()
            .map_or(Ok(()), |why| Err(headline(why)))
    }

    fn obey(&mut self, order: &Order, link: &Arc<Link>) -> Result<Message, String> {
        if *order != Order::Inspect {
            self.check_alive()?;
        }
        match order {
            Order::Inspect => return Ok(Message::Details(Box::new(self.details()))),
            Order::Keep => self.control.kept |= self.control.is_held_by(link),
            Order::Resume => {
                let hooks = &mut self.control;
                if hooks
                    .debugger
                    .as_ref()
                    .is_some_and(|link| hooks.is_held_by(link))
                {
                    return Err("gdb has stopped the orbit: continue or detach there".into());
                }
                (hooks.holds, hooks.kept) = (Vec::new(), false);
                self.ask_attention();
            }
            Order::Restart => {
                self.control.restart = true;
                if (self.running.as_ref())
                    .is_some_and(|running| running.call.purpose != Purpose::Boot)
                {
                    self.stop(Stop::Error(Error::Cancelled));
                }
                self.interrupt();
            }
            Order::Kill => self.close(&Error::Dead(Arc::new(Error::Killed))),
            Order::Limit(change) => self.change_limits(change)?,
        }
        Ok(Message::Done)
    }

    fn change_limits(&mut self, change: &LimitChange) -> Result<(), String> {
        let mut limits = self.limits;
        limits.timeout = change.timeout.unwrap_or(limits.timeout);
        limits.memory = change.memory.unwrap_or(limits.memory);
        limits.cpu_percent = change.cpu_percent.unwrap_or(limits.cpu_percent);
        limits.queue_length = change
            .queue_length
            .map_or(limits.queue_length, |calls| calls as usize);
        limits.check().map_err(|error| error.to_string())?;
        self.limits = limits;
        self.interrupt();
        Ok(())
    }

    fn details(&self) -> Details {
        let unsupported = self.stats.unsupported_system_calls.iter();
        Details {
            summary: self.summary(),
            timeout: self.limits.timeout,
            memory_limit: self.limits.memory,
            cpu_percent: self.limits.cpu_percent,
            queue_length: self.limits.queue_length as u64,
            restart: match self.restart {
                Restart::Always => "always".into(),
                Restart::Never => "never".into(),
                Restart::Times(times) => format!("{times} times"),
            },
            privileged: self.shared.privileged,
            running: self.running_info(),
            queue: self.queue.iter().take(100).map(Call::info).collect(),
            borrowed: self.borrowed.iter().take(MAX_LISTED).copied().collect(),
            unsupported: unsupported
                .map(|(name, count)| ((*name).into(), *count))
                .collect(),
            last_crash: self.control.last_crash.clone(),
        }
    }
}
