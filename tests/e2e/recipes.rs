//! The tables in `docs/recipes.md`, with the real apps, and SimpleSAMLphp as the IdP.

use std::process::Command;

use crate::support::*;

/// The recipe under `heading`, for an app on `port`.
fn recipe(heading: &str, port: u16) -> String {
    let page = std::fs::read_to_string(repository().join("docs/recipes.md")).unwrap();
    let section = page.split_once(&format!("\n## {heading}")).unwrap().1;
    swap(between(section, "```toml\n", "```"), ":8080", &format!(":{port}"))
}

struct Site {
    chromium: Chromium,
    gateway: Gateway,
    _idp: (Lab, Port),
}

impl Site {
    fn start(apps: &str) -> Self {
        let lab = Lab::new();
        let idp = Port::reserve();
        lab.up("ssp-idp", &idp, &format!("--sp-metadata {}", lab.path("us.xml")));
        let mut setup = Setup::new();
        setup.url = format!("http://sso.corp.test:{}", setup.port.number);
        setup.write("app.secret", "s3cret");
        let apps = apps.replace("https://", "http://").replace(".example.org", ".corp.test:$PORT");
        let gateway = setup.serve(&format!(
            "{OUR_KEYS}\n[[partner]]\nname = 'portal'\nmetadata = '{}/saml2/idp/metadata.php'\n\
             [partner.source]\naccount = '{{attr.uid}}'\n{apps}",
            idp.url()
        ));
        std::fs::write(
            lab.path("us.xml"),
            Browser::default().get(&gateway.at("/_sso/metadata")).body,
        )
        .unwrap();
        Self { chromium: Chromium::start(), gateway, _idp: (lab, idp) }
    }

    fn log_in_at(&self, url: &str, user: &str) {
        self.chromium.open(url);
        self.chromium.type_into("[name=username]", user);
        self.chromium.type_into("[name=password]", "wonderland\n");
    }

    /// Puts a new file into a file input.
    fn upload(&self, selector: &str, name: &str, content: impl AsRef<[u8]>) {
        self.gateway.setup.write(name, content);
        self.chromium
            .type_into(selector, self.gateway.setup.folder.path().join(name).to_str().unwrap());
    }

    fn log_out_by(&self, selector: &str) {
        self.chromium.click(selector);
        self.chromium.wait_for("and at your login provider");
    }

    fn assert_nothing_was_missed(&self) {
        let log = self.gateway.process.output();
        assert!(!log.contains("not-found"), "{log}");
    }
}

#[test]
fn dokuwiki_is_edited_under_a_prefix_by_two_people_in_turn() {
    let app = RealApp::scripted("dokuwiki");
    let site = Site::start(&recipe("DokuWiki", app.port.number));
    let chromium = &site.chromium;
    for user in ["alice", "bob"] {
        site.log_in_at(&site.gateway.at(&format!("/wiki/doku.php?id={user}")), user);
        chromium.wait_for("One more password");
        chromium.type_into("[name=password]", "inside\n");
        chromium.wait_for(&format!("Logged in as: {user}"));
        chromium.click("a[href*='do=edit']");
        chromium.type_into("#wiki__text", &format!("Grüße from {user}"));
        chromium.click("#edbtn__save");
        chromium.wait_for(&format!("by {user}"));
        chromium.wait_for(&format!("Grüße from {user}"));

        chromium.open(&site.gateway.at("/wiki/lib/exe/mediamanager.php"));
        site.upload(".qq-upload-button input", &format!("{user}.pdf"), "%PDF-1.4");
        chromium.click("#mediamanager__upload_button");
        chromium.find_css(".qq-upload-success");
        chromium.open(&site.gateway.at("/wiki/"));
        site.log_out_by("a[href*='do=logout']");
    }
    site.assert_nothing_was_missed();
}

#[test]
fn trac_is_edited_at_wiki_although_it_has_a_wiki_of_its_own() {
    let app = RealApp::scripted("trac");
    let site = Site::start(&recipe("Trac", app.port.number));
    let chromium = &site.chromium;
    for user in ["alice", "bob"] {
        site.log_in_at(&site.gateway.at(&format!("/wiki/wiki/Of{user}")), user);
        chromium.click("a[href$='/login']");
        chromium.wait_for(&format!("logged in as {user}"));
        chromium.click("[value='Create this page']");
        chromium.type_into("#text", &format!("Grüße from {user}"));
        chromium.click("[name=save]");
        chromium.click("#attachfilebutton");
        site.upload("[name=attachment]", "notes.txt", "http://127.0.0.1/");
        chromium.click("[value='Add attachment']");
        chromium.wait_for(&format!("added by {user}"));
        chromium.click("a[href$='/wiki/wiki']");
        chromium.wait_for("Welcome to Trac");
        assert_eq!(chromium.url(), site.gateway.at("/wiki/wiki"));
        site.log_out_by("#logout button");
    }
    site.assert_nothing_was_missed();
}

