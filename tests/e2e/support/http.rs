//! HTTP/1 on a bare socket, so that a test controls and sees every byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub start: String,
    /// As on the wire, with each byte as one character.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn target(&self) -> &str {
        self.start.split(' ').nth(1).unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
            .collect()
    }

    /// A header that may not be repeated.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let values = self.all(name);
        assert!(values.len() < 2, "{name} is repeated: {values:?}");
        values.first().copied()
    }

    #[track_caller]
    pub fn location(&self) -> &str {
        let Some(location) = self.header("Location") else {
            panic!("not a redirect: {}\n{}", self.start, self.text())
        };
        location
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn connect(port: u16) -> Self {
        Self::new(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// The other side may have refused and closed already; what it said is read next.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let _ = self.0.get_mut().write_all(bytes.as_ref());
    }

    pub fn line(&mut self) -> Option<String> {
        let mut bytes = Vec::new();
        self.0.read_until(b'\n', &mut bytes).ok().filter(|&count| count > 0)?;
        Some(bytes.trim_ascii_end().iter().copied().map(char::from).collect())
    }

    pub fn exactly(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    /// The other side must close, not merely fall silent.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        let ending = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(ending, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{ending:?}");
    }

    pub fn head(&mut self) -> Option<Message> {
        Some(Message { start: self.line()?, headers: self.fields()?, ..Message::default() })
    }

    /// One chunk of a chunked body; empty at the end.
    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        let size = usize::from_str_radix(&self.line()?, 16).unwrap();
        let chunk = self.exactly(size)?;
        if size > 0 {
            self.line()?;
        }
        Some(chunk)
    }

    pub fn message(&mut self) -> Option<Message> {
        let head = self.head()?;
        self.body_of(head)
    }

    pub fn body_of(&mut self, mut message: Message) -> Option<Message> {
        if message.header("Transfer-Encoding").is_some() {
            while let chunk = self.chunk()?
                && !chunk.is_empty()
            {
                message.body.extend(chunk);
            }
            message.trailers = self.fields()?;
        } else if let Some(length) = message.header("Content-Length") {
            message.body = self.exactly(length.parse().unwrap())?;
        } else if message.start.starts_with("HTTP/")
            && ![100, 101, 204, 304].contains(&message.status())
        {
            self.0.read_to_end(&mut message.body).ok()?;
        }
        Some(message)
    }

    fn fields(&mut self) -> Option<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_owned(), value.trim_ascii().to_owned()));
        }
        Some(fields)
    }
}

/// One request, written exactly as given, on a new connection.
pub fn exchange(port: u16, request: impl AsRef<[u8]>) -> Message {
    let mut wire = Wire::connect(port);
    wire.send(request);
    wire.message().expect("the connection closed before a whole response")
}

pub fn reply(status: &str, headers: &[&str], body: &str) -> String {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    format!("HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
}
