//! Dependencies that stop answering without closing anything.

use crate::support::*;

/// Takes connections and requests, and never answers.
fn silent_server() -> Mock {
    Mock::raw(|mut wire| while wire.line().is_some() {})
}

#[test]
fn a_hung_upstream_is_skipped_even_if_the_timeout_is_longer_than_the_skip() {
    let hung = silent_server();
    let good = Mock::start();
    let app = format!("upstream = ['{}', '{}']\ntimeout = '11s'\n{PUBLIC}", hung.url(), good.url());
    let gateway = local_gateway("", &app);
    let statuses = [(); 4].map(|()| Browser::default().get(&gateway.at("/")).status());
    assert_eq!(statuses, [504, 200, 200, 200]);
}
