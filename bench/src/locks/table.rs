//! Record locks, and the wait-for graph that they imply.
//!
//! A request is granted once no request ahead of it in its record's queue conflicts with it. A client
//! waits for the owners of those that do. So a cycle can only form when a client starts to wait.

use orbit::AreaSafe;

pub(super) const CLIENTS: usize = 64;
pub(super) const HOT_RECORDS: usize = 16;
pub(super) const STATEMENTS: usize = 4;
/// After the hot records come those that only one client uses.
pub(super) const RECORDS: usize = HOT_RECORDS + CLIENTS * STATEMENTS;

pub(super) type Queues = [Queue; RECORDS];

#[derive(AreaSafe, Clone, Copy)]
struct Request {
    client: u8,
    exclusive: bool,
}

#[derive(AreaSafe, Clone, Copy)]
pub(super) struct Queue {
    len: usize,
    requests: [Request; CLIENTS],
}

impl Queue {
    pub(super) const EMPTY: Self = Self {
        len: 0,
        requests: [Request {
            client: 0,
            exclusive: false,
        }; CLIENTS],
    };

    pub(super) fn clients(&self) -> impl Iterator<Item = usize> {
        self.requests[..self.len]
            .iter()
            .map(|request| request.client.into())
    }

    /// A client asks for each record at most once.
    pub(super) fn join(&mut self, client: usize, exclusive: bool) {
        self.requests[self.len] = Request {
            client: client as u8,
            exclusive,
        };
        self.len += 1;
    }

    pub(super) fn leave(&mut self, client: usize) {
        let place = self.clients().position(|other| other == client);
        if let Some(place) = place {
            self.requests.copy_within(place + 1..self.len, place);
            self.len -= 1;
        }
    }

    pub(super) fn blockers(&self, client: usize) -> impl Iterator<Item = usize> {
        let place = self
            .clients()
            .position(|other| other == client)
            .unwrap_or(0);
        let conflicts = move |ahead: &&Request| ahead.exclusive || self.requests[place].exclusive;
        self.requests[..place]
            .iter()
            .filter(conflicts)
            .map(|ahead| ahead.client.into())
    }
}

/// Names one wait of one client, and is never used again.
pub(super) type Ticket = u64;

pub(super) fn client_of(ticket: Ticket) -> usize {
    ticket as usize % CLIENTS
}

/// The fields of a transaction that the detector reads.
#[derive(AreaSafe, Clone, Copy, Default)]
pub(super) struct Waiting {
    pub(super) ticket: Option<Ticket>,
    pub(super) record: usize,
    /// How many locks it would lose as a victim.
    pub(super) weight: usize,
}

/// The waits that form a cycle, with the victim's first. It is empty if there is no deadlock.
pub(super) type Verdict = Vec<Ticket>;

/// Searches for a cycle through `start`. Its victim is the transaction with the least to lose.
pub(super) fn detect(queues: &Queues, waiting: impl Fn(usize) -> Waiting, start: usize) -> Verdict {
    fn search(
        queues: &Queues,
        waiting: &impl Fn(usize) -> Waiting,
        client: usize,
        seen: &mut u64,
        path: &mut Verdict,
    ) -> bool {
        let Waiting {
            ticket: Some(ticket),
            record,
            ..
        } = waiting(client)
        else {
            return false;
        };
        if *seen & 1 << client != 0 {
            return path[0] == ticket;
        }
        *seen |= 1 << client;
        path.push(ticket);
        let found = queues[record]
            .blockers(client)
            .any(|next| search(queues, waiting, next, seen, path));
        if !found {
            path.pop();
        }
        found
    }
    let mut cycle = Verdict::new();
    search(queues, &waiting, start, &mut 0, &mut cycle);
    let victim = (0..cycle.len()).min_by_key(|&place| waiting(client_of(cycle[place])).weight);
    cycle.rotate_left(victim.unwrap_or(0));
    cycle
}

/// A client releases nothing while it waits, so a cycle stands for as long as all its waits do.
pub(super) fn still_holds(verdict: &Verdict, waiting: impl Fn(usize) -> Waiting) -> bool {
    verdict
        .iter()
        .all(|&ticket| waiting(client_of(ticket)).ticket == Some(ticket))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Client `n` holds record `n`, and asks for the next one round a ring.
    fn ring(clients: usize, exclusive: bool) -> (Queues, Vec<Waiting>) {
        let mut queues = [Queue::EMPTY; RECORDS];
        (0..clients).for_each(|client| queues[client].join(client, exclusive));
        let ask = |client: usize| {
            let record = (client + 1) % clients;
            queues[record].join(client, exclusive);
            Waiting {
                ticket: Some(client as u64),
                record,
                weight: if client == 1 { 1 } else { 2 },
            }
        };
        let waits = (0..clients).map(ask).collect();
        (queues, waits)
    }

    #[test]
    fn ring_of_writers_is_a_deadlock_whose_victim_is_the_lightest() {
        for clients in [2, 3, CLIENTS] {
            let (queues, waits) = ring(clients, true);
            let right: Verdict = (1..clients as u64).chain([0]).collect();
            assert_eq!(detect(&queues, |client| waits[client], 0), right);
        }
    }

    #[test]
    fn readers_do_not_wait_for_each_other() {
        let (queues, waits) = ring(3, false);
        assert!(detect(&queues, |client| waits[client], 0).is_empty());
    }

    #[test]
    fn waiting_behind_a_deadlock_is_not_being_in_one() {
        let (mut queues, mut waits) = ring(2, true);
        queues[0].join(2, true);
        waits.push(Waiting {
            ticket: Some(2),
            record: 0,
            weight: 0,
        });
        assert!(detect(&queues, |client| waits[client], 2).is_empty());
    }

    #[test]
    fn verdict_is_stale_once_a_member_has_moved_on() {
        let (queues, mut waits) = ring(3, true);
        let verdict = detect(&queues, |client| waits[client], 0);
        assert!(still_holds(&verdict, |client| waits[client]));
        for later in [None, Some(2 + CLIENTS as u64)] {
            waits[2].ticket = later;
            assert!(!still_holds(&verdict, |client| waits[client]));
        }
    }
}
