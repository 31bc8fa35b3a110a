//! The web page in headless Chromium, driven through chromedriver's WebDriver protocol.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;
use std::thread;
use std::time::Duration;

use cadmus_media::sample_clip;
use serde_json::{Value, json};

use crate::harness::{Cluster, Ports, Process, Request, wait_for};
use crate::recording::{encode, until};
use crate::viewers::{ffmpeg, fill, upload};

/// The key under which WebDriver gives an element's id.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";
pub(crate) const ENTER: &str = "\u{e007}";

pub(crate) struct Browser {
    session: String,
    ports: Ports,
    _driver: Process,
}

impl Browser {
    pub(crate) fn start() -> Self {
        let ports = Ports::claim(1);
        let mut driver = Command::new("chromedriver");
        driver.arg(format!("--port={}", ports.nth(1)));
        let mut browser = Self { session: String::new(), _driver: Process::spawn(driver), ports };
        wait_for("chromedriver", || Request::new(browser.ports.nth(1), "GET", "/status").try_send().ok());
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-dev-shm-usage",
            "--autoplay-policy=no-user-gesture-required",
            "--mute-audio",
            "--no-proxy-server",
            "--host-resolver-rules=MAP films.test 127.0.0.1",
        ];
        if rustix::process::geteuid().is_root() {
            args.push("--no-sandbox");
        }
        let wanted =
            json!({ "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "ALL" } });
        let opened = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    fn request(&self, method: &str, command: &str) -> Request {
        Request::new(self.ports.nth(1), method, &format!("/session{}{command}", self.session))
    }

    #[track_caller]
    fn post(&self, command: &str, parameters: Value) -> Value {
        let response = self.request("POST", command).body(parameters.to_string().as_bytes()).send();
        assert_eq!(response.status, 200, "{command} {parameters}: {}", response.text());
        response.json()["value"].take()
    }

    pub(crate) fn visit(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    /// The value of an expression, in which `$` finds an element. A promise is awaited.
    #[track_caller]
    pub(crate) fn eval(&self, expression: &str) -> Value {
        let script = format!("const $ = (selector) => document.querySelector(selector); return {expression}");
        self.post("/execute/sync", json!({ "script": script, "args": [] }))
    }

    #[track_caller]
    pub(crate) fn until(&self, condition: &str) {
        wait_for(condition, || {
            thread::sleep(Duration::from_millis(100));
            (self.eval(&format!("Boolean({condition})")) == true).then_some(())
        });
    }

    #[track_caller]
    pub(crate) fn act(&self, selector: &str, action: &str, parameters: Value) {
        self.until(&format!("$({selector:?})"));
        let element = self.eval(&format!("$({selector:?})"));
        self.post(&format!("/element/{}/{action}", element[ELEMENT].as_str().unwrap()), parameters);
    }

    #[track_caller]
    pub(crate) fn press(&self, selector: &str, keys: &str) {
        self.act(selector, "value", json!({ "text": keys }));
    }

    /// Clicks twice, `pause` apart, at the place where `selector` is now.
    #[track_caller]
    fn click_twice(&self, selector: &str, pause: Duration) {
        let place = self.eval(&format!("$({selector:?}).getBoundingClientRect().toJSON()"));
        let middle = |edge: &str, size: &str| {
            (place[edge].as_f64().unwrap() + place[size].as_f64().unwrap() / 2.0) as u32
        };
        let [down, up] = ["pointerDown", "pointerUp"].map(|step| json!({ "type": step, "button": 0 }));
        let point = json!({ "type": "pointerMove", "x": middle("x", "width"), "y": middle("y", "height"), "duration": 0 });
        let steps = json!([point, down, up, { "type": "pause", "duration": pause.as_millis() }, down, up]);
        self.post("/actions", json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": steps }] }));
    }

    /// Waits until frames have been shown from the start, seeks ahead and back, and waits for them each time.
    #[track_caller]
    fn play_and_seek(&self) {
        self.until("$('video')?.readyState >= 3");
        for time in [0, 11, 3] {
            let frames = self.eval(&format!(
                "($('video').currentTime = {time}, $('video').play(), $('video').webkitDecodedFrameCount)"
            ));
            self.until(&format!("!$('video').seeking && $('video').currentTime > {time}.5 && $('video').webkitDecodedFrameCount > {frames}"));
        }
        assert_eq!(
            self.eval("[$('video').error, $('video').webkitAudioDecodedByteCount > 0]"),
            json!([null, true])
        );
    }

    /// What has been written to the console as an error since the last call.
    fn errors(&self) -> Vec<Value> {
        let log = self.post("/se/log", json!({ "type": "browser" }));
        log.as_array().unwrap().iter().filter(|entry| entry["level"] == "SEVERE").cloned().collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if thread::panicking() {
            let page = json!({ "script": "return document.body.innerText", "args": [] });
            for (command, parameters) in [("/execute/sync", page), ("/se/log", json!({ "type": "browser" }))]
            {
                let response =
                    self.request("POST", command).body(parameters.to_string().as_bytes()).try_send();
                eprintln!("--- {command}\n{}", response.map(|response| response.text()).unwrap_or_default());
            }
        }
        let _ = self.request("DELETE", "").try_send();
    }
}

fn origin(cluster: &Cluster) -> String {
    format!("http://127.0.0.1:{}", cluster.port(1))
}

#[test]
#[ignore = "needs Chromium and ffmpeg"]
fn the_page_uploads_finds_plays_and_seeks_over_media_and_hls_with_no_console_error() {
    let cluster = Cluster::serve(&[]);
    let browser = Browser::start();
    let name = "<img src=x onerror=alert(1)> 100% +#?é \"語\".mp4";
    cluster.write(name, sample_clip());
    browser.visit(&origin(&cluster));
    browser.press("input[type=file]", cluster.path(name).to_str().unwrap());
    browser.press("dialog[open] input", &format!("guess{ENTER}"));
    browser.until("$('#token-fault').textContent");
    browser.act("dialog input", "clear", json!({}));
    browser.press("dialog input", &format!("{}{ENTER}", cluster.token()));
    browser
        .until("$('#uploads').textContent.includes('Stored') && $('.entries').textContent.includes('<img')");

    browser.press("#search input", &format!("+#?{ENTER}"));
    browser.until("$('h1').textContent.includes('+#?')");
    browser.press(".entries a", ENTER);
    browser.play_and_seek();
    assert_eq!(browser.eval("[$('h1').textContent, $('main img')]"), json!([name, null]));
    assert_eq!(browser.eval("new URL($('video').src).pathname.split('/')[1]"), "media");
    browser.until("$('#plot svg .read')");
    browser.press("#copy", ENTER);
    browser.until("$('.outcome').hasChildNodes()");

    browser.act("label:has([value=hls])", "click", json!({}));
    browser.until("$('video').src.startsWith('blob:')");
    browser.play_and_seek();

    // A transport stream goes to the browser's own HLS player.
    cluster.write("clip.mp4", sample_clip());
    upload(&cluster, "/clip.ts", &ffmpeg(&cluster, "-i clip.mp4 -c copy -f mpegts -"));
    browser.visit(&format!("{}/#/watch/clip.ts", origin(&cluster)));
    browser.until("$('video')?.src.endsWith('/hls/clip.ts/master.m3u8')");
    browser.play_and_seek();

    browser.post("/window/rect", json!({ "width": 380, "height": 800 }));
    for (view, part) in [("watch/clip.ts", "#plot svg"), ("", ".entries"), ("cluster", ".node .cycles svg")] {
        browser.visit(&format!("{}/#/{view}", origin(&cluster)));
        browser.until(&format!("$('{part}') && document.documentElement.scrollWidth <= innerWidth"));
    }
    assert_eq!(browser.errors(), [] as [Value; 0]);
}

#[test]
#[ignore = "needs Chromium and ffmpeg"]
fn where_reading_needs_the_token_the_page_asks_for_it_and_plays_and_deletes_through_signed_links() {
    let cluster = Cluster::serve(&[]);
    let browser = Browser::start();
    cluster.write("clip.mp4", sample_clip());
    ffmpeg(&cluster, "-i clip.mp4 -map 0:v -map 0:a -map 0:a -c copy two-sounds.mp4");
    upload(&cluster, "/film", &cluster.read("two-sounds.mp4"));
    browser.visit(&format!("http://films.test:{}/#/watch/film", cluster.port(1)));
    browser.until("$('#token-reason').textContent.includes('allowed_hosts')");
    browser.press("dialog[open] input", &format!("{}{ENTER}", cluster.token()));
    browser.play_and_seek();
    browser.act("label:has([value=hls])", "click", json!({}));
    browser.until("$('video').src.startsWith('blob:')");
    browser.play_and_seek();

    browser.press("#copy", ENTER);
    browser.until("/master.m3u8.expires=.*signature=/.test($('.outcome input')?.value)");
    browser.eval("void (window.confirm = () => true)");
    browser.press("#delete", ENTER);
    browser.until("$('.entries')");
    assert_eq!(cluster.get(1, "/media/film").status, 404);
    assert_eq!(browser.errors(), [] as [Value; 0]);
}

#[test]
#[ignore = "needs Chromium and ffmpeg"]
fn the_page_explains_a_refusal_and_waits_its_turn_in_the_queue() {
    let cluster = Cluster::serve(&["--link-rate", "12Mbit"]);
    let browser = Browser::start();
    let constant = "-b:v 2M -minrate 2M -maxrate 2M -bufsize 1M -nal-hrd cbr -g 10 -pix_fmt yuv420p";
    ffmpeg(
        &cluster,
        &format!("-f lavfi -i testsrc=s=64x48:r=10:d=100 {constant} -movflags +faststart film.mp4"),
    );
    upload(&cluster, "/film.mp4", &cluster.read("film.mp4"));
    let crowd = fill(&cluster, "/media/film.mp4");
    // It plays too fast to fit in what the crowd has left.
    let mut earlier = cluster.spawn(&["play", "/film.mp4", "--speed", "3", "--wait", "80s", "-o", "-"]);
    earlier.wait_for_text("number 1 in the queue");

    browser.visit(&format!("{}/#/watch/film.mp4", origin(&cluster)));
    browser.until(
        "/no room for another stream.*Not enough network.*number 2 in/.test($('.overlay')?.textContent)",
    );
    drop(earlier);
    browser.until("/number 1 in the queue/.test($('.overlay').textContent)");
    drop(crowd);
    browser.until("$('video').currentTime > 1 && !$('.overlay').hasChildNodes()");
    wait_for("an empty queue", || (cluster.get(1, "/api/status").json()["waiting"] == 0).then_some(()));
}

#[test]
#[ignore = "needs Chromium and ffmpeg"]
fn the_page_marks_a_recording_as_live_and_plays_it_as_it_grows_to_its_end() {
    let cluster = Cluster::serve(&[]);
    let browser = Browser::start();
    let sources = "-f lavfi -i testsrc2=s=160x120:r=25:d=24 -f lavfi -i sine=d=24";
    let format = "-preset ultrafast -g 25 -pix_fmt yuv420p -f mp4 -movflags frag_keyframe+empty_moov";
    let feed = ffmpeg(&cluster, &format!("{sources} {format} -"));
    // The last quarter is held back until the page has joined, however long that takes.
    let mut recorder = cluster.spawn(&["record", "/camera", "--peak-rate", "2Mbit"]);
    let mut input = recorder.stdin();
    let (first, last) = feed.split_at(feed.len() / 4 * 3);
    input.write_all(first).unwrap();
    until(&cluster, "/camera", |title| title["duration_s"].as_f64() > Some(14.0));

    browser.visit(&origin(&cluster));
    browser.until("$('.entries .badge')?.textContent == 'live'");
    browser.press(".entries a", ENTER);
    browser.until("$('video')?.readyState >= 3");
    let joined = browser.eval("$('video').duration").as_f64().unwrap();
    browser.until("$('video').played.length");
    assert!(joined < 23.0 && browser.eval("$('video').played.start(0)").as_f64() > Some(1.0), "{joined}");
    input.write_all(last).unwrap();
    drop(input);
    browser.eval("$('video').playbackRate = 4");
    browser.until("$('video').ended && $('video').currentTime > 23.9");
    browser.until("$('#plot svg .read') && !$('.facts').textContent.includes('live')");
    recorder.finish().ok();

    // A transport stream goes to the browser's own HLS player.
    let token = format!("Authorization: Bearer {}\r\n", cluster.token());
    let target = format!("{}/record/camera.ts?peak_rate=2Mbit", origin(&cluster));
    let output = ["-f", "mpegts", "-pix_fmt", "yuv420p", "-headers", &token, &target];
    let _encoder = encode(&cluster, "160x120", 300, &output);
    until(&cluster, "/camera.ts", |title| title["duration_s"].as_f64() > Some(6.5));
    browser.visit(&format!("{}/#/watch/camera.ts", origin(&cluster)));
    browser.until(
        "$('video')?.src.endsWith('/camera.ts/master.m3u8') && $('video').webkitDecodedFrameCount > 200",
    );
    assert_eq!(browser.eval("$('.facts .badge').textContent"), "live");
    assert_eq!(browser.errors(), [] as [Value; 0]);
}

#[test]
#[ignore = "needs Chromium and ffmpeg"]
fn long_the_page_reloads_by_delta_updates_and_stays_live_when_there_is_no_room_to_seek_back() {
    let cluster = Cluster::serve(&["--emulate-disk", "hdd"]);
    let browser = Browser::start();
    let constant = "-b:v 1M -minrate 1M -maxrate 1M -bufsize 500k -nal-hrd cbr -g 10 -pix_fmt yuv420p";
    let fragmented = "-movflags frag_keyframe+empty_moov";
    ffmpeg(&cluster, &format!("-f lavfi -i testsrc=s=64x48:r=10:d=150 {constant} {fragmented} feed.mp4"));
    let _recorder = cluster.spawn(&["record", "/camera", "--rate", "1050kbit", "-i", "feed.mp4"]);
    for seconds in [15.0, 30.0] {
        until(&cluster, "/camera", |title| title["duration_s"].as_f64() > Some(seconds));
    }
    browser.visit(&format!("{}/#/watch/camera", origin(&cluster)));
    browser.until("$('video')?.played.length");
    let listed = browser.eval("$('video').duration");

    let seeks_back =
        |viewer: &u32| cluster.get(1, &format!("/hls/camera/main-0.m4s?v={viewer}")).status == 200;
    assert!((0..100).take_while(seeks_back).count() < 100);
    browser.eval("$('video').currentTime = 1");
    browser.until("/Back to live/.test($('.overlay').textContent) && $('video').currentTime > 15");
    browser.until(&format!("$('video').currentTime > {listed} + 2 && !$('.overlay').hasChildNodes()"));
    let reloads = "performance.getEntriesByType('resource').filter(({ name }) => name.includes('main.m3u8'))";
    assert_eq!(
        browser.eval(&format!("{reloads}.filter(({{ name }}) => !name.includes('_HLS_skip')).length")),
        1
    );
}

#[test]
#[ignore = "needs Chromium"]
fn a_double_click_answers_only_the_question_that_it_was_aimed_at() {
    let cluster = Cluster::unmeasured(1, &[]);
    let browser = Browser::start();
    let names = ["a", "b", "c", "d"];
    for name in names {
        upload(&cluster, &format!("/{name}"), b"old");
        cluster.write(name, "new");
    }
    browser.visit(&origin(&cluster));
    browser.post("/window/rect", json!({ "width": 1000, "height": 1000 }));
    browser.press("input[type=file]", &names.map(|name| cluster.path(name).display().to_string()).join("\n"));
    browser.press("dialog[open] input", &format!("{}{ENTER}", cluster.token()));
    let questions = "document.querySelectorAll('#uploads p button').length";
    browser.until(&format!("{questions} == 4"));

    browser.click_twice("#uploads li:first-child p button", Duration::from_millis(50));
    browser.until("$('#uploads').textContent.includes('Stored')");
    assert_eq!(browser.eval(questions), 3);
    browser.click_twice("#uploads [aria-label='Dismiss d']", Duration::from_millis(50));
    assert_eq!(browser.eval(questions), 2);

    // A question that slides under the pointer just before a single click does not take it either.
    let slide_and_click = "(async () => {
        const [upper, lower] = document.querySelectorAll('#uploads p button');
        const { x, y } = lower.getBoundingClientRect();
        const at = { clientX: x + 9, clientY: y + 9, bubbles: true, detail: 1 };
        lower.dispatchEvent(new PointerEvent('pointermove', at));
        lower.closest('li').remove();
        await null;
        upper.dispatchEvent(new MouseEvent('click', at));
        return document.elementFromPoint(at.clientX, at.clientY) == upper;
    })()";
    assert_eq!(browser.eval(slide_and_click), true);
    assert_eq!(browser.eval(questions), 1);
    assert_eq!(
        names.map(|name| cluster.get(1, &format!("/media/{name}")).text()),
        ["new", "old", "old", "old"]
    );
    browser.press("#uploads p button", ENTER);
    wait_for("the answer by keyboard", || (cluster.get(1, "/media/b").text() == "new").then_some(()));
}

/// Serves an empty page from another origin, for as long as the tests run.
pub(crate) fn another_site() -> String {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let origin = format!("http://localhost:{}", listener.local_addr().unwrap().port());
    thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            thread::spawn(move || {
                let _ = socket.read(&mut [0; 8192]);
                socket
                    .write_all(b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: 3\r\n\r\n<p>")
            });
        }
    });
    origin
}

