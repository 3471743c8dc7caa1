//! `samlgate demo`: two real gateways, from real configuration files, in front of a toy app.

mod app;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use super::keygen::write_pair;
use super::serve::Stop;
use super::{Outcome, say};
use crate::config::Config;
use crate::directory::hash_password;
use crate::gateway::Running;
use crate::net::{BoxError, Listener, Workers};

const PASSWORD: &str = "demo";
const USERS: [(&str, &str); 3] = [("alice", "gold"), ("bob", "silver"), ("carol", "bronze")];

pub async fn run(port: u16) -> Outcome {
    let mut stop = Stop::listen()?;
    let listen = |port| {
        Listener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
            .map_err(|error| format!("{error}; choose another port with --port"))
    };
    let source = listen(port)?;
    let gateway = listen(0)?;
    let app = listen(0)?;
    let [source_port, gateway_port, app_port] =
        [source.address()?, gateway.address()?, app.address()?]
            .map(|address| address.port().to_string());
    // To a browser these two hosts are different sites, as real partners are.
    let source_url = format!("http://127.0.0.1:{source_port}");
    let gateway_url = format!("http://localhost:{gateway_port}");

    let folder = tempfile::Builder::new().prefix("samlgate-demo-").tempdir()?;
    write_users(&folder.path().join("users.toml"))?;
    for name in ["source", "gateway"] {
        write_pair(&folder.path().join(name), &["localhost"])?;
    }
    for (listener, name, template) in [
        (source, "source.toml", include_str!("source.toml")),
        (gateway, "gateway.toml", include_str!("gateway.toml")),
    ] {
        let path = folder.path().join(name);
        let text = template
            .replace("$SOURCE", &source_port)
            .replace("$GATEWAY", &gateway_port)
            .replace("$APP", &app_port);
        std::fs::write(&path, text)?;
        Running::start(listener, Config::load(&path)?).await?;
    }
    tokio::spawn(app.serve(
        Arc::default(),
        Arc::new(Workers::start(1)?),
        Arc::new(app::Apps {
            source_url: source_url.clone(),
            gateway_url,
            assertions: Default::default(),
        }),
    ));

    say(format_args!(
        "\nOpen {source_url}/\nLog in as alice, with the password {PASSWORD}\n\n\
         alice is a gold member; bob is silver and carol bronze, with the same password.\n\
         The configuration is in {}. Ctrl-C stops the demo and removes it.\n",
        folder.path().display()
    ))?;
    stop.asked().await;
    Ok(())
}

fn write_users(path: &Path) -> Result<(), BoxError> {
    let mut text = String::new();
    for (name, level) in USERS {
        text += &format!(
            "[[user]]\nname = \"{name}\"\npassword = \"{}\"\nattributes = {{ mail = \
             [\"{name}@example.org\"], level = [\"{level}\"] }}\n\n",
            hash_password(PASSWORD)?
        );
    }
    Ok(std::fs::write(path, text)?)
}
