//! A scripted HTTP server: an app, or a partner's responder.

use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::{Message, Wire, reply};

type Script = Arc<dyn Fn(&Message) -> String + Send + Sync>;

pub struct Mock {
    pub port: u16,
    shared: Arc<Shared>,
}

struct Shared {
    script: Mutex<Script>,
    requests: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    is_stopped: AtomicBool,
}

impl Mock {
    /// Answers every request with 200 and the word `app`, until told otherwise.
    pub fn start() -> Self {
        Self::with(|mut wire, shared| {
            while let Some(request) = wire.message() {
                shared.requests.lock().unwrap().push(request.clone());
                let script = Arc::clone(&shared.script.lock().unwrap());
                wire.send(script(&request));
            }
        })
    }

    /// Hands each connection to `converse`.
    pub fn raw(converse: impl Fn(Wire) + Send + Sync + 'static) -> Self {
        Self::with(move |wire, _| converse(wire))
    }

    fn with(converse: impl Fn(Wire, &Shared) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            script: Mutex::new(Arc::new(|_| reply("200 OK", &["Content-Type: text/plain"], "app"))),
            requests: Mutex::default(),
            connections: 0.into(),
            is_stopped: false.into(),
        });
        let mock =
            Self { port: listener.local_addr().unwrap().port(), shared: Arc::clone(&shared) };
        let converse = Arc::new(converse);
        std::thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.is_stopped.load(Ordering::SeqCst))
            {
                shared.connections.fetch_add(1, Ordering::SeqCst);
                let (shared, converse) = (Arc::clone(&shared), Arc::clone(&converse));
                std::thread::spawn(move || converse(Wire::new(stream), &shared));
            }
        });
        mock
    }

    pub fn answer(&self, script: impl Fn(&Message) -> String + Send + Sync + 'static) {
        *self.shared.script.lock().unwrap() = Arc::new(script);
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn requests(&self) -> Vec<Message> {
        self.shared.requests.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.requests().pop().expect("no request arrived")
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(Ordering::SeqCst)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// For [`Mock::raw`]: answers each short WebSocket message with the user's name and the message.
pub fn websocket_app(mut wire: Wire) {
    let Some(request) = wire.head() else { return };
    let Some(key) =
        request.header("Sec-WebSocket-Key").filter(|_| request.header("Upgrade").is_some())
    else {
        return wire.send(reply(
            "200 OK",
            &["Content-Type: text/html", "Connection: close"],
            "no socket",
        ));
    };
    let accept = super::base64(openssl::sha::sha1(
        format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11").as_bytes(),
    ));
    let protocol = request.header("Sec-WebSocket-Protocol").unwrap().split(',').next().unwrap();
    wire.send(format!(
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Accept: {accept}\r\nSec-WebSocket-Protocol: {protocol}\r\n\r\n"
    ));
    while let Some(head) = wire.exactly(6) {
        let masked = wire.exactly(usize::from(head[1] & 0x7f)).unwrap();
        let mut answer = format!("{} ", request.header("X-Remote-User").unwrap()).into_bytes();
        answer.extend(masked.iter().zip(head[2..].iter().cycle()).map(|(byte, mask)| byte ^ mask));
        wire.send([&[0x81, answer.len() as u8], answer.as_slice()].concat());
    }
}
