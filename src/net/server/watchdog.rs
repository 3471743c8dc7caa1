//! Decides when a client's connection has to end: for silence, for a response that it does not
//! read, or because the gateway drains.

use std::time::Duration;

use tokio::time::Instant;

use super::stall::Stalls;

/// How often a connection is checked within each timeout.
const CHECKS_PER_TIMEOUT: u32 = 4;
/// While draining, how long a new connection has to send its first request.
const DRAIN_GRACE: Duration = Duration::from_secs(1);

pub struct Watchdog {
    header_timeout: Duration,
    slow_reader_timeout: Duration,
    phase: Phase,
    events_seen: usize,
    silent_since: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Open,
    /// Waiting for a first request until then.
    Draining(Instant),
    /// What is under way is being finished.
    Closing,
}

#[derive(Clone, Copy)]
pub struct Observed {
    /// Counts the beginnings and ends of requests.
    pub events: usize,
    pub is_draining: bool,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    Wait,
    /// Take no more requests, and close after those under way.
    Finish,
    Close,
}

impl Watchdog {
    pub fn new(header_timeout: Duration, slow_reader_timeout: Duration, now: Instant) -> Self {
        Self {
            header_timeout,
            slow_reader_timeout,
            phase: Phase::Open,
            events_seen: 0,
            silent_since: now,
        }
    }

    pub fn next_tick(&self, now: Instant) -> Instant {
        match self.phase {
            Phase::Draining(deadline) => deadline,
            Phase::Open | Phase::Closing => {
                now + self.header_timeout.min(self.slow_reader_timeout) / CHECKS_PER_TIMEOUT
            }
        }
    }

    /// Whether a tick cannot wait for its time.
    pub fn is_due(&self, observed: Observed) -> bool {
        match self.phase {
            Phase::Open => observed.is_draining,
            Phase::Draining(_) => observed.events > 0,
            Phase::Closing => false,
        }
    }

    pub fn tick(&mut self, observed: Observed, stalls: Stalls, now: Instant) -> Action {
        if observed.events != self.events_seen {
            self.events_seen = observed.events;
            self.silent_since = now;
        }
        let is_silent = now - self.silent_since >= self.header_timeout;
        let has_spoken = observed.events > 0;
        let has_stalled = stalls.longest >= self.slow_reader_timeout;
        match self.phase {
            // A stream cannot be cut alone, so the others get some time to finish.
            _ if stalls.shortest >= self.slow_reader_timeout => Action::Close,
            _ if stalls.longest >= self.slow_reader_timeout * 2 => Action::Close,
            Phase::Closing => Action::Wait,
            _ if has_spoken && (is_silent || has_stalled || observed.is_draining) => {
                self.phase = Phase::Closing;
                Action::Finish
            }
            Phase::Open if observed.is_draining => {
                self.phase = Phase::Draining(now + DRAIN_GRACE);
                Action::Wait
            }
            Phase::Open if is_silent => Action::Close,
            Phase::Draining(deadline) if now >= deadline => Action::Close,
            Phase::Open | Phase::Draining(_) => Action::Wait,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Action::{Close, Finish, Wait};
    use super::*;

    /// Each step is the second, the count of events, whether the gateway drains, and what follows.
    fn assert_steps(steps: &[(u64, usize, bool, Action)]) {
        let start = Instant::now();
        let mut watchdog = Watchdog::new(Duration::from_secs(60), Duration::from_secs(10), start);
        for (second, events, is_draining, action) in steps {
            let observed = Observed { events: *events, is_draining: *is_draining };
            let now = start + Duration::from_secs(*second);
            assert_eq!(
                watchdog.tick(observed, Stalls::default(), now),
                *action,
                "at second {second}"
            );
        }
    }

    #[test]
    fn a_client_that_never_sends_a_request_is_closed() {
        assert_steps(&[(59, 0, false, Wait), (60, 0, false, Close)]);
    }

    #[test]
    fn one_that_falls_silent_may_finish_its_request() {
        assert_steps(&[
            (15, 1, false, Wait),
            (74, 1, false, Wait),
            (75, 1, false, Finish),
            (900, 1, false, Wait),
        ]);
    }

    #[test]
    fn a_stalled_response_closes_the_connection_after_the_others_have_had_time() {
        for (longest, shortest, action) in
            [(9, 9, Wait), (10, 10, Close), (10, 0, Finish), (20, 0, Close)]
        {
            let now = Instant::now();
            let mut watchdog = Watchdog::new(Duration::from_secs(60), Duration::from_secs(10), now);
            let stalls = Stalls {
                longest: Duration::from_secs(longest),
                shortest: Duration::from_secs(shortest),
            };
            assert_eq!(
                watchdog.tick(Observed { events: 4, is_draining: false }, stalls, now),
                action
            );
        }
    }

    #[test]
    fn a_drain_gives_a_new_connection_a_second_for_its_request() {
        assert_steps(&[(5, 2, true, Finish)]);
        assert_steps(&[(5, 0, true, Wait), (5, 1, true, Finish)]);
        assert_steps(&[(5, 0, true, Wait), (6, 0, true, Close)]);
    }
}
