//! HTTP/1.1 as it is on the wire, for clients and backends alike. Nothing is normalised, so a test sees what was sent.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use serde::{Deserialize, Serialize};

/// Header or trailer fields, in their order and spelling.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fields(pub Vec<(String, String)>);

impl Fields {
    /// The first value of a name, in whatever case.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.0.iter().filter(|(each, _)| each.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str()).collect()
    }

    /// Each field as `Name: value`.
    pub fn lines(&self) -> Vec<String> {
        self.0.iter().map(|(name, value)| format!("{name}: {value}")).collect()
    }

    /// Adds a field given as `Name: value`.
    pub(crate) fn push(&mut self, line: &str) {
        let (name, value) = line.split_once(':').unwrap_or((line, ""));
        self.0.push((name.to_owned(), value.trim_matches([' ', '\t']).to_owned()));
    }

    pub(crate) fn to_wire(&self) -> String {
        self.lines().iter().flat_map(|line| [line, "\r\n"]).collect()
    }

    pub(crate) fn from_map(map: &http::HeaderMap) -> Fields {
        let text = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
        Fields(map.iter().map(|(name, value)| (name.to_string(), text(value))).collect())
    }

    pub(crate) fn to_map(&self) -> io::Result<http::HeaderMap> {
        let mut map = http::HeaderMap::new();
        for (name, value) in &self.0 {
            map.append(name.parse::<http::HeaderName>().map_err(invalid)?, value.parse().map_err(invalid)?);
        }
        Ok(map)
    }
}

/// The head of a request or a response.
#[derive(Clone, Debug)]
pub struct Head {
    /// The request line or status line.
    pub line: String,
    pub fields: Fields,
}

impl Head {
    /// A word of the first line.
    pub fn word(&self, nth: usize) -> &str {
        self.line.split(' ').nth(nth).unwrap_or("")
    }

    pub(crate) fn is_chunked(&self) -> bool {
        self.fields.all("transfer-encoding").last().is_some_and(|codings| codings.to_lowercase().ends_with("chunked"))
    }

    pub(crate) fn is_framed(&self) -> bool {
        self.is_chunked() || self.fields.get("content-length").is_some()
    }
}

/// One end of a TCP connection, with buffered reads.
pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub fn new(stream: TcpStream) -> Wire {
        Wire(BufReader::with_capacity(32 << 10, stream))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn read_head(&mut self) -> io::Result<Head> {
        Ok(Head { line: self.read_line()?, fields: self.read_fields()? })
    }

    /// Copies the body that `head` announces, without its framing, and returns the trailers.
    pub fn read_body(&mut self, head: &Head, sink: &mut impl Write) -> io::Result<Fields> {
        if head.is_chunked() {
            while self.read_chunk(sink)? > 0 {}
            return self.read_fields();
        }
        let length = head.fields.get("content-length").map_or(Ok(0), str::parse).map_err(invalid)?;
        self.copy_exactly(length, sink)?;
        Ok(Fields::default())
    }

    /// Copies one chunk and returns its size. After the last, which is empty, the trailers are still unread.
    pub fn read_chunk(&mut self, sink: &mut impl Write) -> io::Result<u64> {
        let line = self.read_line()?;
        let size = u64::from_str_radix(line.split(';').next().unwrap_or(""), 16).map_err(invalid)?;
        self.copy_exactly(size, sink)?;
        if size > 0 && !self.read_line()?.is_empty() {
            return Err(invalid("a chunk is longer than it says"));
        }
        Ok(size)
    }

    /// Writes one chunk. An empty one ends the body, with no trailers.
    pub fn write_chunk(&mut self, data: &[u8]) -> io::Result<()> {
        self.write_all(&chunk(data))
    }

    /// Discards what comes until the other end closes or resets. False if the read times out instead.
    pub fn closes(&mut self) -> bool {
        io::copy(self, &mut io::sink()).map_or_else(|error| error.kind() == ErrorKind::ConnectionReset, |_| true)
    }

    fn read_fields(&mut self) -> io::Result<Fields> {
        let mut fields = Fields::default();
        loop {
            match self.read_line()?.as_str() {
                "" => return Ok(fields),
                line => fields.push(line),
            }
        }
    }

    fn read_line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        match line.strip_suffix(b"\r\n") {
            Some(text) => Ok(String::from_utf8_lossy(text).into_owned()),
            None if line.ends_with(b"\n") => Err(invalid("a line ends without CR")),
            None => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    fn copy_exactly(&mut self, length: u64, sink: &mut impl Write) -> io::Result<()> {
        let mut left = length;
        while left > 0 {
            let data = self.0.fill_buf()?;
            let taken = data.len().min(usize::try_from(left).unwrap_or(usize::MAX));
            if taken == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            sink.write_all(&data[..taken])?;
            self.0.consume(taken);
            left -= taken as u64;
        }
        Ok(())
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Wire {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn chunk(data: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat()
}

pub(crate) fn invalid(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, error)
}
