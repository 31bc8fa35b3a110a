//! What viewers get.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use cadmus_protocol::BitRate;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::common::harness::Lan;
use crate::common::node::{Shaped, figure, status, wait_until_idle};
use crate::common::quota::HalfCore;
use crate::common::seconds;
use crate::common::table::{Sample, Table, percent};
use crate::common::title::Title;
use crate::common::viewers::{Crowd, Site, Tally};
use crate::contest::{Contest, RATE, ROUNDS, Server};
use crate::nginx::{Delivery, Nginx};

const RAMP: Duration = seconds(10);
const HOLD: Duration = seconds(8);

/// Offers `count` viewers, and returns how they fared.
fn offer(site: &Site, titles: &[Title], count: usize) -> Tally {
    let crowd = Crowd::arrive(site, titles, count, RAMP);
    sleep(RAMP + HOLD);
    crowd.leave()
}

/// The most viewers with which `is_smooth` holds, to within 7%.
fn most_that(mut is_smooth: impl FnMut(usize) -> bool) -> usize {
    // Half a core can serve the one, and not the other.
    const RANGE: (usize, usize) = (375, 3000);
    let (mut few, mut too_many) = RANGE;
    for _ in 0..5 {
        let count = (few * too_many).isqrt();
        if is_smooth(count) { few = count } else { too_many = count }
    }
    assert!(few > RANGE.0 && too_many < RANGE.1, "the limit of viewers may lie outside {RANGE:?}");
    few
}

/// Runs `work` on some of the cores. Threads and processes that it starts stay there.
fn on_cores<T>(cores: &[usize], work: impl FnOnce() -> T) -> T {
    let before = sched_getaffinity(None).unwrap();
    let mut set = CpuSet::new();
    cores.iter().for_each(|core| set.set(*core));
    sched_setaffinity(None, &set).unwrap();
    let outcome = work();
    sched_setaffinity(None, &before).unwrap();
    outcome
}

/// The server has half of one core, and the viewers have the others. With a whole one, they would fail before it does.
pub(crate) fn most_viewers(contest: &mut Contest, table: &mut Table) {
    let allowed = sched_getaffinity(None).unwrap();
    let cores = Vec::from_iter((0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)));
    let hot = contest.hot.clone();
    let [cadmus, nginx] = Server::HTTPS;
    let config = contest.config.clone();
    contest.config.insert_str(0, HalfCore::CONFIG);
    let mut trial = |server, count| {
        on_cores(&cores[..1], || {
            contest.turn(server, |turn| {
                let _limit = HalfCore::limit(turn.process);
                on_cores(&cores[1..], || offer(&turn.site, &hot, count))
            })
        })
    };

    let mut tallies = Vec::new();
    let mut most = Vec::new();
    for _ in 0..ROUNDS {
        // nginx refuses nobody, so its limit is searched for.
        let limit = most_that(|count| trial(nginx, count).stalled == 0);
        tallies.push(trial(cadmus, limit * 3 / 2));
        most.push(limit as f64);
    }
    contest.config = config;
    let smooth = Sample::from_iter(tallies.iter().map(|tally| tally.smooth() as f64));
    let most = Sample::from_iter(most);
    let ratio = smooth.median() / most.median();
    let stalled = tallies.iter().map(|tally| tally.stalled).sum::<usize>();
    table.note("Most HTTPS viewers of a hot title on half a core with no stall: nginx", format!("{most:.0}"));
    table.judge(
        "The same for Cadmus, offered half as many again",
        format!("{smooth:.0}, {ratio:.2} ×; {stalled} stalled"),
        "at least 1 ×, none",
        ratio >= 1.0 && stalled == 0,
    );
}