#[test]
fn tomcats_manager_deploys_an_upload_over_ajp() {
    const PACK: &str = "import zipfile; zipfile.ZipFile('app.war', 'w').writestr('index.jsp', \
        'Hello <%= request.getContextPath() %>')";
    let app = RealApp::tomcat_by_ajp(true);
    let site = Site::start(&recipe("Tomcat", app.port.number));
    let chromium = &site.chromium;
    let folder = site.gateway.setup.folder.path();
    run(Command::new("/usr/bin/python3").args(["-c", PACK]).current_dir(folder), "").success();
    for user in ["alice", "bob"] {
        site.log_in_at(&site.gateway.at("/tomcat/manager/html"), user);
        site.upload(
            "[name=deployWar][type=file]",
            &format!("{user}.war"),
            std::fs::read(folder.join("app.war")).unwrap(),
        );
        chromium.click("form[action*=upload] [type=submit]");
        chromium.click(&format!("a[href='/tomcat/{user}/']"));
        chromium.wait_for(&format!("Hello /{user}"));
        // The manager shows its logout button only after a Basic login.
        chromium.open(&site.gateway.at("/tomcat/manager/html/logout"));
        chromium.wait_for("and at your login provider");
    }
    site.assert_nothing_was_missed();
}

#[test]
fn cadaver_lists_and_moves_a_file_under_a_prefix_and_https() {
    let app = RealApp::scripted("webdav");
    let mut setup = Setup::new();
    setup.url = format!("https://localhost:{}", setup.port.number);
    let page = "<a href=\"/stays\">";
    setup.write("page.html", page);
    let table = recipe("WebDAV", app.port.number)
        .replace("https://sso.example.org", "$URL")
        .replace("portal", "local");
    let gateway = setup.serve(&format!(
        "tls = {{ cert = '$CERT(ours)', key = '$KEY(ours)' }}\n[login]\nusers = 'users.toml'\n{table}\
         [[app.rule]]\npath = '/files/'\npublic = true"
    ));
    // It asks on a terminal whether to trust the certificate.
    let mut cadaver = Command::new("script");
    cadaver
        .args(["-qec", &format!("cadaver {}", gateway.at("/files/")), "/dev/null"])
        .current_dir(&gateway.setup.folder);
    let commands = "y\nmkcol box\nput page.html\nlock page.html\nmove page.html \
        box/moved.html\nls box\nget box/moved.html back.html\nquit\n";
    let said = run(&mut cadaver, commands).success();
    assert_eq!(said.matches("succeeded").count(), 6, "{said}");
    assert_eq!(gateway.setup.read("back.html"), page);
}

#[test]
fn swagger_ui_posts_to_an_api_on_a_sister_host() {
    let ui = Mock::start();
    ui.answer(|request| match request.target() {
        "/bundle.js" => {
            let script = std::fs::read_to_string(
                peers().join("node_modules/swagger-ui-dist/swagger-ui-bundle.js"),
            );
            reply("200 OK", &["Content-Type: text/javascript; charset=utf-8"], &script.unwrap())
        }
        _ => reply("200 OK", &["Content-Type: text/html"], include_str!("../apps/swagger.html")),
    });
    let api = Mock::start();
    api.answer(|request| {
        let origin = format!(
            "Access-Control-Allow-Origin: {}",
            request.header("Origin").unwrap_or_default()
        );
        let cors = [
            &origin,
            "Access-Control-Allow-Credentials: true",
            "Access-Control-Allow-Headers: content-type",
        ];
        reply(
            "200 OK",
            &cors,
            &format!("noted for {}", request.header("X-Remote-User").unwrap_or("nobody")),
        )
    });
    let site =
        Site::start(&swap(&recipe("Swagger UI", ui.port), ":8081", &format!(":{}", api.port)));
    for user in ["alice", "bob"] {
        site.log_in_at(&format!("http://ui.corp.test:{}/", site.gateway.port()), user);
        site.chromium.click("button.execute");
        site.chromium.wait_for(&format!("noted for {user}"));
        site.chromium.open(&site.gateway.at("/_sso/logout"));
        site.chromium.wait_for("and at your login provider");
    }
    assert!(api.requests().iter().any(|request| request.start.starts_with("OPTIONS")));
}

/// Serves what `probe` prints. Each person gives their password once, and is then just let in.
fn enter_by_probes_table(upstream: &str, greeting: &str) {
    let flags =
        ["--public-url", "https://sso.example.org/app/", "--login", "portal", "--user", "alice"];
    let table =
        run(Setup::new().command().args(["probe", upstream]).args(flags), "inside").success();
    let site = Site::start(&table);
    for (user, is_first_visit) in [("alice", true), ("bob", true), ("alice", false)] {
        site.log_in_at(&site.gateway.at("/app/"), user);
        if is_first_visit {
            site.chromium.wait_for("One more password");
            site.chromium.type_into("[name=password]", "inside\n");
        }
        site.chromium.wait_for(&format!("{greeting} {user}"));
        site.log_out_by("a[href*=logout]");
    }
}

#[test]
fn dokuwiki_opens_logged_in_from_probes_table() {
    let app = RealApp::scripted("dokuwiki");
    enter_by_probes_table(&app.port.url(), "Logged in as:");
}

#[test]
fn tomcats_form_realm_opens_logged_in_from_probes_table() {
    let app = RealApp::tomcat_with_form();
    enter_by_probes_table(&format!("{}/shop/", app.port.url()), "Hello");
}
