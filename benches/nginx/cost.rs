//! What a gigabyte costs.

use std::thread::sleep;
use std::time::Duration;

use cadmus_protocol::BitRate;

use crate::bare;
use crate::common::meter::{CpuMeter, CpuUse, timed};
use crate::common::node::{self, Load, figure, status};
use crate::common::seconds;
use crate::common::table::{Sample, Table, percent};
use crate::common::title::Title;
use crate::common::viewers::Crowd;
use crate::contest::{Contest, ROUNDS, Server, Turn};
use crate::nginx::Delivery;

const VIEWERS: usize = 300;
/// Enough to keep a server from sleeping between blocks.
const MANY_VIEWERS: usize = 1000;
const RAMP: Duration = seconds(2);
/// By then the viewers have filled their buffers, and a server has taken all the memory that it will.
const SETTLING: Duration = seconds(6);
/// A whole number of cycles and of the viewers' refills.
const WINDOW: Duration = seconds(5);

/// Processor seconds for each GB while `bytes` grows.
fn per_gigabyte(process: u32, bytes: impl Fn() -> f64) -> CpuUse {
    let before = bytes();
    let meter = CpuMeter::start(process);
    sleep(WINDOW);
    let used = meter.read();
    let gigabytes = (bytes() - before) / 1e9;
    CpuUse { server: used.server / gigabytes, machine: used.machine / gigabytes }
}

fn serve(turn: &Turn<'_>, titles: &[Title], viewers: usize) -> CpuUse {
    let ramp = RAMP * viewers as u32 / VIEWERS as u32;
    let crowd = Crowd::arrive(&turn.site, titles, viewers, ramp);
    sleep(ramp + SETTLING);
    let cost = per_gigabyte(turn.process, || crowd.received() as f64);
    let tally = crowd.leave();
    if tally.smooth() < viewers {
        eprintln!("in this turn {} viewers were refused and {} stalled", tally.refused, tally.stalled);
    }
    cost
}

/// Notes what a server used, and returns the median of its own share.
fn note(table: &mut Table, measure: String, costs: &[CpuUse]) -> f64 {
    let server = Sample::from_iter(costs.iter().map(|cost| cost.server));
    let machine = Sample::from_iter(costs.iter().map(|cost| cost.machine));
    table.note(measure, format!("{server} s/GB; whole machine {machine}"));
    server.median()
}

fn judge(table: &mut Table, measure: String, ratio: f64, most: f64) {
    table.judge(measure, format!("{ratio:.2} ×"), format!("at most {most} ×"), ratio <= most);
}

enum Workload {
    Library,
    Hot,
    Crowded,
}

/// Notes what each of the named servers uses for the same titles, and returns the medians.
fn compare<const N: usize>(
    contest: &mut Contest,
    table: &mut Table,
    workload: Workload,
    servers: [(&str, Server); N],
) -> [f64; N] {
    let (workload, titles, viewers) = match workload {
        Workload::Library => ("Library", contest.library.clone(), VIEWERS),
        Workload::Hot => ("Hot title", contest.hot.clone(), VIEWERS),
        Workload::Crowded => ("Crowded title", contest.hot.clone(), MANY_VIEWERS),
    };
    let costs = contest.rounds(servers.map(|(_, server)| server), |turn| serve(turn, &titles, viewers));
    std::array::from_fn(|at| note(table, format!("{workload}: {}", servers[at].0), &costs[at]))
}

