//! Just enough HTTP/1.1 to test a gateway on loopback. It sends the target exactly as it is given.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use super::PATIENCE;

/// A request on a connection of its own.
#[derive(Clone)]
pub struct Request {
    host: Ipv4Addr,
    port: u16,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    patience: Duration,
}

impl Request {
    /// A request to `port` on loopback.
    pub fn new(port: u16, method: &str, target: &str) -> Self {
        let method = method.to_owned();
        let target = target.to_owned();
        let request = Self {
            host: Ipv4Addr::LOCALHOST,
            port,
            method,
            target,
            headers: Vec::new(),
            body: Vec::new(),
            patience: PATIENCE,
        };
        request.header("Host", &format!("127.0.0.1:{port}")).header("Connection", "close")
    }

    /// Sends it to a host of a [`Lan`](super::Lan) instead.
    pub fn to(self, host: Ipv4Addr) -> Self {
        Self { host, ..self }
    }

    /// Sets a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|(earlier, _)| !earlier.eq_ignore_ascii_case(name));
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Sets the bearer token.
    pub fn token(self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }

    /// Sets the body and its length.
    pub fn body(self, body: &[u8]) -> Self {
        Self { body: body.to_vec(), ..self }.header("Content-Length", &body.len().to_string())
    }

    /// Sets how long the server may be silent.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Sends it and reads the whole response.
    #[track_caller]
    pub fn send(&self) -> Response {
        self.try_send().unwrap_or_else(|cause| panic!("{} {}: {cause}", self.method, self.target))
    }

    /// As [`Request::send`], where the connection may fail or the body may be cut short.
    pub fn try_send(&self) -> io::Result<Response> {
        let (mut response, mut socket) = self.open()?;
        if self.method == "HEAD" || matches!(response.status, 204 | 304) {
            return Ok(response);
        }
        if response.header("Transfer-Encoding").is_some() {
            while let size @ 1.. = usize::from_str_radix(&line(&mut socket)?, 16).map_err(io::Error::other)? {
                append(&mut socket, size, &mut response.body)?;
                line(&mut socket)?;
            }
        } else if let Some(length) = response.header("Content-Length") {
            append(&mut socket, length.parse().map_err(io::Error::other)?, &mut response.body)?;
        } else {
            socket.read_to_end(&mut response.body)?;
        }
        Ok(response)
    }

    /// Sends it and reads only the head. The body waits in the socket, for a test that reads slowly or hangs up.
    pub fn open(&self) -> io::Result<(Response, BufReader<TcpStream>)> {
        let mut socket = BufReader::new(self.connect()?);
        Ok((Response::read_head(&mut socket)?, socket))
    }

    /// Sends it and reads nothing.
    pub fn connect(&self) -> io::Result<TcpStream> {
        let mut socket = TcpStream::connect((self.host, self.port))?;
        socket.set_read_timeout(Some(self.patience))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let headers: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        socket.write_all(format!("{} {} HTTP/1.1\r\n{headers}\r\n", self.method, self.target).as_bytes())?;
        // A server may answer and hang up before it has read the body. Its answer is what counts.
        let _ = socket.write_all(&self.body);
        Ok(socket)
    }
}

fn line(socket: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    socket.read_line(&mut line)?;
    Ok(line.trim_end().to_owned())
}

fn append(socket: &mut impl Read, size: usize, body: &mut Vec<u8>) -> io::Result<()> {
    let start = body.len();
    body.resize(start + size, 0);
    socket.read_exact(&mut body[start..])
}

/// A response.
pub struct Response {
    /// Its status code.
    pub status: u16,
    /// Its headers, in order.
    pub headers: Vec<(String, String)>,
    /// Its body, with any chunking undone.
    pub body: Vec<u8>,
}

impl Response {
    /// Reads one up to its body.
    pub fn read_head(socket: &mut impl BufRead) -> io::Result<Self> {
        let first = line(socket)?;
        let status = first.split(' ').nth(1).and_then(|status| status.parse().ok());
        let status = status.ok_or_else(|| io::Error::other(format!("no status in {first:?}")))?;
        let mut headers = Vec::new();
        while let Some((name, value)) = line(socket)?.split_once(':') {
            headers.push((name.to_owned(), value.trim().to_owned()));
        }
        Ok(Self { status, headers, body: Vec::new() })
    }

    /// The first header called `name`, in any letter case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|cause| panic!("{cause}: {}", self.text()))
    }
}
