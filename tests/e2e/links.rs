//! `rewrite_links`, with a scripted app. `recipes.rs` has real ones.

use std::io::{Read, Write};

use crate::support::*;

const LINK: &str = "<a href=\"/wiki/x\">";
const REWRITTEN: &str = "<a href=\"/wiki/wiki/x\">";
const HTML: &str = "Content-Type: text/html";

fn prefixed(upstream: &str, settings: &str) -> Gateway {
    let rule = "[[app.rule]]\npath = '/wiki/'\npublic = true";
    local_gateway(upstream, &format!("url = '$URL/wiki/'\nupstream_path = '/'\n{settings}\n{rule}"))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

#[test]
fn only_whole_pages_are_rewritten_and_only_when_asked() {
    let app = Mock::start();
    let fetch = |gateway: &Gateway, status: &'static str, headers: &'static [&str]| {
        app.answer(move |_| reply(status, headers, LINK));
        Browser::default().get(&gateway.at("/wiki/")).text()
    };
    let gateway = prefixed(&app.url(), "rewrite_links = true");
    assert_eq!(fetch(&gateway, "200 OK", &[HTML]), REWRITTEN);
    assert_eq!(
        fetch(&gateway, "404 Not Found", &["Content-Type: TEXT/HTML; charset=shift_jis"]),
        REWRITTEN
    );
    assert_eq!(app.last().header("X-Forwarded-Prefix"), None);
    assert_eq!(fetch(&gateway, "206 Partial Content", &[HTML]), LINK);
    for headers in [
        &["Content-Type: text/plain"][..],
        &["Content-Type: text/html; charset=ISO-2022-JP"],
        &[HTML, "Content-Disposition: attachment; filename=a.html"],
        &[HTML, "Cache-Control: private", "Cache-Control: no-transform"],
        &[HTML, "Content-Encoding: br"],
    ] {
        assert_eq!(fetch(&gateway, "200 OK", headers), LINK, "{headers:?}");
    }
    for settings in ["", "rewrite_links = 'webdav'"] {
        assert_eq!(fetch(&prefixed(&app.url(), settings), "200 OK", &[HTML]), LINK);
    }
}

#[test]
fn validators_and_redirects_fit_the_rewritten_page() {
    let app = Mock::start();
    app.answer(|request| match request.header("If-None-Match") {
        Some("\"1\"") => "HTTP/1.1 304 Not Modified\r\nETag: \"1\"\r\n\r\n".to_owned(),
        _ => reply(
            "200 OK",
            &[HTML, "ETag: \"1\"", "Accept-Ranges: bytes", "Location: /wiki/x"],
            LINK,
        ),
    });
    let gateway = prefixed(&app.url(), "rewrite_links = true");
    let url = gateway.at("/wiki/");
    let page = Browser::default().get(&url);
    assert_eq!((page.location(), page.header("Accept-Ranges")), ("/wiki/wiki/x", Some("none")));
    let tag = page.header("ETag").unwrap();
    assert!(tag.starts_with("W/"));
    let again = Browser::default().send("GET", &url, &[&format!("If-None-Match: {tag}")], "");
    assert_eq!((again.status(), again.header("ETag")), (304, Some(tag)));
    Browser::default().send("PUT", &url, &[&format!("If-Match: W/\"own\", {tag}")], "x");
    assert_eq!(app.last().header("If-Match"), Some("W/\"own\", \"1\""));

    let mut wire = Wire::connect(gateway.port());
    wire.send("HEAD /wiki/ HTTP/1.1\r\n\r\n");
    let head = wire.head().unwrap();
    assert_eq!((head.header("Content-Length"), head.header("ETag")), (None, Some(tag)));
}

#[test]
fn gzip_is_unpacked_in_bounded_memory_and_a_cut_one_is_not_passed_off_as_whole() {
    let megabyte = gzip(&[b' '; 1 << 20]);
    let packed = [megabyte.repeat(48), gzip(LINK.as_bytes())].concat();
    let app = Mock::raw(move |mut wire| {
        let request = wire.head().unwrap();
        assert_eq!(request.header("Accept-Encoding"), Some("gzip"));
        let body = match request.target() {
            "/small" => gzip(LINK.as_bytes()),
            "/cut" => packed[..100].to_vec(),
            _ => packed.clone(),
        };
        wire.send(format!("HTTP/1.0 200 OK\r\n{HTML}\r\nContent-Encoding: gzip\r\n\r\n"));
        wire.send(body);
    });
    let gateway = prefixed(&app.url(), "rewrite_links = true");
    let fetch = |path| {
        let mut wire = Wire::connect(gateway.port());
        wire.send(format!("GET /wiki/{path} HTTP/1.1\r\nAccept-Encoding: br, gzip;q=0.5\r\n\r\n"));
        let mut page = String::new();
        flate2::read::GzDecoder::new(&wire.message()?.body[..]).read_to_string(&mut page).ok()?;
        Some(page)
    };
    assert_eq!(fetch("small").unwrap(), REWRITTEN);
    let before = gateway.process.peak_memory();
    let page = fetch("large").unwrap();
    assert_eq!((page.len() >> 20, page.trim_start()), (48, REWRITTEN));
    assert!(gateway.process.peak_memory() - before < 24 << 20);
    assert_eq!(fetch("cut"), None);
}

#[test]
fn our_origin_is_mapped_inward_and_no_other_is_made_to_look_like_it() {
    let app = Mock::start();
    let gateway = prefixed(&app.url(), "rewrite_links = true\nupstream_host = 'internal'");
    for (name, sent, seen) in [
        ("Origin", "PUBLIC", "INNER"),
        ("Origin", "PUBLIC.evil.test", "PUBLIC.evil.test"),
        ("Origin", "null", "null"),
        ("Origin", "INNER", "null"),
        ("Referer", "PUBLIC/wiki/a?b", "INNER/a?b"),
        ("Referer", "PUBLIC/wikipedia/", "PUBLIC/wikipedia/"),
        ("Referer", "PUBLIC@evil.test/wiki/", "PUBLIC@evil.test/wiki/"),
        ("Referer", "http://evil.test/wiki/", "http://evil.test/wiki/"),
        ("Destination", "PUBLIC/wiki/b", "INNER/b"),
        ("Destination", "http://evil.test/wiki/b", "http://evil.test/b"),
        (
            "If",
            "<PUBLIC/wiki/a> (<urn:uuid:1>) </wiki/b> ([\"2\"])",
            "<INNER/a> (<urn:uuid:1>) </b> ([\"2\"])",
        ),
    ] {
        let fill =
            |text: &str| text.replace("PUBLIC", &gateway.setup.url).replace("INNER", &app.url());
        Browser::default().send(
            "MOVE",
            &gateway.at("/wiki/a"),
            &[&format!("{name}: {}", fill(sent))],
            "",
        );
        assert_eq!(app.last().header(name).unwrap(), fill(seen));
    }
}

#[test]
fn a_link_that_misses_the_prefix_names_the_setting_and_with_it_is_redirected() {
    let app = Mock::start();
    let gateway = prefixed(&app.url(), "");
    let check = |page: &'static str| {
        app.answer(move |request| match request.target() {
            "/" => reply("302 Found", &["Location: /start"], ""),
            _ => reply("200 OK", &[HTML], page),
        });
        run(gateway.setup.command().args(["check", "--online"]), "").success()
    };
    assert_contains(&check("<a href='/x'>"), "set rewrite_links = true");
    assert_contains(&check("<a href='/wiki/x'><a href='x'>"), "ok       app");

    let from = |page: &str, path| {
        Browser::default().send("POST", &gateway.at(path), &[&format!("Referer: {page}")], "x")
    };
    let page = gateway.at("/wiki/a?b");
    gateway.assert_refused(&from(&page, "/api?c"), "not-found", "set its rewrite_links = true");
    gateway.reload(|text| swap(text, "upstream_path", "rewrite_links = true\nupstream_path"));
    let answer = from(&page, "/api?c");
    assert_eq!((answer.status(), answer.location()), (307, gateway.at("/wiki/api?c").as_str()));
    assert_eq!(from("http://evil.test/wiki/", "/api").status(), 404);
    assert_eq!(from(&page, "/a/../../api").status(), 404);
}

