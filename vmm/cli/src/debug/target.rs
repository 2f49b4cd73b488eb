//! From the user's name for an orbit to a connection to it.

use std::io::{self, Write};
use std::{convert::Infallible, fmt, str::FromStr};

use anyhow::{Result, anyhow, bail};

use super::connection::{Connection, Refused, contents, inner_pid, listeners};
use super::protocol::{Details, Job, Message, Order, Program, Request, Summary};
use super::text::escape;

/// The help for an argument that names one orbit.
pub(super) const ONE: &str = "The orbit: PID, NAME, PID/NAME or PID:ID";
/// The same where it may name many.
pub(super) const SOME: &str = "Only these orbits: PID, NAME, PID/NAME or PID:ID";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Selector {
    pid: Option<u64>,
    pub(super) id: Option<u64>,
    pub(super) name: Option<String>,
}

impl FromStr for Selector {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        let (digits, rest) = text.split_at(
            text.find(|c: char| !c.is_ascii_digit())
                .unwrap_or(text.len()),
        );
        let id = rest.strip_prefix(':').and_then(|id| id.parse().ok());
        let name = rest.strip_prefix('/').map(String::from);
        Ok(match digits.parse() {
            Ok(pid) if rest.is_empty() || id.is_some() || name.is_some() => Self {
                pid: Some(pid),
                id,
                name,
            },
            _ => Self {
                name: Some(text.into()),
                ..Self::default()
            },
        })
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("orbit")?;
        self.name
            .iter()
            .try_for_each(|name| write!(f, " named \"{}\"", escape(name)))?;
        self.id
            .iter()
            .try_for_each(|id| write!(f, " with id {id}"))?;
        self.pid
            .iter()
            .try_for_each(|pid| write!(f, " in process {pid}"))
    }
}

/// A process, and those of its orbits that were asked for.
pub(super) struct Process {
    pub(super) connection: Connection,
    pub(super) orbits: Vec<Summary>,
}

fn listing<'a>(orbits: impl IntoIterator<Item = &'a Summary>) -> String {
    let line = |orbit: &Summary| format!("\n  {}:{}  {}", orbit.pid, orbit.id, escape(&orbit.name));
    orbits.into_iter().map(line).collect()
}

