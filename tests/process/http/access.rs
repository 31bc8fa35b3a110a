//! Who may read and write through a gateway.

use super::*;

#[test]
fn another_site_can_neither_read_nor_write_and_an_uploaded_page_is_inert() {
    let mut cluster = Cluster::init(1, &[]);
    let settings =
        "[gateway]\ncors_origins = [\"https://friend.example\"]\nallowed_hosts = [\"films.example\"]";
    cluster.edit(&Cluster::config_of(1), |config| config.replace("[gateway]", settings));
    cluster.start_all();
    upload(&cluster, "/page.html", b"<!doctype html><html><script>alert(1)</script></html>");

    let page = cluster.get(1, "/media/page.html");
    assert!(page.header("Content-Security-Policy").unwrap().starts_with("sandbox;"));
    assert_eq!(page.header("X-Content-Type-Options"), Some("nosniff"));
    assert_eq!(page.header("Cross-Origin-Resource-Policy"), Some("same-origin"));
    for target in ["/media/page.html", "/api/list/", "/metrics"] {
        let get = |name, value| cluster.request(1, "GET", target).header(name, value).send();
        assert_eq!([get("Host", "rebound.example").status, get("Host", "films.example").status], [403, 200]);
        assert_eq!(get("Sec-Fetch-Site", "cross-site").status, 403);
        let allowed = |response: Response| {
            (response.status, response.header("Access-Control-Allow-Origin").map(str::to_owned))
        };
        assert_eq!(allowed(get("Origin", "https://other.example")), (403, None));
        assert_eq!(
            allowed(get("Origin", "https://friend.example")),
            (200, Some("https://friend.example".to_owned()))
        );
    }
    let preflight = |origin| cluster.request(1, "OPTIONS", "/media/x").header("Origin", origin).send();
    assert!(
        preflight("https://friend.example").header("Access-Control-Allow-Methods").unwrap().contains("PUT")
    );
    assert_eq!(preflight("https://other.example").header("Access-Control-Allow-Origin"), None);
}

#[test]
fn a_listener_that_is_not_loopback_is_read_only_with_the_token_or_a_link_unless_it_is_public() {
    let mut cluster = Cluster::init(1, &[]);
    let listen = format!("[gateway]\nlisten = \"0.0.0.0:{}\"", cluster.port(1));
    cluster.edit(&Cluster::config_of(1), |config| config.replace("[gateway]", &listen));
    cluster.start_all();
    upload(&cluster, "/film", &film(1));
    let token = cluster.token();
    let calls = ["status", "search?q=f", "list/", "stat/film", "plot/film", "link/film"];
    let files = ["/media/film", "/hls/film/master.m3u8", "/hls/film/main-0.m4s", "/metrics"];
    let targets = [&calls.map(|call| format!("/api/{call}"))[..], &files.map(str::to_owned)].concat();
    for target in &targets {
        let get = cluster.request(1, "GET", target);
        let answers =
            [get.clone(), get.clone().token("guess"), get.token(&token)].map(|get| get.send().status);
        assert_eq!(answers, [401, 401, 200], "{target}");
    }
    assert_eq!([cluster.get(1, "/media/missing").status, cluster.get(1, "/").status], [401, 200]);
    let link = cluster.request(1, "GET", "/api/link/film").token(&token).send().json();
    let link = link["media"].as_str().unwrap();
    assert_same(&cluster.get(1, link).body, &film(1), "the film");
    assert_eq!(cluster.request(1, "DELETE", link).send().status, 401);
    assert_eq!(cluster.get(1, &link.replace("/media/", "/api/stat/")).status, 401);

    cluster.edit(&Cluster::config_of(1), |config| config.replace("[gateway]", "[gateway]\npublic = true"));
    cluster.restart_all();
    targets.iter().for_each(|target| assert_eq!(cluster.get(1, target).status, 200, "{target}"));
    assert_eq!(cluster.request(1, "DELETE", "/media/film").send().status, 401);
}

#[test]
fn a_signed_link_opens_one_whole_presentation_until_it_expires_and_is_not_logged() {
    let mut cluster = Cluster::serve(&[]);
    upload(&cluster, "/film", &film(3));
    upload(&cluster, "/other", b"private");
    // Under a foreign host name, nothing is readable without a link.
    let get = |target: &str| cluster.request(1, "GET", target).header("Host", "proxy.example").send();
    assert_eq!(cluster.get(1, "/api/link/film?expires=1h").status, 401);
    let link = cluster.request(1, "GET", "/api/link/film?expires=1h").token(&cluster.token()).send().json();
    let media = link["media"].as_str().unwrap();
    let master = link["hls"].as_str().unwrap();

    assert_same(&get(media).body, &film(3), "the film");
    assert_eq!([get("/media/film").status, get(&media.replace("/film", "/other")).status], [403, 403]);
    let playlist = get(&format!("/hls/film/{}", viewers::uris(&get(master).text())[0])).text();
    let uris = viewers::uris(&playlist);
    assert!(
        uris.len() > 1 && uris.iter().all(|uri| get(&format!("/hls/film/{uri}")).status == 200),
        "{playlist}"
    );
    let expired = get(&signed_link(&cluster.token(), &"/film".parse().unwrap(), UnixTime(1)).media);
    assert_eq!((expired.status, expired.text().as_str()), (403, "the link has expired\n"));

    let secrets = [cluster.token(), media.rsplit('=').next().unwrap().to_owned()];
    cluster.node(1).wait_for_text("the link has expired");
    let log = cluster.node(1).log();
    assert!(log.contains("GET /media/film") && !secrets.iter().any(|secret| log.contains(secret)), "{log}");
}