#[test]
fn a_tag_with_too_many_attributes_is_left_as_it_is() {
    let app = Mock::start();
    let gateway = prefixed(&app.url(), "rewrite_links = true");
    for (others, link) in [(99, "/wiki/x"), (100, "/x")] {
        let tag = |link| format!("<a href=\"{link}\"{}>", " content".repeat(others));
        let page = reply("200 OK", &[HTML], &tag("/x"));
        app.answer(move |_| page.clone());
        assert_eq!(Browser::default().get(&gateway.at("/wiki/")).text(), tag(link));
    }
}

#[test]
fn a_repeated_content_type_and_a_refresh_without_a_label_are_read_as_browsers_read_them() {
    let app = Mock::start();
    app.answer(|_| reply("200 OK", &[HTML, HTML, "Refresh: 0;/x?a=b"], LINK));
    let gateway = prefixed(&app.url(), "rewrite_links = true");
    let page = Browser::default().get(&gateway.at("/wiki/"));
    assert_eq!(page.text(), REWRITTEN);
    assert_eq!(page.header("Refresh"), Some("0;/wiki/x?a=b"));
}

#[test]
fn check_online_notices_an_app_that_does_not_know_its_prefix() {
    let app = Mock::start();
    app.answer(|request| {
        reply(if request.target() == "/" { "200 OK" } else { "404 Not Found" }, &[], "")
    });
    for (settings, is_warned) in [("", true), ("upstream_path = '/'", false)] {
        let setup = Setup::new();
        setup.configure(&local_config(&app.url(), &format!("url = '$URL/wiki/'\n{settings}")));
        let said = run(setup.command().args(["check", "--online"]), "").success();
        assert_eq!(said.contains("set upstream_path"), is_warned, "{said}");
    }
}