#[test]
#[ignore = "needs Chromium"]
fn uploaded_pages_run_no_script_and_another_site_gets_only_what_a_link_gives_it() {
    let cluster = Cluster::serve(&[]);
    let browser = Browser::start();
    let gateway = origin(&cluster);
    let script = "<script>localStorage.ran = document.title = 'ran'</script>";
    upload(&cluster, "/clip", sample_clip());
    upload(&cluster, "/a.html", format!("<!doctype html><html>{script}</html>").as_bytes());
    upload(&cluster, "/a.svg", format!("<svg xmlns='http://www.w3.org/2000/svg'>{script}</svg>").as_bytes());
    for target in ["/media/a.html", "/media/a.svg", "/"] {
        browser.visit(&format!("{gateway}{target}"));
        assert_ne!(browser.eval("document.title"), "ran", "{target}");
    }
    assert_eq!(browser.eval("localStorage.length"), 0);

    browser.visit(&another_site());
    let fetch = |target, options: Value| {
        browser
            .eval(&format!("fetch('{gateway}{target}', {options}).then(() => 'answered', () => 'blocked')"))
    };
    assert_eq!([fetch("/api/list/", json!({})), fetch("/media/clip", json!({}))], ["blocked"; 2]);
    assert_eq!(fetch("/media/clip", json!({ "method": "DELETE" })), "blocked");
    let embed = |target: &str| {
        let outcome = "onloadedmetadata: () => done('loaded'), onerror: () => done('blocked')";
        let video = format!(
            "Object.assign(document.createElement('video'), {{ {outcome}, src: '{gateway}{target}' }})"
        );
        browser.eval(&format!("new Promise((done) => document.body.append({video}))"))
    };
    let link = cluster.request(1, "GET", "/api/link/clip?expires=1h").token(&cluster.token()).send().json();
    assert_eq!([embed("/media/clip"), embed(link["media"].as_str().unwrap())], ["blocked", "loaded"]);

    // A link that the user follows from there plays in the browser's own page.
    browser.eval(&format!("void (location = '{gateway}/media/clip')"));
    browser.until("location.pathname == '/media/clip' && $('video')?.readyState >= 3");
}
