// HTTP/1.1 on the wire. net/http would change the spelling of names and hide interim responses.

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
)

type http1Conn struct {
	socket *net.TCPConn
	reader *bufio.Reader
	writes queue
}

func newHTTP1Conn(socket *net.TCPConn) *http1Conn {
	return &http1Conn{socket, bufio.NewReader(socket), newQueue()}
}

// write sends data in several segments, split at the ascending offsets. A failure shows in what the other end sees.
func (c *http1Conn) write(data []byte, offsets []int) {
	c.writes <- func() {
		start := 0
		for _, offset := range offsets {
			_, _ = c.socket.Write(data[start:offset])
			start = offset
			time.Sleep(time.Millisecond)
		}
		_, _ = c.socket.Write(data[start:])
	}
}

func (c *http1Conn) closeWrite() { c.writes <- func() { _ = c.socket.CloseWrite() } }

func (c *http1Conn) close(reset bool) {
	c.writes <- func() {
		if reset {
			_ = c.socket.SetLinger(0)
		}
		_ = c.socket.Close()
	}
}

func encodeFields(fields []field) string {
	var text strings.Builder
	for _, each := range fields {
		text.WriteString(each.name + ": " + each.value + "\r\n")
	}
	return text.String() + "\r\n"
}

func lookup(fields []field, name string) string {
	for _, each := range fields {
		if strings.EqualFold(each.name, name) {
			return each.value
		}
	}
	return ""
}

func (c *http1Conn) readLine() (string, error) {
	line, err := c.reader.ReadString('\n')
	return strings.TrimSuffix(line, "\r\n"), err
}

func (c *http1Conn) readFields() (fields []field, err error) {
	for {
		line, err := c.readLine()
		if err != nil || line == "" {
			return fields, err
		}
		name, value, _ := strings.Cut(line, ":")
		fields = append(fields, field{name, strings.Trim(value, " \t")})
	}
}

func (c *http1Conn) readHead() (line string, fields []field, err error) {
	if line, err = c.readLine(); err == nil {
		fields, err = c.readFields()
	}
	return line, fields, err
}

// readBody reads the body that fields announce. If they announce none, it is empty or lasts until the close.
func (c *http1Conn) readBody(fields []field, untilClose bool, into *observer) (err error) {
	var trailers []field
	if strings.EqualFold(lookup(fields, "Transfer-Encoding"), "chunked") {
		trailers, err = c.readChunks(into)
	} else if length, unset := strconv.ParseInt(lookup(fields, "Content-Length"), 10, 64); unset == nil {
		_, err = io.CopyN(into, c.reader, length)
	} else if untilClose {
		_, err = io.Copy(into, c.reader)
	}
	if err == nil {
		into.sawEnd(trailers)
	}
	return err
}

func (c *http1Conn) readChunks(into *observer) ([]field, error) {
	for {
		line, err := c.readLine()
		if err != nil {
			return nil, err
		}
		digits, _, _ := strings.Cut(line, ";")
		size, err := strconv.ParseInt(digits, 16, 64)
		if err != nil {
			into.sawViolation(fmt.Sprintf("the chunk size %.40q", line))
			return nil, err
		}
		if size == 0 {
			return c.readFields()
		}
		if _, err = io.CopyN(into, c.reader, size); err != nil {
			return nil, err
		}
		if line, err = c.readLine(); err != nil || line != "" {
			return nil, errors.Join(err, errors.New("no CRLF after a chunk"))
		}
	}
}

// readResponse reads interim responses and the final one.
func (c *http1Conn) readResponse(method string, into *observer) error {
	for {
		line, fields, err := c.readHead()
		if err != nil {
			return err
		}
		// The version in a status line describes the connection, and not the message.
		_, statusAndReason, _ := strings.Cut(line, " ")
		into.sawHead("status "+statusAndReason, fields)
		status, _, _ := strings.Cut(statusAndReason, " ")
		switch {
		case strings.HasPrefix(status, "1") && status != "101":
		case method == "HEAD" || status == "204" || status == "304":
			into.sawEnd(nil)
			return nil
		default:
			return c.readBody(fields, true, into)
		}
	}
}