/// Newcomers to the library, beside viewers of the hot title who take half of what Cadmus would admit.
pub(crate) fn first_second(contest: &mut Contest, table: &mut Table) {
    const SAMPLE: usize = 200;
    const SPACING: Duration = Duration::from_millis(25);
    let hot = contest.hot.clone();
    // A newcomer leaves after two seconds of its title.
    let openings = Vec::from_iter(contest.library.iter().map(|title| title.first(seconds(2))));
    let half = contest.turn(Server::HTTPS[0], |turn| {
        let crowd = Crowd::arrive(&turn.site, &hot, SAMPLE, seconds(2));
        sleep(seconds(5));
        let reserved = 1.0 - figure(&status(turn.cluster)["headroom"]);
        crowd.leave();
        (SAMPLE as f64 * 0.5 / reserved) as usize
    });
    // The first to come make a server take more memory, which a virtual machine may have to get from its host.
    let (early, later) = openings.split_at(openings.len() - SAMPLE);
    let times = contest.rounds(Server::HTTPS, |turn| {
        let background = Crowd::arrive(&turn.site, &hot, half, seconds(6));
        sleep(seconds(8));
        let waves = [early, later].map(|titles| {
            let ramp = SPACING * titles.len() as u32;
            let newcomers = Crowd::arrive(&turn.site, titles, titles.len(), ramp);
            sleep(ramp);
            newcomers
        });
        sleep(seconds(2));
        let tallies = waves.map(Crowd::leave);
        background.leave();
        assert!(tallies.iter().all(|tally| tally.refused == 0), "newcomers were refused at half load");
        tallies.map(|tally| tally.first_second())
    });
    for (wave, who) in [format!("first {}", early.len()), format!("next {SAMPLE}")].iter().enumerate() {
        let [cadmus, nginx] = [("Cadmus", &times[0]), ("nginx", &times[1])].map(|(name, times)| {
            let [median, tail] =
                [50, 99].map(|at| Sample::from_iter(times.iter().map(|time| time[wave].percentile(at))));
            let measure = format!("First second of the {who} beside {half} HTTPS viewers of {RATE}: {name}");
            table.note(measure, format!("{median:.1} ms median, {tail:.1} ms at 99%"));
            tail.median()
        });
        let ratio = cadmus / nginx;
        table.judge("Cadmus over nginx, at 99%", format!("{ratio:.2} ×"), "at most 2 ×", ratio <= 2.0);
    }
}

pub(crate) fn shaped_link(table: &mut Table) {
    const RATE: BitRate = BitRate::mbit(2);
    /// The payload of a full TCP segment, over its Ethernet frame.
    const GOODPUT: f64 = 1448.0 / 1514.0;
    let node = Shaped::start();
    let titles = Title::stock(&node.cluster, "films", 4, RATE, seconds(40));
    let address = SocketAddr::from((Lan::address(1), node.gateway.port() + 1));
    let _nginx = {
        let _visit = node.lan.enter(1);
        Nginx::start(&node.cluster, address, Delivery::Sendfile, false)
    };
    let sites = [Site::gateway(node.gateway), Site { address, prefix: "", tls: None }];
    let offered = 2 * Shaped::RATE.0 / RATE.0;
    let room = (Shaped::RATE.0 as f64 * GOODPUT / RATE.0 as f64).floor();
    let round = |_| {
        wait_until_idle(&node.cluster);
        sites.each_ref().map(|site| offer(site, &titles, offered as usize))
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(round));
    let [cadmus, nginx] =
        [0, 1].map(|site| Sample::from_iter(rounds.iter().map(|round| round[site].smooth() as f64)));
    let stalled: usize = rounds.iter().map(|round| round[0].stalled).sum();
    let measure =
        format!("Of {offered} viewers of {RATE} on a link that carries {room}, those with no stall: nginx");
    table.note(measure, format!("{nginx:.0}"));
    let share = cadmus.median() / room;
    table.judge(
        "The same for Cadmus",
        format!("{cadmus:.0}, {}; {stalled} stalled", percent(share)),
        "85%",
        share >= 0.85,
    );
}