impl Selector {
    /// Hands `visit` each process that has a match. One that fails is an error only if it was named.
    fn scan(&self, mut visit: impl FnMut(Process)) -> Result<()> {
        let inner = self.pid.map(|pid| u32::try_from(pid).map_or(0, inner_pid));
        for listener in listeners("self")? {
            if inner.is_some_and(|inner| inner != listener.claimed_pid) {
                continue;
            }
            let found = Connection::open(&listener).and_then(|connection| {
                let Some(mut connection) = connection else {
                    return Ok(None);
                };
                let listed = connection.ask(&Request::List);
                if connection.is_closed() {
                    return Ok(None);
                }
                let orbits = contents!(listed, List)?;
                Ok(Some(Process { connection, orbits }))
            });
            match found {
                Ok(Some(mut process)) => {
                    let pid = process.connection.pid;
                    process.orbits.iter_mut().for_each(|orbit| orbit.pid = pid);
                    process.orbits.retain(|orbit| self.matches(orbit));
                    if !process.orbits.is_empty() {
                        visit(process);
                    }
                }
                Err(error) if self.pid.is_some() => return Err(error),
                Err(error) if !error.is::<Refused>() => {
                    drop(writeln!(io::stderr(), "orbit-vmm: {error:#}"))
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn matches(&self, orbit: &Summary) -> bool {
        self.pid.is_none_or(|pid| pid == u64::from(orbit.pid))
            && self.id.is_none_or(|id| id == orbit.id)
            && self.name.as_ref().is_none_or(|name| *name == orbit.name)
    }

    /// The matches, by pid and id. There may be none.
    pub(super) fn any(&self) -> Result<Vec<Summary>> {
        let mut orbits = Vec::new();
        self.scan(|process| orbits.extend(process.orbits))?;
        orbits.sort_by_key(|orbit| (orbit.pid, orbit.id));
        Ok(orbits)
    }

    /// The same, but a name or a pid that matches nothing is an error.
    pub(super) fn all(&self) -> Result<Vec<Summary>> {
        match self.any()? {
            none if none.is_empty() && *self != Self::default() => Err(self.not_found()),
            orbits => Ok(orbits),
        }
    }

    fn not_found(&self) -> anyhow::Error {
        let count = |process: &str| listeners(process).map_or(0, |found| found.len());
        let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).ok();
        if let Some(pid) = self.pid.map(|pid| pid.to_string())
            && namespace(&pid).is_some_and(|other| Some(other) != namespace("self"))
            && count(&pid) > 0
        {
            return anyhow!(
                "process {pid} is in another network namespace: run `nsenter -t {pid} -n orbit-vmm ...`"
            );
        }
        match Self::default().any().unwrap_or_default() {
            none if none.is_empty() => anyhow!(
                "there is no {self}, nor any other that you may see; a process shows none if its socket is \
                 off, or if its ORBIT_SOCKET_GROUP differs from yours"
            ),
            orbits => anyhow!("there is no {self}; these exist:{}", listing(&orbits)),
        }
    }

    fn ambiguous<'a>(&self, orbits: impl IntoIterator<Item = &'a Summary>) -> anyhow::Error {
        anyhow!(
            "there is more than one {self}; name one as PID:ID or PID/NAME:{}",
            listing(orbits)
        )
    }

    /// The one process that has matches.
    pub(super) fn process(&self) -> Result<Process> {
        let mut found = Vec::new();
        self.scan(|process| found.push(process))?;
        if found.len() > 1 {
            bail!(self.ambiguous(found.iter().flat_map(|process| &process.orbits)));
        }
        found.pop().ok_or_else(|| self.not_found())
    }

    pub(super) fn one(&self) -> Result<Target> {
        let Process { connection, orbits } = self.process()?;
        match <[Summary; 1]>::try_from(orbits) {
            Ok([orbit]) => Ok(Target { connection, orbit }),
            Err(orbits) => Err(self.ambiguous(&orbits)),
        }
    }
}

/// One orbit, as it was when it was found.
#[derive(Debug)]
pub(super) struct Target {
    pub(super) connection: Connection,
    pub(super) orbit: Summary,
}

impl Target {
    pub(super) fn order(&mut self, order: Order) -> Result<Message> {
        self.connection.ask(&Request::Order(self.orbit.id, order))
    }

    pub(super) fn job(&mut self, job: Job) -> Result<Message> {
        self.connection.ask(&Request::Job(self.orbit.id, job))
    }

    pub(super) fn details(&mut self) -> Result<Details> {
        let mut details = *contents!(self.order(Order::Inspect), Details)?;
        details.summary.pid = self.orbit.pid;
        Ok(details)
    }

    pub(super) fn program(&mut self) -> Result<Program> {
        contents!(self.connection.ask(&Request::Program), Program)
    }

    /// As many of the bytes as are there, and whether they are of an area that no call holds.
    pub(super) fn read(&mut self, address: u64, size: u64) -> Result<(Vec<u8>, bool)> {
        match self.job(Job::Read { address, size })? {
            Message::Bytes(bytes, stale) if bytes.len() as u64 <= size => Ok((bytes, stale)),
            _ => bail!("the process gave the wrong kind of answer"),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.orbit.pid, escape(&self.orbit.name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_not_a_pid_is_a_name() {
        for (text, pid, id, name) in [
            ("12", Some(12), None, None),
            ("12:3", Some(12), Some(3), None),
            ("12/7", Some(12), None, Some("7")),
            ("12/a/b", Some(12), None, Some("a/b")),
            ("a/b", None, None, Some("a/b")),
            ("3d", None, None, Some("3d")),
            ("12:x", None, None, Some("12:x")),
            ("", None, None, Some("")),
        ] {
            assert_eq!(
                text.parse(),
                Ok(Selector {
                    pid,
                    id,
                    name: name.map(String::from)
                })
            );
        }
    }
}
