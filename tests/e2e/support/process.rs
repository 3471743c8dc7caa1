//! Child processes, and ports for them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

/// Ends a test that would hang. No test passes by waiting for it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A port from binding port 0, for a program that must know its own URL before it starts.
///
/// The socket stays bound but never listens. So the kernel gives the port to nobody else, a server
/// with SO_REUSEADDR can still take it, and until one does, connections are refused.
pub struct Port {
    pub number: u16,
    _socket: Socket,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self { number: socket.local_addr().unwrap().as_socket().unwrap().port(), _socket: socket }
    }

    /// For a program that does not say when it listens.
    pub fn wait_until_open(&self) {
        eventually("the port opens", || {
            std::net::TcpStream::connect(("127.0.0.1", self.number)).is_ok()
        });
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.number)
    }
}

/// Polls for something that another process will bring about, and cannot announce.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !has_happened() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::park_timeout(Duration::from_millis(20));
    }
}

#[derive(Default)]
struct Transcript {
    text: String,
    closed_pipes: u8,
}

/// A running program whose output is collected. It is killed when dropped.
pub struct Process {
    child: Child,
    transcript: Arc<(Mutex<Transcript>, Condvar)>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::with_input(command, Stdio::piped())
    }

    pub fn with_input(command: &mut Command, input: Stdio) -> Self {
        let child = command.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| {
            panic!("{command:?}: {error}; scripts/test installs what the tests need")
        });
        let transcript = Arc::<(Mutex<Transcript>, Condvar)>::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for pipe in pipes {
            let transcript = Arc::clone(&transcript);
            std::thread::spawn(move || {
                for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                    transcript.0.lock().unwrap().text +=
                        &format!("{}\n", String::from_utf8_lossy(&line));
                    transcript.1.notify_all();
                }
                transcript.0.lock().unwrap().closed_pipes += 1;
                transcript.1.notify_all();
            });
        }
        Self { child, transcript }
    }

    pub fn output(&self) -> String {
        self.transcript.0.lock().unwrap().text.clone()
    }

    /// The first line of output that has all of `words`.
    #[track_caller]
    pub fn wait_for(&self, words: &[&str]) -> String {
        self.wait_for_nth(0, words)
    }

    #[track_caller]
    pub fn wait_for_nth(&self, index: usize, words: &[&str]) -> String {
        let find = |text: &str| {
            text.lines()
                .filter(|line| words.iter().all(|word| line.contains(word)))
                .nth(index)
                .map(str::to_owned)
        };
        let (lock, changed) = &*self.transcript;
        let waiting = |seen: &mut Transcript| seen.closed_pipes < 2 && find(&seen.text).is_none();
        let text = changed
            .wait_timeout_while(lock.lock().unwrap(), PATIENCE, waiting)
            .unwrap()
            .0
            .text
            .clone();
        let Some(line) = find(&text) else { panic!("no line with {words:?} in:\n{text}") };
        line
    }

    /// The most memory that it has held, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        super::between(&status, "VmHWM:", "kB").trim().parse::<u64>().unwrap() << 10
    }

    pub fn signal(&self, name: &str) {
        run(Command::new("bash").args(["-c", &format!("kill -{name} {}", self.child.id())]), "")
            .success();
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.wait();
    }

    pub fn wait(&mut self) -> std::process::ExitStatus {
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- output of process {}:\n{}", self.child.id(), self.output());
        }
    }
}

pub struct Finished(pub Output);

pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.unwrap_or_else(|error| {
        panic!("{command:?}: {error}; scripts/test installs what the tests need")
    });
    // A program may finish without reading.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    Finished(child.wait_with_output().unwrap())
}

impl Finished {
    /// Standard output, of a program that must have succeeded.
    #[track_caller]
    pub fn success(&self) -> String {
        let output = String::from_utf8_lossy(&self.0.stdout).into_owned();
        assert!(self.0.status.success(), "{}\n{output}\n{}", self.0.status, self.errors());
        output
    }

    /// Standard error, of a program that must have failed without a crash.
    #[track_caller]
    pub fn failure(&self) -> String {
        assert_eq!(
            self.0.status.code(),
            Some(1),
            "{}{}",
            String::from_utf8_lossy(&self.0.stdout),
            self.errors()
        );
        self.errors()
    }

    pub fn errors(&self) -> String {
        String::from_utf8_lossy(&self.0.stderr).into_owned()
    }
}

/// curl, for what the plain client in `http` does not speak: TLS and HTTP/2.
pub fn curl(arguments: &[&str]) -> Finished {
    run(
        Command::new("curl").args(["-qsSg", "--noproxy", "*", "--max-time", "60"]).args(arguments),
        "",
    )
}