fn contestants(tls: bool) -> [(&'static str, Server); 4] {
    let nginx = |delivery| Server::Nginx { delivery, tls };
    [
        ("Cadmus", Server::Cadmus { tls }),
        ("nginx with sendfile", nginx(Delivery::Sendfile)),
        ("nginx without sendfile", nginx(Delivery::Copy)),
        ("nginx with direct I/O", nginx(Delivery::Direct)),
    ]
}

pub(crate) fn https(contest: &mut Contest, table: &mut Table) {
    let [cadmus, sendfile, _, direct] = contestants(true);
    let library = compare(contest, table, Workload::Library, [cadmus, sendfile, direct]);
    judge(
        table,
        "Library: Cadmus over the cheaper nginx".to_owned(),
        library[0] / library[1].min(library[2]),
        0.8,
    );
    let hot = compare(contest, table, Workload::Hot, [cadmus, sendfile]);
    judge(table, "Hot title: Cadmus over nginx".to_owned(), hot[0] / hot[1], 0.8);
    let crowded = compare(contest, table, Workload::Crowded, [cadmus, sendfile]);
    judge(table, "Crowded title: Cadmus over nginx".to_owned(), crowded[0] / crowded[1], 0.8);
}

pub(crate) fn http(contest: &mut Contest, table: &mut Table) {
    let [cadmus, sendfile, copy, direct] = contestants(false);
    let library = compare(contest, table, Workload::Library, [cadmus, sendfile, direct]);
    judge(table, "Library: Cadmus over nginx with direct I/O".to_owned(), library[0] / library[2], 1.2);
    table.note("Library: Cadmus over nginx with sendfile", format!("{:.2} ×", library[0] / library[1]));
    let hot = compare(contest, table, Workload::Hot, [cadmus, sendfile, copy]);
    judge(table, "Hot title: Cadmus over nginx without sendfile".to_owned(), hot[0] / hot[2], 1.2);
    table.note("Hot title: Cadmus over nginx with sendfile", format!("{:.2} ×", hot[0] / hot[1]));
}

pub(crate) fn quic(contest: &mut Contest, table: &mut Table) {
    let files = Vec::from_iter(contest.library.iter().map(|title| contest.cluster.path(&title.path[1..])));
    let mut cadmus = Vec::new();
    let mut quinn = Vec::new();
    let mut uncached = Vec::new();
    let mut reads = Vec::new();
    for _ in 0..ROUNDS {
        cadmus.push(contest.turn(Server::Cadmus { tls: false }, |turn| {
            let load =
                Load::start(turn.cluster, &["/library"], VIEWERS, RAMP, SETTLING + WINDOW + seconds(1));
            sleep(RAMP + SETTLING);
            let cost =
                per_gigabyte(turn.process, || figure(&status(turn.cluster)["nodes"][0]["counters"]["sent"]));
            load.finish();
            cost
        }));
        quinn.push(bare::quinn(1).cpu_per_gigabyte);
        uncached.push(bare::quinn(bare::UNCACHED).cpu_per_gigabyte);
        reads.push(bare::direct_reads(&files[..100]).cpu_per_gigabyte);
    }
    let cadmus = note(table, "Library: storage node".to_owned(), &cadmus);
    let [quinn, uncached, reads] = [quinn, uncached, reads].map(Sample::from_iter);
    table.note("Bare quinn sender, and bare direct reads", format!("{quinn} and {reads} s/GB"));
    judge(table, "Storage node over their sum".to_owned(), cadmus / (quinn.median() + reads.median()), 1.25);
    let ratio = cadmus / (uncached.median() + reads.median());
    table.note("The same with bare quinn sending from memory", format!("{uncached} s/GB: {ratio:.2} ×"));
}

pub(crate) fn put(table: &mut Table) {
    let cluster = node::start(1, &[], |config| config);
    let file = Title::many("large", 1, BitRate::mbit(8), seconds(4000)).remove(0);
    file.write(&cluster.path("large"));
    let round = |_| {
        let put = file.size as f64 / timed(|| cluster.run(&["put", "large", "--copies", "1"]).ok());
        cluster.run(&["rm", "/large"]).ok();
        [put, bare::direct_write(&cluster.path("direct"), file.size).speed, bare::quinn(1).speed]
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(round));
    let [put, write, quinn] =
        [0, 1, 2].map(|kind| Sample::from_iter(rounds.iter().map(|round| round[kind] / 1e6)));
    table.note("Direct synced write, and bare quinn", format!("{write:.0} and {quinn:.0} MB/s"));
    let share = put.median() / write.median().min(quinn.median());
    table.judge(
        "`put` of 4 GB, one copy",
        format!("{put:.0} MB/s, {} of the slower", percent(share)),
        "70%",
        share >= 0.7,
    );
}
